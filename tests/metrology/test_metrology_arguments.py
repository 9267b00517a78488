"""What `joint`, `sobol_indices` and `distribution` take, and what they refuse."""

import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
import truth
from libraries import need

LAYERS = truth.network(np.random.default_rng(0), 2, 5, 2).layers
MODEL = rg.MLP(LAYERS, "tanh", input_names=["T", "p"])
MEAN = np.array([[0.1, 0.5], [-0.3, 1.0], [0.7, 0.2]])
CORR = [[1, 0.5], [0.5, 1]]
both_routes = pytest.mark.parametrize("model", [MODEL, MODEL.__call__], ids=["exact", "sampled"])
samplers = pytest.mark.parametrize(
    "sample", [rg.estimate, functools.partial(rg.monte_carlo, draws=99), rg.sobol_indices]
)


def assert_same(found, expected):
    for x, y in zip(found, expected, strict=True):
        assert x is y is None or np.allclose(x, y, rtol=1e-7, atol=1e-12)


@both_routes
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(mean=MEAN[0]), r"mean has shape \(2,\); expected \(..., n, 2\)"),
        (dict(mean=MEAN[:0]), "at least one"),
        (dict(shared=None), "shared is None"),
        (dict(shared=[1, 2, 3]), r"shared has shape \(3,\); expected one number or \(..., 2\)"),
        (dict(shared=np.ones((4, 2))), r"mismatched shapes.*shared \(4, 2\)"),
        (
            dict(shared_corr=np.ones((3, 2, 2))),
            r"shared_corr has shape \(3, 2, 2\); expected \(2, 2",
        ),
        (dict(shared_corr=[[1, 2], [2, 1]]), r"shared_corr is not valid.*entry \[0, 1\]"),
        (dict(shared_corr=2 * np.eye(2)), "shared_corr is not valid.*1 on its diagonal"),
        (dict(std=[[1, 1], [1, -1], [1, 1]]), r"std is not valid at point 1: entry \[1\]"),
        (dict(corr=CORR), "corr goes with std"),
        (dict(weights=[1, 1]), r"weights has shape \(2,\); expected \(3,\) or \(r, 3\)"),
        (dict(weights=np.ones((3, 1))), "weights has shape"),
        (dict(weights=1), "weights has shape"),
        (dict(weights=[1, np.nan, 1]), r"weights must be finite, and entry \[1\]"),
        (dict(weights=[1j, 1, 1]), "weights has dtype complex"),
        (dict(tolerance=0), "tolerance is 0"),
        (dict(kernel="fast"), "kernel is 'fast'"),
    ],
)
def test_bad_arguments_of_joint(model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rg.joint(model, **dict(mean=MEAN, shared=0.1) | options)


@samplers
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(distribution="uniform"), "distribution has 'uniform'.*write 'rectangular'"),
        (dict(distribution="weibull"), "expected one of normal, rect.*a SciPy distribution"),
        (dict(distribution=None), "distribution has None"),
        (dict(distribution=["normal"] * 3), "distribution has 3 names; expected one, or 2"),
        (dict(distribution={"normal", "arcsine"}), "no order"),
        (dict(distribution={"V": "arcsine"}), "unknown input 'V'; the inputs are T, p"),
        (dict(distribution="lognormal"), r"mean is not valid at point 1: entry \[0\] is not pos"),
        (
            dict(distribution={"p": "arcsine"}, corr=np.ones((2, 2))),
            r"corr is not valid.*entry \[0, 1\]",
        ),
        (
            dict(
                distribution=["arcsine", "normal"],
                std=None,
                cov=[np.eye(2), *[np.ones((2, 2))] * 2],
            ),
            "cov .* at point 1",
        ),
    ],
)
def test_bad_distributions(sample, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sample(MODEL, MEAN, **dict(std=0.1, check=False) | options)


@both_routes
def test_sobol_indices_need_independent_inputs(model):
    with pytest.raises(ValueError, match="only for independent inputs"):
        rg.sobol_indices(model, MEAN, std=0.1, corr=CORR)
    with pytest.raises(ValueError, match="std is not valid"):
        rg.sobol_indices(model, MEAN, std=-1)
    plain = rg.sobol_indices(model, MEAN, std=0.1)
    assert_same(rg.sobol_indices(model, MEAN, std=0.1, corr=np.eye(2)), plain)


@samplers
def test_distributions_by_name(sample):
    pd = need("pandas")
    frame = pd.DataFrame(MEAN, columns=["T", "p"])
    given = dict(std=0.1)
    expected = sample(MODEL, MEAN, **given, distribution=["normal", "arcsine"])
    for model, mean, distribution in [
        (MODEL, frame[["p", "T"]], {"p": "arcsine"}),
        (MODEL, MEAN, pd.Series({"p": "arcsine", "T": "normal"})),
        (rg.MLP(LAYERS, "tanh"), frame, {"p": "arcsine"}),
        (rg.MLP(LAYERS, "tanh"), MEAN, {1: "arcsine"}),
        (MODEL.__call__, frame.assign(site="A"), {"p": "arcsine"}),
    ]:
        assert_same(sample(model, mean, **given, distribution=distribution)[:2], expected[:2])
    with pytest.warns(UserWarning, match="distribution has no labels") as caught:
        sample(MODEL, frame[["p", "T"]], **given, distribution=["normal", "arcsine"])
    assert caught[0].filename == __file__


@both_routes
def test_labels_of_joint(model):
    pd = need("pandas")
    frame = pd.DataFrame(MEAN, index=["a", "b", "c"], columns=["T", "p"])
    expected = rg.joint(model, MEAN, shared=0.1 * MEAN, shared_corr=CORR, weights=[1, -2, 0])
    found = rg.joint(
        model,
        frame,
        shared=0.1 * frame.iloc[::-1, ::-1],
        shared_corr=pd.DataFrame(CORR, index=["p", "T"], columns=["p", "T"]),
        weights=pd.Series(dict(c=0, a=1, b=-2)),
    )
    assert_same(found, expected)
    each_row = rg.joint(model, frame, shared=pd.Series(dict(c=0.3, a=0.1, b=0.2)))
    assert_same(each_row, rg.joint(model, MEAN, shared=[[0.1], [0.2], [0.3]]))
    with pytest.raises(ValueError, match="weights has no row c"):
        rg.joint(model, frame, shared=0.1, weights=pd.Series(dict(d=0, a=1, b=-2)))


def test_a_function_gets_the_other_columns_of_a_frame():
    frame = need("pandas").DataFrame(dict(x=[1.0, 2.0], site=["A", "B"]))
    out = rg.joint(lambda t: t.x * np.where(t.site == "A", 1, -3), frame, shared=0.5)
    assert_allclose(out.cov, [[0.25, -0.75], [-0.75, 2.25]], rtol=1e-9)


def test_xarray_and_units():
    xr = need("xarray")
    u = need("astropy.units")
    weights = np.array([[1, -2, 0], [1, 1, 1]])
    expected = rg.joint(MODEL, MEAN, std=0.2, shared=-0.1, weights=weights)
    mean = xr.DataArray(MEAN.T, dict(input=["T", "p"], time=[5, 6, 7]))
    labelled = xr.DataArray(weights.T[::-1], dict(time=[7, 6, 5], sum=["a", "b"]))
    assert_same(rg.joint(MODEL, mean, std=0.2, shared=-0.1, weights=labelled), expected)
    given = dict(std=200 * u.mK, shared=-100 * u.mK, weights=100 * weights * u.percent)
    assert_same(rg.joint(MODEL, MEAN * u.K, **given), expected)
    indices = rg.sobol_indices(MODEL, MEAN * u.K, std=[200, 100] * u.mK)
    assert_same(indices, rg.sobol_indices(MODEL, MEAN, std=[0.2, 0.1]))


@both_routes
def test_dask_arrays_stay_lazy(model, rng):
    da = need("dask.array")
    mean = rng.normal(size=(4, 3, 2))

    def results(mean):
        return [
            rg.joint(model, mean, std=0.05, shared=0.1 * mean, shared_corr=CORR)[:6],
            rg.joint(model, mean[0], shared=0.1, weights=[1, 2, 3])[:6],
            rg.sobol_indices(model, mean, std=0.05),
            rg.estimate(model, mean, std=0.05, distribution="arcsine")[:6],
            rg.monte_carlo(model, mean, std=0.05, distribution="arcsine", draws=9),
        ]

    with need("dask").config.set(scheduler=pytest.fail):
        lazy = results(da.from_array(mean, (3, 2, 1)))
    for found, expected in zip(lazy, results(mean), strict=True):
        assert [(x.shape, x.dtype) for x in found] == [(x.shape, x.dtype) for x in expected]
        assert_same(da.compute(*found), expected)
    std = np.ones_like(mean)
    std[3, 1, 0] = -1
    with pytest.raises(ValueError, match=r"std is not valid at point \(3, 1\)"):
        rg.joint(model, mean, std=da.from_array(std, 2), shared=0.1).mean.compute()


def test_float32_jax_arrays_get_the_digits_of_float64():
    jax = need("jax")
    expected = rg.joint(MODEL, np.float32(MEAN), shared=0.5, weights=[1, -1, 0])
    with jax.enable_x64(False):
        mean = jax.numpy.asarray(MEAN, "float32")
        out = rg.joint(MODEL, mean, shared=0.5, weights=jax.numpy.array([1, -1, 0]))
        assert isinstance(out.cov, jax.Array)
        assert_same(out, expected)
        assert rg.sobol_indices(MODEL, mean, std=0.5).total_order.dtype == np.float32
        traced = jax.jit(lambda x: rg.joint(MODEL, x, shared=0.5, weights=[1, -1, 0]))(mean)
        assert_same(traced, expected)


@both_routes
def test_progress_and_pickles(model, capsys):
    for out in (
        rg.joint(model, np.tile(MEAN, (2, 3, 1)), shared=0.05, progress=True),
        rg.sobol_indices(model, np.tile(MEAN, (6, 1)), std=0.05, progress=True),
    ):
        assert_same(pickle.loads(stored := pickle.dumps(out)), out)
        assert b"rectigauss._" not in stored
    assert [line.count("18/18") > 0 for line in capsys.readouterr().err.split("\n")[:2]] == [1, 1]


def test_a_result_that_cannot_fit():
    with pytest.raises(MemoryError, match="GiB"):
        rg.joint(MODEL, np.zeros((10**6, 2)), shared=1)
