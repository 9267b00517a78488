"""The fastest that a user can do without us: a fixed rule through the network, compiled by JAX.

Neither rule states an error. Here the reference tells each how many nodes it needs.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from baseline import Array
from deep import Problem

_FUNCTIONS = {"relu": jax.nn.relu, "tanh": jnp.tanh, "sigmoid": jax.nn.sigmoid}
_ROWS = 2**13  # in one pass through the network
MOST_NODES = 2**16

Rule = Callable[[], Array]  # gives the mean and std, stacked


def _spread(given: Problem) -> Array:
    return np.linalg.qr(given.std[:, None] * given.model.layers[0][0], mode="r")


def _compiled(given: Problem, nodes: Array, weights: Array, dtype: type) -> Rule:
    (a, c), *rest = given.model.layers
    layers = [(x.astype(dtype), y.astype(dtype)) for x, y in rest]

    def point(moved: Array, weights: Array, centre: Array) -> Array:
        x = centre + moved
        for name, (a, c) in zip(given.model.activation, layers, strict=True):
            x = _FUNCTIONS[name](x) @ a + c
        mean = weights @ (x - x[0])
        return jnp.stack([x[0] + mean, jnp.sqrt(weights @ (x - x[0] - mean) ** 2)])

    @jax.jit
    def points(moved: Array, weights: Array, centres: Array) -> Array:
        one = functools.partial(point, moved, weights)
        return jax.lax.map(one, centres, batch_size=max(1, _ROWS // len(nodes)))

    with jax.enable_x64():
        fixed = [jnp.asarray(x, dtype) for x in (nodes @ _spread(given), weights / weights.sum())]

    def call() -> Array:
        with jax.enable_x64():
            return np.asarray(points(*fixed, (given.points @ a + c).astype(dtype))).swapaxes(0, 1)

    return call


def gauss_hermite(given: Problem, order: int) -> Rule:
    """The product rule with this many nodes along each axis, in float64."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    grid = np.array(list(itertools.product(range(order), repeat=len(_spread(given)))))
    return _compiled(given, nodes[grid], weights[grid].prod(1), np.float64)


def sobol(given: Problem, draws: int, seed: int = 0) -> Rule:
    """Scrambled Sobol points, in float32."""
    z = ndtri(qmc.Sobol(len(_spread(given)), rng=seed).random(draws) + 2.0**-31)
    return _compiled(given, z, np.ones(draws), np.float32)


def growing(given: Problem, method: str) -> Iterator[tuple[int, Rule]]:
    """Ever larger rules of one kind, each with its number of nodes."""
    if method == "Sobol points":
        yield from ((2**n, sobol(given, 2**n)) for n in range(6, MOST_NODES.bit_length()))
        return
    k = len(_spread(given))
    orders = (order for order in (2, 3, 4, 5, 7, 10, 16, 32) if order**k <= MOST_NODES)
    yield from ((order**k, gauss_hermite(given, order)) for order in orders)
