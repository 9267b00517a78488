"""Bounds on a network that prove a limit to be out of reach, with no draws.

We confine what the normal components add to each unit, and every other error, to an interval. That
leaves out a known small probability. Within those intervals, each output is a linear function of
the normal components plus a bounded remainder. The probability of crossing a limit is then at most
that which was left out, plus the normal tail of that linear function.

Each unit is replaced by its chord plus a bounded error. If those errors stay symbols of their own,
which later layers can cancel, the set is a zonotope. Merging them into intervals is cheaper.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..._core.activations.base import Function
from ..._core.exact.layer import Affine
from ..._core.ops import Array, Ops
from ..._core.trees import mapped
from ..inputs import Inputs
from ..marginals import NORMAL, Marginals, normal_tails
from .margin import Limits

_NODES = np.array([-1, -0.5, 0, 0.5, 1])  # We compare a smooth unit with its chord at these.
_ENTRIES = 2**17
_ROUNDING = 2.0**-40  # This part of an output's terms is added to its remainder.


class Network(NamedTuple):
    functions: Sequence[Function]
    layers: Sequence[Affine]


class _Enclosure(NamedTuple):
    """The values centre + z @ linear + e @ symbols + r * remainder, for any e and r in [-1, 1].

    `centre` and `remainder` are (n, p). `linear` is (k, n, p), and `symbols` is (count, n, p).
    """

    centre: Array
    linear: Array
    symbols: Array
    remainder: Array

    @property
    def std(self) -> Array:
        """That of the linear part."""
        return np.sqrt(np.einsum("knp,knp->np", self.linear, self.linear))

    @property
    def slack(self) -> Array:
        """The bound on all but the linear part."""
        return self.remainder + np.abs(self.symbols).sum(axis=0)

    def through_layer(self, weights: Array, bias: Array) -> "_Enclosure":
        remainder = self.remainder @ np.abs(weights)
        return _Enclosure(
            self.centre @ weights + bias, self.linear @ weights, self.symbols @ weights, remainder
        )

    def through_units(self, ops: Ops, f: Function, radius: float, as_symbols: bool) -> "_Enclosure":
        reach = radius * self.std + self.slack
        nodes = _NODES[:: 1 if f.curvature else len(_NODES) - 1]
        kinks = (np.clip(x - self.centre, -reach, reach) for x in f.kinks)
        steps = np.stack([*(x * reach for x in nodes), *kinks])
        values = f.value(ops, self.centre + steps)
        slope = (values[len(nodes) - 1] - values[0]) / ops.nonzero(2 * reach) * f.is_continuous
        gaps = values - slope * steps
        low = gaps.min(axis=0)
        high = gaps.max(axis=0)
        # Between two nodes h apart, a function is within curvature h^2 / 8 of its own chord. It is
        # also within relative_curvature h / 8 of its rise, which is far less where it saturates.
        spacing = reach * (_NODES[1] - _NODES[0])
        between = f.curvature * spacing**2 / 8
        if math.isfinite(f.relative_curvature):
            rise = np.abs(np.diff(values, axis=0)).max(axis=0)
            between = np.minimum(between, rise * np.minimum(f.relative_curvature * spacing / 8, 1))
        error = 0.5 * (high - low) + between
        symbols = self.symbols * slope
        remainder = self.remainder * np.abs(slope)
        if as_symbols:
            symbols = np.concatenate([symbols, np.eye(error.shape[1])[:, None] * error])
        else:
            remainder += error
        return _Enclosure(0.5 * (high + low), self.linear * slope, symbols, remainder)


def _of_inputs(ops: Ops, inputs: Inputs, marginals: Marginals, score: float) -> _Enclosure:
    """Enclose the inputs, while each error that is not normal has a normal score within `score`."""
    n, m = inputs.mean.shape
    ends = np.tile([-score, score], (1, marginals.k, 1))
    u = marginals.values(ops, ends)
    loading = np.zeros((n, marginals.k, m)) if inputs.loading is None else inputs.loading.copy()
    centre = inputs.offset.copy()
    remainder = np.zeros((n, m))
    for errors in inputs.unloaded:
        layout = errors.layout
        if layout.is_linear:
            loading[:, layout.axes, layout.inputs] = errors.loading(errors.root, errors.scale)
        else:
            moves = errors._replace(root=None).moves(ops, u)
            centre[:, layout.inputs] += moves.mean(axis=1)
            remainder[:, layout.inputs] += 0.5 * np.abs(moves[:, 1] - moves[:, 0])
    loading = loading.swapaxes(0, 1)
    is_normal = np.array([x == NORMAL for x in marginals.each])
    low, high = u[0, ~is_normal].T[..., None, None]
    centre += np.sum(0.5 * (high + low) * loading[~is_normal], axis=0)
    return _Enclosure(
        centre, loading[is_normal], 0.5 * (high - low) * loading[~is_normal], remainder
    )


def _of_outputs(
    ops: Ops, network: Network, inputs: _Enclosure, radius: float, as_symbols: bool
) -> _Enclosure:
    """Any inputs beyond the network's own are errors that add to its outputs."""
    m = len(network.layers[0][0])
    values = mapped(lambda x: x[..., :m], inputs)
    for f, layer in zip(network.functions, network.layers, strict=False):
        values = values.through_layer(*layer).through_units(ops, f, radius, as_symbols)
    weights, bias = network.layers[-1]
    rounding = _ROUNDING * (np.abs(values.centre) @ np.abs(weights) + np.abs(bias))
    values = values.through_layer(weights, bias)
    if inputs.centre.shape[1] > m:
        added = mapped(lambda x: x[..., m:], inputs)
        centre = values.centre + added.centre
        values = values._replace(centre=centre, linear=values.linear + added.linear)
        rounding += added.slack
    return values._replace(remainder=values.remainder + rounding)


class Proof(NamedTuple):
    """A `bound` on the probability of one side, (n,), and whether that is the inside."""

    bound: Array
    flipped: Array


def proved(
    ops: Ops,
    network: Network,
    inputs: Inputs,
    marginals: Marginals,
    limits: Limits,
    level: float,
    as_symbols: bool,
) -> Proof:
    """Bound the probability of each point's rarer side. No bound is under half of `level`."""
    from scipy.special import chdtri

    k = marginals.k
    score = -NormalDist().inv_cdf(level / (8 * k))
    widths = [a.shape[1] for a, _ in network.layers]
    # The linear parts of all units are within so many stds, by either of two bounds.
    radius = min(chdtri(k, level / 4) ** 0.5, -NormalDist().inv_cdf(level / (8 * sum(widths))))
    size = max(1, _ENTRIES // ((k + as_symbols * sum(widths)) * max(*widths, inputs.mean.shape[1])))

    def of_points(inputs: Inputs, limits: Limits) -> Proof:
        y = _of_outputs(ops, network, _of_inputs(ops, inputs, marginals, score), radius, as_symbols)
        std = y.std
        slack = y.slack
        inside_by = np.stack([y.centre - limits.lower, limits.upper - y.centre])

        def crossing(distance: Array) -> Array:
            return np.where(distance > slack, normal_tails((distance - slack) / std), 1.0)

        outside = crossing(inside_by).sum(axis=(0, 2))
        inside = crossing(-inside_by).min(axis=(0, 2))
        return Proof(level / 2 + np.minimum(outside, inside), inside < outside)

    pieces = (slice(start, start + size) for start in range(0, len(inputs.mean), size))
    parts = [of_points(*mapped(lambda x, at=at: x[at], (inputs, limits))) for at in pieces]
    return mapped(lambda *x: np.concatenate(x), *parts)
