"""The combinations of a group's outputs as one integrand. Its time is linear in the points.

Each point is a `Function` of the shared axes and then of its own, with its own quadratic control.
The terms that hold only shared axes are common to the points, and all others are uncorrelated.
Like function.py, this runs on the host in float64.
"""

import functools
from collections.abc import Callable, Iterator

from ..._core import roots
from ..._core.groups import Groups
from ..._core.ops import Array, Arrays, Ops
from ..._core.trees import mapped
from ..controls.flatten import norm
from ..controls.quadratic import MOST_PAIRED
from ..distribution import even_widths
from ..marginals import Axes
from .base import Integrand, Known
from .function import DOUBLE, Function, Points, Rows, State
from .rounding import Noise

_MOST_SOBOL = 1024  # axes for the points' own errors. If they need more, those are pseudo-random
_ENTRIES = 2**20
_KEPT_SECTIONS = 4  # of points. With more, the controls are fitted anew for each piece of draws
_PAIRED_ANEW = 6  # so there they have pairs only up to so many axes


def _weighted_sums(ops: Ops, weights: Array, x: Array) -> Array:
    """Sum over the points. A value that is not finite spoils only the sums that weight it."""
    xp = ops.xp
    if xp.isfinite(xp.sum(sums := xp.tensordot(weights, x, 1))):
        return sums
    finite = xp.isfinite(x)
    spoiled = xp.tensordot(1.0 * (weights != 0), 1.0 * ~finite, 1) > 0
    return xp.where(spoiled, xp.nan, xp.tensordot(weights, xp.where(finite, x, 0.0), 1))


class Group(Integrand):
    """One group of finite points. z holds the shared axes, and then any of each point in turn."""

    entries = _ENTRIES
    partial = True

    def __init__(
        self,
        ops: Ops,
        f: Rows,
        group: Groups,
        numbers: Array | None,
        seed: int,
        advance: Callable[[float], None],
    ) -> None:
        xp, self._ops, self._numbers, self._advance = ops.xp, ops, numbers, advance
        self._group = group
        (_, self._n, m), self._random = group.mean.shape, xp.random.default_rng((seed, 2))
        own = ops.diagonal(group.matrix) if group.scale is None else group.scale
        own, shared = (xp.any(x, axis=(0, 1)) for x in (own, group.shared))
        self._own, self._shared = xp.flatnonzero(own), xp.flatnonzero(shared)
        self._shared = self._shared if shared.any() else xp.arange(1)  # z needs an axis
        k, each = len(self._shared), len(self._own)
        self._in_z = self._n * each <= _MOST_SOBOL
        self.widths = even_widths([bool(shared.any())] * k)
        self.widths += even_widths([True] * (self._n * each * self._in_z))
        self._size = max(1, _ENTRIES // ((k + each + f.outputs) * max(256, m, 2 * (k + each))))
        kept = self._n <= _KEPT_SECTIONS * self._size
        axes = Axes(("normal",) * (k + each))
        self._function = Function(f, axes, MOST_PAIRED if kept else _PAIRED_ANEW)
        self._prepared = functools.lru_cache(_KEPT_SECTIONS * kept)(self._prepare)
        self.known, self._control_cov = self._survey()

    def _prepare(self, start: int) -> tuple[State, Known]:
        """The section of points from this one on."""
        ops, xp, section = self._ops, self._ops.xp, self._group.of_points(start, start + self._size)
        section = mapped(lambda x: x.astype(xp.float64), section._replace(weights=None))
        (sd, corr), eye = section.own(ops), xp.eye(section.mean.shape[-1])[None]
        scale, mean = xp.hypot(sd, section.shared)[0, :, None], section.mean[0, :, None]

        def rows(size: Array, corr: Array | None, axes: Array) -> Array:
            among = xp.any(eye[:, axes], axis=1, keepdims=True)
            root = eye if corr is None else roots.root(ops, corr * among * among.mT)
            root = root[:, axes] * (size[0, :, None] / ops.nonzero(scale))
            return xp.broadcast_to(root, (len(mean), *root.shape[1:]))

        shared = rows(section.shared, section.shared_corr, self._shared)
        root = xp.concat([shared, rows(sd, None if corr is None else corr[0], self._own)], axis=1)
        numbers = None if self._numbers is None else self._numbers[start : start + self._size]
        return self._function.prepare(ops, Points(mean, scale, root, None, numbers))

    def _sections(self) -> Iterator[tuple[int, State, Known]]:
        for start in range(0, self._n, self._size):
            state, known = self._prepared(start)
            yield start, state, known

    def _weights(self, start: int, count: int) -> tuple[slice, Array]:
        """The combinations that a section of points enters, and its weights in them."""
        xp, weights = self._ops.xp, self._group.weights
        if weights is None:
            return slice(start, start + count), xp.eye(count)
        return slice(None), weights[0, :, start : start + count]

    def _survey(self) -> tuple[Known, Array]:
        ops, xp, q, k = self._ops, self._ops.xp, self._function.f.outputs, len(self._shared)
        r = self._n if self._group.weights is None else self._group.weights.shape[1]
        common = xp.asarray([j < k for _, j in self._function.control.terms])
        terms, linear = xp.zeros((r, q, common.sum())), xp.zeros((r, q, len(self.widths)))
        cov, (rounding, floor, blur, moving) = xp.zeros((r, q, r, q)), xp.zeros((4, r, q))
        for start, state, known in self._sections():
            assert state.weights is not None
            assert known.noise
            control, count = state.weights, len(state.weights)
            rows, w = self._weights(start, count)
            terms[rows] += xp.tensordot(w, control[..., common], 1)
            own = control[..., ~common] @ control[..., ~common].mT
            cov[rows, :, rows] += ((w[:, None, None] * own.transpose(1, 2, 0)) @ w.T).swapaxes(2, 3)
            if each := len(self._own) * self._in_z:
                slopes = w[:, None, :, None] * control[..., k : k + each].swapaxes(0, 1)
                first = k + start * each
                linear[rows, :, first : first + count * each] = slopes.reshape(len(w), q, -1)
            size = known.noise.size + norm(ops, control)[..., 0]
            rounding[rows] += abs(w) @ (4 * DOUBLE * size)
            floor[rows] += w**2 @ (known.noise.grain * known.noise.size) ** 2
            blur[rows] = xp.maximum(blur[rows], ((w != 0)[..., None] * known.noise.blur).max(1))
            moving[rows] += abs(w) @ ~known.constant
        linear[..., :k], terms = terms[..., :k], terms.reshape(r * q, -1)
        cov, linear = cov.reshape(r * q, -1), linear.reshape(1, r * q, -1)
        cov += terms @ terms.T
        rounding, floor, blur, moving = (x.reshape(1, -1) for x in (rounding, floor, blur, moving))
        return Known(
            finite=xp.ones(1, bool),
            forward=xp.zeros_like(floor),
            linear=linear / ops.nonzero(norm(ops, linear)),
            control_variance=xp.diagonal(cov)[None],
            rounding=rounding,
            constant=moving == 0,
            varied=xp.zeros(floor.shape, bool),
            flips=xp.zeros(1, bool),
            noise=Noise(xp.zeros_like(floor), blur, xp.zeros_like(floor), xp.sqrt(floor)),
        ), cov[None]

    def outputs(self, ops: Ops, state: None, z: Array) -> Arrays:
        xp, k, each, draws = ops.xp, len(self._shared), len(self._own), z.shape[-1]
        q, weights = self._function.f.outputs, self._group.weights
        results = xp.zeros((2, self.known.forward.shape[1] // q, q, draws))
        step = max(16, _ENTRIES // (self._size * (k + each + q)))
        for start, section, _ in self._sections():
            count = len(section.points.mean)
            for part in (slice(first, first + step) for first in range(0, draws, step)):
                own = xp.ones((count if each else 1, k + each + 1, z[..., part].shape[-1]))
                own[:, :k], shape = z[:, :k, part], own[:, k:-1].shape
                if self._in_z:
                    first = k + start * each
                    own[:, k:-1] = z[0, first : first + count * each, part].reshape(shape)
                else:
                    own[:, k:-1] = self._random.standard_normal(shape)
                y_and_g = self._function.outputs(ops, section, own)
                for result, x in zip(results, y_and_g, strict=True):
                    if weights is None:
                        result[start : start + count, :, part] = x
                    else:
                        result[..., part] += _weighted_sums(ops, self._weights(start, count)[1], x)
            self._advance(draws * count / self._n)
        return tuple(results.reshape(2, 1, -1, draws))

    def control_cov(self, ops: Ops, state: None) -> Array:
        return self._control_cov
