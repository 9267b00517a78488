"""The activations that have no exact moments."""

import numpy as np
import pytest
from mpmath import mp
from numpy.testing import assert_allclose

import rectigauss as rg
from estimate_truth import assert_honest, deep, line

SAMPLED = {
    rg.ELU(0.7): lambda x: x if x > 0 else 0.7 * mp.expm1(x),
    "selu": lambda x: 1.0507009873554805 * (x if x > 0 else 1.6732632423543772 * mp.expm1(x)),
    "softsign": lambda x: x / (1 + abs(x)),
    "gelu_tanh": lambda x: x / (1 + mp.exp(-2 * mp.sqrt(2 / mp.pi) * (x + 0.044715 * x**3))),
}


@pytest.mark.parametrize("activation", SAMPLED, ids=str)
def test_sampled_activations(activation, eager, dtype):
    x = np.array([-1e30, -800, -30, -3, -0.5, 0, 1e-9, 0.5, 7, 30, 800, 1e30], dtype)
    expected = [float(SAMPLED[activation](mp.mpf(float(value)))) for value in x]
    found = eager.get(line(activation)(eager.put(x[:, None])))[:, 0]
    assert_allclose(found, expected, rtol=40 * np.finfo(dtype).eps, atol=1e-30)


@pytest.mark.parametrize("activation", SAMPLED, ids=str)
@pytest.mark.parametrize(("mean", "std"), [(-0.3, 1.5), (0.7, 1e-20), (-2, 1e-20), (-900, 1000)])
def test_sampled_activations_against_mpmath(estimate, activation, mean, std):
    with mp.workdps(40):
        f = SAMPLED[activation]
        kink = max(-9, min(9, -mean / std))
        ends = sorted({-9, 9, *(max(-9, min(9, kink + x / std)) for x in (-30, -3, 0, 3, 30))})

        def change(z):
            return (f(mean + std * z) - f(mp.mpf(mean))) / std

        first, second = (mp.quad(lambda z, n=n: change(z) ** n * mp.npdf(z), ends) for n in (1, 2))
        moments = f(mp.mpf(mean)) + std * first, std**2 * (second - first**2)
    expected = rg.Moments(np.array([float(moments[0])]), np.array([[float(moments[1])]]))
    out = estimate(line(activation), [mean], std=std)
    assert_honest(out._replace(mean_error=out.mean_error + 1e-16), expected)
    assert_allclose(
        rg.monte_carlo(line(activation), [mean], std=std, draws=50_000).std, expected.std, rtol=0.03
    )


@pytest.mark.parametrize("activation", SAMPLED, ids=str)
def test_exact_functions_refuse_them_and_point_to_estimate(activation):
    for call in (
        lambda: rg.propagate(line(activation), [0], std=1),
        lambda: rg.propagate(line("relu", activation), [0], std=1, approximate=True),
        lambda: rg.activation_moments([0], [[1]], activation),
    ):
        with pytest.raises(ValueError, match="has no exact moments; rectigauss.estimate"):
            call()
    with pytest.raises(ValueError, match="no exact answer.*rectigauss.estimate"):
        rg.propagate(deep(), [0, 0], std=1)
    with pytest.raises(ValueError, match="alpha is inf"):
        rg.ELU(np.inf)
