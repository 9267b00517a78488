"""The search for the regions in which a limit is crossed, for many points at once.

A region is known by its *design point*: its z that is nearest to the mean, and so most likely.
"""

from typing import NamedTuple

import numpy as np

from ..._core.ops import Array, Ops
from ..draws import Draws
from ..inputs import ReducedInputs
from ..models.base import with_ones
from ..sobol import REPLICATES
from .margin import LimitModel, Limits, LimitState, Margin

_SCOUTS = 128  # The search starts with this many draws, the *scouts*, at each of these widths.
_SCOUT_WIDTHS = (1, 2, 3, 4)
_REACH = 16.0  # No search goes further from the mean.
_STEPS = 12  # No search takes more steps than this.
_DIFFERENCE = 0.1  # Slopes come from differences this coarse, so that small kinks do not matter.
_ARRIVED = 0.25  # A search ends with a step this short.
_RAY = np.arange(1, 17) / 16  # We look at these fractions of the way from the mean to a hit.
_CLOUD = 256  # A *cloud* of this many draws moves uphill together.
_CLOUDS = 3
# We stop once this many searches in a row for a further region have found a known one.
_MOST_FRUITLESS = 3


def most_regions(k: int) -> int:
    """Return how many regions we keep. That allows for one at either end of each of k axes."""
    return min(256, max(32, 2 * k))


def _standard_draws(ops: Ops, k: int, count: int, seed: tuple[int, ...]) -> Array:
    """Return z, (1, k, count), in an order in which each part is evenly spread by itself."""
    return Draws((1.0,) * k, seed).between(ops, 0, count // REPLICATES).z[:, :-1]


def _squares(z: Array) -> Array:
    return np.vecdot(z, z)


def _within_reach(z: Array) -> Array:
    return z * (_REACH / np.maximum(_REACH, np.sqrt(_squares(z))))[:, None]


class Scouts(NamedTuple):
    """The first draws, (1, k, count), and each point's margins there, (n, count)."""

    z: Array
    margins: Array


def scouted(
    ops: Ops, model: LimitModel, inputs: ReducedInputs, limits: Limits, seed: int
) -> tuple[Margin, Scouts]:
    """Evaluate the scouts. The narrowest ones give each output's scale, and the rarer side."""
    count = min(_SCOUTS, model.search_budget // len(_SCOUT_WIDTHS))
    standard = _standard_draws(ops, model.marginals.k, _SCOUTS * len(_SCOUT_WIDTHS), (seed, 3))
    parts = np.split(standard, len(_SCOUT_WIDTHS), axis=-1)
    z = np.dstack([width * x[..., :count] for width, x in zip(_SCOUT_WIDTHS, parts, strict=True)])
    y = model.values(ops, inputs, with_ones(z))
    scale = _typical_gap(y[..., :count])
    if not scale.all():
        scale = np.where(scale > 0, scale, _typical_gap(y))
    # The std of a rounding error is about a quarter of the spacing.
    sizes = np.fmax(*(np.where(np.isfinite(x), np.abs(x), 0.0) for x in limits))
    of_outputs = np.where(scale > 0, sizes / ops.nonzero(scale), 0.0).max(axis=1)
    of_inputs = np.where(inputs.std > 0, np.abs(inputs.mean) / ops.nonzero(inputs.std), 0.0)
    rounding = 0.25 * model.f.epsilon * np.maximum(of_outputs, of_inputs.max(axis=1))
    scale = ops.nonzero(scale)
    near_margins = limits.margin(y[..., :count], scale)
    flipped = np.count_nonzero(near_margins > 0, axis=1) > np.count_nonzero(
        near_margins <= 0, axis=1
    )
    state = LimitState(inputs, limits, scale, flipped, rounding)
    margin = Margin(ops, model, state, np.full(len(y), z.shape[-1]))
    return margin, Scouts(z, state.oriented(y))


def _typical_gap(y: Array) -> Array:
    """Return the mean distance between neighbouring draws that are finite, (n, q)."""
    gaps = np.abs(np.diff(y, axis=-1))
    return np.mean(np.where(np.isfinite(gaps), gaps, 0.0), axis=-1)


def design_points(margin: Margin, points: Array, start: Array) -> Array:
    """Search from each start, (points, k), by the steps of Hasofer and Lind (1974).

    A step goes to the nearest z at which the margin's tangent plane is 0. Where the steps do not
    converge, the result is the nearest hit on the way, or NaN if there was none.
    """
    n, k = start.shape
    stencil = _DIFFERENCE * np.eye(k, k + 1, 1)
    found = np.full((n, k), np.nan)
    z = start.copy()
    previous = np.zeros((n, k))
    pace = np.ones((n, 1))
    active = np.arange(n)
    for _ in range(_STEPS):
        here = z[active]
        y = margin(points[active], here[..., None] + stencil)
        nearer = (y[:, 0] > 0) & ~(_squares(found[active]) <= _squares(here))
        found[active[nearer]] = here[nearer]
        slope = (y[:, 1:] - y[:, :1]) / _DIFFERENCE
        move = ((np.vecdot(slope, here) - y[:, 0]) / _squares(slope))[:, None] * slope - here
        arrived = _squares(move) < _ARRIVED**2
        # A hit on the way may be nearer still, as where the hits surround the mean.
        best = arrived & ~(_squares(found[active]) + 1 < _squares(here + move))
        found[active[best]] = (here + move)[best]
        overshot = np.vecdot(move, previous[active]) < 0
        pace[active[overshot]] = np.maximum(0.125, pace[active[overshot]] / 2)
        previous[active] = move
        z[active] = _within_reach(here + pace[active] * move)
        # A search that stays where it is has met the end of its reach.
        moved = _squares(z[active] - here) > 1e-4
        if not len(active := active[~arrived & moved]):
            break
    return found


def from_hits(margin: Margin, points: Array, hits: Array) -> Array:
    """Return a design point for each hit, by a search from the first hit on the ray to it."""
    is_hit = margin(points, hits[..., None] * _RAY) > 0
    is_hit[:, -1] = True
    start = hits * _RAY[np.argmax(is_hit, axis=1), None]
    found = design_points(margin, points, start)
    return np.where(np.isnan(found), start, found)


class Regions:
    """The design points that are known for each of n points.

    Attributes:
        centres: (n, most_regions(k), k), with NaN in the empty places.
        counts: (n,).
    """

    def __init__(self, margin: Margin, scouts: Scouts) -> None:
        """Search from the mean, and then from the hits among the scouts."""
        n = len(scouts.margins)
        k = scouts.z.shape[1]
        self._margin = margin
        self.centres = np.full((n, most_regions(k), k), np.nan)
        self.counts = np.zeros(n, int)
        points = np.arange(n)
        self._add(points, design_points(margin, points, np.zeros((n, k))))
        self.explain(points, scouts.z, scouts.margins > 0)

    def _add(self, points: Array, centres: Array) -> Array:
        """Keep the centres that are not near a known one, and flag those."""
        known = self.centres[points, : self.counts.max()]
        is_new = ~np.isnan(centres[:, 0]) & ~(_squares(known - centres[:, None]) <= 1).any(axis=1)
        self.centres[points[is_new], self.counts[points[is_new]]] = centres[is_new]
        self.counts[points[is_new]] += 1
        return is_new

    def explain(self, points: Array, z: Array, is_hit: Array) -> None:
        """Search from the nearest hit that no centre explains, until there is none.

        z is (points or 1, k, count). A centre explains the hits beyond it, and a little before.
        """
        distances = np.where(is_hit, np.einsum("nkd,nkd->nd", z, z), np.inf)
        z = np.broadcast_to(z, (len(points), *z.shape[1:]))
        fruitless = np.zeros(len(points), int)
        active = np.flatnonzero(is_hit.any(axis=1))
        while len(active):
            centres = self.centres[points[active], : self.counts[points[active]].max()]
            reach = (_squares(centres) - np.sqrt(_squares(centres)))[..., None]
            explained = (centres @ z[active] > reach).any(axis=1)
            distances[active] = np.where(explained, np.inf, distances[active])
            going = (fruitless < _MOST_FRUITLESS) & (self.counts[points] < self.centres.shape[1])
            active = active[going[active] & np.isfinite(distances[active]).any(axis=1)]
            if len(active):
                nearest = np.argmin(distances[active], axis=1)
                distances[active, nearest] = np.inf
                found = from_hits(self._margin, points[active], z[active, :, nearest])
                is_new = self._add(points[active], found)
                fruitless[active] = np.where(is_new, 0, fruitless[active] + 1)

    def look_between(self, scouts: Scouts) -> None:
        """Scout again with the known regions taken out, where there are several.

        A wide draw tends to lie in one of those, which hides any other that it lies in too. So we
        move each scout back to half the distance of every known region.
        """
        points = np.flatnonzero(self.counts > 1)
        while len(points := points[self.counts[points] < self.centres.shape[1]]):
            before = self.counts[points]
            z = scouts.z[..., scouts.z.shape[-1] // 2 :].repeat(len(points), axis=0)
            for centre in np.nan_to_num(self.centres[points, : before.max()]).swapaxes(0, 1):
                along = centre[:, None] @ z / np.maximum(_squares(centre), 1)[:, None, None]
                z -= centre[..., None] * np.maximum(along - 0.5, 0)
            self.explain(points, z, self._margin(points, z) > 0)
            points = points[self.counts[points] > before]

    def climb(self, points: Array, scouts: Scouts, seed: int) -> None:
        """Move clouds of draws uphill from the best scouts, for points that have no hit.

        A cloud moves to the mean of its best eighth. It stops at a hit, or where it gains nothing.
        """
        k = scouts.z.shape[1]
        ranked = np.argsort(
            -np.nan_to_num(scouts.margins[points], nan=-np.inf), axis=1, stable=True
        )
        for cloud in range(min(_CLOUDS, ranked.shape[1])):
            active = points
            centres = scouts.z[0].T[ranked[:, cloud]]
            height = np.full(len(points), -np.inf)
            around = _standard_draws(self._margin.ops, k, _CLOUD, (seed, 4, cloud))
            for _ in range(_STEPS):
                if not len(active):
                    break
                z = centres[..., None] + around
                margins = np.nan_to_num(self._margin(active, z), nan=-np.inf, neginf=-np.inf)
                arrived = (margins > 0).any(axis=1)
                self.explain(active[arrived], z[arrived], margins[arrived] > 0)
                best = np.argpartition(-margins, _CLOUD // 8, axis=1)[:, : _CLOUD // 8]
                reached = np.take_along_axis(margins, best, 1).mean(axis=1)
                # Give up a cloud that gains too little to come near the limit in the steps that are
                # allowed.
                going = ~arrived & (4 * _STEPS * (reached - height) > -reached)
                centres = _within_reach(np.take_along_axis(z, best[:, None], 2).mean(axis=2))[going]
                active = active[going]
                height = reached[going]
