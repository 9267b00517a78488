"""The budget of a variance, from the samples of models/regression.py.

With y centred, regressor k has the slope s_k = E[u_k y]. An effect's share of the variance is the
sum of s_k^2 over its regressors, and the nonlinear part is the rest. The sensitivities are the
coefficients of the best linear predictor of y from the inputs. For normal inputs those are the
expected derivatives, by Stein's lemma, so this budget agrees with the exact one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.ops import Array, Ops, Results
from ..._engines.tasks import Shapes
from ..models.base import Model, PointSetup, Sample
from ..models.regression import Derivatives, Regression, RegressionState
from ..sobol import REPLICATES
from ..stopping import Progress
from ..sums import ReplicateSums, controlled
from .base import Statistic

# An event that the draws miss lies about this many standard deviations out. It moves a slope by
# that much more than it moves the mean.
_LEVER = 2.0
# An input has no known sensitivity if more than this share of it lies along undetermined
# directions.
_UNDETERMINED = 1e-8


class _SlopeSums(NamedTuple):
    """The weighted sums of u (y - shift), of u g and of u, each (n, k, q or 1, replicates)."""

    uy: Array
    ug: Array
    u: Array
    derivatives: Derivatives | None


class _ValueWithGaps(NamedTuple):
    """A value, with the deviations of the replicates from it along the first axis of `gaps`.

    They are scaled so that their root mean square is the value's standard error.
    """

    value: Array
    gaps: Array

    @property
    def error(self) -> Array:
        return np.sqrt(np.mean(self.gaps**2, axis=0))

    def with_floor(self, floor: Array) -> "_ValueWithGaps":
        """Add an error of this size to each row, independently of the other rows."""
        signs = np.random.default_rng(0).choice([-1, 1], (REPLICATES, 1, self.value.shape[1], 1))
        return _ValueWithGaps(self.value, np.concatenate([self.gaps, floor * signs]) * 2**0.5)


def _estimate(value: Array, sums: Array, weight: Array) -> _ValueWithGaps:
    """Return a value with the deviations of its replicates, inflated as in `controlled`."""
    total = weight.sum(axis=-1, keepdims=True)
    gaps = (sums - sums.sum(axis=-1, keepdims=True) / total * weight) / total
    return _ValueWithGaps(value, np.moveaxis(gaps, -1, 0) * REPLICATES / (REPLICATES - 4) ** 0.5)


@dataclass(frozen=True)
class Slopes(Statistic):
    """The budget, with a row for each of the `effects`. It is 0 for one on the output."""

    effects: tuple[str, ...]

    allows_proposal = True

    def shapes(self, m: int, q: int) -> Shapes:
        shapes: Shapes = {"sensitivity": (m, q), "contribution": (m, q), "nonlinear": (q,)}
        shapes["effects"] = len(self.effects), q
        return shapes | {f"{name}_error": shape for name, shape in shapes.items()}

    def entries(self, m: int, q: int, max_draws: int) -> int:
        return len(self.effects) * m * (12 * REPLICATES * q + 4 * m)

    def update(
        self,
        ops: Ops,
        own: _SlopeSums | None,
        sample: Sample,
        setup: PointSetup,
        sums: ReplicateSums,
    ) -> _SlopeSums:
        weighted = (sample.extra.values * sample.weights).swapaxes(1, 2)

        def products(x: Array) -> Array:
            return np.moveaxis(weighted @ x.transpose(0, 2, 3, 1), 1, -1)

        y = sample.y - sums.shift[..., None, None]
        derivatives = sample.extra.derivatives
        uy = products(y)
        ug = products(sample.g)
        u = products(np.ones_like(y[:, :1]))
        if own is None:
            return _SlopeSums(uy, ug, u, derivatives)
        if derivatives and own.derivatives:
            largest = np.maximum(derivatives.largest, own.derivatives.largest)
            derivatives = Derivatives(derivatives.sums + own.derivatives.sums, largest)
        return _SlopeSums(own.uy + uy, own.ug + ug, own.u + u, derivatives)

    def _slopes(self, ops: Ops, own: _SlopeSums, progress: Progress) -> _ValueWithGaps:
        """Return s, (n, k, q)."""
        sums = progress.sums
        weight = sums.weight[:, None]
        # We centre y on its mean less that of the control, whose own centre is 0. Otherwise the
        # products of the two would differ even if y equalled g.
        uy = own.uy - own.u * sums.mean_of(ops, sums.y - sums.g)[:, None, :, None]
        known = progress.setup.state.control_slopes
        fit = controlled(
            ops, uy, own.ug, known, weight, 1.0, progress.fit.coefficient_limit[:, None]
        )
        varies = progress.varied[:, None]
        residuals = varies[..., None] * (uy - fit.coefficient[..., None] * own.ug)
        floor = _LEVER * progress.mean_floor[:, None]
        return _estimate(varies * fit.value, residuals, weight).with_floor(floor)

    def status(self, ops: Ops, own: _SlopeSums, progress: Progress) -> Array:
        error = self._slopes(ops, own, progress).error.max(axis=1)
        accurate = (error <= progress.tolerance * progress.std) | progress.rounded
        return progress.status(ops, progress.accurate & (accurate | progress.fit.equal))

    def _parts(self, state: RegressionState, slopes: Array, jacobian: Array | None) -> Results:
        """Return the linear parts of the budget. The last two arrays may have a leading axis."""
        sensitivity = state.inverse @ slopes
        if jacobian is not None:
            sensitivity = sensitivity + state.undetermined @ jacobian
        # If several effects that are not normal act on one input, each has a slope of its own, and
        # one sensitivity cannot fit them all. We give the rest of a regressor's share to the inputs
        # that it moves.
        left = slopes * (slopes - state.loading @ sensitivity)
        std = state.function.inputs.std[:, None]
        moved = (state.loading / np.where(std > 0, std, 1.0)) ** 2
        moved /= np.maximum(moved.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
        contribution = sensitivity * (state.loading.mT @ slopes) + moved.mT @ left
        effects = np.zeros((*slopes.shape[:-2], len(self.effects), slopes.shape[-1]))
        for layout in (x.layout for x in state.function.inputs.effects):
            own = slopes[..., layout.axes, :]
            parts = [matrix @ own for matrix in state.to_parts] if layout.names[1:] else [own]
            for name, part in zip(layout.names, parts, strict=False):
                effects[..., self.effects.index(name), :] = np.sum(part**2, axis=-2)
        return {"sensitivity": sensitivity, "contribution": contribution, "effects": effects}

    def results(self, ops: Ops, own: _SlopeSums, progress: Progress, model: Model) -> Results:
        """Carry each gap of the slopes through to the parts, which gives their errors."""
        assert isinstance(model, Regression)
        state = progress.setup.state
        slopes = self._slopes(ops, own, progress)
        jacobian = own.derivatives and _mean_jacobian(own.derivatives, progress)
        found = self._parts(state, slopes.value, jacobian and jacobian.value)
        shifted = self._parts(state, slopes.value + slopes.gaps, jacobian and np.add(*jacobian))
        variance = progress.fit.variance.value
        for parts in (found, shifted):
            parts["nonlinear"] = variance - parts["effects"].sum(axis=-2)
        results = {
            f"{x}_error": _ValueWithGaps(found[x], shifted[x] - found[x]).error for x in found
        }
        variance_error = progress.std_error * (2 * progress.std + progress.std_error)
        results["nonlinear_error"] = np.hypot(results["nonlinear_error"], variance_error)
        results |= found | {"nonlinear": np.maximum(found["nonlinear"], 0), "variance": variance}
        if not model.jacobians:
            unknown = np.linalg.diagonal(state.undetermined) > _UNDETERMINED
            for name in ("sensitivity", "sensitivity_error"):
                results[name][unknown] = np.nan
            for name in ("contribution", "contribution_error"):
                results[name][unknown & (state.function.inputs.std > 0)] = np.nan
        return results


@dataclass(frozen=True)
class CrossCovariance(Slopes):
    """Estimates Cov(x, y).

    The inputs are linear in the regressors, so it follows from the slopes.
    """

    def shapes(self, m: int, q: int) -> Shapes:
        return {"cross_cov": (m, q), "cross_cov_error": (m, q)}

    def entries(self, m: int, q: int, max_draws: int) -> int:
        return m * (12 * REPLICATES * q + 4 * m)

    def results(self, ops: Ops, own: _SlopeSums, progress: Progress, model: Model) -> Results:
        loading = progress.setup.state.loading
        cross = _ValueWithGaps(*(loading.mT @ x for x in self._slopes(ops, own, progress)))
        return {"cross_cov": cross.value, "cross_cov_error": cross.error}


def _mean_jacobian(derivatives: Derivatives, progress: Progress) -> _ValueWithGaps:
    """Return the expected Jacobian, (n, m, q).

    It jumps at a kink. All replicates may agree on how many draws cross one, so it needs a floor.
    """
    weight = progress.sums.weight[:, None]
    value = derivatives.sums.sum(axis=-1) / weight.sum(axis=-1)
    floor = 0.25 * derivatives.largest / progress.draws[:, None]
    return _estimate(value, derivatives.sums, weight).with_floor(floor)
