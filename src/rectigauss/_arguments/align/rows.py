"""Matches the points of the arguments, by the names of dimensions and by the labels of rows."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

from ..read.labelled import Axis, LabelledArray, texts
from .affixes import affixes
from .names import Index, few


def by_dimension(
    argument: str, x: LabelledArray, rank: int, points: LabelledArray, their_rank: int
) -> LabelledArray:
    """Transpose an xarray argument, so that its dimensions stand where those of the points do."""
    own, theirs = ([axis.name for axis in y.axes] for y in (x, points))
    if (
        not own
        or not theirs
        or None in own[: len(own) - rank]
        or None in theirs[: len(theirs) - their_rank]
    ):
        return x
    batch = theirs[: len(theirs) - their_rank]
    if own[-1] is None and not set(own) & set(batch):
        return x
    rest = [n for n, name in enumerate(own) if name not in batch]
    if rank == 1 and their_rank and theirs[-1] is not None and theirs[-1] in own:
        rest.sort(key=lambda n: own[n] == theirs[-1])
    if batch and len(rest) > rank:
        raise ValueError(
            f"{argument} has the dimensions {few(own)}, and the points have {few(theirs)}; give "
            "the same names to those that count points"
        )
    shared = [own.index(name) if name in own else None for name in batch]
    missing: list[int | None] = [None] * (rank == 1 and not rest)
    return x.transposed([*shared, *rest, *missing])


def _places(labels: Sequence[Any], wanted: Sequence[Any]) -> list[int] | None:
    """Return the position of each wanted label, or None unless each occurs exactly once."""
    places = {label: n for n, label in enumerate(labels)}
    if len(places) < len(labels) or not all(label in places for label in wanted):
        return None
    return [places[label] for label in wanted]


def _same(a: Any, b: Any) -> bool:
    return (
        bool(a.equals(b)) if hasattr(a, "equals") and hasattr(b, "equals") else list(a) == list(b)
    )


def is_one_for_each_row(
    argument: str, std: Any, points: LabelledArray, spellings: Sequence[Sequence[str]]
) -> bool:
    """Return whether std is a pandas Series that is labelled by point, and not by input."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(std, pandas.Series) or len(points.axes) != 2:
        return False
    if (own := points.axes[0].labels) is None or len(std) < len(own):
        return False
    if not (_same(std.index, own) or _places(std.index, own)):
        return False
    counted = Axis(std.index).counted
    m = points.values.shape[1]
    index = Index(texts(std.index))
    for_inputs = any(
        index.has_all(names) or (not counted and affixes(names, index)) for names in spellings
    )
    if for_inputs and Axis(spellings[0]).counted and len(std) != m:
        return True
    if for_inputs and not (counted and std.name is not None):
        return False
    if counted and len(std) == m > 1 and std.nunique(dropna=False) > 1:
        if len(own) != m and std.name is None:
            return False
        raise ValueError(
            f"{argument} is labelled as the rows of the points are, and is as long as a row. For "
            f"one value for each row pass {argument}.to_numpy()[:, None], and for each input "
            f"{argument}.to_numpy()"
        )
    return True


def _in_order(
    argument: str, x: LabelledArray, axis: int, leader: str, wanted: Axis
) -> LabelledArray:
    own = x.axes[axis]
    if _same(own.labels, wanted.labels):
        return x
    if (places := _places(own.labels, wanted.labels)) is not None:
        return x.take(places, axis)
    if len(own.labels) == 1 or len(wanted.labels) == 1 or own.counted or wanted.counted:
        return x
    known = set(own.labels)
    missing = [label for label in wanted.labels if label not in known]
    fault = f"has no row {few(missing)}" if missing else "repeats the label of a row"
    raise ValueError(
        f"{argument} {fault}, so its rows cannot be matched to those of {leader}. To go by "
        "position, pass a plain array"
    )


def last_along(argument: str, x: LabelledArray, wanted: Axis) -> LabelledArray:
    """Put the last axis of x in the order of an axis of the points, if both have labels."""
    if wanted.name is not None and len(x.axes) == 2 and x.axes[0].name == wanted.name:
        x = x.transposed([1, 0])
    labels = x.axes[-1].labels
    if labels is None or wanted.labels is None or len(labels) != len(wanted.labels):
        return x
    return _in_order(argument, x, -1, "mean", wanted)


def matched(
    found: Mapping[str, LabelledArray], ranks: Mapping[str, int]
) -> dict[str, LabelledArray]:
    """Order each leading axis of every argument as the first argument with labels there has it."""
    results = dict(found)
    leaders = dict[int, tuple[str, Axis]]()
    for argument, x in found.items():
        for back, axis in enumerate(reversed(x.axes[: max(0, len(x.axes) - ranks[argument])]), 1):
            if axis.labels is not None:
                leader = leaders.setdefault(back, (argument, axis))
                x = _in_order(argument, x, -ranks[argument] - back, *leader)
        results[argument] = x
    return results
