"""Every way of giving an uncertainty, reduced to the one form x = mean + u @ loading.

The components of u are independent, with a mean of 0 and a variance of 1. No other part of the
sampler sees a covariance, a correlation or a shared error.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core import roots
from .._core.exact.layer import Gaussian
from .._core.exact.validity import DOUBLE_EPSILON, correlations
from .._core.groups import Groups
from .._core.ops import Array, Ops
from .._core.trees import mapped
from .marginals import Marginals

_MAX_DENSE = 16  # Up to so many components, a matrix product is faster than picking them.


class Inputs(NamedTuple):
    """The inputs of n points. Their loading is `root` * `std`.

    Attributes:
        mean, std: (n, m).
        root: (n or 1, k, m). Its columns have a length of 1 or 0. If it is None, each input follows
            the one component that `places` names.
        places: (n or 1, m). The component that belongs to each input, where one does.
        log_std: (n, m). The std of the logarithm of each lognormal input, and 0 for any other.
        row_index: (n,). Each point's row in the caller's table, if there is one.
    """

    mean: Array
    std: Array
    root: Array | None
    places: Array | None = None
    log_std: Array | None = None
    row_index: Array | None = None

    def loading_through(self, ops: Ops, weights: Array) -> Array:
        """Return loading @ weights, (n, k, p), for inputs from `with_all_components`."""
        scaled = self.std[:, :, None] * weights[None, ...]
        return scaled if self.root is None else ops.matmul(self.root, scaled)

    def rows(self, u: Array) -> Array:
        """Return x, (n, draws, m), for u, (n or 1, k + 1, draws) with a last row of ones.

        A lognormal input is formed from its normal score, so that a small value keeps its digits.
        """
        assert self.places is not None
        assert self.log_std is not None
        if self.root is not None:
            affine = np.hstack([self.root * self.std[:, None], self.mean[:, None]])
            # One large product would wake the threads of BLAS, which then spin against the model's.
            tiles = u.mT.reshape(
                len(u), -1, 1024 if u.shape[2] % 1024 == 0 else u.shape[2], u.shape[1]
            )
            rows = (tiles @ affine[:, None]).reshape(len(affine), u.shape[2], -1)
        else:
            in_order = (self.places == np.arange(self.places.shape[1])).all()
            moves = u[:, :-1] if in_order else np.take_along_axis(u, self.places[..., None], 1)
            rows = self.mean[:, None] + self.std[:, None] * moves.mT
        for column in np.flatnonzero(self.log_std.any(axis=0)):
            place = self.places[:, column, None, None]
            s = self.log_std[:, column, None]
            score = np.take_along_axis(u, place, 1)[:, 0]
            rows[..., column] = self.mean[:, column, None] * np.exp(s * (score - s / 2))
            if self.root is not None:  # An error that points share comes on top.
                others = self.root[:, None, :, column] * (np.arange(u.shape[1] - 1) != place)
                rows[..., column] += self.std[:, column, None] * (others @ u[:, :-1])[:, 0]
        return rows


class _Spread(NamedTuple):
    std: Array
    corr: Array | None


def _spread(ops: Ops, given: Gaussian) -> _Spread:
    """Return the stds and any correlations. A matrix that is not finite makes the stds NaN."""
    if given.matrix is None:
        return _Spread(given.scale, None)
    xp = ops.xp
    std, corr = correlations(ops, given.matrix)
    std = std + xp.sum(0.0 * given.matrix, axis=(1, 2))[:, None]
    std = std if given.scale is None else std * given.scale
    return _Spread(std, xp.where(xp.isfinite(corr), corr, 0.0))


def with_all_components(ops: Ops, given: Gaussian, epsilon: float = DOUBLE_EPSILON) -> Inputs:
    """Return inputs with a component for each, even a certain one. This can be compiled.

    `epsilon` is that of the dtype in which the caller gave the matrix.
    """
    std, corr = _spread(ops, given)
    return Inputs(given.mean, std, None if corr is None else roots.root(ops, corr, epsilon))


def with_marginals(inputs: Inputs, names: Sequence[str], places: Array, row_index: Array) -> Inputs:
    """Return the inputs with all that `Inputs.rows` needs. There is a name for each input."""
    is_lognormal = (np.array(names) == "lognormal") & (inputs.std > 0)
    log_std = np.sqrt(np.log1p(np.where(is_lognormal, inputs.std / inputs.mean, 0) ** 2))
    return inputs._replace(places=places, log_std=log_std, row_index=row_index)


class Partition(NamedTuple):
    """Points whose components have the same distributions, and their `index` in the block."""

    index: Array
    inputs: Inputs
    marginals: Marginals


def partitioned(
    ops: Ops, given: Gaussian, row_index: Array | None, names: Sequence[str] | None
) -> Iterator[Partition]:
    """Yield the points of a block in NumPy, each with no more components than it needs.

    With `names` for the inputs' distributions, each uncertain input has a component of its own.
    Without them all are normal, and there are as many components as the uncertainty has rank.
    """
    std, corr = _spread(ops, given)
    uncertain = std > 0
    places = np.maximum(np.cumsum(uncertain, axis=-1) - 1, 0)
    counts = np.count_nonzero(uncertain, axis=-1)
    root = None
    if corr is not None:
        among = uncertain[:1] if (uncertain == uncertain[:1]).all() else uncertain
        corr = corr * (among[:, :, None] & among[:, None, :])
        root = roots.root(ops, corr) if names else _principal_root(ops, corr)
        counts = counts if names else np.count_nonzero(root.any(axis=-1), axis=-1)
    keys = np.unique(uncertain, axis=0, return_inverse=True)[1].ravel() if names else counts
    mean = given.mean + np.sum(0.0 * given.mean + 0.0 * std, axis=-1, keepdims=True)
    keys = np.broadcast_to(keys, len(mean))
    whole = with_marginals(Inputs(mean, std, None), names or ["normal"], places, row_index)
    for key in np.unique(keys):
        index = np.flatnonzero(keys == key)
        inputs = mapped(lambda x, index=index: x[index % len(x)], whole)
        kept = np.flatnonzero(inputs.std[0] > 0).tolist() if names else list(range(key))
        kept = kept or [0]  # The draws need an axis.
        if root is not None:
            inputs = inputs._replace(root=root[index[:, None] % len(root), kept])
        elif len(kept) <= _MAX_DENSE:
            follows = places[index % len(places), None] == np.arange(len(kept))[:, None]
            inputs = inputs._replace(root=1.0 * follows)
        marginals = Marginals(tuple(names[n] if names else "normal" for n in kept))
        yield Partition(index, inputs, marginals)


def _principal_root(ops: Ops, corr: Array) -> Array:
    """Return rows along the principal axes, in falling order. Those beyond the rank are 0."""
    negated, vectors = ops.eigh(-corr)
    significant = negated < corr.shape[-1] * DOUBLE_EPSILON * negated[:, :1]
    return np.sqrt(np.where(significant, -negated, 0.0))[..., None] * vectors.mT


class GroupInputs:
    """The inputs of a group of finite points in NumPy, which are reduced a section at a time.

    A point's components are first the `shared_count` that the whole group has in common, which are
    normal. Its own `own_count` follow, with the distributions that `names` gives its inputs. The
    `weights` of its sums are (r, n), or None for the n points themselves.
    """

    def __init__(self, group: Groups, row_index: Array | None, names: Sequence[str] | None) -> None:
        matrix: Array = group.matrix
        own = np.linalg.diagonal(matrix) if group.scale is None else group.scale
        self._group = group._replace(weights=None)
        self._row_index = row_index
        self.weights = None if group.weights is None else group.weights[0]
        self._own = np.any(own, axis=(0, 1))
        self._shared = np.any(group.shared, axis=(0, 1))
        self._shared[0] |= not self._shared.any()  # The draws need an axis.
        self._names = names or ["normal"] * len(self._own)
        _, self.n, self.m = group.mean.shape
        self.shared_count = int(self._shared.sum())
        self.own_count = int(self._own.sum())
        own_names = itertools.compress(self._names, self._own)
        self.marginals = Marginals(("normal",) * self.shared_count + tuple(own_names))

    def section(self, ops: Ops, start: int, stop: int) -> Inputs:
        """Return the inputs of the points from `start` to `stop`, in float64."""
        section = mapped(lambda x: x.astype(np.float64), self._group.of_points(start, stop))
        own_std, own_corr = mapped(lambda x: x[0], section.own(ops))
        mean = section.mean[0]
        std = np.broadcast_to(np.hypot(own_std, section.shared[0]), mean.shape)

        def root_of(size: Array, corr: Array | None, used: Array) -> Array:
            root = np.eye(self.m)[None]
            root = root if corr is None else roots.root(ops, corr * np.outer(used, used))
            return root[:, used] * (size / ops.nonzero(std))[:, None]

        shared_root = root_of(section.shared[0], section.shared_corr, self._shared)
        root = np.hstack([shared_root, root_of(own_std, own_corr, self._own)])
        places = np.broadcast_to(self.shared_count + np.cumsum(self._own) - 1, mean.shape)
        row_index = None if self._row_index is None else self._row_index[start:stop]
        own = with_marginals(Inputs(mean, own_std, root), self._names, places, row_index)
        return own._replace(std=std)
