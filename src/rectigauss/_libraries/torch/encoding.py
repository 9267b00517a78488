"""Encode a task and the layout of its arrays as two strings, for an operator of PyTorch.

A program saved by torch.export holds these strings, so each keeps its meaning in every release.
"""

from collections.abc import Sequence

from ..._core.activations import catalogue
from ..._core.exact.layer import Wanted
from ..._core.ops import Array
from ..._engines.joint import ExactJoint
from ..._engines.points import PerPoint, Points
from ..._engines.sensitivity import ExactIndices
from ..._engines.tasks import Check, Elementwise, HiddenMoments, IndependentUnits, Propagation, Task


def task_text(task: Task) -> str:
    if isinstance(task, Elementwise):
        words = ["elementwise", task.function]
    elif isinstance(task, Check):
        words = ["check", task.form]
    elif isinstance(task, HiddenMoments):
        words = ["checked_moments" if task.check else "moments", catalogue.name_of(task.activation)]
    elif isinstance(task, IndependentUnits):
        words = ["unit_moments", catalogue.name_of(task.activation)]
    elif isinstance(task, Propagation):
        words = [task.wanted.value]
        words += [catalogue.name_of(activation) for activation in task.activations]
    elif isinstance(task, ExactJoint) and all([x is True for x in task.sharings]):  # noqa: C419
        words = ["joint", str(len(task.sharings)), str(int(task.combinations))]
        words += [catalogue.name_of(activation) for activation in task.activations]
    elif isinstance(task, ExactIndices):
        groups = ["".join([f"{n}," for n in group]) + ";" for group in task.groups]
        words = ["indices", str(task.effects), "".join(groups)]
        words += [catalogue.name_of(activation) for activation in task.activations]
    else:
        raise TypeError(f"there is no operator for {task}")
    return " ".join(words)


def read_task(text: str) -> Task:
    match text.split():
        case ["elementwise", "bvn_cdf" | "owens_t" as function]:
            return Elementwise(function)
        case ["check", "std" | "cov" | "corr" as form]:
            return Check(form)
        case ["moments" | "checked_moments" as kind, name]:
            return HiddenMoments(catalogue.named(name), check=kind == "checked_moments")
        case ["unit_moments", name]:
            return IndependentUnits(catalogue.named(name))
        case ["propagate" | "cross" | "budget" as kind, *names]:
            return Propagation(tuple(map(catalogue.named, names)), Wanted(kind))
        case ["joint", shared, sums, *names]:
            return ExactJoint(tuple(map(catalogue.named, names)), (True,) * int(shared), int(sums))
        case ["indices", effects, listed, *names]:
            groups = [tuple(map(int, x.split(",")[:-1])) for x in listed.split(";")[:-1]]
            return ExactIndices(tuple(map(catalogue.named, names)), int(effects), tuple(groups))
    raise ValueError(f"unknown task {text!r}; a later release of rectigauss may have saved it")


def layout_text(points: Points) -> str:
    """Return a letter for each argument: "-" if absent, "r" for rows, "l" for rows and a lookup."""
    return "".join(
        ["-" if x is None else "r" if x.lookup is None else "l" for x in points.arguments]
    )


def read_points(layout: str, arrays: Sequence[Array]) -> Points:
    """Rebuild the points from their layout and their arrays, in the order of `Points.arrays`."""
    rest = iter(arrays)
    arguments = tuple(
        None if letter == "-" else PerPoint(next(rest), next(rest) if letter == "l" else None)
        for letter in layout
    )
    return Points(arguments, tuple(zip(rest, rest, strict=True)))
