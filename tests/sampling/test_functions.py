"""`estimate` and `monte_carlo` of any function of rows, against closed forms."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import libraries
import rectigauss as rg
import truth
from estimate_truth import assert_honest, deep, quadrature, with_both_samplers
from libraries import need


def lognormal(weights, mean, cov):
    """The moments of exp(x @ weights)."""
    inner = weights.T @ cov @ weights
    centre = np.exp(mean @ weights + np.diag(inner) / 2)
    return rg.Moments(centre, centre[..., None] * centre[..., None, :] * np.expm1(inner))


@hypothesis.given(
    st.integers(0, 2**32),
    st.sampled_from([1, 2, 5, 16, 17, 30]),
    st.integers(1, 4),
    st.sampled_from(["std", "some std", "cov", "corr", "singular"]),
)
def test_every_dimension_and_form_of_uncertainty(seed, m, q, form):
    rng = np.random.default_rng(seed)
    weights = 0.2 * rng.normal(size=(m, q)) / m**0.5
    mean = rng.normal(size=(2, m))
    cov = truth.covariances(rng, m, rank=max(1, m // 2) if form == "singular" else None)
    cov = cov / np.diag(cov).max()
    sd = np.sqrt(np.diag(cov)) * (1 if form != "some std" else np.arange(m) % 3 != 1)
    if form == "corr":
        given = dict(std=sd, corr=cov / np.outer(sd, sd))
    elif "std" in form:
        given = dict(std=sd)
        cov = np.diag(sd**2)
    else:
        given = dict(cov=cov)
    out = rg.estimate(lambda x: np.exp(x @ weights), mean, **given)
    expected = lognormal(weights, mean, cov)
    assert out.converged.all()
    assert_honest(out, expected, errors=6)
    assert_allclose(out.corr, expected.corr, atol=5e-3)


def test_a_quadratic_is_its_own_control(rng):
    matrix = rng.normal(size=(2, 6, 6))
    slope = rng.normal(size=(6, 2))
    matrix = matrix + matrix.mT
    out = rg.estimate(
        lambda x: np.einsum("ni,qij,nj->nq", x, matrix, x) + x @ slope, np.zeros(6), std=1
    )
    assert out.draws == 256
    assert_allclose(out.mean, np.trace(matrix, axis1=1, axis2=2), rtol=1e-12)
    assert_allclose(
        out.cov, 2 * np.einsum("aij,bij->ab", matrix, matrix) + slope.T @ slope, rtol=1e-3
    )
    assert_allclose(out.var, 2 * (matrix**2).sum((1, 2)) + (slope**2).sum(0), rtol=1e-3)


@pytest.mark.slow
def test_the_stated_errors_are_calibrated(rng):
    scores = []
    for n, kind in enumerate(["relu", "tanh", "abs"]):
        model = deep(n, kind)
        points = rng.normal(size=(4, 2))

        def f(x, model=model):
            return np.exp(np.tanh(model(x))) + np.sin(x)

        exact = rg.Moments(
            *map(np.array, zip(*(quadrature(f, x, 0.3 * np.eye(2)) for x in points), strict=True))
        )
        for seed in range(8):
            out = rg.estimate(f, points, std=0.3, seed=seed)
            assert out.converged.all()
            errors = abs(out.mean - exact.mean), abs(out.std - exact.std)
            scores.append(np.array([errors, (out.mean_error, out.std_error)]) / exact.std)
    errors, stated = np.moveaxis(scores, 1, 0)
    assert np.mean(errors <= 3e-3) >= 0.99
    assert np.mean(errors <= 3 * stated + 1e-5) >= 0.95 > np.mean(errors <= stated + 1e-5)


@pytest.mark.parametrize("m", [1, 20])
def test_an_interval(m):
    out = rg.estimate(lambda x: np.exp(x.sum(1)), np.zeros(m), std=0.5 / m**0.5, coverage=0.95)
    ends = np.exp(0.5 * stats.norm.ppf([[0.025], [0.975]]))
    assert out.converged
    assert (abs([out.low, out.high] - ends) < 4 * out.interval_error).all()


def test_monte_carlo_takes_the_draws_that_it_takes_for_a_network(rng):
    model = deep()
    mean = rng.normal(size=(3, 1, 2))
    for given in (dict(std=[[0.1, 0.3], [0, 1]]), dict(cov=truth.covariances(rng, 2, 2))):
        found, expected = (
            rg.monte_carlo(f, mean, **given, draws=1000, seed=3) for f in (model.__call__, model)
        )
        assert_allclose(found.mean, expected.mean, rtol=1e-12)
        assert_allclose(found.cov, expected.cov, rtol=1e-10)


def test_a_point_owes_nothing_to_its_neighbours(rng):
    model = deep(sizes=(4, 9, 9, 9, 2))
    points = rng.normal(size=(12, 4))
    std = 0.1 * (rng.uniform(size=(12, 4)) > 0.4)
    whole = rg.estimate(model.__call__, points, std=std)
    for n in range(12):
        alone = rg.estimate(model.__call__, points[n], std=std[n])
        assert alone.draws == whole.draws[n]
        assert_allclose(alone.cov, whole.cov[n], rtol=1e-7, atol=1e-14)


@with_both_samplers
def test_many_points_go_into_one_call(sample, rng, capsys):
    sizes = []
    options = dict(progress=True) if sample is rg.estimate else dict(draws=256)
    sample(
        lambda x: sizes.append(len(x)) or x[:, 0] * x[:, 1],
        rng.normal(size=(200, 2)),
        std=0.1,
        **options,
    )
    assert len(sizes) <= 6
    assert max(sizes) <= 2**15
    assert "200/200" in capsys.readouterr().err or sample is not rg.estimate


@with_both_samplers
@pytest.mark.parametrize("name", ["numpy", "strict", "torch", "jax", libraries.CUDA_KERNELS])
def test_rows_come_in_the_library_and_dtype_of_the_points(name, monkeypatch, dtype, sample):
    library = libraries.make(name, monkeypatch)
    seen = set()
    points = library.put(np.array([[1, 2], [3, 4]], dtype))

    def f(x):
        seen.add((type(x), x.dtype, str(x.device), x.ndim))
        return x[:, 0] * x[:, 1]

    out = sample(f, points, std=0.5)
    assert seen == {(type(x), x.dtype, str(x.device), 2) for x in (points, out.mean, out.cov)}
    assert_allclose(library.get(out.var)[:, 0], [1.3125, 6.3125], rtol=0.05)


@with_both_samplers
@pytest.mark.parametrize("kind", ["pandas", "polars", "pyarrow"])
def test_a_frame_comes_as_a_frame(kind, sample):
    columns = dict(
        site=["a", "b", "a"], x=[1.0, 2, 3], on=[True, True, False], n=[2, 3, 4], y=[5, 6, 7]
    )
    points = need("pyarrow").table(columns) if kind == "pyarrow" else need(kind).DataFrame(columns)
    if kind == "pandas":
        points = points.astype({"site": "category"}).set_axis([7, 3, 5])
    narwhals = need("narwhals")

    def f(frame):
        assert type(frame) is type(points)
        table = narwhals.from_native(frame)
        assert table.schema == {**narwhals.from_native(points).schema, "y": narwhals.Float64}
        x, on, n, y, site = (table[name].to_numpy() for name in ["x", "on", "n", "y", "site"])
        return np.where(site == "a", 1, 10) * x * n + on * y

    out = sample(f, points, std={"y": 0.4, "n": 0, "x": 0.1})
    assert_allclose(out.mean[:, 0], [7, 66, 12], rtol=0.01)
    assert_allclose(out.var[:, 0], [0.2, 9.16, 0.16], rtol=0.05)


@pytest.mark.filterwarnings("ignore:.*Maximum iterations")
def test_a_pipeline_with_a_category_and_a_log(rng):
    pandas, compose, pre = map(need, ["pandas", "sklearn.compose", "sklearn.preprocessing"])
    table = pandas.DataFrame(
        dict(kind=["u", "v"] * 10, p=rng.uniform(5, 9, 20), t=rng.normal(size=20))
    )
    steps = compose.make_column_transformer(
        (pre.OneHotEncoder(), ["kind"]),
        (pre.FunctionTransformer(np.log), ["p"]),
        remainder="passthrough",
    )
    pipeline = (
        need("sklearn.pipeline").make_pipeline(steps, need("sources").mlp(8)).fit(table, table.p)
    )
    out = rg.estimate(pipeline.predict, table[:2], std={"p": 0.2, "t": 0.5})
    for n in range(2):

        def f(x, n=n):
            return pipeline.predict(
                pandas.DataFrame(dict(kind=table.kind[n], p=x[:, 0], t=x[:, 1]))
            )[:, None]

        one = rg.estimate(pipeline.predict, table.iloc[n], std={"p": 0.2, "t": 0.5})
        assert_honest(one, quadrature(f, [table.p[n], table.t[n]], np.diag([0.2, 0.5])))
        assert_allclose(one.cov, out.cov[n], rtol=1e-9)


@with_both_samplers
def test_a_function_may_spoil_its_argument_and_reuse_its_result(sample):
    points = np.array([[1.0, 2], [3, 4]])
    buffer = np.empty(2**15)

    def careless(x):
        x **= 3
        return np.sum(x, axis=1, out=buffer[: len(x)])

    found, expected = (sample(f, points, std=0.1) for f in (careless, lambda x: (x**3).sum(1)))
    assert_array_equal(found.cov, expected.cov)
    assert points.tolist() == [[1, 2], [3, 4]]


@with_both_samplers
def test_what_a_function_may_return(sample):
    pandas, polars, torch = map(need, ["pandas", "polars", "torch"])
    points = np.array([[1.0, 2, 3, 4]])
    weight = torch.ones(4, requires_grad=True)
    expected = sample(lambda x: x, points, std=0.1)
    for f in (
        lambda x: x.reshape(-1, 2, 1, 2),
        lambda x: pandas.DataFrame(x, columns=list("dcba")),
        lambda x: polars.DataFrame(x, orient="row"),
        lambda x: x.tolist(),
        lambda x: torch.tensor(x) * weight,
    ):
        assert_allclose(sample(f, points, std=0.1).cov, expected.cov, rtol=1e-9, atol=1e-15)
    assert sample(lambda x: pandas.Series(x[:, 0]), points, std=0.1).cov.shape == (1, 1, 1)
    assert_allclose(sample(lambda x: x[:, 0] > 1.1, points, std=0.1).mean, 0.1587, rtol=0.05)


@with_both_samplers
@pytest.mark.parametrize(
    ("f", "kind", "message"),
    [
        (
            lambda x: x[0] * x[1],
            ValueError,
            r"returned the shape \(2,\).*write x\[:, 0\] for x\[0\]",
        ),
        (lambda x: x.T, ValueError, r"returned the shape \(2, 37\)"),
        (np.sum, ValueError, r"returned the shape \(\).*for row in x"),
        (lambda x: [x], ValueError, r"a list of 1;.*session.run\(...\)\[0\]"),
        (lambda x: x[:, :0], ValueError, r"the shape \(37, 0\)"),
        (lambda x: x @ x.T, ValueError, "37 values for each row, and then 11"),
        (lambda x: None, TypeError, "the function's result is None"),
        (lambda x: x + 1j, TypeError, "result has dtype complex128"),
        (lambda x: np.where(x > 0, "yes", "no"), TypeError, "result has dtype <U3"),
        (
            lambda x: x + 1e-3 * np.random.default_rng().normal(size=x.shape),
            ValueError,
            "is random",
        ),
        (lambda x: x - x.mean(0), ValueError, "mixes rows"),
        (lambda x: x / abs(x).max(), ValueError, "mixes rows"),
        (lambda x: np.sort(x, axis=0), ValueError, "mixes rows"),
    ],
)
@pytest.mark.parametrize("points", [[1, 2], [[1, 2], [3, 5], [0, 1]] * 50], ids=["one", "many"])
def test_functions_that_are_refused(sample, f, kind, message, points):
    with pytest.raises(kind, match=message):
        sample(f, points, std=0.1)


@pytest.mark.parametrize("layer", ["Dropout", "BatchNorm1d"])
def test_a_module_must_be_in_eval_mode(layer):
    torch = need("torch")
    sources = need("sources")
    torch.manual_seed(0)
    middle = torch.nn.Dropout(0.2) if layer == "Dropout" else torch.nn.BatchNorm1d(3)
    module = sources.sequence(middle, torch.nn.Tanh())
    points = torch.randn(5, 3)
    with pytest.raises(ValueError, match=r"model.eval\(\)"):
        rg.estimate(module, points, std=0.1)
    out = rg.estimate(module.eval(), points, std=0.1)
    assert out.converged.all()
    assert_honest(out, rg.propagate(rg.load(module), points, std=0.1), slack=1e-4)


@with_both_samplers
def test_an_exception_comes_through_with_a_note(sample, write):
    path = write("y = Tanh(x)", "(float[1, 3] x) => (float[1, 3] y)")
    session = need("onnxruntime").InferenceSession(path)
    points = np.zeros(3, "float32")

    def f(x):
        return session.run(None, {"x": x})[0]

    with pytest.raises(Exception, match="INVALID_ARGUMENT") as caught:
        sample(f, points, std=0.01)
    assert type(caught.value).__name__ == "InvalidArgument"
    (note,) = caught.value.__notes__
    assert "many rows at once, as a numpy.ndarray of shape (37, 3) and dtype float32" in note
    looped = eval(note.splitlines()[-1], {"np": np, "f": f})
    assert_allclose(sample(looped, points, std=0.01).std, 0.01, rtol=0.02)


@with_both_samplers
def test_shapes(sample):
    for batch in [(), (0,), (3, 0), (1,), (2, 3)]:
        out = sample(lambda x: x[:, :2], np.zeros((*batch, 3)), std=0.01)
        assert (out.mean.shape, out.cov.shape) == ((*batch, 2), (*batch, 2, 2))
    out = sample(np.square, [3.0], std=[[0], [1]])
    assert (out.mean[0], out.var[0], out.mean.shape) == (9, 0, (2, 1))
    with pytest.raises(ValueError, match=r"mean has shape \(\); expected \(..., m\)"):
        sample(np.square, 3.0, std=1)
    with pytest.raises(ValueError, match="as a point of mean has 3 numbers"):
        sample(np.square, [1, 2, 3], std=[1, 2])
    with pytest.raises(ValueError, match="std is not valid"):
        sample(np.square, [1], std=-1)


@with_both_samplers
def test_dask_stays_lazy(sample, rng):
    da = need("dask.array")
    points = rng.uniform(5, 9, (7, 2))
    seen = []
    lazy = da.from_array(points, chunks=3).map_blocks(
        lambda x: seen.append(1) or x, meta=points[:0]
    )

    def picky(x):
        assert (x > 2).all()
        return np.log(x)

    for f, computed in [(np.log, 0), (picky, 1)]:
        seen.clear()
        out = sample(f, lazy, std=0.1)
        assert len(seen) == computed
        assert_allclose(out.cov.compute(), sample(f, points, std=0.1).cov, rtol=1e-7, atol=1e-14)


def test_the_exact_calls_refuse_a_function_and_a_predictor_gets_advice():
    class Fitted:
        def predict(self, x):
            return x

    with pytest.raises(TypeError, match=r"rectigauss.estimate\(model, mean"):
        rg.propagate(np.exp, [0], std=1)
    for call in (rg.propagate, rg.budget, rg.estimate, rg.monte_carlo):
        with pytest.raises(TypeError, match=r"rectigauss.estimate\(model.predict, mean"):
            call(Fitted(), [0], std=1)
    with pytest.raises(TypeError, match="cannot be traced"):
        need("jax").jit(lambda x: rg.estimate(np.exp, x, std=1).mean)(np.ones(1))
