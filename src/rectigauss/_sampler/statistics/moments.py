"""The mean and the covariance of the outputs."""

from dataclasses import dataclass
from typing import NamedTuple

from ..._core.ops import Array, Ops, Results
from ..._core.roots import semidefinite
from ..._engines.tasks import Shapes
from ..models.base import Model, PointSetup, Sample
from ..stopping import Progress
from ..sums import ReplicateSums
from .base import Statistic


class Products(NamedTuple):
    """The weighted sums of y y^T and of g g^T, each (n, q, q), where y is less its shift."""

    y: Array
    g: Array


@dataclass(frozen=True)
class MeanAndCovariance(Statistic):
    """Estimates the outputs' covariances. The loop's own sums give the means and variances."""

    allows_proposal = True

    def shapes(self, m: int, q: int) -> Shapes:
        return {"mean": (q,), "cov": (q, q), "mean_error": (q,), "std_error": (q,)}

    def entries(self, m: int, q: int, max_draws: int) -> int:
        return 2 * q * q

    def update(
        self, ops: Ops, own: Products | None, sample: Sample, setup: PointSetup, sums: ReplicateSums
    ) -> Products:
        def plus_products(total: Array | None, x: Array) -> Array:
            x = ops.xp.reshape(x * ops.xp.sqrt(sample.weights), (*x.shape[:2], -1))
            if total is None:
                return ops.matmul(x, x.mT)
            # We add in place, since a matrix of many outputs is large.
            total += ops.matmul(x, x.mT)
            return total

        y = plus_products(own and own.y, sample.y - sums.shift[..., None, None])
        return Products(y, plus_products(own and own.g, sample.g))

    def status(self, ops: Ops, own: Products, progress: Progress) -> Array:
        return progress.status(ops, progress.accurate)

    def results(self, ops: Ops, own: Products, progress: Progress, model: Model) -> Results:
        return {
            "mean": progress.setup.centre + (progress.sums.shift + progress.fit.mean.value),
            "cov": self.covariance(ops, own, progress, model),
            "variance": progress.fit.variance.value,
            "mean_error": progress.mean_error,
            "std_error": progress.std_error,
        }

    def covariance(self, ops: Ops, own: Products, progress: Progress, model: Model) -> Array:
        control_cov = model.control_cov(ops, progress.setup.state)
        return ops.compiled(_covariance, ops)(own, control_cov, progress)

    def finished(self, ops: Ops, results: Results) -> Results:
        return results | {"cov": semidefinite(ops, results["cov"], results["variance"])}


def _covariance(ops: Ops, products: Products, control_cov: Array, progress: Progress) -> Array:
    """Correct each entry by its control variate. That may leave the matrix a little indefinite."""
    xp = ops.xp
    weight = xp.sum(progress.sums.weight, axis=-1, keepdims=True)
    gain = xp.sqrt(progress.fit.variance.coefficient)[..., None]
    cov = control_cov * weight
    cov -= products.g
    cov *= gain
    cov *= gain.mT
    cov += products.y
    mean = progress.fit.mean.value[..., None]
    half = xp.sum(progress.sums.y, axis=-1, keepdims=True) - 0.5 * weight * mean
    cov -= ops.matmul(xp.concat([mean, half], axis=-1), xp.concat([half, mean], axis=-1).mT)
    cov /= weight
    return cov
