"""Bounds on a network that prove a limit to be out of reach, with no draws.

We confine what the normal components add to each unit, and every other error, to an interval. That
leaves out a known small probability. Within those intervals, each output is a linear function of
the normal components plus a bounded remainder. The probability of crossing a limit is then at most
that which was left out, plus the normal tail of that linear function.

Each unit is replaced by its chord plus a bounded error. `Effort` lists how we carry those errors.
"""

import math
from collections.abc import Iterator, Sequence
from enum import IntEnum
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..._core.activations.base import Function
from ..._core.ops import Affine, Array, Ops
from ..._core.trees import mapped
from ..inputs import ReducedInputs
from ..marginals import NORMAL, Marginals, normal_tails
from .margin import Limits

_ENTRIES = 2**18
_ROUNDING = 2.0**-40  # This fraction of an output's terms is added to its error bound.
_SLICES = 6


class Effort(IntEnum):
    """How the units' errors are carried.

    Each way is tighter, and ten times dearer, than the last.
    """

    INTERVALS = 0  # The errors of the units merge into one interval for each later unit.
    ZONOTOPE = 1  # They stay symbols of their own, which later layers can cancel.
    SLICES = 2  # A zonotope for each slice across the direction in which the units move most.


class NetworkLayers(NamedTuple):
    functions: Sequence[Function]
    layers: Sequence[Affine]


class _Enclosure(NamedTuple):
    """The values centre + z @ linear + e @ symbols + r * error_bound, for any e and r in [-1, 1].

    `centre` and `error_bound` are (n, p). `linear` is (k, n, p), and `symbols` is (count, n, p).
    """

    centre: Array
    linear: Array
    symbols: Array
    error_bound: Array

    @property
    def std(self) -> Array:
        """The standard deviation of the linear part."""
        return np.sqrt(np.einsum("knp,knp->np", self.linear, self.linear))

    @property
    def slack(self) -> Array:
        """The bound on all but the linear part."""
        return self.error_bound + np.abs(self.symbols).sum(axis=0)

    def through_layer(self, weights: Array, bias: Array) -> "_Enclosure":
        """Enclose the values after an affine layer."""
        error_bound = self.error_bound @ np.abs(weights)
        return _Enclosure(
            self.centre @ weights + bias, self.linear @ weights, self.symbols @ weights, error_bound
        )

    def through_units(self, ops: Ops, f: Function, radius: float, as_symbols: bool) -> "_Enclosure":
        """Enclose the values after an activation, while the linear part is within `radius` stds."""
        reach = radius * self.std + self.slack
        # We compare a unit with its chord at these fractions of its reach, and at its kinks.
        nodes = np.linspace(-1, 1, 2 if not f.curvature else 5 if as_symbols else 3)
        kinks = (np.clip(x - self.centre, -reach, reach) for x in f.kinks)
        steps = np.stack([*(x * reach for x in nodes), *kinks])
        values = f.value(ops, self.centre + steps)
        slope = (values[len(nodes) - 1] - values[0]) / ops.nonzero(2 * reach) * f.is_continuous
        gaps = values - slope * steps
        low = gaps.min(axis=0)
        high = gaps.max(axis=0)
        # Between two nodes h apart, a function is within curvature h^2 / 8 of its own chord. It is
        # also within relative_curvature h / 8 of its rise, which is far less where it saturates.
        spacing = reach * (nodes[1] - nodes[0])
        between = f.curvature * spacing**2 / 8
        if math.isfinite(f.relative_curvature):
            rise = np.abs(np.diff(values, axis=0)).max(axis=0)
            between = np.minimum(between, rise * np.minimum(f.relative_curvature * spacing / 8, 1))
        error = 0.5 * (high - low) + between
        symbols = self.symbols * slope
        error_bound = self.error_bound * np.abs(slope)
        if as_symbols:
            symbols = np.concatenate([symbols, np.eye(error.shape[1])[:, None] * error])
        else:
            error_bound += error
        return _Enclosure(0.5 * (high + low), self.linear * slope, symbols, error_bound)


def _of_inputs(ops: Ops, inputs: ReducedInputs, marginals: Marginals, score: float) -> _Enclosure:
    """Enclose the inputs, while each error that is not normal has a normal score within `score`."""
    n, m = inputs.mean.shape
    ends = np.tile([-score, score], (1, marginals.k, 1))
    u = marginals.values(ops, ends)
    loading = np.zeros((n, marginals.k, m)) if inputs.loading is None else inputs.loading.copy()
    centre = inputs.offset.copy()
    error_bound = np.zeros((n, m))
    for errors in inputs.unloaded:
        layout = errors.layout
        if layout.is_linear:
            loading[:, layout.axes, layout.inputs] = errors.loading(errors.root, errors.scale)
        else:
            moves = errors._replace(root=None).moves(ops, u)
            centre[:, layout.inputs] += moves.mean(axis=1)
            error_bound[:, layout.inputs] += 0.5 * np.abs(moves[:, 1] - moves[:, 0])
    loading = loading.swapaxes(0, 1)
    is_normal = np.array([x == NORMAL for x in marginals.each])
    low, high = u[0, ~is_normal].T[..., None, None]
    centre += np.sum(0.5 * (high + low) * loading[~is_normal], axis=0)
    return _Enclosure(
        centre, loading[is_normal], 0.5 * (high - low) * loading[~is_normal], error_bound
    )


def _hidden_layers(
    ops: Ops, network: NetworkLayers, inputs: _Enclosure, radius: float, as_symbols: bool
) -> Iterator[tuple[_Enclosure, _Enclosure]]:
    """Yield what enters the units of each hidden layer, and what leaves them."""
    values = inputs
    for f, layer in zip(network.functions, network.layers, strict=False):
        entering = values.through_layer(*layer)
        values = entering.through_units(ops, f, radius, as_symbols)
        yield entering, values


def _sliced(
    ops: Ops, network: NetworkLayers, inputs: _Enclosure, radius: float, edges: Array
) -> _Enclosure:
    """Enclose each slice between the edges, which are normal scores. Each holds all n points."""
    own = mapped(lambda x: x[..., : len(network.layers[0][0])], inputs)
    k, n, m = inputs.linear.shape
    # We slice along the leading principal axis of the units' linear parts. Each unit is weighted by
    # its variance, since the error of its chord grows with that.
    moments = np.zeros((n, k, k))
    for entering, _ in _hidden_layers(ops, network, own, radius, False):
        linear = entering.linear.swapaxes(0, 1)
        moments += (linear * entering.std[:, None] ** 2) @ linear.mT
    direction = ops.eigh(np.nan_to_num(moments, posinf=0, neginf=0))[1][..., -1].T[..., None]
    along = np.sum(direction * inputs.linear, axis=0)
    middles = 0.5 * (edges[1:] + edges[:-1])[:, None, None]
    symbols = np.concatenate([inputs.symbols, 0.5 * (edges[1] - edges[0]) * along[None]])
    return _Enclosure(
        centre=(inputs.centre + middles * along).reshape(-1, m),
        linear=np.tile(inputs.linear - direction * along, (1, len(middles), 1)),
        symbols=np.tile(symbols, (1, len(middles), 1)),
        error_bound=np.tile(inputs.error_bound, (len(middles), 1)),
    )


def _of_outputs(
    ops: Ops, network: NetworkLayers, inputs: _Enclosure, radius: float, as_symbols: bool
) -> _Enclosure:
    """Enclose the network's outputs. Any inputs beyond its own are errors that add to them."""
    m = len(network.layers[0][0])
    values = mapped(lambda x: x[..., :m], inputs)
    for _, leaving in _hidden_layers(ops, network, values, radius, as_symbols):
        values = leaving
    weights, bias = network.layers[-1]
    rounding = _ROUNDING * (np.abs(values.centre) @ np.abs(weights) + np.abs(bias))
    values = values.through_layer(weights, bias)
    if inputs.centre.shape[1] > m:
        added = mapped(lambda x: x[..., m:], inputs)
        centre = values.centre + added.centre
        values = values._replace(centre=centre, linear=values.linear + added.linear)
        rounding += added.slack
    return values._replace(error_bound=values.error_bound + rounding)


class Proof(NamedTuple):
    """A `bound` on the probability of one side, (n,), and whether that is the inside."""

    bound: Array
    flipped: Array


def proved(
    ops: Ops,
    network: NetworkLayers,
    inputs: ReducedInputs,
    marginals: Marginals,
    limits: Limits,
    level: float,
    effort: Effort,
) -> Proof:
    """Bound the probability of each point's rarer side. No bound is under half of `level`."""
    from scipy.special import chdtri, ndtr

    k = marginals.k
    score = -NormalDist().inv_cdf(level / (8 * k))
    widths = [a.shape[1] for a, _ in network.layers]
    # With high probability the linear parts of all units are within `radius` stds. We take the
    # smaller of two bounds, one on the length of z and one for each unit.
    radius = min(chdtri(k, level / 4) ** 0.5, -NormalDist().inv_cdf(level / (8 * sum(widths))))
    as_symbols = effort >= Effort.ZONOTOPE
    edges = np.array([-np.inf, np.inf])
    if effort == Effort.SLICES and NORMAL in marginals.each:
        edges = NormalDist().inv_cdf(level / 16) * np.linspace(1, -1, _SLICES + 1)
    slice_probabilities = np.diff(ndtr(edges))
    left_out = level / 2 + 2 * ndtr(edges[0])
    entries = (
        len(slice_probabilities)
        * (k + as_symbols * sum(widths))
        * max(*widths, inputs.mean.shape[1])
    )
    size = max(1, _ENTRIES // entries)

    def of_points(inputs: ReducedInputs, limits: Limits) -> Proof:
        x = _of_inputs(ops, inputs, marginals, score)
        x = _sliced(ops, network, x, radius, edges) if slice_probabilities[1:].size else x
        y = _of_outputs(ops, network, x, radius, as_symbols)
        centre, std, slack = (
            z.reshape(-1, *limits.lower.shape) for z in (y.centre, y.std, y.slack)
        )
        inside_by = np.stack([centre - limits.lower, limits.upper - centre])

        def crossing(distance: Array) -> Array:
            return np.where(distance > slack, normal_tails((distance - slack) / std), 1.0)

        outside = slice_probabilities @ np.minimum(crossing(inside_by).sum(axis=(0, 3)), 1)
        inside = slice_probabilities @ crossing(-inside_by).min(axis=(0, 3))
        return Proof(left_out + np.minimum(outside, inside), inside < outside)

    blocks = (slice(start, start + size) for start in range(0, len(inputs.mean), size))
    parts = [of_points(*mapped(lambda x, at=at: x[at], (inputs, limits))) for at in blocks]
    return mapped(lambda *x: np.concatenate(x), *parts)
