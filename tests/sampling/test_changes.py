"""f(x + step) - f(x), which every draw goes through, keeps the digits of a small change."""

import numpy as np
import pytest
from mpmath import mp
from numpy.testing import assert_allclose, assert_array_equal

import rectigauss as rg
from estimate_truth import assert_honest, line
from rectigauss._libraries.numpy import NUMPY
from rectigauss._model.activations import definition


def sigmoid(x):
    return 1 / (1 + mp.exp(-x))


FUNCTIONS = {
    "relu": lambda x: max(x, 0),
    "relu6": lambda x: min(max(x, 0), 6),
    "abs": abs,
    "tanh": mp.tanh,
    "sigmoid": sigmoid,
    "softplus": lambda x: mp.log1p(mp.exp(x)),
    "silu": lambda x: x * sigmoid(x),
    "gelu": lambda x: x * mp.ncdf(x),
    "gelu_tanh": lambda x: x * sigmoid(2 * mp.sqrt(2 / mp.pi) * (x + 0.044715 * x**3)),
    "softsign": lambda x: x / (1 + abs(x)),
    rg.ELU(0.7): lambda x: x if x > 0 else 0.7 * mp.expm1(x),
}
CENTRES = [0, 0.5, 1, 3, 5, 9, 18, 40, 300, 1e4]
STEPS = [0, 1e-12, 1e-7, 1e-3, 0.02, 0.07, 0.9, 1.1, 7, 41.5, 3e4]


@pytest.mark.parametrize("name", FUNCTIONS, ids=str)
def test_against_mpmath_and_alone(name, dtype):
    x, step = (np.array([*v, *np.negative(v)], dtype) for v in (CENTRES, STEPS))
    f = FUNCTIONS[name]
    change = definition(name).change
    with mp.workdps(300):
        exact = [[f(mp.mpf(a) + b) - f(mp.mpf(a)) for b in step.tolist()] for a in x.tolist()]
    with np.errstate(all="ignore"):
        found = change(NUMPY, x[:, None], step[None, :])
        assert_array_equal(found, [change(NUMPY, a, step) for a in x[:, None]])
    # In a tail, rounding the argument costs as many digits as the exponent has.
    floor = {"float32": 1e-28, "float64": 1e-240}[dtype.name]
    assert_allclose(found, np.array(exact, float), rtol=600 * np.finfo(dtype).eps, atol=floor)


@pytest.mark.parametrize(("x", "beside", "dtype"), [(18, 40, "float32"), (40, 300, "float64")])
def test_a_saturated_sigmoid_beside_one_that_is_more_so(x, beside, dtype):
    model = rg.MLP([([[1]], [0]), ([[-1]], [0]), ([1], 0)], ["relu", "sigmoid"])
    out = rg.estimate(model, np.array([[x], [beside], [1e4]], dtype), std=0.1)
    assert_allclose(out.std[0], np.exp(0.005 - x) * np.sqrt(np.expm1(0.01)), rtol=1e-4)


@pytest.mark.parametrize("name", ["gelu", "gelu_tanh", "silu", "softplus", "tanh"])
def test_a_tiny_std_in_float32(name):
    x = np.array([-4, -0.5, 1, 3], "float32")
    out = rg.estimate(line("identity", name, "abs"), x[:, None], std=1e-7)
    slopes = np.array([float(mp.diff(FUNCTIONS[name], a)) for a in x.tolist()])
    assert_honest(out, rg.Moments(out.mean, (1e-7 * slopes[:, None, None]) ** 2))
