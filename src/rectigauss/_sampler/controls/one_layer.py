"""The control variate of a deep network: one hidden layer, whose moments are exact.

With z a standard normal vector, and v_j = d_j . z for directions d_j of length 1,

    g(z) = J z + sum over kinks of beta_j relu(h_j + v_j)
               + sum over curves of beta_j (c_2 He_2(v_j) + c_3 He_3(v_j)),        h_j <= 0.

He are the Hermite polynomials. flatten.py makes g resemble the network.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..._core.ops import Array, Ops, Results
from ..._core.special.normal import density, lower_tails

# Takes mu and Sigma to the "mean" and the "cov" of a ReLU layer, which are gamma and Gamma.
ReluMoments = Callable[[Array, Array], Results]


class HermiteWeights(NamedTuple):
    """The weights of He_2 and of He_3 in each curve, each (n, q, curves)."""

    second: Array
    third: Array


class RidgeTerms(NamedTuple):
    """The kinks or the curves of g. A point that has fewer than another is padded with beta = 0.

    Attributes:
        directions: (n, terms, k).
        beta: (n, q, terms).
        shape: (n, terms, 1) with h, or (n, terms, 2) with c_2 and c_3.
        size: (n, terms, 1). It is about the standard deviation of a term without its beta.
    """

    directions: Array
    beta: Array
    shape: Array
    size: Array

    def hermite_weights(self) -> HermiteWeights:
        """Return beta c_2 and beta c_3, for curves."""
        return HermiteWeights(*(self.beta * self.shape[:, None, :, n] for n in (0, 1)))


class ControlFactors(NamedTuple):
    """The function g less its mean, as the factors of a few products with z and a row of ones.

    Attributes:
        line: (n, q, k + 1).
        kinks, kink_weights: (n, kinks, k + 1) and (n, q, kinks).
        curves, square_weights, cube_weights: (n, curves, k), and twice (n, q, curves).
    """

    line: Array
    kinks: Array
    kink_weights: Array
    curves: Array
    square_weights: Array
    cube_weights: Array

    def at(self, ops: Ops, z: Array) -> Array:
        """Return g less its mean, (n, q, draws)."""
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


class ControlMoments(NamedTuple):
    """The exact mean of g, (n, q), and its covariance, (n, q, q)."""

    mean: Array
    cov: Array


class OneLayer(NamedTuple):
    """The function g. Its `jacobian` J is (n, q, k)."""

    jacobian: Array
    kinks: RidgeTerms
    curves: RidgeTerms

    def rotated(self, ops: Ops, axes: Array) -> "OneLayer":
        """Return g(axes @ z)."""
        terms = (
            x._replace(directions=ops.matmul(x.directions, axes)) for x in (self.kinks, self.curves)
        )
        return OneLayer(ops.matmul(self.jacobian, axes), *terms)

    def moments(self, ops: Ops, relu_moments: ReluMoments) -> ControlMoments:
        """Return the mean and the covariance of g."""
        kinks = self.kinks.directions
        curves = self.curves.directions
        second, third = self.curves.hermite_weights()

        def between(left: Array, matrix: Array, right: Array) -> Array:
            return ops.matmul(ops.matmul(left, matrix), right.mT)

        rho = ops.matmul(curves, curves.mT)
        square = rho * rho
        cov = 2.0 * between(second, square, second) + 6.0 * between(third, square * rho, third)
        cov = cov + ops.matmul(self.jacobian, self.jacobian.mT)
        if not kinks.shape[1]:
            return ControlMoments(ops.xp.zeros_like(cov[..., 0]), cov)
        h = self.kinks.shape.mT
        beta = self.kinks.beta
        hidden = relu_moments(h[:, 0, :], ops.matmul(kinks, kinks.mT))
        # The covariances of relu(h + v) with v, He_2(v) and He_3(v) are Phi(h), phi(h), -h phi(h).
        rho = ops.matmul(kinks, curves.mT)
        peak = beta * density(ops, h)
        cross = between(beta * lower_tails(ops, h)[0], kinks, self.jacobian)
        cross = cross + between(peak, rho * rho, second) - between(peak * h, rho * rho * rho, third)
        cov = cov + cross + cross.mT + between(beta, hidden["cov"], beta)
        return ControlMoments(ops.matmul(beta, hidden["mean"][..., None])[..., 0], cov)

    def changes(self, ops: Ops, z: Array) -> Array:
        """Return g(z) - g(0), for z with no row of ones."""
        constant = -ops.xp.sum(self.curves.hermite_weights().second, axis=-1)
        return self.factors(ops, constant).at(
            ops, ops.xp.concat([z, 0.0 * z[:, :1, :] + 1.0], axis=1)
        )

    def factors(self, ops: Ops, mean: Array) -> ControlFactors:
        """Arrange g less `mean` for fast evaluation."""
        xp = ops.xp
        second, third = self.curves.hermite_weights()
        slopes = self.jacobian - 3.0 * ops.matmul(third, self.curves.directions)
        constant = -mean[..., None] - xp.sum(second, axis=-1, keepdims=True)
        line = xp.concat([slopes, constant], axis=-1)
        kinks = xp.concat([self.kinks.directions, self.kinks.shape], axis=-1)
        return ControlFactors(line, kinks, self.kinks.beta, self.curves.directions, second, third)
