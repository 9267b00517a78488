"""What is particular to PyTorch."""

import contextlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
import truth
from libraries import need


@pytest.fixture
def torch():
    return need("torch")


def test_the_fused_kernel_runs_forward_and_backward(torch, rng, calls):
    layers = [
        [torch.tensor(x, requires_grad=True) for x in pair]
        for pair in truth.network(rng, 3, 5, 1).layers
    ]
    model = rg.MLP(layers)
    mean = torch.zeros(3)
    out = rg.propagate(model, mean, std=1.0)
    out.cov.sum().backward()
    assert (out.cov.dtype, calls) == (torch.float32, ["network", "network_gradient"])
    with pytest.raises(ValueError, match="gives no gradients"):
        rg.budget(model, mean, std=1.0, kernel="fused")
    with torch.no_grad():
        assert_allclose(rg.propagate(model, mean, std=1.0).cov, out.cov.detach(), rtol=1e-5)
    assert calls[2:] == ["network"]
    assert isinstance(rg.propagate(model, np.zeros(3), std=1.0).cov, np.ndarray)


@pytest.mark.parametrize("kernel", ["auto", "portable"])
def test_autograd_to_second_order(torch, rng, kernel):
    mu, root = (torch.tensor(rng.normal(size=s), requires_grad=True) for s in (3, (3, 3)))

    def function(mu, root):
        return rg.relu_moments(mu, root @ root.T, kernel=kernel)

    assert torch.autograd.gradcheck(function, (mu, root), fast_mode=True)
    assert torch.autograd.gradgradcheck(function, (mu, root), fast_mode=True)


@pytest.mark.slow
def test_backward_across_tiles_and_blocks(torch, rng):
    model = truth.network(rng, 2, 131, 1)
    mean = rng.normal(size=(70, 2))
    step = [1e-6, 0]
    x = torch.tensor(mean, requires_grad=True)
    rg.propagate(model, x, std=0.5).var.sum().backward()
    up, down = rg.propagate(model, np.stack([mean + step, mean - step]), std=0.5).var
    assert_allclose(x.grad[:, :1], (up - down) / 2e-6, atol=1e-8)


def test_second_order_across_blocks(torch, rng, monkeypatch):
    monkeypatch.setattr(need("rectigauss._libraries.torch").HOST, "block", 1)
    x, a = (torch.tensor(rng.normal(size=s), requires_grad=True) for s in ((2, 2), (2, 2)))

    def function(x, a):  # the same tensor serves as several arguments
        out = rg.propagate(rg.MLP([(a, a[0]), (a, a[1])]), x, std=x**2 + 1)
        return *out, *rg.relu_moments(x, a @ a.T)

    assert torch.autograd.gradcheck(function, (x, a), fast_mode=True)
    assert torch.autograd.gradgradcheck(function, (x, a), fast_mode=True)


def test_vmap(torch, rng):
    mu = rng.normal(size=(2, 4))
    sigma = truth.covariances(rng, 2, 4, rank=2)
    expected = rg.relu_moments(mu, sigma).cov
    sigma[1, 0, 0] = -1
    expected[1] = np.nan
    assert_allclose(
        torch.func.vmap(rg.relu_moments)(torch.tensor(mu), torch.tensor(sigma)).cov,
        expected,
        atol=1e-14,
    )


@pytest.mark.parametrize(
    "activation", ["relu", "gelu", pytest.param("tanh", marks=pytest.mark.slow)]
)
def test_off_the_host_no_value_is_read(torch, rng, activation):
    # A tensor on the meta device has no values, so any trip through the host would raise.
    model = truth.network(rng, 3, 5, 2, activation=activation)
    mean = torch.zeros(4, 3, device="meta")
    out = rg.propagate(model, mean, torch.eye(3, device="meta"))
    assert (out.cov.device.type, out.cov.shape) == ("meta", (4, 2, 2))
    with pytest.raises(ValueError, match="mixed devices: mean is on meta, cov is on cpu"):
        rg.propagate(model, mean, torch.eye(3))


def test_half_precision_and_integers(torch):
    for given, expected in [(torch.bfloat16, torch.float32), (torch.int32, torch.float64)]:
        assert (
            rg.relu_moments(torch.ones(2, dtype=given), torch.eye(2, dtype=given)).cov.dtype
            == expected
        )


def test_a_scalar_on_the_cpu_follows_tensors_on_a_device(torch, rng):
    model = truth.network(rng, 3, 5, 2)
    mean = torch.zeros(4, 3, device="meta")
    for scalar in (torch.tensor(0.5), torch.tensor(0.5, dtype=torch.float64), torch.tensor(1)):
        for found in (rg.propagate(model, mean, std=scalar).cov, rg.bvn_cdf(scalar, mean, scalar)):
            assert (found.device.type, found.dtype) == ("meta", (mean * scalar).dtype)
    with pytest.raises(ValueError, match="mixed devices: mean is on meta, std is on cpu"):
        rg.propagate(model, mean, std=torch.ones(1))


@pytest.fixture
def without_float64(torch):
    """Makes the meta device refuse float64, as Apple's GPUs do."""

    class Refusal(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **(options or {}))
            if torch.is_tensor(result) and result.is_meta and result.dtype == torch.float64:
                raise TypeError("this device has no float64")
            return result

    with Refusal():
        yield "meta"


def test_integers_become_float32_where_there_is_no_float64(torch, rng, without_float64):
    model = truth.network(rng, 3, 5, 2)
    mean = torch.zeros(4, 3, dtype=torch.int32, device=without_float64)
    results = *rg.propagate(model, mean, std=1), rg.owens_t(mean, 2), model(mean)
    assert {(x.dtype, x.device.type) for x in results} == {(torch.float32, "meta")}


def test_a_backward_pass_that_autocast_would_lower_is_refused(torch, without_float64, monkeypatch):
    x = torch.zeros(1, device=without_float64, requires_grad=True)
    y = rg.MLP([([[1.0]], [0.0])])(x).sum()
    assert torch.autograd.grad(y, x, retain_graph=True)[0].shape == (1,)
    monkeypatch.setattr(torch.amp, "is_autocast_available", lambda device_type: True)
    monkeypatch.setattr(torch, "is_autocast_enabled", lambda device_type: True)
    with pytest.raises(RuntimeError, match="outside the autocast block"):
        y.backward()


@contextlib.contextmanager
def lowered_products(torch):
    """Sets the TF32 switches, and obeys them as a GPU would, which a CPU may not."""

    class Rounding(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            if function.__name__.partition(".")[0] in ("mm", "bmm", "mv", "addmm", "dot"):
                arguments = [x.half().float() if x.dtype == torch.float32 else x for x in arguments]
            return function(*arguments, **(options or {}))

    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    try:
        with Rounding():
            yield
    finally:
        torch.set_float32_matmul_precision(before)


@pytest.mark.parametrize("block", [1, 2**17])
@pytest.mark.parametrize("kernel", ["auto", "portable"])
@pytest.mark.parametrize("setting", ["autocast", "TF32"])
def test_no_ambient_precision_changes_a_bit(torch, rng, monkeypatch, setting, kernel, block):
    monkeypatch.setattr(need("rectigauss._libraries.torch").HOST, "block", block)
    model = truth.network(rng, 3, 4, 9, 2, activation=["identity", "relu"])
    mean, cov = (
        torch.tensor(x, dtype=torch.float32, requires_grad=True)
        for x in (rng.normal(size=(2, 3)), truth.covariances(rng, 3))
    )

    def results():
        with torch.no_grad():
            plain = rg.propagate(model, mean, cov, kernel=kernel)
        found = *rg.propagate(model, mean, cov, kernel=kernel), model(mean)
        found += rg.budget(model, mean, cov, kernel=kernel)
        gradients = torch.autograd.grad(sum(x.sum() for x in found), (mean, cov))
        return *plain, *found, *gradients, cov @ cov

    *expected, exact = results()
    with torch.autocast("cpu") if setting == "autocast" else lowered_products(torch):
        *found, lowered = results()
    assert not torch.equal(lowered.float(), exact)  # the setting does act on a plain product
    for x, wanted in zip(found, expected, strict=True):
        assert x.dtype == torch.float32
        assert torch.equal(x, wanted)
