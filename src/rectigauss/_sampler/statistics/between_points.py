"""The covariance between the n points of a group, in NumPy and in time that grows as n^2.

Making a sampled n q x n q matrix semidefinite would take time that grows as n^3. This estimate is
semidefinite as it stands. We write each point's outputs as

    y = L f + A h + e,

where f are the control's features in the shared components, and h is the rest of the point's
control. L and A are fitted, so that the three terms are uncorrelated. The covariance of f is the
identity, that of h is known and is 0 between points, and only that of e is sampled.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._core.ops import Array, Ops, Results
from ..._core.roots import semidefinite
from ..models.base import Model, PointSetup, Sample
from ..stopping import Progress
from ..sums import ReplicateSums
from .moments import MeanAndCovariance


class _ResidualSums(NamedTuple):
    """Weighted sums over the draws. All but the first are (n, q, q).

    Attributes:
        products: Of the vector that holds e for every point and then f, with itself.
        own: Of what A h adds to the covariance of its own point.
        misfit, gram: Of (y - g) h^T and of h h^T, from which A is fitted for the next draws.
    """

    products: Array
    own: Array
    misfit: Array
    gram: Array


@dataclass(frozen=True)
class CovarianceBetweenPoints(MeanAndCovariance):
    """The statistic for a `WeightedSum` with no weights and no partly shared error."""

    def update(
        self, ops: Ops, own: Any, sample: Sample, setup: PointSetup, sums: ReplicateSums
    ) -> Any:
        control = setup.state
        roots = np.sqrt(sample.weights).ravel()
        shape = *control.own_cov.shape[:2], -1
        f = control.shared_features(ops, sample.z) * roots
        h = sample.g.reshape(shape) * roots - (control.shared @ f).reshape(shape)
        centre = sums.shift + sums.mean_of(ops, sums.y - sums.g)
        misfit = (sample.y - sample.g - centre[..., None, None]).reshape(shape) * roots
        change = own.misfit @ np.linalg.pinv(own.gram, 1e-6, True) if own else 0 * control.own_cov
        a = np.eye(shape[1]) + change
        e = misfit - change @ h
        cross = a @ (h @ e.mT)
        both = np.vstack([e.reshape(-1, len(roots)), f])
        of_h = roots @ roots * a @ control.own_cov @ a.mT + cross + cross.mT
        new = _ResidualSums(both @ both.T, of_h, misfit @ h.mT, h @ h.mT)
        return (
            _ResidualSums(*(np.add(x, y, out=x) for x, y in zip(own, new, strict=True)))
            if own
            else new
        )

    def covariance(self, ops: Ops, own: Any, progress: Progress, model: Model) -> Array:
        n, q, _ = own.own.shape
        shared = progress.setup.state.shared
        products = own.products / progress.sums.weight.sum()
        cov = products[: n * q, : n * q]
        with_features = products[: n * q, n * q :]
        variances, axes = np.linalg.eigh(products[n * q :, n * q :])
        # This regresses e on f. Where the draws have hardly moved f, it keeps the control's own L.
        change = with_features @ (axes / np.maximum(variances, 0.25))
        removed = with_features @ axes - 0.5 * change * variances
        loading = shared @ axes + change
        cov += np.hstack([loading, -change, -removed]) @ np.hstack([loading, removed, change]).T
        of_h = own.own / progress.sums.weight.sum()
        blocks = np.arange(n * q).reshape(n, q)
        of_h = semidefinite(ops, of_h, np.maximum(np.linalg.diagonal(of_h), 0))
        cov[blocks[:, :, None], blocks[:, None, :]] += of_h
        # Rescale the matrix, so that its variances are those whose errors we state.
        wanted = np.where(progress.often_nonfinite, np.nan, progress.fit.variance.value)[0]
        scale = np.sqrt(wanted / np.where(np.diag(cov) > 0, np.diag(cov), np.inf))
        cov = ops.mirrored((cov * scale * scale[:, None])[None])
        np.fill_diagonal(cov[0], wanted)
        return cov

    def finished(self, ops: Ops, results: Results) -> Results:
        return results


@dataclass(frozen=True)
class CovarianceOfPartlyShared(MeanAndCovariance):
    """The covariance between points whose controls are correlated in more ways than by f.

    Each entry is estimated for itself. We then drop the negative eigenvalues of the correlations,
    which moves no entry by more than the noise. That step takes time that grows as n^3.
    """

    def finished(self, ops: Ops, results: Results) -> Results:
        std = np.sqrt(results["variance"])[..., None]
        corr = results["cov"] / ops.nonzero(std) / ops.nonzero(std).mT
        corr = np.where((std > 0) & (std > 0).mT & np.isfinite(corr), corr, 0.0)
        values, vectors = ops.eigh(0.5 * (corr + corr.mT))
        factor = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        factor *= std / ops.nonzero(ops.norm(factor))
        return results | {"cov": ops.mirrored(factor @ factor.mT)}
