"""Calls a user's function of rows, reads its result, and checks that it can be sampled."""

import contextlib
import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arguments.align.places import Places
from .._arguments.align.unused import ModelInputs
from .._arguments.batch.batch import Batch
from .._arguments.batch.effects import Reduced
from .._arguments.convert.arrays import CommonArrays
from .._arguments.frames import PLAIN, Frame, frame_of
from .._arguments.read.containers import unwrap
from .._arguments.read.labelled import texts
from .._arguments.read.plain import checked_kind, is_plain
from .._arguments.read.uncertainty import GivenUncertainty
from .._arguments.stages import exact_points, uncertain_points
from .._core.exact.validity import DOUBLE_EPSILON, EPSILON
from .._core.ops import Array
from .._core.uncertainty import Uncertainty
from .._libraries import library_of
from .._libraries.caller import warn
from .._libraries.numpy import NUMPY
from .._sampler.effects import EffectSource
from .._sampler.inputs import ByScores
from .._sampler.models.base import rows_at_once, with_ones
from .traced_functions import (
    EPSILONS,
    RESULT,
    TracedResult,
    as_window,
    outputs_of,
    over_rows,
    what_it_was_given,
    wrong_shape,
)

# We try a function at a few points, and at these multiples of the std from each. Then we try the
# innermost rows again by themselves. A function that mixes its rows, say by their mean or their
# range, gives them other results.
_STEPS = 0.0, 1.0, -0.5, 0.7, 0.2
_TRIED_POINTS = 8
_TRIED_ROWS = 37
_AGAIN = [2, 2, 1, 34, 0, 33, 2, 32, 1, 34, 2]


class CallPoints(NamedTuple):
    """The points of a call, and the frame that a function's points came in, if any."""

    batch: Batch
    frame: Frame | None


def function_points(f: Any, mean: Any, given: GivenUncertainty) -> CallPoints:
    """Return the uncertain points of a function, from the caller's arguments."""
    if not callable(f):
        advice = (
            "pass its method, as in rectigauss.estimate(model.predict, mean, std=std)"
            if hasattr(f, "predict")
            else "pass one, as in lambda x: x[:, 0] * x[:, 1]"
        )
        raise TypeError(
            f"model is a {type(f).__name__}; expected an MLP, which rectigauss.load makes from a "
            f"file or a fitted model, or a function of rows: {advice}"
        )
    if frame := frame_of(mean):
        given = given._replace(std=frame.numbers) if given.std is mean else given
        mean = frame.numbers

    def find_outputs() -> Places:
        return output_places(f, exact_points("mean", mean, ModelInputs()).prototype, frame)

    return CallPoints(uncertain_points(ModelInputs(), find_outputs, mean, given), frame)


def output_places(f: Callable[[Any], Any], mean: Array, frame: Frame | None) -> Places:
    """Find the number of a function's outputs, and any names, by calling it at one point.

    Of lazy points, one is computed only if the function refuses rows of ones.
    """
    library = library_of(mean) or NUMPY
    if library.is_tracing([mean]):
        row = library.xp.reshape(mean, (-1, mean.shape[-1]))[:1, :]
        return Places.named("output", outputs_of(f, library.xp.concat([row, row])).y.shape[1], None)
    ones = np.ones((1, mean.shape[-1]))
    if not library.lazy:
        rows = library.to_numpy(mean).reshape(-1, mean.shape[-1])
        first = np.flatnonzero(np.isfinite(rows).all(axis=1))[:1]
        tried = RowFunction(f, mean, frame if len(rows) else None)
        row, index = (rows[first], first) if len(first) else (ones, np.zeros(1, int))
        try:
            tried.at_points(row.repeat(_TRIED_ROWS, axis=0), index.repeat(_TRIED_ROWS))
        except TracedResult as error:
            tried.outputs = math.prod(error.result.shape[1:])
    elif frame and frame.size is not None:
        raise TypeError("the points are a frame and their uncertainty is lazy; compute it first")
    else:
        try:
            tried = RowFunction(f, (library_of(mean._meta) or NUMPY).beside(ones[0], mean._meta))
            tried.count_outputs(tried.prototype)
        except Exception:
            if not mean.size:
                raise
            tried = RowFunction(f, mean[(0,) * (mean.ndim - 1)].compute())
            tried.count_outputs(tried.prototype)
    places = Places.named("output", tried.outputs, tried.output_names)
    places.order.units = tried.output_units
    return places


def on_host(batch: Batch, frame: Frame | None) -> Batch:
    """Return the batch in NumPy arrays. For a table, "row_index" holds the row of each point."""
    arrays = {name: batch.library.to_numpy(batch.distinct(name)) for name in batch.arrays}
    arrays["mean"] = np.broadcast_to(arrays["mean"], (*batch.shape, arrays["mean"].shape[-1]))
    if frame and frame.size is not None:
        arrays["row_index"] = np.arange(frame.size).reshape(frame.numbers.shape[:-1])
    return Batch(
        CommonArrays(NUMPY, arrays, arrays["mean"]), {**batch.ranks, "row_index": 0}, batch.effects
    )


def _without_gradients() -> contextlib.AbstractContextManager[Any]:
    """Stop PyTorch from keeping every layer's values for a backward pass."""
    return torch.no_grad() if (torch := sys.modules.get("torch")) else contextlib.nullcontext()


class RowFunction:
    """A user's function as the sampler calls it, between NumPy arrays in float64."""

    def __init__(
        self, f: Callable[[Any], Any], prototype: Array, frame: Frame | None = None
    ) -> None:
        self._f = over_rows(f)
        self.prototype = prototype
        self.output_names: list[str] | None = None
        self.output_units: Array | None = None
        self._forms = frame.forms() if frame else [PLAIN]
        self._library = library_of(prototype) or NUMPY
        self._certain = set[int]()
        self.inputs = prototype.shape[-1]
        self.outputs = 0
        self.trusted = False
        self.epsilon = EPSILONS.get(self._library.kind(prototype.dtype), DOUBLE_EPSILON)

    def __call__(self, rows: Array, row_index: Array | None) -> Array:
        """Return the outputs.

        A row that is not finite gives NaN, and the function never sees it.
        """
        if math.isfinite(rows.sum()):
            return self._called(rows, row_index)
        finite = np.isfinite(rows).all(axis=1)
        y = np.full((len(rows), self.outputs), np.nan)
        if finite.any():
            y[finite] = self._called(rows[finite], None if row_index is None else row_index[finite])
        return y

    def _called(self, rows: Array, row_index: Array | None) -> Array:
        count = len(rows)
        # Many functions drop the axis of a single row, and JAX compiles for each number of rows.
        if (size := max(2, self._library.padded_size(count))) > count:
            index = np.arange(size) % count
            rows = rows[index]
            row_index = None if row_index is None else row_index[index]
        return self._read(self._in_some_form(rows, row_index), size)[:count]

    def _in_some_form(self, rows: Array, row_index: Array | None) -> Any:
        """Call the function. The first form of the rows that it takes is kept for later calls."""
        failure: Exception | None = None
        for form in self._forms:
            # The function may change its argument before it fails.
            x = self._library.beside(rows.copy() if self._forms[1:] else rows, self.prototype)
            try:
                x = form.make(x, row_index, self._certain)
                with _without_gradients(), np.errstate(all="ignore"):
                    result = self._f(x)
            except Exception as error:
                if failure is None:
                    failure = error
                    failure.add_note(what_it_was_given(x, self.prototype))
                else:
                    failure.add_note(f"Given a {type(x).__name__} instead, it raised {error!r}")
                continue
            self._forms = [form._replace(warning="")]
            if form.warning:
                # This is no LabelWarning, since a caller may have filtered those as harmless.
                warn(form.warning)
            return result
        assert failure is not None
        raise failure

    def _read(self, result: Any, count: int) -> Array:
        """Return the function's result as a new array of shape (count, q)."""
        several = isinstance(result, list | tuple) and len(result) != count
        if not several and not (is_plain(result) and library_of(result)):
            labelled_array = unwrap(RESULT, result)
            result = labelled_array.values
            self.output_units = labelled_array.units
            if result.ndim == 2 and not labelled_array.axes[1].counted:
                self.output_names = texts(labelled_array.axes[1].labels)
        if several or result.shape[:1] != (count,) or 0 in result.shape:
            raise ValueError(wrong_shape(result, count, self.prototype))
        library = library_of(result) or NUMPY
        if library.traced(result):
            raise TracedResult(result)
        kind = checked_kind(RESULT, library, result)
        self.epsilon = max(self.epsilon, EPSILONS.get(kind, 0.0))
        self.trusted = kind == "integer"
        y = np.array(NUMPY.cast(library.to_numpy(result), np.float64, None)).reshape(count, -1)
        if y.shape[1] != (self.outputs or y.shape[1]):
            raise ValueError(
                f"the function gave {self.outputs} values for each row, and then {y.shape[1]} for "
                f"each of {count} rows; expected a result for each row that depends on it alone"
            )
        self.outputs = y.shape[1]
        return y

    def count_outputs(self, row: Array) -> int:
        """Count the outputs from copies of one row, where no finite point is at hand."""
        rows = np.tile(self._library.to_numpy(row), (_TRIED_ROWS, 1))
        return self._called(rows, np.zeros(_TRIED_ROWS, int)).shape[1]

    def at_points(self, rows: Array, row_index: Array) -> Array:
        """Return the outputs at the points themselves. The sampler's own calls give any warning."""
        self._certain = set(range(self.inputs))
        self._forms = [form._replace(warning="") for form in self._forms]
        rows = rows.astype(np.float64)
        size = rows_at_once(max(self.inputs, self.outputs))
        blocks = (slice(start, start + size) for start in range(0, len(rows), size))
        return np.concatenate([self(rows[x], row_index[x]) for x in blocks])

    def try_on(self, host: Reduced, sources: Sequence[EffectSource]) -> None:
        """Count the outputs, and refuse a function that gives one row two different results."""
        points = host.points()
        std = functools.reduce(np.hypot, (x.std(NUMPY) for x in points.uncertainties))
        self._certain = set(np.flatnonzero(~std.any(axis=tuple(range(std.ndim - 1)))))
        usable = np.flatnonzero(np.isfinite(points.mean.sum(axis=-1) + std.sum(axis=-1)))
        if not len(usable):
            self._forms = self._forms if host.batch.size else [PLAIN, *self._forms[1:]]
            self.count_outputs(self._library.beside(np.ones(self.inputs), self.prototype))
            return
        chosen = usable[np.arange(_TRIED_ROWS) % _TRIED_POINTS * len(usable) // _TRIED_POINTS]
        points = host.at(chosen)
        # The trial needs only rows within the support, so it leaves out the correlations.
        apart = tuple(Uncertainty(x.standardised(NUMPY).scale, None) for x in points.uncertainties)
        reduction = ByScores(sources)
        inputs = reduction.inputs(NUMPY, points._replace(uncertainties=apart))
        ways = np.random.default_rng(0).uniform(-1, 1, (_TRIED_POINTS, reduction.k))
        z = np.concatenate([step * ways for step in _STEPS])[:_TRIED_ROWS, :, None]
        rows = inputs.rows(NUMPY, with_ones(z))[:, 0]
        row_index = np.zeros(_TRIED_ROWS, int) if inputs.row_index is None else inputs.row_index
        mean = inputs.mean
        std = inputs.std
        first, second = (self._called(rows[x], row_index[x]) for x in (range(_TRIED_ROWS), _AGAIN))
        self._compare(first, second, np.max(abs(mean) / std, where=std > 0, initial=0.0))

    def _compare(self, first: Array, second: Array, ratio: float) -> None:
        """Raise if the same rows gave different outputs among other neighbours.

        Rounding may differ, and more so for a large `ratio` of the inputs to their std.
        """
        first, second = (np.where(np.isfinite(y), y, np.nan) for y in (first, second))
        gap = abs(second - first[_AGAIN])
        variation = np.fmax.reduce(abs(first[_TRIED_POINTS:] - first[:-_TRIED_POINTS]), initial=0)
        size = np.fmax.reduce(abs(first)) + variation * ratio
        allowed = 64 * max(EPSILON, self.epsilon) * size + 1e-4 * variation
        for row, output in np.argwhere(
            (gap > allowed) | (np.isnan(second) != np.isnan(first[_AGAIN]))
        )[:1]:
            raise ValueError(
                f"the function gave {first[_AGAIN[row], output]:.7g} for one row, and "
                f"{second[row, output]:.7g} for the same row among other neighbours. So it is "
                "random, or it mixes rows. If dropout or batch statistics are on, turn them off, "
                "as model.eval() or training=False does. Pass any noise of its own as an input. If "
                "it solves all rows in one call of a solver, whose steps then depend on them all, "
                "lower the solver's tolerance, as with rtol=1e-10 and atol=1e-12"
                + as_window(self.prototype, ". ", "")
            )
        if (gap > 2**12 * DOUBLE_EPSILON * size).any():
            self.epsilon = max(self.epsilon, EPSILON)
