"""`estimate` against quadrature, on every library."""

import pickle

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import libraries
import rectigauss as rg
import truth
from estimate_truth import assert_honest, deep, line, quadrature, unconverged
from libraries import need
from rectigauss._libraries import library_of
from rectigauss._libraries.numpy import NumpyLibrary
from rectigauss._sampler.loop import Loop

KINDS = [
    ["relu"] * 3,
    ["tanh"] * 3,
    ["tanh", "relu", "sigmoid"],
    [rg.LeakyReLU(0.1), "relu6", "abs"],
    ["silu", "softplus", "gelu"],
    [rg.ELU(0.7), "softsign", "selu"],
]


def scores(estimate):
    """The errors of many converged results, and those stated, over the true std."""
    rng = np.random.default_rng(0)
    rows = []
    for n, kind in enumerate(KINDS):
        model = deep(n, kind)
        points = rng.normal(size=(4, 2))
        std = np.array([[0.3], [0.5], [0.8], [1.2]]) * [1, 0.6]
        exact = [quadrature(model, x, np.diag(u)) for x, u in zip(points, std, strict=True)]
        exact = rg.Moments(*map(np.array, zip(*exact, strict=True)))
        for seed in range(8):
            out = estimate(model, points, std=std, seed=seed)
            assert out.converged.all()
            assert (np.maximum(out.mean_error, out.std_error) <= 1e-3 * out.std).all()
            errors = abs(out.mean - exact.mean), abs(out.std - exact.std)
            rows.append(np.array([errors, (out.mean_error, out.std_error)]) / exact.std)
    return np.moveaxis(rows, 1, 0).reshape(2, -1)


def calibrated(errors, stated):
    return np.mean(errors <= 3 * stated + 1e-5) >= 0.95


@pytest.mark.slow
def test_the_stated_errors_are_calibrated(estimate):
    errors, stated = scores(estimate)
    assert np.mean(errors <= 3e-3) >= 0.99
    assert calibrated(errors, stated)
    assert not calibrated(errors, stated / 3)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_tight_tolerance_shows_no_bias(estimate, kind):
    """A control whose own moments were wrong would show here."""
    model = deep(3, kind)
    factor = np.array([[0.5, 0.2], [-0.1, 0.4]])
    out = estimate(model, [0.2, -0.1], factor.T @ factor, tolerance=3e-5, max_draws=2**22)
    expected = quadrature(model, [0.2, -0.1], factor, steps=901)
    assert out.converged
    assert_honest(out, expected)
    assert_allclose(out.corr, expected.corr, atol=3e-4)


@pytest.mark.parametrize("form", ["cov", "corr", "singular", "zero std", "more inputs than units"])
def test_every_form_of_uncertainty(estimate, form, rng):
    model = deep()
    factor = np.array([[0.5, 0.2], [-0.1, 0.4]])
    if form == "more inputs than units":
        model = deep(sizes=(9, 2, 6, 5, 2))
        cov = truth.covariances(rng, 9) / 9
        (a, _) = model.layers[0]
        factor = np.linalg.cholesky(a.T @ cov @ a).T @ np.linalg.pinv(a)
        given = dict(cov=cov)
    elif form == "zero std":
        factor = np.diag([0, 0.5])
        given = dict(std=[0, 0.5])
    else:
        factor = factor * [[1], [form != "singular"]]
        cov = factor.T @ factor
        sd = np.sqrt(np.diag(cov))
        given = dict(std=sd, corr=cov / np.outer(sd, sd)) if form == "corr" else dict(cov=cov)
    mean = np.full(factor.shape[1], 0.1)
    assert_honest(
        estimate(model, mean, tolerance=3e-4, **given), quadrature(model, mean, factor, 601)
    )


def test_a_tiny_std_beside_an_ignored_large_one(estimate):
    model = deep(sizes=(3, 7, 6, 5, 2))
    model.layers[0][0][2] = 0
    corr = np.array([[1, 0.999, 0], [0.999, 1, 0], [0, 0, 1]])
    out = estimate(model, np.ones(3), std=[1e-30, 1e-30, 1e4], corr=corr)
    slope = (model(1 + 1e-6 * np.eye(3)) - model(1 - 1e-6 * np.eye(3))) / 2e-6
    assert_allclose(out.cov * 1e60, slope.T @ corr @ slope, rtol=1e-7)


@pytest.mark.parametrize("name", [*libraries.EAGER, "jax-fused", libraries.EVERY[-1]])
def test_every_library(name, monkeypatch, dtype):
    if name == "jax-portable" and dtype == np.float32:
        pytest.skip("each step compiles, and float64 runs the same steps")
    library = libraries.make(name, monkeypatch)
    model = deep()
    points = np.array([[0.3, -1], [1, 2], [np.nan, 0]])
    std = np.array([0.02, 0.01])
    given = dict(std=std.astype(dtype), coverage=0.9)
    out = library.estimate(model, points.astype(dtype), **given)
    on_kernel = library.kernel == "fused" and "cupy" not in name
    if "cupy" in name:  # a device takes longer rounds, and so does NumPy if it seems to be one
        monkeypatch.setattr(NumpyLibrary, "max_entries", lambda *_: 1)
    expected = rg.estimate(
        model, points, std=std, coverage=0.9, kernel="fused" if on_kernel else "portable"
    )
    assert [x.dtype.kind for x in out] == list("ffffibfff")
    assert out.mean.dtype == out.low.dtype == dtype
    assert_array_equal(out.draws, expected.draws)
    for x, y in zip(out, expected, strict=True):
        assert_allclose(x, y, atol=1e-11 if dtype == np.float64 else 2e-5)


@pytest.mark.gpu
def test_a_device_takes_all_points_at_once_and_waits_once_a_round(device, cupy, monkeypatch, rng):
    rounds = []
    one_round = Loop._round
    monkeypatch.setattr(
        Loop,
        "_round",
        lambda *given: (rounds.append(len(given[1].places)), one_round(*given))[1],
    )
    model = truth.network(rng, 1, 1, 1, 1, activation="tanh")
    others = set()
    for n, draws in ((1, 256), (300, 256), (2, 4096)):
        points = cupy.zeros((n, 1))
        rg.relu_moments(points, [[1]])  # The first use of the kernels waits too.
        rounds.clear()
        with device.recording(instructions=False) as events:
            rg.estimate(model, points, std=0.01, min_draws=draws)
        assert rounds == [n] * (1 if draws == 256 else 3)
        others.add(sum(event.kind == "wait" for event in events) - len(rounds))
    assert len(others) == 1


@pytest.mark.parametrize("name", ["numpy-portable", "strict", "torch-portable"])
def test_no_factorisation_takes_more_matrices_than_a_gpu_can(name, monkeypatch, rng):
    library = libraries.make(name, monkeypatch)
    model = truth.network(rng, 4, 3, 3, 1, activation="tanh")
    given = rng.normal(size=(7, 4)), 0.01 * truth.covariances(rng, 7, 4)
    expected = library.estimate(model, *given)
    linalg = library_of(library.put(given[0])).xp.linalg
    counts = {"eigh": [], "svd": []}

    def counted(own, seen):
        return lambda x, **options: (seen.append(x.shape[0]), own(x, **options))[1]

    for routine, seen in counts.items():
        monkeypatch.setattr(linalg, routine, counted(getattr(linalg, routine), seen))
    monkeypatch.setattr("rectigauss._core.ops.MOST_FACTORISED", 3)
    assert_allclose(library.estimate(model, *given).cov, expected.cov, rtol=1e-9)
    assert [max(seen) for seen in counts.values()] == [3, 3]


def rare_event():
    """The variance is nearly all from beyond 3 sigma, where two layers' kinks must be crossed."""
    layers = [([[0.6], [0.8]], [-1.0]), ([[1.0]], [-2.0]), ([1.0], 0)]
    return rg.MLP(layers), rg.propagate(line("relu"), [-3.0], std=1)


@pytest.mark.parametrize(
    "name", ["numpy-fused", "strict", "torch-portable", libraries.CUDA_KERNELS]
)
def test_a_slow_point_starts_again_with_a_focus(name, monkeypatch):
    library = libraries.make(name, monkeypatch)
    (model, expected) = rare_event()
    out = library.estimate(model, np.array([[0.0, 0], [9, 9]]), std=1, tolerance=1e-4)
    assert out.converged.all()
    assert out.draws[0] > 4096 > out.draws[1]
    assert_honest(rg.Estimate(*(x[0] for x in out[:6])), expected)


def test_the_errors_after_a_focus_are_calibrated(estimate):
    model, expected = rare_event()
    found = [estimate(model, [0, 0], std=1, tolerance=1e-4, seed=seed) for seed in range(25)]
    assert min(x.draws for x in found) > 4096
    scores = np.array([(x.std - expected.std) / x.std_error for x in found])
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.6


@pytest.mark.parametrize("activation", ["relu", "tanh", "heaviside", "identity"])
def test_an_exact_model_gets_its_exact_answer(activation, rng):
    model = truth.network(rng, 2, 5, 3, activation=activation)
    points = rng.normal(size=(4, 1, 2))
    out, exact = (f(model, points, std=[[0.1, 0.2]] * 3) for f in (rg.estimate, rg.propagate))
    for name in ("mean", "cov", "var", "std", "corr"):
        assert_array_equal(getattr(out, name), getattr(exact, name))
    assert_array_equal([out.mean_error, out.std_error], np.zeros((2, 4, 3, 3)))
    assert_array_equal(out.draws, np.zeros((4, 3), int), strict=True)
    assert out.converged.all()
    assert out[6:] == (None,) * 3
    assert_array_equal(
        rg.estimate(model, points[0], std=1, coverage=0.8).cov,
        rg.propagate(model, points[0], std=1).cov,
    )


@unconverged
@pytest.mark.parametrize("coverage", [None, 0.95])
@pytest.mark.slow
def test_a_point_owes_nothing_to_its_neighbours(estimate, rng, coverage):
    model = deep(sizes=(4, 30, 20, 20, 3))
    points = rng.normal(size=(300, 4))
    std = np.where(np.arange(300)[:, None] % 60, 0.01, np.array([1.0, 0.5, 0, 0.2]))
    options = dict(coverage=coverage, max_draws=2**14, tolerance=1e-3)
    whole = estimate(model, points, std=std, **options)
    assert len(set(whole.draws.tolist())) > 2
    for n in (0, 7, 60, 240, 299):
        for x, y in zip(estimate(model, points[n], std=std[n], **options), whole, strict=True):
            assert x is y or np.allclose(x, y[n], rtol=1e-7, atol=1e-12)
    assert (estimate(model, points[0], std=std[0], seed=1, **options).mean != whole.mean[0]).all()


def test_points_that_reach_max_draws_are_counted_in_one_warning():
    std = np.array([[1.0], [0], [2], [np.nan]]) * np.ones((150, 1, 1))
    with pytest.warns(RuntimeWarning, match="300 of 600 points reached max_draws=1000") as caught:
        out = rg.estimate(deep(), [0, 0], std=std, tolerance=1e-6, max_draws=1000)
    assert [x.filename for x in caught] == [__file__]
    assert out.converged[0].tolist() == [False, True, False, False]
    assert out.draws[0].tolist() == [992, 256, 992, 0]
    assert (out.std_error[0, ::2] > 1e-6 * out.std[0, ::2]).all()
    assert np.isnan(out.cov[0, 3]).all()


@pytest.mark.parametrize("coverage", [None, 0.95])
def test_a_constant_output_converges_at_once(estimate, dtype, coverage):
    for model, mean, std, value in (
        (line("relu", "tanh"), -50, 1, 0),
        (line("tanh", "tanh"), 0.5, 0, np.tanh(np.tanh(0.5))),
        (line("heaviside", "heaviside", "heaviside"), 0, 0, 1),
        (line("tanh", "relu"), 1e4, 1, 1),
    ):
        out = estimate(model, np.array([mean], dtype), std=std, coverage=coverage)
        assert (out.converged, out.draws) == (True, 256)
        assert max(out.std, out.mean_error, out.std_error) == 0
        assert_allclose([out.mean, *out[6:8]][: 3 if coverage else 1], value, atol=1e-6)


@pytest.mark.parametrize(
    "kind", ["relu", "softplus", "silu", "gelu", "gelu_tanh", rg.ELU()], ids=str
)
def test_a_large_mean_costs_no_digits(estimate, kind, dtype):
    out = estimate(line(kind, kind), np.array([1e12], dtype), std=1e-9, coverage=0.95)
    assert out.converged
    assert out.mean == dtype.type(1e12)
    assert_allclose(out.std, 1e-9, rtol=50 * np.finfo(dtype).eps)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_results_scale_with_the_inputs(estimate, scale):
    model = rg.MLP([(a, 0 * c) for a, c in deep().layers], "relu")
    one, other = (estimate(model, [0.1 * t, -0.2 * t], std=t) for t in (1, scale))
    assert one.draws == other.draws
    assert_allclose(
        [other.mean, other.std, other.std_error],
        scale * np.array([one.mean, one.std, one.std_error]),
        rtol=1e-6,
    )


@unconverged
@hypothesis.given(
    st.integers(0, 2**32), st.sampled_from(KINDS), st.integers(1, 4), st.floats(1e-3, 5)
)
def test_the_covariance_is_symmetric_and_semidefinite(estimate, seed, kind, m, std):
    out = estimate(deep(seed, kind, (m, 5, 4, 3, 6)), np.ones(m), std=std, max_draws=256, seed=seed)
    assert_array_equal(out.cov, out.cov.T)
    assert np.linalg.eigvalsh(np.nan_to_num(out.corr))[0] > -1e-14
    assert (out.var >= 0).all()


def test_shapes(estimate):
    for batch in [(), (0,), (3, 0), (1,), (2, 3)]:
        out = estimate(deep(), np.zeros((*batch, 2)), std=0.01, coverage=0.5)
        tails = [(2,), (2, 2), (2,), (2,), (), (), (2,), (2,), (2,)]
        assert [np.shape(x) for x in out] == [batch + tail for tail in tails]


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        (dict(tolerance=0), ValueError, "tolerance is 0; expected a number between 0 and 1"),
        (dict(tolerance=np.nan), ValueError, "tolerance is nan"),
        (dict(coverage=95), ValueError, "coverage is 95; .* such as 0.95"),
        (dict(coverage="95%"), TypeError, "coverage is '95%'"),
        (dict(max_draws=3), ValueError, "max_draws is 3; expected at least 16"),
        (dict(seed=-1), ValueError, "seed is -1"),
        (dict(seed=None), TypeError, "seed is None"),
        (dict(kernel="fast"), ValueError, "kernel is 'fast'"),
        (dict(std=[[1, 1], [1, -1]]), ValueError, r"std is not valid at point 1: entry \[1\]"),
        (dict(corr=[[1, 2], [2, 1]]), ValueError, "corr is not valid"),
        (dict(std=None), ValueError, "got neither"),
    ],
)
@pytest.mark.parametrize(
    "model", [deep(), truth.network(np.random.default_rng(0), 2, 3, 1)], ids=str
)
def test_bad_arguments(model, options, kind, message):
    with pytest.raises(kind, match=message):
        rg.estimate(model, [0, 0], **{"std": 1, **options})


def test_tracing_is_refused():
    jax = need("jax")
    torch = need("torch")
    model = deep()
    x = jax.numpy.ones((3, 2))

    def total(x, model=model):
        return rg.estimate(model, x, std=1).mean.sum()

    for call in (
        lambda: jax.jit(total)(x),
        lambda: jax.jit(lambda: total(x))(),
        lambda: jax.vmap(total)(x),
        lambda: jax.grad(total, 1)(np.ones(2), model),
        lambda: torch.func.vmap(total)(torch.ones(3, 2)),
        lambda: torch.func.grad(total)(torch.ones(2)),
    ):
        with pytest.raises(TypeError, match="cannot be traced"):
            call()


def test_dask_stays_lazy(rng):
    da = need("dask.array")
    points = rng.normal(size=(7, 2))
    seen = []
    lazy = da.from_array(points, chunks=3).map_blocks(
        lambda x: seen.append(1) or x, meta=points[:0]
    )
    for model in (deep(), truth.network(rng, 2, 3, 2)):
        seen.clear()
        out = rg.estimate(model, lazy, std=0.1, coverage=0.9)
        assert not seen
        found = da.compute(*out)
        for x, y in zip(found, rg.estimate(model, points, std=0.1, coverage=0.9), strict=True):
            assert x.dtype == y.dtype
            assert_allclose(x, y, rtol=1e-7, atol=1e-12)


def test_progress_and_pickles(capsys, rng):
    points = rng.normal(size=(60, 2))
    model = deep(activation=[rg.ELU(2), "selu", "relu"])
    out = rg.estimate(model, points, std=0.01, progress=True)
    assert "60/60" in capsys.readouterr().err
    stored = pickle.dumps((model, out))
    assert b"rectigauss._" not in stored
    model, out = pickle.loads(stored)
    assert_allclose(rg.estimate(model, points, std=0.01).cov, out.cov, rtol=1e-8)


def test_the_rounding_of_weights_to_float32_is_within_the_error(estimate, rng):
    """The output is a small difference of large terms, as after training by Levenberg-Marquardt."""
    first, (a, c), _ = deep(activation="tanh", sizes=(2, 7, 4, 1)).layers
    twins = np.c_[a, a * (1 + 1e-3 * rng.normal(size=a.shape))], np.r_[c, c]
    model = rg.MLP([first, twins, (np.repeat([1e3 / 3, -1e3 / 3], 4), 0)], "tanh")
    x = rng.normal(size=(16, 2)).astype("f4")
    std = 2.0**-10
    out = estimate(model, x, std=std)
    right = rg.estimate(model, x.astype(float), std=std, tolerance=1e-5)
    allowed = 4 * out.mean_error + np.spacing(abs(out.mean)) + 1e-5 * right.std
    assert (abs(out.mean - right.mean) <= allowed).all()
