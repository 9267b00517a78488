"""Whatever an argument carries is honoured, or is an error."""

import collections
import decimal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
from libraries import need

LAYERS = [([[1, -0.5], [3, 0.8]], [0, 0.1]), ([1, 2], 0.5)]
NAMED = rg.MLP(LAYERS, input_names=["T", "p"])
UNNAMED = rg.MLP(LAYERS)
MEAN = np.array([[1, -0.2], [0.5, 0.3], [-1, 0.4]])
STD = np.array([[0.1, 0.6], [0.2, 0.3], [0.5, 0.05]])
CORR = np.array([[1, 0.4], [0.4, 1]])
COV = STD[:, :, None] * CORR * STD[:, None, :]


def assert_right(out, mean=MEAN, **given):
    expected = rg.propagate(UNNAMED, mean, **(given or dict(std=STD)))
    assert out.mean.shape == expected.mean.shape
    assert_allclose([out.mean, out.std], [expected.mean, expected.std], rtol=1e-12)


def test_the_known_result():
    out = rg.propagate(NAMED, {"p": -0.2, "T": 1}, std={"T": 0.1, "p": 0.6})
    assert_allclose([out.mean[0], out.std[0]], [1.495533, 1.346172], atol=1e-6)


def xarray_of(table):
    coordinates = dict(input=list(table))
    return need("xarray").DataArray(pd.DataFrame(table).to_numpy(), coordinates, ("row", "input"))


TABLES = {
    "pandas": pd.DataFrame,
    "nullable": lambda table: pd.DataFrame(table).convert_dtypes(),
    "polars": lambda table: need("polars").DataFrame(table),
    "lazy polars": lambda table: need("polars").LazyFrame(table),
    "arrow": lambda table: need("pyarrow").table(table),
    "arrow batch": lambda table: need("pyarrow").record_batch(table),
    "dask": lambda table: need("dask.dataframe").from_pandas(pd.DataFrame(table), 2),
    "dataset": lambda table: need("xarray").Dataset({k: ("row", x) for k, x in table.items()}),
    "structured": lambda table: np.rec.fromarrays(table.values(), names=list(table)),
    "astropy": lambda table: need("astropy.table").Table(table),
    "dictionary": dict,
    "series": lambda table: [row for _, row in pd.DataFrame(table).iterrows()],
    "named tuples": lambda table: list(pd.DataFrame(table).itertuples(index=False)),
    "xarray": xarray_of,
    "transposed xarray": lambda table: xarray_of(table).T,
}


def columns(x, *names):
    """In the opposite order to the model's."""
    first, second = names or ("T", "p")
    return {second: x[:, 1], first: x[:, 0]}


@pytest.mark.parametrize("kind", TABLES)
def test_columns(kind):
    make = TABLES[kind]
    text = {} if "xarray" in kind else {"site": ["a", "b", "c"]}
    points = make(text | columns(MEAN))
    assert_allclose(NAMED(points), UNNAMED(MEAN))
    for names in [("T", "p"), ("T_std", "p_std")]:
        assert_right(rg.propagate(NAMED, points, std=make(columns(STD, *names))))
    with pytest.warns(UserWarning, match="std has no labels") as caught:
        assert_right(rg.propagate(NAMED, points, std=STD))
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="mean has no column"):
        rg.propagate(NAMED, make(columns(MEAN, "T", "q")), std=1)


@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow", "structured", "xarray"])
def test_matrices(kind):
    points = pd.DataFrame(MEAN, columns=["T", "p"])
    matrices = []
    for cov in COV:
        matrices.append(TABLES[kind](columns(cov[::-1])))
        if kind == "xarray":
            matrices[-1] = matrices[-1].rename(row="other").assign_coords(other=["p", "T"])
    for model in (NAMED, UNNAMED):
        assert_right(rg.propagate(model, points, matrices), cov=COV)
        assert_right(rg.propagate(model, points, matrices[0]), cov=COV[0])
    if kind != "xarray":
        labelled = TABLES[kind]({"name": ["T", "p"]} | columns(COV[0]))
        assert_right(rg.propagate(NAMED, points, labelled), cov=COV[0])


@pytest.mark.parametrize(
    ("of_mean", "of_std"),
    [
        (("T", "p"), ("T_std", "p_std")),
        (("T", "p"), ("u(T)", "u(p)")),
        (("T", "dT"), ("dT", "ddT")),
        (("T_mean", "p_mean"), ("sd_T", "sd_p")),
        ((400, 500), (400, 500)),
        ((400.0, 500.0), ("400", "500")),
        ((0, 1), (0, 1)),
    ],
)
def test_the_points_set_the_order_for_an_unnamed_model(of_mean, of_std):
    points = pd.DataFrame(MEAN, columns=of_mean)
    std = pd.DataFrame(columns(STD, *of_std))
    assert_right(rg.propagate(UNNAMED, points, std=std))
    cov = pd.DataFrame(COV[0], of_std, of_std).iloc[:, ::-1]
    assert_right(rg.propagate(UNNAMED, points, cov), cov=COV[0])


def test_labels_that_say_nothing_or_do_not_fit():
    points = pd.DataFrame(MEAN, [7, 8, 9], ["T", "p"])
    assert_right(rg.propagate(UNNAMED, points, std=pd.DataFrame(STD)))
    assert_right(rg.propagate(UNNAMED, points, std=pd.Series(STD[0])), std=STD[0])
    assert_right(rg.propagate(UNNAMED, MEAN, std=pd.DataFrame(STD, columns=["a", "b"])))
    shared = pd.DataFrame(STD[:1], ["std"], ["T", "p"])
    assert_right(rg.propagate(NAMED, points, std=shared), std=STD[0])
    for std, message in [
        (pd.DataFrame(STD, columns=["a", "b"]), "std has no column 'T', 'p'"),
        (pd.DataFrame(STD, [7, 8, 5], ["T", "p"]), "std has no row 9"),
        (pd.DataFrame(STD[[0, 1, 2, 2]], [7, 8, 9, 9], ["T", "p"]), "repeats the label"),
        (points.join(points.abs().add_suffix("_std")), "both 'T' and 'T_std'"),
    ]:
        with pytest.raises(ValueError, match=message):
            rg.propagate(UNNAMED, points, std=std)


@pytest.mark.parametrize("index", [None, list("abc"), pd.date_range("2024", periods=3)])
def test_rows(index):
    points, std = (pd.DataFrame(x, index, ["T", "p"]) for x in (MEAN, STD))
    assert_right(rg.propagate(NAMED, points, std=std.iloc[[2, 0, 1]]))
    assert_right(rg.propagate(NAMED, points.iloc[[2, 0]], std=std), MEAN[[2, 0]], std=STD[[2, 0]])
    for model in (NAMED, UNNAMED):
        assert_right(rg.propagate(model, points, std=std["p"].iloc[::-1]), std=STD[:, 1:])
    if index is None:
        with pytest.raises(ValueError, match="labelled as the rows"):
            rg.propagate(UNNAMED, points[:2], std=std["p"][:2])
    else:
        assert_right(rg.propagate(UNNAMED, points[:2], std=std["p"][:2]), MEAN[:2], std=STD[:2, 1:])


def test_dimensions():
    array = need("xarray").DataArray
    at = dict(x=[10, 20], y=[1, 2], input=["T", "p"])
    mean, std = np.random.default_rng(0).uniform(0, 1, (2, 2, 2, 2))
    points = array(mean, at)
    spread = array(std, at)
    shuffled = spread.transpose("input", "y", "x").isel(x=[1, 0], input=[1, 0])
    for model in (NAMED, UNNAMED):
        assert_right(rg.propagate(model, points, std=shuffled), mean, std=std)
        along_x = spread.isel(y=0, input=0, drop=True)
        assert_right(rg.propagate(model, points, std=along_x), mean, std=std[:, :1, :1])
    with pytest.raises(ValueError, match="dimensions z, y, input"):
        rg.propagate(NAMED, points, std=spread.rename(x="z"))
    with pytest.raises(ValueError, match="std is in mV, and mean is in V"):
        rg.propagate(NAMED, points.assign_attrs(units="V"), std=spread.assign_attrs(units="mV"))


def test_the_other_functions():
    points, std = (pd.DataFrame(columns(x)) for x in (MEAN, STD))
    for function in (rg.budget, rg.estimate, lambda *a, **k: rg.monte_carlo(*a, **k, draws=99)):
        found = function(NAMED, points, std=std[::-1])
        expected = function(NAMED, MEAN, std=STD)
        assert_allclose(found[1], expected[1])
    sigma = pd.DataFrame(COV[0], ["T", "p"], ["T", "p"])
    found = rg.relu_moments(pd.Series(MEAN[0], ["T", "p"]), sigma.iloc[::-1, ::-1])
    assert_allclose(found.cov, rg.relu_moments(MEAN[0], COV[0]).cov)
    found = rg.bvn_cdf(points["T"], points["p"][::-1], 0.5)
    assert_allclose(found, rg.bvn_cdf(*MEAN.T, 0.5))


def test_an_exporters_spelling_of_a_name():
    model = rg.MLP(LAYERS, input_names=["T__K_", "_2nd"])
    points, std = (pd.DataFrame(columns(x, "T (K)", "2nd")) for x in (MEAN, STD))
    assert_right(rg.propagate(model, points, std=std.add_suffix("_std")))


@pytest.fixture(params=["astropy", "pint"])
def unit(request):
    if request.param == "pint":
        return need("pint").get_application_registry().Quantity
    names = dict(degC="deg_C", percent="%")
    return lambda x, name: need("astropy.units").Quantity(x, names.get(name, name))


def test_units(unit):
    volts = unit(MEAN, "V")
    assert_right(rg.propagate(NAMED, volts, std=unit(1e3 * STD, "mV")))
    assert_right(rg.propagate(NAMED, volts, std=STD))
    assert_right(rg.propagate(NAMED, volts, unit(1e6 * COV, "mV**2")), cov=COV)
    out = rg.propagate(NAMED, volts, std=unit(100, "mV"), corr=unit(100 * CORR, "percent"))
    assert_right(out, std=0.1, corr=CORR)
    for mean, std in [("degC", "mK"), ("K", "mK")]:
        assert_right(rg.propagate(NAMED, unit(MEAN, mean), std=unit(1e3 * STD, std)))
    assert_right(rg.propagate(NAMED, unit(MEAN, "K"), std=unit(STD, "degC")))
    mixed = [unit(1, "K"), unit(-0.2, "kPa")]
    out = rg.propagate(NAMED, mixed, std={"p": unit(600, "Pa"), "T": unit(100, "mK")})
    assert_right(out, MEAN[0], std=STD[0])
    for mean, std, message in [
        (MEAN, unit(2, "percent"), r"0.02 \* abs\(mean\)"),
        (volts, unit(2, "percent"), r"0.02 \* abs\(mean\)"),
        (MEAN, unit(2, "mV"), "mean has no unit"),
        (volts, unit(2, "K"), "units that convert"),
        ([volts[0], unit(MEAN[1], "mV")], 1, "convert all points"),
    ]:
        with pytest.raises(ValueError, match=message):
            rg.propagate(NAMED, mean, std=std)


def test_masks_and_nulls():
    masked = need("astropy.utils.masked").Masked
    astropy = need("astropy.units")
    mask = np.array([[0, 0], [0, 1], [0, 0]], bool)
    holed = {"T": [1, 2, 3], "p": [4, None, 6]}
    for points in [
        masked(MEAN, mask),
        masked(MEAN * astropy.V, mask),
        list(masked(MEAN, mask)),
        need("astropy.table").Table(np.ma.array(MEAN, mask=mask), names=["T", "p"]),
        np.ma.array(TABLES["structured"](columns(MEAN)), mask=[(0, 0), (1, 0), (0, 0)]),
        need("polars").DataFrame(holed),
        need("pyarrow").table(holed | {"T": list(map(decimal.Decimal, "123"))}),
        pd.DataFrame(holed, dtype="Int64"),
    ]:
        assert np.isnan(rg.propagate(NAMED, points, std=1).mean[:, 0]).tolist() == [0, 1, 0]


def test_the_correlations_of_a_constant(library):
    corr = pd.DataFrame({"T": [1.0, 1, 1], "p": [1.0, 2, 4]}).corr().to_numpy()
    out = library.propagate(UNNAMED, MEAN[[0, 0]], std=np.array([[0, 0.6], [0.1, 0.6]]), corr=corr)
    assert_allclose([out.mean[:, 0], out.std[:, 0]], [[1.4934, np.nan], [1.344075, np.nan]], 1e-6)


@pytest.mark.parametrize("name", ["corr", "cov"])
def test_the_remedy_for_a_rounded_matrix_works(rng, name):
    matrices = [np.array([[1, 0, 0.708], [0, 1, 0.707], [0.708, 0.707, 1]])]
    matrices += [np.corrcoef(rng.normal(size=(m, 4))).round(d) for m in (6, 40) for d in (2, 3)]
    matrices += [np.array([[2, 2.45], [2.45, 3]])] * (name == "cov")
    for matrix in matrices:
        model = rg.MLP([(np.ones(m := len(matrix)), 0)])
        options = dict(std=1) if name == "corr" else {}
        with pytest.raises(ValueError, match="only the rounding") as caught:
            rg.propagate(model, np.zeros(m), **{name: matrix}, **options)
        mended = eval(str(caught.value).rpartition(": ")[2], {"np": np, name: matrix.tolist()})
        assert abs(mended - matrix).max() < 0.1
        assert rg.propagate(model, np.zeros(m), **{name: mended}, **options).std > 0
    with pytest.raises(ValueError, match=r"eigenvalue -0.8$"):
        rg.propagate(rg.MLP([(np.ones(3), 0)]), np.zeros(3), 1.9 * np.eye(3) - 0.9)


def test_ufloats():
    ufloat = need("uncertainties").ufloat
    pair = [ufloat(1, 0.1), ufloat(-0.2, 0.6)]
    for given in (pair, np.array(pair), pd.Series(pair, ["T", "p"])):
        with pytest.raises(TypeError, match="nominal_values.*covariance_matrix"):
            rg.propagate(NAMED, given, std=0)


def test_a_message_lists_a_few_names():
    names = [f"x{n}" for n in range(5000)]
    model = rg.MLP([(np.ones(5000), 0)], input_names=names)
    row = collections.namedtuple("Row", ["a", "b"])(1, 2)
    with pytest.raises(ValueError, match="and 4988 more") as caught:
        model(row)
    assert len(str(caught.value)) < 400


@pytest.mark.slow
def test_no_other_library_is_imported():
    need("polars")
    program = (
        "import sys, polars, rectigauss as rg\n"
        "rg.propagate(rg.MLP([([1], 0)], input_names='a'), polars.DataFrame({'a': [1]}), std=1)\n"
        "assert not {'pandas', 'pyarrow', 'xarray', 'astropy', 'pint', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
