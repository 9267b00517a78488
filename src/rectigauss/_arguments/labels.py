"""The arguments of a call, brought into one order and one set of units.

Whatever an argument carries is honoured, or else the caller is told. The first argument holds
the points.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.ops import Array
from .._libraries import library_of
from .._libraries.numpy import NUMPY
from . import affixes, rows, units
from .carriers import Axis, Carrier, is_a, is_plain, is_wrapped_frame, stacked, texts, unwrap
from .names import Index, few, order_matters, warn_of_label, without_unit
from .terms import role

# How many of its last axes belong to one point.
RANKS = dict(x=1, mean=1, std=1, cov=2, corr=2, mu=1, sigma=2, h=0, k=0, rho=0, a=0)
RANKS |= dict(
    shared=1, shared_corr=2, distribution=1, prediction=1, lower=1, upper=1, unit=0, var=0
)
_POWERS = dict(std=1, shared=1, cov=2, sigma=2)  # of the units of the points
_ONLY = "pass only the columns that hold the standard deviations"


def _positions(argument: str, what: str, index: Index, names: Sequence[str]) -> list[int]:
    found = list(map(index.find, names))
    if missing := [repr(name) for name, places in zip(names, found, strict=True) if not places]:
        raise ValueError(
            f"{argument} has no {what} {few(missing)}; the inputs are {few(names)}, and "
            f"{argument} has {few(index.labels)}. To go by position, pass plain arrays"
        )
    for name, places in zip(names, found, strict=True):
        if places[1:]:
            raise ValueError(f"{argument} has more than one {what} {name!r}")
    return [places[0] for places in found]


class InputOrder:
    """The order of the inputs: the model's, or else that of the first argument with labels."""

    def __init__(self, names: Sequence[str] | None, unused: Iterable[int] = ()) -> None:
        self.stated, self.names = names is not None, None if names is None else list(names)
        self.spellings = [] if self.names is None else [self.names]
        self.reordered: list[int] | None = None  # how the columns of the points were moved
        self.unused = set(unused)
        self.units: Array | None = None  # known only where these are a function's outputs
        self.warned: set[str] = set()  # the arguments whose columns have had a warning

    def _standing_in(self, items: Sequence[Any]) -> list[Any]:
        """An unused input reads the column of a used one, so its own may be text, or absent."""
        used = next(x for n, x in enumerate(items) if n not in self.unused)
        return [used if n in self.unused else x for n, x in enumerate(items)]

    def of_points(self, argument: str, labels: list[str]) -> list[int] | None:
        if not self.stated:
            self.names = self.names or labels
            self.spellings = [self.names]
            if len(labels) <= len(self.unused) or not self.unused:
                return None
            self.spellings.append(self._standing_in(self.names))
            return self._standing_in(range(len(labels)))
        positions = _positions(
            argument, "column", Index(labels), self._standing_in(self.spellings[0])
        )
        self.spellings[1:] = [[labels[n] for n in positions]]
        used = [n for n in range(len(positions)) if n not in self.unused]
        if (moved := sorted(used, key=positions.__getitem__)) != used:
            places = dict(zip(used, moved, strict=True))
            self.reordered = [places.get(n, n) for n in range(len(positions))]
        return positions

    def of_uncertainty(
        self, argument: str, labels: list[str], what: str = "column"
    ) -> list[int] | None:
        index, counted, spreads = (
            Index(labels),
            Axis(labels).counted,
            _POWERS.get(role(argument)) == 1,
        )
        if spreads and not self.stated and Axis(self.names).counted:
            # The inputs have no names, so only the last word of a label can be an affix.
            endings = {tuple(affixes.words_of(without_unit(x)[0])[1:][-1:]) for x in labels}
            if endings <= {("var",), ("ivar",), ("variance",)}:
                affixes.warn_if_other(argument, affixes.Affix(labels, ["var"]))
        if self.names is None:
            self.spellings = [] if counted else [labels]
            self.names = None if counted else labels
            return None
        if labels == self.names:
            return None
        spellings = [*self.spellings, self._standing_in(self.names)]
        for names in spellings:
            if index.has_all(names):
                both = [*names, *self.names]
                if spreads and (rivals := next(affixes.uncertainties_of(both, labels), None)):
                    fault = f"{argument} has both {rivals[0]!r} and {rivals[1]!r}"
                    if index.has_all(f"{name}_std" for name in both):
                        raise ValueError(f"{fault}; {_ONLY}")
                    warn_of_label(f"{fault}, and the first is taken; {_ONLY}")
                    self.warned.add(argument)
                return _positions(argument, what, index, names)
        if not self.stated and (counted or Axis(self.names).counted):
            return None
        for names in spellings:
            if spreads and (taken := affixes.standard(argument, names, index)):
                return _positions(argument, what, index, taken)
            if not spreads and len(ways := affixes.affixes(names, index)) == 1:
                return _positions(argument, what, index, ways[0].labels)
        if len(labels) == 1 == len(self.names) and not self.stated:
            return None
        return _positions(argument, what, index, self.names)

    def warn_of_unlabelled(self, first: str, argument: str, given: Any, rank: int = 0) -> None:
        library = library_of(given) or NUMPY
        if self.reordered is None or (
            library is not NUMPY and (library.lazy or library.traced(given))
        ):
            return
        values = unwrap(argument, library.to_numpy(given)).values
        if order_matters(values, self.reordered, rank or RANKS[role(argument)]):
            warn_of_label(
                f"the columns of {first} were reordered to the model's {few(self.names or ())}; "
                f"{argument} has no labels, so it is read in the model's order too"
            )


def _has_names(axis: Axis, last: Axis, names: Sequence[str]) -> bool:
    index = Index(texts(axis.labels))
    return index.has_all(names) or (last.labels is None and index.has_any(names))


def read_points(argument: str, given: Any, inputs: InputOrder) -> Carrier:
    asked = []

    def choose(labels: list[str]) -> list[int] | None:
        asked.append(True)
        return inputs.of_points(argument, labels)

    x = unwrap(argument, given, choose)
    if asked or not x.axes:
        return x
    # In xarray the inputs may lie along any dimension that has their names.
    for n, axis in enumerate(x.axes[:-1] if inputs.stated else ()):
        if axis.labels is not None and _has_names(axis, x.axes[-1], inputs.spellings[0]):
            x = x.transposed([*range(n), *range(n + 1, len(x.axes)), n])
            break
    positions = None if x.axes[-1].labels is None else choose(texts(x.axes[-1].labels))
    return x if positions is None else x.take(positions, -1)


def _square(argument: str, x: Carrier, columns: list[str], positions: list[int] | None) -> Carrier:
    """A matrix whose columns have been picked from `columns`, with its rows in the same order."""
    if len(x.axes) < 2:
        return x
    if (own := x.axes[-2].labels) is not None:
        index, wanted = Index(texts(own)), texts(x.axes[-1].labels)
        if index.labels == wanted:
            return x
        if index.has_all(wanted) or np.asarray(own).dtype.kind not in "iu":
            return x.take(_positions(argument, "row", index, wanted), -2)
    if positions is None:
        return x
    if x.values.shape[-2] != len(columns):
        raise ValueError(
            f"{argument} has {x.values.shape[-2]} unlabelled rows and {len(columns)} columns"
        )
    return x.take(positions, -2)


def _uncertainty(argument: str, given: Any, inputs: InputOrder, points: Carrier | None) -> Carrier:
    rank, asked = RANKS[role(argument)], []

    def choose(labels: list[str]) -> list[int] | None:
        asked.append((labels, inputs.of_uncertainty(argument, labels)))
        return asked[-1][1]

    def one(given: Any) -> Carrier:
        asked.clear()
        x = unwrap(argument, given, choose, matrix=rank == 2)
        if points is not None:
            x = rows.by_dimension(argument, x, rank, points, RANKS["mean"])
        if not asked and x.axes and x.axes[-1].labels is not None:
            positions = choose(texts(x.axes[-1].labels))
            x = x if positions is None else x.take(positions, -1)
        if rank == 2 and asked:
            return _square(argument, x, *asked[0])
        if rank == 2 and len(x.axes) > 1 and (own := x.axes[-2].labels) is not None:
            positions = inputs.of_uncertainty(argument, texts(own), "row")
            return x if positions is None else x.take(positions, -2).take(positions, -1)
        return x

    entries = given.items() if rank == 2 and isinstance(given, Mapping) else ()
    if any(isinstance(key, tuple) and np.isscalar(value) for key, value in entries):
        raise TypeError(
            f"{argument} is a dictionary of pairs; expected the whole matrix, in the order of the "
            "inputs or with labels, as in pandas.DataFrame([[1, 0.5], [0.5, 1]], names, names)"
        )
    if (
        rank == 1
        and points is not None
        and rows.is_one_for_each_row(argument, given, points, inputs.spellings)
    ):
        return unwrap(argument, given).transposed([0, None])
    if (
        rank == 2
        and isinstance(given, list | tuple)
        and all(len(getattr(x, "shape", ())) >= 2 for x in given)
    ):
        return stacked(argument, [one(x) for x in given], Axis(), last=False)
    return one(given)


def _converted(
    argument: str, x: Carrier, first: str, points: Carrier | None, given: Any
) -> Carrier:
    if x.units is None:
        return x
    own = units.of_inputs(first, None if points is None else points.units)
    targets = ((), (own,), (own[:, None], own[None, :]))[_POWERS.get(role(argument), 0)]
    if any(
        a != b and 1 not in (a, b)
        for a, b in zip(x.units.shape[::-1], [len(own)] * len(targets), strict=False)
    ):
        return x  # its shape is refused later
    try:
        factors = units.factors(argument, x.units, first, targets)
    except ValueError as error:
        if not is_a(given, "astropy.nddata", "NDData"):  # An image must have some unit.
            raise
        warn_of_label(f"the numbers are taken as they are, though {error}")
        return x
    if (factors == 1).all():
        return x
    dtype = x.values.dtype if x.values.dtype == np.float32 else np.float64
    return replace(x, values=(x.values * factors).astype(dtype))


def _in_units_of_outputs(argument: str, x: Carrier, held: Array | None, given: Any) -> Carrier:
    """`held` are the units of a function's result, if it has any."""
    of = "the model's output"
    if role(argument) in _POWERS or role(argument) == "corr" or x.units is None:
        return _converted(argument, x, of, Carrier(None, (), held), given)
    # A limit is a value, and no difference.
    values, own, targets = np.broadcast_arrays(x.values, x.units, units.of_inputs(of, held))
    converted = values.astype(np.float64)
    for pair in {
        (id(a), id(b)): (a, b) for a, b in zip(own.flat, targets.flat, strict=True)
    }.values():
        chosen = np.frompyfunc(lambda a, b, p=pair: a is p[0] and b is p[1], 2, 1)(own, targets) > 0
        converted[chosen] = units.converted(argument, converted[chosen], pair[0], of, pair[1])
    return Carrier(converted, x.axes or (Axis(),))


def _warn_if_repeated(name: str, x: Carrier, points: Carrier, same_object: bool) -> None:
    """Warn of a labelled column that is the same in the points, by more than chance."""
    if not x.axes or x.axes[-1].labels is None or x.values.shape != points.values.shape:
        return
    own, theirs = (np.moveaxis(y.values, -1, 0) for y in (x, points))
    equal = [n for n, y in enumerate(own) if np.array_equal(y, theirs[n], equal_nan=True)]
    # One number, such as 1, may well be both a mean and its std.
    if np.count_nonzero(np.unique(np.nan_to_num(own[equal]))) > (0 if same_object else 1):
        warn_of_label(
            f"{name} has the same column {x.axes[-1].labels[equal[0]]!r} as the points, which is "
            f"read as an uncertainty of 100 %. If that is meant, write '100%'; else {_ONLY}"
        )


def aligned(
    arguments: Mapping[str, Any],
    names: Sequence[str] | None = None,
    unused: Sequence[int] = (),
    outputs: Mapping[str, InputOrder] | None = None,
) -> dict[str, Any]:
    """Return the arguments as bare numbers. `names` are those of the model's inputs, if it has any.

    An argument that is in `outputs` has a column for each output, which follows that order.
    """
    if all(map(is_plain, arguments.values())):
        return dict(arguments)
    try:
        return _by_labels(arguments, names, unused, outputs or {})
    except ValueError as error:
        # Releases that did not know such a frame read it by position, and that must go on working.
        wrapped = [name for name, x in arguments.items() if is_wrapped_frame(x)]
        if not (wrapped and all(hasattr(arguments[name], "__array__") for name in wrapped)):
            raise
        plain = {name: np.asarray(arguments[name]) for name in wrapped}
        found = _by_labels({**arguments, **plain}, names, unused, outputs or {})
        warn_of_label(f"the columns of {few(wrapped)} are read by position, since {error}")
        return found


def _by_labels(
    arguments: Mapping[str, Any],
    names: Sequence[str] | None,
    unused: Sequence[int],
    outputs: Mapping[str, InputOrder],
) -> dict[str, Any]:
    first, found = next(iter(arguments)), dict[str, Carrier]()
    inputs = InputOrder(names, unused)
    for argument, given in arguments.items():
        points = found.get(first)
        if is_plain(given):
            if argument != first and RANKS[role(argument)] and argument not in outputs:
                inputs.warn_of_unlabelled(first, argument, given)
        elif not RANKS[role(argument)]:
            x = unwrap(argument, given)
            x = rows.by_dimension(argument, x, 0, next(iter(found.values()), x), 0)
            found[argument] = _converted(argument, x, first, None, given)
        elif argument == first:
            found[first] = read_points(first, given, inputs)
            units.of_inputs(first, found[first].units)
        elif argument in outputs:
            x = _uncertainty(argument, given, outputs[argument], points)
            found[argument] = _in_units_of_outputs(argument, x, outputs[argument].units, given)
        else:
            x = _uncertainty(argument, given, inputs, points)
            if not x.axes or x.axes[-1].labels is None:
                inputs.warn_of_unlabelled(first, argument, x.values)
            found[argument] = _converted(argument, x, first, points, given)
    found = rows.matched(found, {name: RANKS[role(name)] for name in found})
    for name in found.keys() - inputs.warned - outputs.keys():
        if _POWERS.get(role(name)) == 1 and first in found:
            _warn_if_repeated(name, found[name], found[first], arguments[name] is arguments[first])
    # One number becomes a scalar, which follows the dtype of the arrays beside it.
    return {**arguments, **{name: x.values[()] for name, x in found.items()}}


def axes_of_points(mean: Any, inputs: InputOrder) -> tuple[tuple[int, ...], tuple[Axis, ...]]:
    """The shape and the axes that a result has before its own."""
    x = read_points("mean", mean, inputs)
    return x.values.shape[:-1], x.axes[:-1]


def along_points(argument: str, given: Any, mean: Any, inputs: InputOrder) -> Array:
    """Pure numbers, with one for each point of a group along their last axis."""
    x = unwrap(argument, given)
    if x.units is not None:
        x = replace(x, values=x.values * units.factors(argument, x.units, "mean", ()))
    if is_plain(mean) or not x.axes:
        return x.values
    return rows.last_along(argument, x, axes_of_points(mean, inputs)[1][-1]).values
