"""What an optimiser, a filter or a loss calls: fixed draws, independent units and `cross=True`."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from scipy.special import ndtr

import deep
import rectigauss as rg
from baseline import Array
from conftest import Measure

DRAWS = 256
UNITS = 10**7


def _jax() -> Any:
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    return jax


def _plain_forward(model: rg.MLP, x: Array) -> Array:
    """The network as its author would write it in JAX."""
    jax = _jax()
    functions = {"relu": jax.nn.relu, "tanh": jax.numpy.tanh, "sigmoid": jax.nn.sigmoid}
    for name, (a, c) in zip(model.activation, model.layers, strict=False):
        x = functions[name](x @ a.astype(x.dtype) + c.astype(x.dtype))
    a, c = model.layers[-1]
    return x @ a.astype(x.dtype) + c.astype(x.dtype)


@pytest.mark.parametrize("method", ["baseline", "network", "function"])
@pytest.mark.parametrize("count", [1, 64])
@pytest.mark.parametrize("name", deep.PLAIN)
def test_fixed_draws(
    measure: Measure, pytestconfig: pytest.Config, folder: Path, name: str, count: int, method: str
) -> None:
    """The baseline is the mean and the std of as many plain draws, which are made beforehand."""
    jax = _jax()
    model, mean, std = deep.problem(folder, name, 0.05, count, 0)
    expected = rg.estimate(model, mean, std=std, tolerance=0.01).std
    dtype = pytestconfig.option.dtype
    z = np.random.default_rng(0).normal(size=(DRAWS, len(std))).astype(dtype)

    def plain(x: Array, u: Array) -> Any:
        y = _plain_forward(model, x[:, None] + u * z)
        return y.mean(axis=1), y.std(axis=1)

    def ours(x: Array, u: Array) -> Any:
        f = model if method == "network" else functools.partial(_plain_forward, model)
        out = rg.estimate(f, x, std=u, draws=DRAWS)
        return out.mean, out.std, out.mean_error, out.std_error

    with jax.enable_x64(dtype == "float64"):
        function = jax.jit(plain if method == "baseline" else ours)
        given = [jax.numpy.asarray(x, dtype) for x in (mean, std)]
        measure(
            f"{DRAWS} draws of {name}, {count} points",
            method,
            lambda: jax.block_until_ready(function(*given)),
            lambda out: np.median(abs(out[1] / expected - 1)),
            0.3,
        )


def test_the_error_of_a_gradient(note: Callable[[str], None], folder: Path) -> None:
    """The reference is the gradient of 2^17 plain Sobol points, which are wide and weighted.

    We take the gradient by the mean in units of each input's std, for the first output.
    """
    jax = _jax()
    qmc = pytest.importorskip("scipy.stats.qmc")
    ndtri = pytest.importorskip("scipy.special").ndtri
    errors = []
    for name in deep.PLAIN:
        model, points, std = deep.problem(folder, name, 0.05, 16, 0)
        half = 1.2 * ndtri(qmc.Sobol(len(std), rng=0).random(2**16) + 2.0**-31)
        z = np.vstack([half, -half])
        weights = np.exp((1.2**-2 - 1) / 2 * (z * z).sum(axis=1))
        weights /= weights.sum()

        def reference(
            x: Array, model: rg.MLP = model, moves: Array = std * z, weights: Array = weights
        ) -> Array:
            y = _plain_forward(model, x + moves)[:, 0]
            mean = weights @ y
            return jax.numpy.stack([mean, (weights @ (y - mean) ** 2) ** 0.5])

        def ours(x: Array, model: rg.MLP = model, std: Array = std) -> Array:
            out = rg.estimate(model, x, std=std, draws=DRAWS)
            return jax.numpy.stack([out.mean[0], out.std[0]])

        right, found = (
            std * np.array([*map(jax.jit(jax.jacrev(f)), points)]) for f in (reference, ours)
        )
        sizes = np.linalg.norm(right, axis=-1)
        # Where a network is linear over all draws, the gradient of the std is only rounding.
        sizes = np.maximum(sizes, 1e-9 * sizes[:, :1])
        errors.append(np.median(np.linalg.norm(found - right, axis=-1) / sizes, axis=0))
        of_mean, of_std = errors[-1]
        note(f"{name}: the gradients of mean and std are off by {of_mean:.1e} and {of_std:.1e}")
    of_mean, of_std = np.median(errors, axis=0)
    note(f"On the median network they are off by {of_mean:.1e} and {of_std:.1e}")
    assert of_mean <= 1e-3
    assert of_std <= 1e-2


def _naive(xp: Any, cdf: Callable[[Array], Array], mu: Array, var: Array) -> tuple[Array, Array]:
    sd = xp.sqrt(var)
    h = mu / sd
    below = cdf(h)
    density = xp.exp(-0.5 * h * h) * (2 * np.pi) ** -0.5
    mean = mu * below + sd * density
    return mean, (mu * mu + var) * below + mu * sd * density - mean * mean


@pytest.mark.parametrize(
    "method", ["baseline", "unit_moments", "jitted formula", "jitted unit_moments"]
)
def test_units(measure: Measure, pytestconfig: pytest.Config, method: str) -> None:
    """The baseline is the textbook formula for ReLU in NumPy."""
    rng = np.random.default_rng(0)
    dtype = pytestconfig.option.dtype
    given = rng.normal(size=UNITS).astype(dtype), rng.uniform(0.1, 2, UNITS).astype(dtype)
    expected = rg.unit_moments(*(x[:1000].astype(float) for x in given), kernel="portable").var
    call = functools.partial(_naive, np, ndtr, *given)
    if method == "unit_moments":
        call = functools.partial(rg.unit_moments, *given)
    elif method != "baseline":
        jax = _jax()
        formula = functools.partial(_naive, jax.numpy, jax.scipy.special.ndtr)
        function = jax.jit(formula if method == "jitted formula" else rg.unit_moments)
        arrays = [*map(jax.numpy.asarray, given)]
        call = functools.partial(lambda: jax.block_until_ready(function(*arrays)))
    measure("10^7 units", method, call, lambda out: abs(out[1][:1000] - expected).max(), 1e-5)


@pytest.mark.parametrize("method", ["baseline", "cross"])
@pytest.mark.parametrize("count", [1, None])
def test_cross(
    measure: Measure, workload: str, arrays: Array, count: int | None, method: str
) -> None:
    """The baseline is `propagate` without the cross-covariance."""
    layers, mean, cov = arrays
    model = rg.MLP(layers)
    mean = mean[:count]
    cov = cov[:count] if cov.ndim == 3 else cov
    expected = rg.propagate(model, mean, cov).std
    call = functools.partial(rg.propagate, model, mean, cov, cross=method == "cross")
    measure(
        f"cross on {workload}, {len(mean)} points",
        method,
        call,
        lambda x: abs(x.std - expected).max(),
        0,
    )
