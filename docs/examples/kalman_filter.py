"""A Kalman filter whose dynamics are a trained network, beside the extended and the unscented one.

The system is a pendulum that is pushed at random. A sensor reads the height of its tip, and the
horizontal position with much more noise. A network learns one step of the motion and the readings.
Every filter is the same loop, and differs only in how it takes a Gaussian through a network.
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import chi2

import rectigauss as rg

STEPS = 40
PUSH = np.array([0.02, 0.3])  # the std that each step adds to the angle and to its speed
NOISE = np.array([0.1, 0.6])  # that of the two readings
START = np.array([0.8, 0.8])  # that of the first state


class Passed(NamedTuple):
    """A Gaussian after a network, and the covariance of what went in with what came out."""

    mean: jax.Array
    cov: jax.Array
    cross_cov: jax.Array


# It takes a network, a mean and a covariance.
Method = Callable[[rg.MLP, jax.Array, jax.Array], Passed]


def swing(state: np.ndarray) -> np.ndarray:
    angle, speed = np.moveaxis(state, -1, 0)
    speed = 0.85 * speed - 0.9 * np.sin(angle) - 0.1 * angle
    return np.stack([angle + 0.3 * speed, speed], axis=-1)


def readings(state: np.ndarray) -> np.ndarray:
    return np.stack([-np.cos(state[..., 0]), np.sin(state[..., 0])], axis=-1)


def trained(function: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator) -> rg.MLP:
    """Fit a network with one hidden layer. That is random, and the last is fitted."""
    states = rng.uniform(-5, 5, (4000, 2))
    first = 0.5 * rng.normal(size=(2, 48)), rng.normal(size=48)
    features = np.column_stack([np.tanh(states @ first[0] + first[1]), np.ones(len(states))])
    ridge = 1e-3 * np.eye(features.shape[1])
    last = np.linalg.solve(features.T @ features + ridge, features.T @ function(states))
    return rg.MLP([first, (last[:-1], last[-1])], "tanh")


def exact(model: rg.MLP, mean: jax.Array, cov: jax.Array) -> Passed:
    out = rg.propagate(model, mean, cov, cross=True)
    return Passed(out.mean, out.cov, out.cross_cov)


def sampled(model: rg.MLP, mean: jax.Array, cov: jax.Array) -> Passed:
    """This is the way for a deep network, or for any function."""
    out = rg.estimate(lambda rows: model(rows), mean, cov, draws=64, cross=True)
    return Passed(out.mean, out.cov, out.cross_cov)


def extended(model: rg.MLP, mean: jax.Array, cov: jax.Array) -> Passed:
    jacobian = jax.jacfwd(model)(mean)
    return Passed(model(mean), jacobian @ cov @ jacobian.T, cov @ jacobian.T)


def unscented(model: rg.MLP, mean: jax.Array, cov: jax.Array) -> Passed:
    """Use the five points of Julier and Uhlmann (1997), with n + kappa = 3."""
    root = jnp.linalg.cholesky(3 * cov).T
    moves = jnp.vstack([jnp.zeros(2), root, -root])
    weights = np.array([2, 1, 1, 1, 1]) / 6
    y = model(mean + moves)
    gaps = y - weights @ y
    return Passed(weights @ y, gaps.T * weights @ gaps, moves.T * weights @ gaps)


def filtered(method: Method, motion: rg.MLP, sensor: rg.MLP, measured: jax.Array) -> tuple:
    """Return the mean and the covariance of the state after each reading of one run."""

    def step(state: tuple, reading: jax.Array) -> tuple:
        mean, cov, _ = method(motion, *state)
        cov = cov + np.diag(PUSH**2)
        expected = method(sensor, mean, cov)
        gain = jnp.linalg.solve(expected.cov + np.diag(NOISE**2), expected.cross_cov.T).T
        cov = cov - gain @ expected.cross_cov.T
        state = mean + gain @ (reading - expected.mean), (cov + cov.T) / 2
        return state, state

    return jax.lax.scan(step, (jnp.zeros(2), jnp.diag(START**2)), measured)[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    runs = parser.parse_args().runs
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    motion = trained(swing, rng)
    sensor = trained(readings, rng)
    path = [START * rng.normal(size=(runs, 2))]
    for _ in range(STEPS):
        path.append(swing(path[-1]) + PUSH * rng.normal(size=(runs, 2)))
    states = np.stack(path[1:], axis=1)
    measured = readings(states) + NOISE * rng.normal(size=states.shape)

    print("filter     RMS error of the angle  inside the 95 % region  milliseconds")
    for method in (exact, sampled, unscented, extended):
        run = jax.jit(jax.vmap(lambda x, method=method: filtered(method, motion, sensor, x)))
        jax.block_until_ready(run(measured))  # The first call compiles.
        began = time.perf_counter()
        means, covs = map(np.asarray, run(measured))
        seconds = time.perf_counter() - began
        errors = means - states
        distances = np.vecdot(errors, np.linalg.solve(covs, errors[..., None])[..., 0])
        print(
            f"{method.__name__:10} {np.sqrt(np.mean(errors[..., 0] ** 2)):22.3f} "
            f"{np.mean(distances <= chi2(2).ppf(0.95)):23.3f} {1000 * seconds:13.0f}"
        )


if __name__ == "__main__":
    main()
