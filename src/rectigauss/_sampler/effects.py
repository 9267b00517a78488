"""How the components of one effect move the inputs, in NumPy.

An effect has as many components as it has distinct *errors*. An error is a standardised variable
with the effect's distribution, and an input moves by its scale times the error that it follows.
Inputs with the same distribution and a correlation of +1 or -1 follow one error.

An error that is correlated with no other is its own component. Correlated errors come from normal
components, through a copula. A lognormal error always does, since its shape depends on the point.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._core import roots
from .._core.ops import Array, Ops
from .._core.trees import Fixed
from .._core.uncertainty import Uncertainty
from .._engines.sharing import Sharing
from .copula import copula_for, log_stds
from .marginals import LOGNORMAL, NORMAL, Marginal, Marginals

_PERFECT = 1 - 1e-14  # A correlation of this size is 1 but for rounding.
CERTAIN = -1  # In a pattern, this marks an input that the effect does not move.


@dataclass(frozen=True)
class EffectSource:
    """What the sampler knows of an effect beside its `Uncertainty`.

    Attributes:
        marginals: One for each input.
        touched: The inputs that it may move at any point.
        shared: Its correlation between the points of a group.
        names: Its name, or those of the normal effects whose sum it is.
    """

    marginals: tuple[Marginal, ...]
    touched: tuple[int, ...]
    shared: bool | Sharing = False
    names: tuple[str, ...] = ()

    @functools.cached_property
    def is_normal(self) -> bool:
        return all(x == NORMAL for x in self.marginals)

    def among(self, kept: Array) -> "EffectSource":
        """Return the effect on only those points of a group that are flagged."""
        if isinstance(self.shared, Sharing) and not kept.all():
            return replace(self, shared=self.shared.only(kept))
        return self

    def pattern(self, uncertain: Array, corr: Array | None) -> Array:
        """Describe the errors at each point by one code for each input, (n or 1, m).

        The code is `CERTAIN`, or twice the first input that follows the same error, plus 1 if that
        error is correlated with another.
        """
        own = np.arange(uncertain.shape[-1])
        if corr is None:
            return np.where(uncertain, 2 * own, CERTAIN)
        uncertain = collapsed(uncertain)
        corr = corr * (uncertain[:, :, None] & uncertain[:, None, :])
        kinds = np.array([self.marginals.index(x) for x in self.marginals])
        alike = (kinds == kinds[:, None]) & [x != LOGNORMAL for x in self.marginals]
        symmetric = np.array([x.is_symmetric for x in self.marginals])
        same = alike & ((corr >= _PERFECT) | (symmetric & (corr <= -_PERFECT)))
        leaders = np.argmax(same | (own == own[:, None]), axis=-1)
        leaders = np.where(np.take_along_axis(leaders, leaders, -1) == leaders, leaders, own)
        correlated = ((corr != 0) & (leaders[:, :, None] != leaders[:, None, :])).any(axis=-1)
        return np.where(uncertain, 2 * leaders + correlated, CERTAIN)

    def pattern_of_scores(self) -> Array:
        """Return the pattern that fits any point: each touched input has a normal score."""
        pattern = np.full(len(self.marginals), CERTAIN)
        pattern[list(self.touched)] = 2 * np.array(self.touched, int) + 1
        return pattern


def collapsed(x: Array) -> Array:
    """Return only the first row of x if all rows are the same."""
    return x[:1] if (x == x[:1]).all() else x


class EffectComponents(Fixed):
    """The components of one effect, for points that have the same pattern.

    Attributes:
        effect: Its place among the sources.
        names: Those of its source.
        axes: Its components among those of all effects.
        inputs: (t,). The inputs that it moves.
        leaders: (k,). The first input that follows each error.
        follows: (t,). The error that each of `inputs` follows.
        errors: The distribution of each error.
        components: That of each component.
        from_scores: What takes the components, once they are correlated, to the errors.
        is_linear: Whether the errors are linear in the components.
    """

    def __init__(self, effect: int, source: EffectSource, pattern: Array, start: int) -> None:
        self.effect = effect
        self.names = source.names
        self.inputs = np.flatnonzero(pattern != CERTAIN)
        self.leaders, self.follows = np.unique(pattern[self.inputs] // 2, return_inverse=True)
        self.axes = slice(start, start + len(self.leaders))
        self.errors = tuple(source.marginals[n] for n in self.leaders)
        self.is_lognormal = np.array([x == LOGNORMAL for x in self.errors], bool)
        self.is_correlated = pattern[self.leaders] % 2 == 1
        is_score = (self.is_correlated | self.is_lognormal).tolist()
        pairs = list(zip(self.errors, is_score, strict=True))
        self.components = tuple(score_of(x) if score else x for x, score in pairs)
        self.from_scores = Marginals(tuple(x if score else NORMAL for x, score in pairs))
        self.is_linear = all(x == NORMAL for x in self.from_scores.each)


def score_of(marginal: Marginal) -> Marginal:
    """Return the distribution of a normal score, whose draws must reach as far as its error's."""
    return replace(NORMAL, tail_width=marginal.tail_width) if marginal.tail_width else NORMAL


class EffectErrors(NamedTuple):
    """One effect at n points.

    Attributes:
        scale: (n, t). For a lognormal input it is the input's expectation.
        log_std: (n, k). The std of the logarithm of each lognormal error, and 0 for any other.
        corr: (n, k, k). The correlations of the errors, or None if there are none.
        root: (n, k, k). The symmetric root of the correlations of their scores, or None.
    """

    layout: EffectComponents
    scale: Array
    log_std: Array
    corr: Array | None
    root: Array | None

    @classmethod
    def of(
        cls, ops: Ops, layout: EffectComponents, uncertainty: Uncertainty, level: Array
    ) -> "EffectErrors":
        """Describe an effect at n points, from its standardised uncertainty and levels (n, m)."""
        n = len(level)
        leaders = layout.leaders
        std = np.broadcast_to(uncertainty.scale, level.shape)
        scale = std[:, layout.inputs]
        log_std = np.zeros((n, len(leaders)))
        if layout.is_lognormal.any():
            log_std = log_stds(layout.errors, std[:, leaders], level[:, leaders])
            is_lognormal = layout.is_lognormal[layout.follows]
            scale = np.where(is_lognormal & (scale != 0), level[:, layout.inputs], scale)
        if uncertainty.matrix is None:
            return cls(layout, scale, log_std, None, None)
        scale = np.where(
            uncertainty.matrix[:, leaders[layout.follows], layout.inputs] < 0, -scale, scale
        )
        if not layout.is_correlated.any():
            return cls(layout, scale, log_std, None, None)
        corr = uncertainty.matrix[:, leaders[:, None], leaders]
        corr = np.where(np.eye(len(leaders), dtype=bool), 1.0, corr)
        of_scores = corr
        if not layout.is_linear:
            of_scores = copula_for(corr, layout.errors, collapsed(np.nan_to_num(log_std))).corr
        matrices = (
            np.broadcast_to(x, (n, *x.shape[1:])) for x in (corr, roots.root(ops, of_scores))
        )
        return cls(layout, scale, log_std, *matrices)

    def values(self, ops: Ops, u: Array) -> Array:
        """Return the errors, (n or 1, k, draws), for the components u of all effects.

        A lognormal error is given as the input over its expectation, so that a small input keeps
        its digits.
        """
        layout = self.layout
        scores = u[:, layout.axes]
        if self.root is not None:
            scores = collapsed(self.root) @ scores
        errors = layout.from_scores.values(ops, scores)
        if not layout.is_lognormal.any():
            return errors
        s = collapsed(self.log_std)[..., None]
        return np.where(layout.is_lognormal[:, None], np.exp(s * (scores - s / 2)), errors)

    def moves(self, ops: Ops, u: Array) -> Array:
        """Return what the effect adds to each of its inputs, (n, draws, t)."""
        errors = self.values(ops, u)
        if len(self.layout.leaders) < len(self.layout.inputs):
            errors = errors[:, self.layout.follows]
        return self.scale[:, None] * errors.mT

    def loading(self, root: Array | None, scale: Array) -> Array:
        """Return the matrix (n, k, t) that applies a root of the correlations and a scale."""
        root = np.eye(len(self.layout.leaders)) if root is None else root
        return root[..., self.layout.follows] * scale[:, None]
