"""The control variate of a deep network: one hidden layer, whose moments are exact.

With z a standard normal vector, and v_j = d_j . z for directions d_j of length 1,

    g(z) = J z + sum over kinks beta_j relu(h_j + v_j)
               + sum over curves beta_j (c_2 He_2(v_j) + c_3 He_3(v_j)),        h_j <= 0.

flatten.py makes it resemble the network. Arrays have the points first, and any draws last.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..._core.ops import Array, Arrays, Ops
from ..._core.special.normal import density, lower_tails


class Terms(NamedTuple):
    """The kinks or the curves of g. A point that has fewer than another is padded with beta = 0."""

    directions: Array  # (n, terms, k)
    beta: Array  # (n, q, terms)
    shape: Array  # (n, terms, 1) with h, or (n, terms, 2) with c_2 and c_3
    size: Array  # (n, terms, 1), about the standard deviation of a term without its beta


class Control(NamedTuple):
    jacobian: Array  # (n, q, k)
    kinks: Terms
    curves: Terms

    def hermite_weights(self) -> Arrays:
        """beta c_2 and beta c_3."""
        return tuple(self.curves.beta * self.curves.shape[:, None, :, n] for n in (0, 1))


def rotated(ops: Ops, g: Control, axes: Array) -> Control:
    """g(axes z)."""
    kinks, curves = (x._replace(directions=ops.matmul(x.directions, axes)) for x in g[1:])
    return Control(ops.matmul(g.jacobian, axes), kinks, curves)


def moments(ops: Ops, g: Control, relu_moments: Callable[[Array, Array], Arrays]) -> Arrays:
    """E g and Cov g, with those of the kinks from `relu_moments(mu, sigma)`."""
    kinks, curves, (second, third) = g.kinks.directions, g.curves.directions, g.hermite_weights()

    def between(left: Array, matrix: Array, right: Array) -> Array:
        return ops.matmul(ops.matmul(left, matrix), right.mT)

    rho = ops.matmul(curves, curves.mT)
    square = rho * rho
    cov = 2.0 * between(second, square, second) + 6.0 * between(third, square * rho, third)
    cov = cov + ops.matmul(g.jacobian, g.jacobian.mT)
    if not kinks.shape[1]:
        return ops.xp.zeros_like(cov[..., 0]), cov
    h, beta = g.kinks.shape.mT, g.kinks.beta
    gamma, hidden_cov = relu_moments(h[:, 0, :], ops.matmul(kinks, kinks.mT))
    # The covariances of relu(h + v) with v, He_2(v) and He_3(v) are Phi(h), phi(h) and -h phi(h).
    rho, peak = ops.matmul(kinks, curves.mT), beta * density(ops, h)
    cross = between(beta * lower_tails(ops, h)[0], kinks, g.jacobian)
    cross = cross + between(peak, rho * rho, second) - between(peak * h, rho * rho * rho, third)
    cov = cov + cross + cross.mT + between(beta, hidden_cov, beta)
    return ops.matmul(beta, gamma[..., None])[..., 0], cov


class Products(NamedTuple):
    """g less its mean, as the factors of a few products with z, which has a last row of ones."""

    line: Array  # (n, q, k + 1)
    kinks: Array  # (n, kinks, k + 1)
    kink_weights: Array  # (n, q, kinks)
    curves: Array  # (n, curves, k)
    square_weights: Array  # (n, q, curves)
    cube_weights: Array

    def at(self, ops: Ops, z: Array) -> Array:
        """(n, q, draws)."""
        total = ops.matmul(self.line, z)
        if self.kinks.shape[1]:
            total += ops.matmul(self.kink_weights, ops.at_least(ops.matmul(self.kinks, z), 0.0))
        if self.curves.shape[1]:
            v = ops.matmul(self.curves, z[:, :-1, :])
            power = v * v
            total += ops.matmul(self.square_weights, power)
            power *= v
            total += ops.matmul(self.cube_weights, power)
        return total


def as_products(ops: Ops, g: Control, mean: Array) -> Products:
    xp, (second, third) = ops.xp, g.hermite_weights()
    line = g.jacobian - 3.0 * ops.matmul(third, g.curves.directions)
    level = -mean[..., None] - xp.sum(second, axis=-1, keepdims=True)
    return Products(
        xp.concat([line, level], axis=-1),
        xp.concat([g.kinks.directions, g.kinks.shape], axis=-1),
        g.kinks.beta,
        g.curves.directions,
        second,
        third,
    )
