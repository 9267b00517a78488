"""Small models for `estimate`, their moments by quadrature, and the check of a stated error."""

import functools

import numpy as np
import pytest

import rectigauss as rg
import truth

unconverged = pytest.mark.filterwarnings("ignore:.*reached max_draws")
with_both_samplers = pytest.mark.parametrize(
    "sample",
    [rg.estimate, functools.partial(rg.monte_carlo, draws=20_000)],
    ids=["estimate", "monte_carlo"],
)


def deep(seed=0, activation=("tanh", "relu", "tanh"), sizes=(2, 7, 6, 5, 2)):
    return truth.network(np.random.default_rng(seed), *sizes, activation=activation)


def line(*activations):
    """One input, through one unit of each."""
    return rg.MLP([([[1.0]], [0.0])] * (len(activations) + 1), activations)


def joint_by_std(model, mean, std, **options):
    """Call `joint` as the other samplers are called. All of the error is shared."""
    return rg.joint(model, mean, shared=std, **options)


def quadrature(model, mean, factor, steps=301):
    """The moments for the input mean + z @ factor, with two z, by the trapezoid rule."""
    z = np.linspace(-6.5, 6.5, steps)
    z = np.stack(np.meshgrid(z, z), axis=-1).reshape(-1, 2) @ [[0.8, 0.6], [-0.6, 0.8]]
    weights = np.exp(-(z * z).sum(1) / 2)
    y = model(mean + z @ factor)
    centre = np.average(y, 0, weights)
    return rg.Moments(centre, np.atleast_2d(np.cov(y.T, aweights=weights, ddof=0)))


def assert_honest(out, expected, errors=4, slack=1e-5):
    for name in ("mean", "std"):
        gap = abs(getattr(out, name) - getattr(expected, name))
        assert (gap <= errors * getattr(out, f"{name}_error") + slack * expected.std).all()
