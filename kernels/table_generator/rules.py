"""The nodes and weights of quadrature rules."""

import math
from collections.abc import Iterator
from typing import Any

from mpmath import mp

from .precisions import Precision


def legendre(count: int) -> Iterator[tuple[Any, Any]]:
    """Yield the nodes and weights of the Gauss-Legendre rule on [-1, 1], in ascending order."""
    for j in reversed(range(count)):
        x = mp.cos(mp.pi * (j + 0.75) / (count + 0.5))
        for _ in range(8):
            value = mp.legendre(count, x)
            below = mp.legendre(count - 1, x)
            slope = count * (x * value - below) / (x * x - 1)
            x -= value / slope
        yield x, 2 / ((1 - x * x) * slope**2)


def unit_rule(count: int) -> list[Any]:
    """List the nodes of the Gauss-Legendre rule on [0, 1], each followed by its weight."""
    return [value for x, w in legendre(count) for value in ((x + 1) / 2, w / 2)]


def even_rule(count: int) -> list[Any]:
    """List a rule on [0, 1] for an even integrand: half of the rule with twice the nodes."""
    return [value for x, w in legendre(2 * count) if x > 0 for value in (x, w)]


def kolmogorov_density(x: Any) -> Any:
    """Return the density of Kolmogorov's distribution, by the faster of its two theta series."""
    if x > 1:
        return (
            8 * x * mp.fsum(-((-1) ** k) * k * k * mp.exp(-2 * (k * x) ** 2) for k in range(1, 9))
        )
    exponents = [(k * mp.pi / x) ** 2 / 8 for k in range(1, 12, 2)]
    return mp.sqrt(2 * mp.pi) / x**2 * mp.fsum((2 * e - 1) * mp.exp(-e) for e in exponents)


def mixture_rule(count: int) -> list[Any]:
    """List the rising nodes s, each followed by its weight w, for sigmoid(x) = sum w Phi(x / s).

    Exactly, s / 2 has Kolmogorov's distribution (Stefanski, 1991). This is its Gauss rule in log s.
    Stieltjes's procedure finds the recurrence on a trapezoid rule, which converges geometrically.
    """
    logs = [mp.mpf(j) / 64 for j in range(-180, 150)]
    current = [mp.sqrt(kolmogorov_density(mp.exp(u)) * mp.exp(u) / 64) for u in logs]
    previous = current
    link = 0
    jacobi = mp.zeros(count)
    for n in range(count):
        jacobi[n, n] = centre = mp.fdot(logs, [y * y for y in current])
        rest = [
            (u - centre) * y - link * z for u, y, z in zip(logs, current, previous, strict=True)
        ]
        link = mp.norm(rest)
        previous = current
        current = [y / link for y in rest]
        if n + 1 < count:
            jacobi[n, n + 1] = jacobi[n + 1, n] = link
    nodes, vectors = mp.eigsy(jacobi)
    return [value for n in range(count) for value in (2 * mp.exp(nodes[n]), vectors[0, n] ** 2)]


def small_sigma_rule(precision: Precision, sigma: float) -> tuple[float, int]:
    """Return the step h and the number of positive nodes, for tanh units up to this sigma.

    The step is a multiple of 2^-10. Its error is about exp(y^2 / 2 - 2 pi y / h), for any y up to
    the pole at d. A node at z counts as phi(z), or through the terms near n = z^2 / 4 as exp(-z^2 /
    4 - d z / 2).
    """
    depth = precision.small_sigma_depth
    d = math.pi / (2 * sigma)
    y = min(d, math.sqrt(2 * depth))
    h = math.floor(1024 * 2 * math.pi / (y / 2 + depth / y)) / 1024
    return h, int(max(math.sqrt(2 * depth), math.sqrt(d * d + 4 * depth) - d) / h)


def short_weights(h: float, nodes: int, columns: int) -> list[Any]:
    """List the first Hermite coefficients of the Lagrange polynomial of each positive node k h.

    A unit with a very small sigma is so near a polynomial that these need only half of the
    trapezoid rule's nodes.
    """
    places = [mp.mpf(h) * k for k in range(-nodes, nodes + 1)]
    weights = []
    for own in places[nodes + 1 :]:
        series = [mp.mpf(1)]  # in He_n, for which z He_n = He_{n+1} + n He_{n-1}
        for other in (x for x in places if x != own):
            c = [0, *series, 0, 0]
            series = [
                (c[n] + (n + 1) * c[n + 2] - other * c[n + 1]) / (own - other)
                for n in range(len(series) + 1)
            ]
        weights += [series[n] * mp.sqrt(mp.factorial(n)) for n in range(columns)]
    return weights
