"""The exact moments of a network's output."""

from __future__ import annotations

import functools
from collections.abc import Mapping

from ._arguments.batch.batch import Batch
from ._arguments.batch.effects import input_terms
from ._arguments.effect import Effect
from ._arguments.read.options import check_kernel
from ._arguments.read.uncertainty import GivenUncertainty
from ._arguments.types import DomainLike, Kernel, StdLike, TableLike
from ._calls.domain import Domain, domain_for
from ._calls.exact import may_look, plus_output_errors, run_model
from ._calls.keywords import explaining_keywords
from ._calls.predictors import deferred, with_predictions
from ._calls.shared_docs import with_shared_docs
from ._calls.shortcut import plain_propagation
from ._calls.underflow import warn_of_underflow
from ._core.exact.layer import Wanted
from ._core.ops import Array, Results
from ._engines.tasks import Propagation
from ._libraries.caller import warn
from ._model.mlp import MLP, batch_for, exact_activations
from ._results.attributes import remember, with_cross
from ._results.tuples import Moments


@explaining_keywords
@with_shared_docs
def propagate(
    model: MLP,
    mean: TableLike,
    cov: TableLike | None = None,
    *,
    std: StdLike | None = None,
    corr: TableLike | None = None,
    effects: Mapping[str, Effect] | None = None,
    domain: DomainLike | None = None,
    cross: bool = False,
    kernel: Kernel = "auto",
    check: bool = True,
    approximate: bool = False,
    progress: bool = False,
) -> Moments:
    """Compute the exact mean and covariance of a network's output, for Gaussian inputs.

    The network may have one nonlinear layer. For a deeper one, or for any other function, use
    `estimate`.

    Parameters
    ----------
    model : MLP
        A network with m inputs and q outputs, from `load` or from `MLP`.
    $mean
    $uncertainty
    $effects
    $domain
    cross : bool, default False
        Whether to give the result the attribute ``cross_cov``, shape (..., m, q). It is the
        covariance of the inputs with the outputs, which a Gaussian filter needs.
    $kernel
    $check
    approximate : bool, default False
        Whether to accept two or more nonlinear layers, by treating the input of each as Gaussian.
        The result is then not exact, and its error is unknown and can be large.
    $progress

    Returns
    -------
    Moments
        The outputs' ``mean``, shape (..., q), and ``cov``, shape (..., q, q), with the properties
        ``var``, ``std`` and ``corr``. They have the library, device and dtype of the points.

    Raises
    ------
    $invalid
    ValueError
        If there is no exact answer: the model has several nonlinear layers or an activation without
        exact moments, or an effect on an input is not normal.
    $mixed

    See Also
    --------
    estimate : The same moments for any model, with standard errors.
    budget : Each input's part of the variance.
    to_frame : The result as a table.

    Notes
    -----
    In float64 the covariance of two hidden units is within 1e-14 times the product of their
    inputs' standard deviations for ReLU, and within 2e-13 times it for the smooth activations.
    The output is not Gaussian, so its mean ± 2 std is no coverage interval. The call can be
    traced and differentiated with JAX and PyTorch.

    References
    ----------
    $paper

    Examples
    --------
    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])  # |x|
    >>> out = rg.propagate(model, [[0], [5]], std=1)
    >>> out.mean[:, 0], out.std[:, 0]
    (array([0.79788456, 5.00000011]), array([0.60281027, 0.99999947]))

    Inputs may go by name, and an uncertainty may be a percentage:

    >>> line = rg.MLP([([3.0, 4.0], 0.0)], input_names=["T", "p"])  # 3 T + 4 p
    >>> rg.propagate(line, {"p": 10.0, "T": 20.0}, std={"T": 0.1, "p": "1%"}).std
    array([0.5])
    """
    check_kernel(kernel)
    is_bare = corr is None and effects is None and domain is None and not progress
    wanted = Wanted.CROSS if cross else Wanted.MOMENTS
    if (
        is_bare
        and kernel != "portable"
        and (found := plain_propagation(model, mean, cov, std, wanted, check))
    ):
        return _result(model, found)
    batch = batch_for(model, mean, GivenUncertainty(cov, std, corr, effects=effects))
    task = Propagation(exact_activations(model), wanted)
    if not approximate and (depth := len(task.activations)) > 1:
        raise ValueError(
            f"the model has {depth} nonlinear layers, so there is no exact answer: what enters the "
            "second is no longer Gaussian. Use rectigauss.estimate, which states its error. "
            "Or pass approximate=True to match moments layer by layer, which can be far off, or "
            "sample plainly with rectigauss.monte_carlo"
        )
    for term in input_terms(batch) if batch.effects else ():
        if term.marginals:
            raise ValueError(
                f"effect {term.name!r} is {term.distribution}, and only normal inputs have an "
                "exact answer. Use rectigauss.estimate, which takes the same effects"
            )
    ranges = domain_for(domain, model, mean, None)
    if batch.library.lazy:
        if progress:
            warn("progress has no effect on lazy arrays; use Dask's own bar")
        of_block = functools.partial(_moments, task, model, ranges, kernel, check, False)
        found = deferred(model, batch, of_block, task.shapes(model.layers, batch.prototype))
    else:
        found = _moments(task, model, ranges, kernel, check, progress, batch)
    return _result(model, found)


def _result(model: MLP, found: Results) -> Moments:
    """Return the public result, from the mean, the covariance and any `cross_cov`."""
    moments = Moments(found["mean"], found["cov"])
    if "cross_cov" in found:
        moments = with_cross(moments, found["cross_cov"])
    return remember(moments, model.input_names)


def _moments(
    task: Propagation,
    model: MLP,
    domain: Domain | None,
    kernel: str,
    check: bool,
    progress: bool,
    batch: Batch,
    row_index: Array = None,
) -> Results:
    """Compute a batch that is not lazy. A lazy block comes with a `row_index`, which is unused."""
    if batch.effects:
        batch = with_predictions(model, batch, None)
    found = run_model(task, model, batch, kernel, check, progress)
    if batch.effects:
        found["cov"] = plus_output_errors(batch, found["cov"])
    if may_look(batch, cov := found["cov"]):
        warn_of_underflow(model, batch, batch.library.to_numpy(cov).diagonal(0, -2, -1))
    if domain:
        domain.warn_of(batch)
    return found
