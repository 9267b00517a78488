"""A function beside the variables on which a budget regresses it, in NumPy.

These *regressors* are uncorrelated with a variance of 1, and the inputs are linear in them. Most
are simply the components u. Where an effect is not linear in its components, as a lognormal one is
not, they are its errors with their correlation taken out.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.ops import Array, Arrays, Ops
from ..._core.uncertainty import Uncertainty
from ..copula import hermite_coefficients
from ..draws import WeightedDraws
from ..effects import EffectErrors, collapsed
from ..inputs import ReducedInputs
from .base import PointSetup, Sample, in_tiles, with_ones
from .function import FunctionModel, FunctionState

# These are limits on an eigenvalue of the inputs' correlation matrix. Below the first, the draws
# say nothing of the slope along its eigenvector. Below the second, a network's own derivative gives
# that slope better.
_SINGULAR = 1e-12
_WEAK = 1e-4
_ENTRIES = 2**20


class RegressionState(NamedTuple):
    """What takes the slopes s = E[regressors y] to a budget.

    Attributes:
        whitening: For each effect, the matrix that takes its errors to its regressors, or None.
        to_parts: If the last effect is a sum of normal ones, each of those has slopes of its own.
            These matrices take the slopes of the sum to them.
        control_slopes: (n, k, q). The true slopes of the control variate.
        loading: (n, k, m). The inputs are their mean plus regressors @ loading.
        inverse: (n, m, k). It takes s to the sensitivities, as far as the draws determine those.
        undetermined: (n, m, m). It projects the sensitivities on the rest.
    """

    function: FunctionState
    whitening: tuple[Array | None, ...]
    to_parts: Arrays
    control_slopes: Array
    loading: Array
    inverse: Array
    undetermined: Array


class Derivatives(NamedTuple):
    """A network's Jacobians at some draws.

    Attributes:
        sums: (n, m, q, replicates). Their weighted sums.
        largest: (n, m, q). Their largest sizes.
    """

    sums: Array
    largest: Array


class Regressors(NamedTuple):
    """The `extra` of a sample. `values` is (n or 1, k, replicates, count)."""

    values: Array
    derivatives: Derivatives | None


def _relative_std(errors: EffectErrors) -> Array:
    """Return std / expectation of each lognormal error, and 1 for any other, (n, k)."""
    return np.where(errors.layout.is_lognormal, np.sqrt(np.expm1(errors.log_std**2)), 1.0)


def _power(ops: Ops, corr: Array, exponent: float) -> Array:
    """Return a power of correlation matrices, with 0 along the directions that they lack."""
    values, vectors = ops.eigh(collapsed(corr))
    powers = np.where(values > _SINGULAR, np.maximum(values, _SINGULAR) ** exponent, 0.0)
    return np.broadcast_to((vectors * powers[:, None]) @ vectors.mT, corr.shape)


class _Pseudoinverse(NamedTuple):
    """The fields `inverse` and `undetermined` of a `RegressionState`."""

    inverse: Array
    undetermined: Array


def _solved(ops: Ops, loading: Array, least: float) -> _Pseudoinverse:
    """Invert a loading along the directions whose eigenvalue is over `least`.

    We solve in units of each input's own std.
    """
    std = ops.norm(loading.mT)
    unit = ops.nonzero(std)
    root = loading / unit.mT
    values, vectors = ops.eigh(collapsed(root.mT @ root))
    determined = values > least
    inverse = (vectors * (determined / np.maximum(values, least))[:, None]) @ vectors.mT
    rest = (vectors * ~determined[:, None]) @ vectors.mT
    both_uncertain = (std > 0) & (std > 0).mT
    rest = np.where(both_uncertain, rest, np.eye(std.shape[1]))
    return _Pseudoinverse((inverse * both_uncertain) @ root.mT / unit, rest / unit * unit.mT)


@dataclass(frozen=True, eq=False)
class Regression(FunctionModel):
    """The model for a budget.

    Attributes:
        jacobians: It takes rows (N, m) to (N, m, q). It is None where there is no derivative.
        parts: The uncertainties of the normal effects that are drawn as their sum, if any are.
            Fewer components take far fewer draws.
    """

    jacobians: Callable[[Array], Array] | None = None
    parts: tuple[Uncertainty, ...] = ()

    def prepare(self, ops: Ops, inputs: ReducedInputs) -> PointSetup:
        setup = super().prepare(ops, inputs)
        n, m = inputs.mean.shape
        k = self.marginals.k
        control_slopes = setup.state.coefficients[..., :k].mT.copy()
        loading = np.zeros((n, k, m))
        whitening = []
        for errors in inputs.effects:
            layout = errors.layout
            root = errors.root
            inverse_root = None
            if not layout.is_linear:
                control_slopes[:, layout.axes] = self._control_with(ops, setup.state, errors)
                if errors.corr is not None:
                    root = _power(ops, errors.corr, 0.5)
                    inverse_root = _power(ops, errors.corr, -0.5)
                    control_slopes[:, layout.axes] = inverse_root @ control_slopes[:, layout.axes]
            scale = errors.scale * _relative_std(errors)[:, layout.follows]
            loading[:, layout.axes, layout.inputs] = errors.loading(root, scale)
            whitening.append(inverse_root)
        loading = np.where(setup.finite[:, None, None], loading, 0.0)
        to_parts: Arrays = ()
        if self.parts and (last := inputs.effects[-1].layout).names[1:]:
            of_sum = _solved(ops, loading[:, last.axes], _SINGULAR).inverse
            to_parts = tuple(x.loading(ops).through(ops, of_sum) for x in self.parts)
        inverse, undetermined = _solved(ops, loading, _WEAK if self.jacobians else _SINGULAR)
        state = RegressionState(
            setup.state, (*whitening,), to_parts, control_slopes, loading, inverse, undetermined
        )
        return setup._replace(state=state)

    def _control_with(self, ops: Ops, state: FunctionState, errors: EffectErrors) -> Array:
        """Return E[v g] for each error v of an effect, (n, k, q).

        An error is a function of one score w = d . u, and g is a quadratic. So E[v g] is E[v w]
        times the odd part of g at d, plus E[v w^2] times its even part.
        """
        layout = errors.layout
        count = len(layout.leaders)
        directions = np.zeros((len(errors.scale), self.marginals.k, count))
        directions[:, layout.axes] = np.eye(count) if errors.root is None else errors.root
        u = np.dstack([directions, -directions, np.zeros_like(directions[..., :1])])
        g = self.control_at(ops, state, with_ones(u)).mT
        odd = 0.5 * (g[:, :count] - g[:, count:-1])
        even = 0.5 * (g[:, :count] + g[:, count:-1]) - g[:, -1:]
        first, second = hermite_coefficients(layout.from_scores.each, errors.log_std)[:2]
        # This is 0 for a component that is a normal score.
        skewness = [x.skewness for x in layout.components]
        return first[..., None] * odd + (math.sqrt(2) * second + skewness)[..., None] * even

    def sample(self, ops: Ops, state: RegressionState, draws: WeightedDraws) -> Sample:
        inputs = state.function.inputs
        u = self.marginals.values(ops, draws.z)
        y, g = self.at_components(ops, state.function, u)
        parts = []
        for errors, whitening in zip(inputs.effects, state.whitening, strict=True):
            values = u[:, errors.layout.axes]
            if not errors.layout.is_linear:
                values = errors.values(ops, u) - errors.layout.is_lognormal[:, None]
                values = values / ops.nonzero(collapsed(_relative_std(errors)))[..., None]
            parts.append(values if whitening is None else collapsed(whitening) @ values)
        count = max(map(len, parts))
        values = np.hstack([np.broadcast_to(x, (count, *x.shape[1:])) for x in parts])
        derivatives = None
        if self.jacobians and state.undetermined.any():
            derivatives = self._derivatives(ops, inputs, u, draws.weights)
        shape = draws.weights.shape[2:]
        y, g, values = (x.reshape(*x.shape[:2], *shape) for x in (y, g, values))
        return Sample(*draws, y, g, Regressors(values, derivatives))

    def control_cov(self, ops: Ops, state: RegressionState) -> Array:  # type: ignore[override]
        return super().control_cov(ops, state.function)

    def _derivatives(
        self, ops: Ops, inputs: ReducedInputs, u: Array, weights: Array
    ) -> Derivatives:
        n, m = inputs.mean.shape
        replicates, count = weights.shape[2:]
        size = max(1, _ENTRIES // (m * self.f.outputs))
        sums = np.zeros((n, m, self.f.outputs, replicates))
        largest = np.zeros(sums.shape[:-1])

        def of_tile(inputs: ReducedInputs, u: Array) -> Array:
            """Return the weighted sum and the largest size of the Jacobians.

            The last row of u holds the draws' weights here, in the place of ones.
            """
            assert self.jacobians
            rows = inputs.rows(ops, with_ones(u[:, :-1]))
            jacobians = self.jacobians(rows.reshape(-1, m)).reshape(*rows.shape, -1)
            weighted = jacobians * u[:, -1, :, None, None]
            both = np.stack([weighted.sum(axis=1), np.abs(jacobians).max(axis=1)], axis=1)
            return both[..., None]

        for replicate in range(replicates):
            own = u[:, :-1, replicate * count : (replicate + 1) * count]
            tiles = in_tiles(
                ops, of_tile, inputs, np.hstack([own, weights[:, :, replicate]]), n, size
            )
            sums[..., replicate] = tiles[:, 0].sum(axis=-1)
            largest = np.maximum(largest, tiles[:, 1].max(axis=-1))
        return Derivatives(sums, largest)
