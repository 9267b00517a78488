"""The one pass of a call's arguments through the stages: read, align, convert, check, batch."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from .._core.ops import Array
from .._libraries import library_of
from .._libraries.numpy import NUMPY
from .align.columns import aligned, read_points
from .align.order import InputOrder
from .align.places import Places
from .align.unused import ModelInputs, without_gaps, without_text
from .batch.assembly import batch_of
from .batch.batch import Batch
from .check.labels import warn_of_repeated_points
from .check.shapes import check_points, with_checked_shapes
from .convert.arguments import bare_numbers, in_units
from .convert.arrays import CommonArrays, gather
from .read.plain import is_plain, plain_array
from .read.terms import EffectTerm
from .read.uncertainty import GivenUncertainty, ReadUncertainty, read_uncertainty
from .roles import role


def uncertain_points(
    model: ModelInputs, find_outputs: Callable[[], Places], mean: Any, given: GivenUncertainty
) -> Batch:
    """Return the batch of the points `mean` with their uncertainty.

    Its `effects` are empty if `cov`, or `std` and `corr`, describe a Gaussian and there is no more.
    The values are checked later, by check/values.py.
    """
    # Read.
    read = read_uncertainty(given, lambda: input_places(model, mean), find_outputs)
    arguments = {"mean": without_text(mean, model), **read.own, **read.following}
    # Align by name.
    labelled = aligned(arguments, model, read.outputs)
    # Convert the units, and then the arrays.
    labelled = in_units(labelled, read.outputs)
    common = _common_arrays(bare_numbers(labelled), read, model)
    # Check.
    warn_of_repeated_points(labelled, read.outputs)
    arrays = with_checked_shapes(common, model, read.outputs)
    # Batch.
    return batch_of(CommonArrays(common.library, arrays, common.prototype), read.terms)


def exact_points(name: str, points: Any, model: ModelInputs) -> CommonArrays:
    """Take points without an uncertainty through the same stages, up to their check."""
    labelled = in_units(aligned({name: without_text(points, model)}, model, {}), {})
    common = _without_gaps(gather(bare_numbers(labelled), sum(model.layers, ())), model, ())
    check_points(name, common.prototype, model)
    return common


def arrays_without_model(arguments: Mapping[str, Any]) -> CommonArrays:
    """Align and convert the arguments of a call that has no model, such as `bvn_cdf`."""
    return gather(bare_numbers(in_units(aligned(arguments, ModelInputs(), {}), {})))


def batch_of_blocks(
    model: ModelInputs, terms: tuple[EffectTerm, ...], blocks: Mapping[str, Array]
) -> Batch:
    """Return the batch for one block of each array of a lazy batch, which had these terms."""
    on_output = [x for term in terms if term.on_output for x in (term.std, term.matrix)]
    common = _without_gaps(gather({"mean": blocks["mean"], **blocks}), model, on_output)
    return batch_of(common, terms)


def input_places(model: ModelInputs, mean: Any) -> Places:
    """Return the inputs of a model. Those of a function are the columns of the points."""

    def find_order() -> InputOrder:
        order = InputOrder(model.names, model.unused)
        if not is_plain(mean) and getattr(mean, "dtype", None) != np.dtype(object):
            # Reading the points tells `order` the names of the columns.
            read_points("mean", mean, order)
        return order

    count = model.size if model.layers else exact_points("mean", mean, model).prototype.shape[-1]
    return Places("input", count, find_order)


def _common_arrays(
    numbers: dict[str, Any], read: ReadUncertainty, model: ModelInputs
) -> CommonArrays:
    """Bring all arrays to one library, device and dtype.

    An effect's NumPy arrays follow the points, so that one effect serves any call.
    """
    following = dict(read.constants)
    for name in read.following:
        if library_of(numbers[name]) in (None, NUMPY):
            following[name] = plain_array(name, numbers.pop(name))
    common = gather(numbers, sum(model.layers, ()))
    for name, x in following.items():
        common.arrays[name] = common.adopt(x)
    return _without_gaps(common, model, read.outputs)


def _without_gaps(
    common: CommonArrays, model: ModelInputs, on_output: Collection[Any]
) -> CommonArrays:
    """Clear the NaN of unused inputs, in every NumPy array that has a column for each input."""
    if not model.unused or common.library is not NUMPY:
        return common
    arrays = dict(common.arrays)
    for name, x in common.arrays.items():
        if name not in on_output and role(name) not in ("lower", "upper"):
            arrays[name] = without_gaps(name, x, model)
    return CommonArrays(NUMPY, arrays, next(iter(arrays.values())))
