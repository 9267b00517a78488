"""The CPU kernel for a network's plain forward pass, against mpmath and against the core."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import libraries
import rectigauss as rg
import truth
from estimate_truth import line
from rectigauss._calls.predictors import NetworkRows
from rectigauss._engines import cpu


def _sigmoid(x):
    return 1 / (1 + mpmath.exp(-x))


def _gelu_tanh(x):
    return x * _sigmoid(2 * mpmath.sqrt(2 / mpmath.pi) * (x + mpmath.mpf("0.044715") * x**3))


DEFINITIONS = {
    "relu": lambda x: max(x, 0),
    "abs": abs,
    "relu6": lambda x: min(max(x, 0), 6),
    rg.LeakyReLU(0.25): lambda x: max(x, x / 4),
    "heaviside": lambda x: (mpmath.sign(x) + 1) / 2,
    "tanh": mpmath.tanh,
    "sigmoid": _sigmoid,
    "softplus": lambda x: mpmath.log1p(mpmath.exp(x)),
    "silu": lambda x: x * _sigmoid(x),
    "gelu": lambda x: x * mpmath.ncdf(x),
    "gelu_tanh": _gelu_tanh,
    rg.ELU(0.5): lambda x: x if x > 0 else mpmath.expm1(x) / 2,
    "softsign": lambda x: x / (1 + abs(x)),
}
every_activation = pytest.mark.parametrize("activation", DEFINITIONS, ids=str)


@pytest.fixture(params=["avx512", "avx2", "simd128"])
def kernel_calls(request, monkeypatch):
    """Choose each instruction set in turn, and list the kernels that are launched."""
    libraries.make(request.param, monkeypatch)
    launched = []
    launch = cpu.CpuEngine.launch

    def recorded(engine, kernel, *arguments):
        launched.append(kernel)
        launch(engine, kernel, *arguments)

    monkeypatch.setattr(cpu.CpuEngine, "launch", recorded)
    return launched


@every_activation
def test_each_activation_keeps_its_digits(kernel_calls, activation, dtype):
    sizes = np.r_[0, 1e-30, 1e-9, np.linspace(0.01, 7, 60), 1e4]
    x = np.r_[sizes, -sizes].astype(dtype)
    with mpmath.workdps(40):
        expected = [float(DEFINITIONS[activation](mpmath.mpf(float(value)))) for value in x]
    y = line(activation)(x[:, None])[:, 0]
    assert kernel_calls == ["outputs"]
    assert y.dtype == dtype
    assert_allclose(y, expected, rtol=100 * np.finfo(dtype).eps, atol=np.finfo(dtype).tiny)


@pytest.mark.parametrize("sizes", [(1, 1), (3, 5, 1), (2, 7, 33, 4, 9), (300, 70, 3)], ids=str)
@pytest.mark.parametrize("rows", [1, 7, 96, 205])
def test_any_shape_agrees_with_numpy(kernel_calls, rng, sizes, rows, dtype):
    model = truth.network(rng, *sizes, activation="tanh")
    x = rng.normal(size=(sizes[0], rows)).astype(dtype).T
    expected = x @ model.layers[0][0] + model.layers[0][1]
    for weights, bias in model.layers[1:]:
        expected = np.tanh(expected) @ weights + bias
    assert_allclose(model(x), expected, atol=100 * np.finfo(dtype).eps)
    assert kernel_calls == ["outputs"]


@every_activation
def test_infinity_and_nan_stay_in_their_rows(kernel_calls, activation):
    model = rg.MLP([([[1e10]], [0.0]), ([[1.0]], [0.0]), ([1.0], 0.0)], [activation, "tanh"])
    x = np.array([[np.inf], [1e-10], [-np.inf], [np.nan], [1e300], [-1e300]])
    with np.errstate(all="ignore"):
        assert_allclose(model(x), NetworkRows(model, "portable")(x, None), rtol=1e-14)
    assert np.isnan(model(x)[:, 0]).tolist() == [0, 0, 0, 1, 0, 0]


def test_a_row_has_the_same_bits_among_any_rows_and_threads(kernel_calls, rng, monkeypatch):
    model = truth.network(rng, 4, 40, 40, 2, activation="silu")
    x = rng.normal(size=(5000, 4))
    expected = model(x)
    assert_array_equal(model(x[1234]), expected[1234])
    for threads in (1, 3):
        monkeypatch.setattr(cpu, "thread_count", lambda threads=threads: threads)
        assert_array_equal(model(x), expected)


@pytest.mark.parametrize("call", [rg.estimate, rg.sobol_indices])
def test_it_serves_the_sampler_unless_the_core_is_asked_for(kernel_calls, call):
    given = dict(mean=[0.1], std=0.1, distribution="rectangular")
    expected = call(line("tanh", "tanh"), **given, kernel="portable")
    assert not kernel_calls
    assert_allclose(call(line("tanh", "tanh"), **given)[0], expected[0], rtol=1e-9)
    assert "outputs" in kernel_calls


@pytest.mark.parametrize("m", [1, 3, 20])
def test_the_loops_native_steps_agree_with_their_definitions(kernel_calls, rng, m):
    weights = rng.normal(size=(m, 35)) / m
    given = dict(mean=rng.normal(size=(3, m)), std=0.1, distribution="triangular", tolerance=0.01)
    found, expected = (
        rg.estimate(lambda x: np.exp(x @ weights), **given, kernel=kernel)
        for kernel in ("auto", "portable")
    )
    assert {"normal_tails", "quadratic"} <= set(kernel_calls)
    assert_allclose(found.cov, expected.cov, rtol=1e-8, atol=1e-14)
