"""Warns of a labelled std that seems to be a copy of the points."""

from collections.abc import Collection

import numpy as np

from ..align.columns import Aligned
from ..align.names import warn_of_label
from ..align.order import ONLY_STDS
from ..read.labelled import LabelledArray
from ..roles import UNIT_POWERS, role


def _warn_if_repeated(
    name: str, x: LabelledArray, points: LabelledArray, same_object: bool
) -> None:
    """Warn if a labelled column is also a column of the points, by more than chance."""
    if not x.axes or x.axes[-1].labels is None or x.values.shape != points.values.shape:
        return
    own, theirs = (np.moveaxis(y.values, -1, 0) for y in (x, points))
    equal = [n for n, y in enumerate(own) if np.array_equal(y, theirs[n], equal_nan=True)]
    # One value, such as 1, may well be both a mean and its std, so a single match is no sign.
    if np.count_nonzero(np.unique(np.nan_to_num(own[equal]))) > (0 if same_object else 1):
        warn_of_label(
            f"{name} has the same column {x.axes[-1].labels[equal[0]]!r} as the points, which is "
            f"read as an uncertainty of 100 %. If that is meant, write '100%'; else {ONLY_STDS}"
        )


def warn_of_repeated_points(arguments: Aligned, outputs: Collection[str]) -> None:
    """Look at each labelled std of the inputs that has had no other warning."""
    first = next(iter(arguments.given))
    if (points := arguments.labelled.get(first)) is None:
        return
    for name, x in arguments.labelled.items():
        if UNIT_POWERS.get(role(name)) == 1 and name not in (*arguments.warned, *outputs):
            _warn_if_repeated(name, x, points, arguments.given[name] is arguments.given[first])
