"""torch.compile and torch.export."""

import subprocess
import sys
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
import truth
from libraries import need

# PyTorch warns of its own deprecated parts as it loads them.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:.*LeafSpec")


@pytest.fixture
def torch():
    module = need("torch")
    module.compiler.reset()
    return module


def traced(torch, function, **options):
    """All of torch.compile but the slow generation of code."""
    return torch.compile(function, backend="aot_eager", **{"fullgraph": True, **options})


@pytest.mark.slow
def test_the_default_compiler_takes_one_graph_to_the_fused_kernel(torch, rng, calls):
    model = truth.network(rng, 3, 9, 2)
    mean = rng.normal(size=(5, 3))
    cov = truth.covariances(rng, 5, 3)
    expected = rg.propagate(model, mean, cov)
    cov[2, 0, 0] = -1
    calls.clear()
    out = torch.compile(rg.propagate, fullgraph=True)(model, torch.tensor(mean), torch.tensor(cov))
    assert sorted(calls) == ["network", "validity"]
    for found, wanted in zip(out, expected, strict=True):
        wanted[2] = np.nan  # nothing can raise under tracing
        assert_allclose(found, wanted, rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("dynamic", [None, True])
def test_every_function_and_its_gradient_compiles_whole(torch, rng, dynamic):
    leaky, gelu = (truth.network(rng, 3, 6, 2, activation=f) for f in (rg.LeakyReLU(0.1), "gelu"))
    deep = truth.network(rng, 3, 4, 4, 1)
    corr = [[1, 0.2, 0], [0.2, 1, 0], [0, 0, 1]]

    def everything(x, a):
        own = rg.MLP([(a, a[0]), (a[1], 0.5)])
        return (
            rg.propagate(leaky, x, std=[0.1, 0.2, 0.3], corr=corr, progress=True).corr,
            rg.propagate(own, x, a @ a.T, kernel="portable").std,
            rg.propagate(deep, x, std=np.float64(0.5), approximate=True).var,
            rg.budget(gelu, x[:, None], std=x[:2] ** 2).contribution,
            *rg.relu_moments(x, a @ a.T),
            rg.bvn_cdf(x, 1, 0.5) + rg.owens_t(x, a[0]),
            leaky(x) + gelu(x),
        )

    arguments = [torch.tensor(rng.normal(size=s), requires_grad=True) for s in ((5, 3), (3, 3))]
    found, expected = (
        (*results, *torch.autograd.grad(sum(x.square().sum() for x in results), arguments))
        for results in (
            f(*arguments) for f in (traced(torch, everything, dynamic=dynamic), everything)
        )
    )
    for x, y in zip(found, expected, strict=True):
        assert_allclose(x.detach(), y.detach(), rtol=1e-11, atol=1e-13)


def test_the_operators_keep_out_of_cuda_graphs(torch):
    for operator in (torch.ops.rectigauss.compute, torch.ops.rectigauss.gradient):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags


def test_rocm_is_not_cuda(torch, monkeypatch):
    cuda = need("rectigauss._libraries.torch.cuda")
    device = torch.device("cuda")
    assert cuda.is_cuda(device)
    monkeypatch.setattr(torch.version, "hip", "7.0")
    assert cuda.engine_for(None, [types.SimpleNamespace(device=device)], required=False).endswith(
        "tensors on ROCm"
    )


@pytest.mark.slow
def test_vmap_over_points_and_over_models(torch, rng, calls):
    shapes = (2, 3, 4), (5, 6, 3), (2, 1, 3)
    a, mean, std = (torch.tensor(rng.uniform(0.1, 1, shape)) for shape in shapes)

    def one(a, mean):
        return rg.propagate(rg.MLP([(a, -a[0]), (a[1], 0)]), mean, std=std).var

    both = torch.func.vmap(torch.func.vmap(one, (None, 1)), (0, None))
    found = traced(torch, both)(a, mean)
    assert calls == ["network"] * 2
    assert_allclose(found, both(a, mean), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("mode", ["grad", "jacfwd"])
def test_derivatives_of_torch_func_leave_the_graph_and_are_right(torch, rng, mode):
    model = truth.network(rng, 3, 5, 1)
    mean = torch.tensor(rng.normal(size=(2, 3)))
    variance = torch.func.vmap(lambda x: rg.propagate(model, x, std=0.5).var)
    derivative = getattr(torch.func, mode)(lambda x: variance(x).sum())
    expected = derivative(mean)
    assert expected.abs().min() > 1e-4
    assert_allclose(traced(torch, derivative, fullgraph=False)(mean), expected, rtol=1e-12)


def module_of(torch, model):
    class Uncertain(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.weights = torch.nn.ParameterList(
                torch.tensor(x) for pair in model.layers for x in pair
            )

        def forward(self, mean, cov):
            a, c, b, d = self.weights
            out = rg.propagate(rg.MLP([(a, c), (b, d)], model.activation), mean, cov)
            return out.mean, out.std

    return Uncertain()


@pytest.mark.parametrize("strict", [False, True])
def test_export_with_any_batch_size(torch, rng, strict):
    model = truth.network(rng, 3, 9, 2)
    module = module_of(torch, model)
    mean = rng.normal(size=(7, 3))
    cov = truth.covariances(rng, 7, 3)
    arguments = (torch.tensor(mean), torch.tensor(cov))
    batch = {0: torch.export.Dim("points")}
    exported = torch.export.export(
        module,
        tuple(x[:4].clone() for x in arguments),
        dynamic_shapes=(batch, batch),
        strict=strict,
    ).module()
    for n in (7, 1):
        found = exported(*(x[:n] for x in arguments))[1]
        assert_allclose(found.detach(), rg.propagate(model, mean[:n], cov[:n]).std, rtol=1e-13)
    found, expected = (
        torch.autograd.grad(f(*arguments)[1].sum(), next(f.parameters()))[0]
        for f in (exported, module)
    )
    assert_allclose(found, expected, rtol=1e-11)
    with pytest.raises(NotImplementedError, match="no forward-mode derivative"):
        torch.func.jvp(exported, arguments, arguments)


@pytest.mark.slow
@pytest.mark.parametrize("modules", ["rectigauss, torch", "torch, rectigauss"])
def test_a_saved_program_loads_in_another_process(torch, rng, tmp_path, modules):
    model = truth.network(rng, 3, 9, 1, activation=rg.LeakyReLU(0.1))
    arguments = torch.ones(2, 3), torch.eye(3)
    torch.export.save(torch.export.export(module_of(torch, model), arguments), tmp_path / "m.pt2")
    code = f"""import {modules}
print(torch.export.load("m.pt2").module()(torch.ones(2, 3), torch.eye(3))[1][0].item())"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert_allclose(float(printed), rg.propagate(model, [1, 1, 1], std=1).std, rtol=1e-5)


def test_the_operator_that_saved_programs_name_keeps_its_meaning(torch, rng):
    model = truth.network(rng, 2, 3, 1, activation=rg.LeakyReLU(0.25))
    mean = rng.normal(size=(2, 2))
    cov = truth.covariances(rng, 1, 2)
    lookup = [1, 0, 1]
    weights = [x for pair in model.layers for x in pair]
    std = np.ones((1, 2))
    for task, layout, arrays, expected in [
        (
            "propagate leaky_relu=0x1p-2",
            "l-r",
            [mean, lookup, cov, *weights],
            rg.propagate(model, mean[lookup], cov),
        ),
        ("budget leaky_relu=0x1p-2", "rr-", [mean, std, *weights], rg.budget(model, mean, std=1)),
        ("moments relu", "rr", [mean, cov], rg.relu_moments(mean, cov)),
        ("checked_moments relu", "rr", [mean, cov], [*rg.relu_moments(mean, cov), [True, True]]),
        ("elementwise owens_t", "rr", mean, [rg.owens_t(*mean)]),
        ("check corr", "r", [np.stack([np.eye(2), 2 * np.eye(2)])], [[True, False]]),
    ]:
        found = torch.ops.rectigauss.compute(task, layout, "auto", [*map(torch.tensor, arrays)])
        for x, wanted in zip(found, expected, strict=True):
            assert_allclose(x, wanted, rtol=1e-14)
    with pytest.raises(ValueError, match="a later release"):
        torch.ops.rectigauss.compute("divine", "r", "auto", [torch.ones(1)])


@pytest.mark.parametrize(
    ("points", "weights"),
    [
        *(("float32", x) for x in ("float64", "float32", "list", "tensor", "double tensor")),
        ("float64", "float32"),
        ("float64", "tensor"),
        ("bfloat16", "float64"),
        ("bfloat16", "tensor"),
    ],
)
@pytest.mark.slow
def test_points_and_weights_of_every_usual_kind(torch, rng, points, weights):
    convert = {
        "list": np.ndarray.tolist,
        "tensor": lambda x: torch.nn.Parameter(torch.tensor(x).float()),
        "double tensor": torch.tensor,
    }.get(weights, lambda x: x.astype(weights))
    layers = truth.network(rng, 3, 3, 5, 2).layers
    joined = rg.MLP([tuple(map(convert, pair)) for pair in layers], ["identity", "tanh"])
    single = rg.MLP(
        [(convert(a), convert(c)) for a, c in (layers[1], (layers[2][0][:, 0], np.ones(1)))]
    )
    std = [0.1, 0.2, 0.3]

    def everything(x):
        return (
            *rg.propagate(joined, x, std=0.1),
            rg.propagate(single, x, std=std).std,
            rg.budget(single, x, std=0.02 * x.abs()).contribution,
            joined(x),
        )

    x = torch.tensor(rng.normal(size=(4, 3))).to(getattr(torch, points)).requires_grad_()
    found, expected = (
        (*results, *torch.autograd.grad(sum(y.sum() for y in results), x))
        for results in (traced(torch, everything)(x), everything(x))
    )
    for y, wanted in zip(found, expected, strict=True):
        torch.testing.assert_close(y, wanted)


@pytest.mark.slow
def test_a_loaded_model_compiles_on_float32_and_keeps_its_digits(torch):
    first = np.full((1, 2), 100.0), -155000 + np.array([0.5, -0.5]) / 8192  # a scaler, folded
    model = rg.MLP([first, (np.array([8192.3, -8192]), 0)], "tanh", input_names=["wavelength"])
    x = 1550 + torch.linspace(-0.02, 0.02, 9)[:, None]
    out = torch.compile(rg.propagate, fullgraph=True)(model, x, std=2.0**-9)
    assert out.cov.dtype == torch.float32
    assert_allclose(out.std, rg.propagate(model, x.double(), std=2.0**-9).std, rtol=1e-3)
    plain = rg.MLP([(first[0], first[1] + 0.004), (np.ones(2), 0)], "tanh")
    assert_allclose(torch.compile(plain, fullgraph=True)(x), plain(x.double()), atol=1e-6)
