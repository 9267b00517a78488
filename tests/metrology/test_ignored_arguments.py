"""A gradient or a kernel that a call cannot give is never passed over without a word."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
from estimate_truth import deep, joint_by_std, line
from libraries import need, need_fused

WITHOUT_GRADIENT = [joint_by_std, rg.sobol_indices, functools.partial(rg.monte_carlo, draws=100)]
MODELS = [line("tanh", "tanh"), lambda x: x * x]


@pytest.mark.parametrize("call", WITHOUT_GRADIENT)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", ["mean", "std"])
def test_a_backward_pass_is_refused_and_the_values_are_given(call, model, name):
    torch = need("torch")
    given = {"mean": torch.ones(2, 1).double(), "std": torch.full([1], 0.1).double()}
    expected = call(model, **given)
    given[name].requires_grad_()
    out = call(model, **given)
    assert_allclose(out[0].detach(), expected[0])
    with pytest.raises(RuntimeError, match="has no gradient.*torch.no_grad"):
        (out[0].sum() + given[name].sum()).backward()
    with torch.no_grad():
        assert not call(model, **given)[0].requires_grad


@pytest.mark.parametrize("call", WITHOUT_GRADIENT)
def test_the_same_for_the_weights_of_a_model(call):
    torch = need("torch")
    model = rg.MLP([(torch.ones(1, 1, requires_grad=True), [0.0]), *line("relu").layers])
    with pytest.raises(RuntimeError, match="has no gradient"):
        call(model, torch.ones(2, 1), std=0.1)[0].sum().backward()


@pytest.mark.parametrize("call", [rg.estimate, *WITHOUT_GRADIENT])
def test_a_module_that_is_being_trained_gets_a_warning(call):
    torch = need("torch")
    module = torch.nn.Linear(1, 1)
    points = torch.zeros(2, 1)
    with pytest.warns(UserWarning, match="no gradient to its parameters.*draws=256"):
        call(module, points, std=1)
    assert not call(module.eval(), points, std=1)[0].requires_grad


def test_a_gradient_that_the_host_would_lose():
    torch = need("torch")
    jax = need("jax")
    std = torch.tensor(0.1, requires_grad=True)
    with pytest.raises(RuntimeError, match="torch.stack"):
        rg.propagate(line("relu"), torch.ones(1), std=[std])
    with pytest.raises(ValueError, match="jax.numpy.stack"):
        jax.grad(lambda x: rg.propagate(line("relu"), [1.0], std=[x]).std[0])(0.1)
    with pytest.warns(UserWarning, match="scale of inputs is taken as a constant"):
        line("relu").scaled(inputs=(0, std))


def test_estimate_keeps_exact_gradients_and_warns_of_the_rest():
    torch = need("torch")
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    rg.estimate(line("relu"), x, std=1).mean.sum().backward()
    assert_allclose(x.grad, 0.5)
    with pytest.warns(UserWarning, match="sampled results of estimate carry no gradient"):
        assert not rg.estimate(line("relu", "relu"), x, std=1).mean.requires_grad


@pytest.mark.parametrize(
    ("call", "model", "options"),
    [
        (rg.estimate, np.sin, {}),
        (rg.estimate, deep(), {"distribution": "rectangular"}),
        (joint_by_std, deep(), {}),
        (joint_by_std, np.sin, {}),
        (rg.sobol_indices, deep(), {}),
        (rg.sobol_indices, np.sin, {}),
    ],
)
def test_a_fused_kernel_that_does_not_exist(call, model, options):
    need_fused()
    given = dict(mean=np.zeros((1, 2)), std=0.1, tolerance=0.01, **options)
    with pytest.warns(RuntimeWarning, match="kernel='fused' was asked for.*portable sampler"):
        out = call(model, **given, kernel="fused")
    assert_allclose(out[1], call(model, **given)[1])


@pytest.mark.parametrize(
    ("call", "model"),
    [
        (rg.estimate, line("tanh", "tanh")),
        (joint_by_std, line("tanh")),
        (rg.sobol_indices, line("tanh")),
    ],
)
def test_a_fused_kernel_that_exists_does_run(calls, call, model):
    call(model, np.zeros((2, 1)), std=0.1, kernel="portable")
    assert not calls
    call(model, np.zeros((2, 1)), std=0.1, kernel="fused")
    assert calls
