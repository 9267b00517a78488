"""Sums the covariance of the weighted combinations of `joint`, on the device.

The letters of the axes are those of evaluations.py.
"""

import functools
from collections.abc import Sequence
from typing import Any

from ..._core.ops import Array, Results
from .contraction import contract
from .evaluations import PointResults
from .module import Module

# cov = half + half^T. No variance is negative, no correlation exceeds 1, and a variance that is NaN
# takes its whole row and column with it.
_COMPLETED = """
const long long first = i - i % (size * size), row = i / size % size, column = i % size;
const T x = 2 * half[first + row * (size + 1)], y = 2 * half[first + column * (size + 1)];
const T bound = sqrt(max(x, T(0))) * sqrt(max(y, T(0)));
const T sum = half[i] + half[first + column * size + row];
const T value = row == column ? max(x, T(0)) : sum > bound ? bound : sum < -bound ? -bound : sum;
cov = value + 0 * x + 0 * y;
"""


@functools.cache
def _completion(cupy: Any) -> Any:
    return cupy.ElementwiseKernel(
        "raw T half, int64 size", "T cov", _COMPLETED, "rectigauss_completed"
    )


class CombinationSums:
    """The covariance of the combinations, as half + half^T with the axes g, r, x, s and y.

    `weights` is (1, r, n), or None if each point is a combination. A weight of 0 leaves its point
    out, even if that is not finite.
    """

    def __init__(self, module: Module, weights: Array | None, groups: int, n: int, q: int) -> None:
        self._module = module
        self._weights = None if weights is None else weights[0]
        r = n if weights is None else weights.shape[1]
        self._half = module.cupy.zeros((groups, r, q, r, q))

    def tile(self, groups: slice, rows: slice, columns: slice) -> Array:
        """Return zeros for the covariance between two sections of points, (g, a, x, b, y)."""
        if self._weights is None:
            return self._half[groups, rows, :, columns]
        count, q = (self._half[groups].shape[axis] for axis in (0, 2))
        return self._module.cupy.zeros(
            (count, rows.stop - rows.start, q, columns.stop - columns.start, q)
        )

    def add_tile(self, tile: Array, groups: slice, rows: slice, columns: slice) -> None:
        if (weights := self._weights) is None:
            return
        partial = self._module.empty(*tile.shape[:3], len(weights), tile.shape[4])
        contract(self._module, (partial, "gaxsy"), (weights[:, columns], "sb"), (tile, "gaxby"))
        contract(
            self._module,
            (self._half[groups], "grxsy"),
            (weights[:, rows], "ra"),
            (partial, "gaxsy"),
            add=True,
        )

    def finished(self, single: PointResults, m: int, links: Sequence[Array | None]) -> Results:
        """Add the terms that involve no pair of evaluations, and return the mean and covariance.

        Each shared error has its correlation between the points in `links`, or None if that is 1
        throughout.
        """
        module = self._module
        weights = self._weights
        add_half = functools.partial(contract, module, scale=0.5, add=True)

        def factors(effect: int) -> list[Array]:
            return [x[:, :, effect * m : (effect + 1) * m] for x in (single.left, single.right)]

        left, right = factors(0)
        contract(module, (single.residual, "gaxy"), (left, "gakx"), (right, "gaky"), add=True)
        mean = single.mean
        if weights is None:
            add_half((self._half, "gaxay"), (single.residual, "gaxy"))
        else:
            add_half(
                (self._half, "grxsy"), (weights, "ra"), (weights, "sa"), (single.residual, "gaxy")
            )
            mean = module.empty(*self._half.shape[:3])
            contract(module, (mean, "grx"), (weights, "ra"), (single.mean, "gax"))
        for effect, link in enumerate(links, start=1):
            left, right = factors(effect)
            if weights is None:
                add_half((self._half, "gaxby"), (link, "ab"), (left, "gakx"), (right, "gbky"))
                continue
            # We apply the weights before we square, so an error that they cancel leaves no rounding
            # behind.
            partial = module.empty(
                len(left), 1 if link is None else len(link), m, len(weights), left.shape[-1]
            )
            contract(module, (partial, "gaksy"), (weights, "sb"), (link, "ab"), (right, "gbky"))
            add_half((self._half, "grxsy"), (weights, "ra"), (left, "gakx"), (partial, "gaksy"))
        mean = mean.reshape(len(mean), -1)
        cov = module.empty(*mean.shape, mean.shape[1])
        _completion(module.cupy)(self._half, mean.shape[1], cov)
        return {"mean": mean, "cov": cov}
