"""`estimate(..., draws=N)` under tracing, and its gradients."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
import truth
from estimate_truth import deep, line, quadrature
from libraries import QUICK_COMPILE, need

MEAN = np.array([0.8, 0.5])
SMOOTH = deep(activation="tanh", sizes=(2, 5, 4, 1))


@pytest.fixture
def jax():
    return need("jax")


@pytest.fixture
def torch():
    module = need("torch")
    module.compiler.reset()
    return module


def jitted(jax, function):
    return jax.jit(function, compiler_options=QUICK_COMPILE)


def loss(model, mean, **options):
    out = rg.estimate(model, mean, draws=64, **options)
    return (out.mean + 2 * out.std).sum()


def differences(function, x, size=1e-6):
    steps = size * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([function(x + step) - function(x - step) for step in steps], x.shape) / (
        2 * size
    )


def test_the_gradient_is_that_of_the_true_moments(jax):
    def expected(x):
        found = quadrature(SMOOTH, x[:2], np.diag(x[2:]), steps=61)
        return (found.mean + 2 * found.std).sum()

    def sampled(x):
        out = rg.estimate(SMOOTH, x[:2], std=x[2:], draws=256)
        return (out.mean + 2 * out.std).sum()

    x = np.array([*MEAN, 0.1, 0.2])
    assert_allclose(jitted(jax, jax.grad(sampled))(x), differences(expected, x), rtol=3e-3)


FORMS = {
    "identity": (lambda x: {"cov": x @ x.T}, 0.3 * np.eye(2)),  # whose eigenvalues are equal
    "singular": (lambda x: {"cov": x @ x.T}, np.array([[0.3], [0.1]])),
    "certain": (lambda x: {"std": x * x}, np.array([0.5, 0.0])),
    "lognormal": (lambda x: {"std": x, "distribution": "lognormal"}, np.array([0.2, 0.1])),
    "copula": (
        lambda x: {"cov": x @ x.T, "distribution": ["lognormal", "triangular"]},
        np.array([[0.3, 0.0], [0.1, 0.2]]),
    ),
    "effects": (
        lambda x: {
            "effects": {
                "noise": rg.Effect(std=x[:2]),
                "gain": rg.Effect(std="5%", corr=1),
                "model": rg.Effect(std=x[2], on="output"),
                "scale": rg.Effect(std="10%", on="output"),
            }
        },
        np.array([0.1, 0.2, 0.05]),
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["network", "function"])
def test_autograd_reaches_every_form_of_uncertainty(torch, form, kind):
    options, x = FORMS[form]
    model = SMOOTH if kind == "network" else lambda rows: SMOOTH(rows)
    leaves = [torch.tensor(y, requires_grad=True) for y in (MEAN, x)]
    found = torch.autograd.grad(loss(model, leaves[0], **options(leaves[1])), leaves)
    assert_allclose(found[0], differences(lambda y: loss(model, y, **options(x)), MEAN), atol=1e-5)
    assert_allclose(found[1], differences(lambda y: loss(model, MEAN, **options(y)), x), atol=1e-5)


@pytest.mark.parametrize(
    "form", [pytest.param(x, marks=[pytest.mark.slow] * (x != "effects")) for x in FORMS]
)
def test_so_does_jax(jax, form):
    options, x = FORMS[form]
    found = jitted(
        jax, jax.grad(lambda y: loss(lambda rows: SMOOTH(rows), MEAN + 0 * y.sum(), **options(y)))
    )(x)
    assert_allclose(found, differences(lambda y: loss(SMOOTH, MEAN, **options(y)), x), atol=1e-5)


def test_second_derivatives_by_a_covariance(torch):
    factor = torch.tensor(0.3 * np.eye(2), requires_grad=True)
    assert torch.autograd.gradgradcheck(
        lambda x: loss(SMOOTH, torch.tensor(MEAN), cov=x @ x.T), factor, fast_mode=True
    )


def test_vmap_and_scan(jax, rng):
    model = deep(sizes=(2, 4, 4, 3, 2))
    points = rng.normal(size=(3, 2))

    def step(state, _, call=rg.estimate):
        out = call(model, state[0], state[1] + 0.01 * np.eye(2), draws=32, cross=True)
        return (out.mean, out.cov), out.cross_cov

    def run(x):
        return jax.lax.scan(step, (x, np.eye(2)), length=2)[1][-1]

    state, _ = step((points, np.eye(2)), None)
    assert_allclose(jitted(jax, jax.vmap(run))(points), step(state, None)[1], atol=1e-12)


def test_everything_stays_on_the_device_of_the_points(torch):
    """The meta device has no values, so nothing can be read from it either."""
    points = torch.ones(3, 2, device="meta")
    cov = torch.eye(2, device="meta")
    for model in (SMOOTH, torch.sin):
        out = rg.estimate(model, points, cov, draws=32, cross=True, coverage=0.9)
        assert all(x.is_meta for x in (*out, out.cross_cov))


def test_an_invalid_point_is_nan_under_tracing(jax):
    std = np.array([[0.1, 0.1], [0.1, -0.1]])
    out = jitted(jax, lambda x: rg.estimate(SMOOTH, MEAN, std=x, draws=32, tolerance=0.5))(std)
    assert np.isnan(out.mean[:, 0]).tolist() == (~out.converged).tolist() == [False, True]


def test_the_weights_of_a_network_and_what_a_function_closes_over(jax):
    (a, c), *rest = SMOOTH.layers
    expected = differences(lambda x: loss(rg.MLP([(x, c), *rest], "tanh"), MEAN, std=0.2), a)
    by_model = jax.grad(lambda model: loss(model, MEAN, std=0.2))
    assert_allclose(jitted(jax, by_model)(SMOOTH).layers[0][0], expected, atol=1e-8)
    # The points are NumPy's here, and follow the function's result.
    by_closure = jax.grad(
        lambda x: loss(lambda rows: rg.MLP([(x, c), *rest], "tanh")(rows), MEAN, std=0.2)
    )
    assert_allclose(jitted(jax, by_closure)(a), expected, atol=1e-8)


def test_a_torch_module_under_autograd_and_func(torch):
    torch.manual_seed(0)
    nn = torch.nn
    module = nn.Sequential(nn.Linear(2, 5), nn.Tanh(), nn.Linear(5, 4), nn.ReLU(), nn.Linear(4, 1))
    points = torch.randn(3, 2)
    loss(module, points, std=0.3).backward()
    layers = [(x.weight.T, x.bias) for x in module[::2]]
    expected = torch.autograd.grad(
        loss(rg.MLP(layers, ["tanh", "relu"]), points, std=0.3), [*module.parameters()]
    )

    def of_parameters(parameters, x):
        return loss(lambda rows: torch.func.functional_call(module, parameters, rows), x, std=0.3)

    parameters = {name: x.detach() for name, x in module.named_parameters()}
    whole = torch.func.grad(of_parameters)(parameters, points)
    each = torch.func.vmap(torch.func.grad(of_parameters), (None, 0))(parameters, points)
    for (name, x), right in zip(module.named_parameters(), expected, strict=True):
        for found in (x.grad, whole[name], each[name].sum(0)):
            assert_allclose(found, right, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        *(pytest.param("network", x, marks=[pytest.mark.slow] * (x != "identity")) for x in FORMS),
        pytest.param("module", "effects", marks=pytest.mark.slow),
    ],
)
def test_torch_compile_takes_one_graph(torch, form, kind):
    options, x = FORMS[form]
    module = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.GELU()).double()
    model = deep(activation=("gelu", "relu", "tanh")) if kind == "network" else module
    leaves = [torch.tensor(y, requires_grad=True) for y in (MEAN, x)]

    def results(mean, x):
        out = rg.estimate(model, mean, draws=64, cross=True, **options(x))
        return out, out.mean.sum() + out.std.sum() + out.cross_cov.sum()

    (expected, total), (found, compiled) = (
        f(*leaves) for f in (results, torch.compile(results, backend="aot_eager", fullgraph=True))
    )
    assert_allclose(found.std_error, expected.std_error, rtol=1e-9)
    assert_allclose(found.cross_cov.detach(), expected.cross_cov.detach(), rtol=1e-9)
    for a, b in zip(*(torch.autograd.grad(y, leaves) for y in (total, compiled)), strict=True):
        assert_allclose(a, b, atol=1e-9)


@pytest.mark.slow
def test_one_graph_holds_several_designs_and_takes_any_batch(torch):
    effects = {"tails": rg.Effect(std=0.1, distribution=need("scipy.stats").t(7))}

    def results(x):
        first = rg.estimate(SMOOTH, x, std=0.1, draws=32, seed=1, coverage=0.8)
        return first.std, first.high, rg.estimate(SMOOTH, x, effects=effects, draws=32).std

    compiled = torch.compile(results, backend="aot_eager", fullgraph=True)
    for count in (3, 5):
        x = torch.randn(count, 2, dtype=torch.float64)
        torch._dynamo.mark_dynamic(x, 0)
        assert_allclose(torch.stack(compiled(x)), torch.stack(results(x)), rtol=1e-12)


@pytest.mark.slow
def test_equinox_and_flax_models(jax):
    equinox = need("equinox")
    nnx = need("flax.nnx")
    linen = need("flax.linen")
    mean = jax.numpy.asarray(MEAN)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        model = equinox.nn.MLP(2, "scalar", 4, 2, jax.numpy.tanh, key=jax.random.key(0))
        found = equinox.filter_jit(equinox.filter_grad(lambda x: loss(x, mean, std=0.2)))(model)
        same = rg.MLP([(x.weight.T, x.bias) for x in model.layers], "tanh")
        expected = jax.grad(lambda x: loss(x, mean, std=0.2))(same)
        assert_allclose(found.layers[0].weight.T, expected.layers[0][0], atol=1e-12)
        assert_allclose(
            rg.estimate(model, mean, std=0.2).std, rg.estimate(same, mean, std=0.2).std, rtol=5e-3
        )

        layer = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
        found = nnx.jit(nnx.grad(lambda x: loss(x, mean, std=0.2)))(layer)
        slopes = np.asarray(layer.kernel[...])
        expected = MEAN[:, None] + 0.4 * slopes / np.linalg.norm(slopes)
        assert_allclose(found["kernel"][...], expected, rtol=1e-5)
        parameters = {"params": {"kernel": slopes, "bias": np.zeros(1)}}
        found = jax.grad(lambda x: loss(linen.Dense(1).bind(x), mean, std=0.2))(parameters)
        assert_allclose(found["params"]["kernel"], expected, rtol=1e-5)


def test_without_draws_a_traced_call_names_them(jax, torch):
    calls = [
        lambda: jax.jit(lambda x: rg.estimate(SMOOTH, x, std=0.1))(MEAN),
        lambda: jax.grad(lambda x: rg.estimate(lambda rows: x * rows, MEAN, std=0.1).mean[0])(1.0),
        lambda: torch.func.grad(
            lambda x: rg.estimate(lambda rows: x * rows, torch.ones(1), std=0.1).mean[0]
        )(torch.ones(1)),
    ]
    for call in calls:
        with pytest.raises(TypeError, match="cannot be traced.*draws=256"):
            call()


def test_a_gradient_that_would_be_wrong_or_lost_is_refused(jax, torch):
    """The derivative of a step is 0 at every draw, and that of its mean is not."""
    steps = line("heaviside", "tanh")
    assert np.isfinite(jitted(jax, lambda x: loss(steps, x, std=1))(np.zeros(1)))
    with pytest.raises(RuntimeError, match="with a step has no gradient"):
        jax.grad(lambda x: loss(steps, x, std=1))(np.zeros(1))
    x = torch.zeros(1, requires_grad=True)
    with pytest.raises(RuntimeError, match="with a step has no gradient"):
        loss(steps, x, std=1).backward()
    with pytest.raises(TypeError, match="returned a ndarray, which does not"):
        loss(lambda rows: rows.detach().numpy(), x, std=1)


def test_float32_keeps_the_digits_of_a_large_offset(jax, rng):
    model = truth.network(rng, 2, 6, 5, 1, activation="tanh").scaled((1500, 0.1), (300, 0.01))
    mean = np.float32([1500.0625, 1499.875])
    expected = rg.estimate(model, mean.astype(float), std=0.01, draws=64)
    with jax.enable_x64(False):
        out = jitted(jax, lambda x: rg.estimate(model, x, std=0.01, draws=64))(mean)
    assert out.std.dtype == np.float32
    assert_allclose(out.std, expected.std, rtol=1e-5)


@pytest.mark.slow
def test_a_gradient_in_float32_without_jit(jax):
    with jax.enable_x64(False):
        found = jax.grad(lambda x: loss(SMOOTH, x, std=0.2))(np.float32(MEAN))
    assert_allclose(found, differences(lambda x: loss(SMOOTH, x, std=0.2), MEAN), rtol=1e-4)
