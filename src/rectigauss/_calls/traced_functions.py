"""Calls a user's function on the arrays of its own library, so that gradients pass through it."""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from .._arguments.convert.arrays import CommonArrays
from .._arguments.read.plain import checked_kind, compiling, plain_array
from .._core.exact.validity import DOUBLE_EPSILON, EPSILON
from .._core.ops import Array
from .._libraries import library_of
from .._libraries.caller import warn

# "half" stands for float16 and bfloat16, and has the larger epsilon, which is bfloat16's.
EPSILONS = {"half": 2.0**-7, "float32": EPSILON}
RESULT = "the function's result"
_LOOP = "lambda x: np.stack([f(row) for row in x])"
FIXED_DRAWS = (
    "For a mean and a std that can be traced and differentiated, fix the number of draws: "
    "rectigauss.estimate(model, mean, ..., draws=256)"
)


class TracedResult(TypeError):
    """A function has closed over arrays that are being traced. `result` is what it returned."""

    def __init__(self, result: Array) -> None:
        super().__init__(
            "the function's result is being traced, as under jit, vmap, grad or torch.func. This "
            "call looks at its results to decide how to go on, so it cannot be traced. "
            + FIXED_DRAWS
        )
        self.result = result


def warn_if_in_training(f: Any) -> None:
    """Say that sampled results carry no gradient to a PyTorch module that seems to want one."""
    torch = sys.modules.get("torch")
    is_training = (
        torch and isinstance(f, torch.nn.Module) and f.training and torch.is_grad_enabled()
    )
    if is_training and any(x.requires_grad for x in f.parameters()):
        warn(
            "the module is in training mode, and these sampled results carry no gradient to its "
            f"parameters. If you need none, call module.eval(). {FIXED_DRAWS}"
        )


def over_rows(f: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return a function of many rows. An Equinox model is by convention one of a single row."""
    equinox = sys.modules.get("equinox")
    if compiling() or equinox is None or not isinstance(f, equinox.Module):
        return f
    return functools.partial(_mapped_if_possible, f)


def _mapped_if_possible(f: Callable[[Any], Any], rows: Array) -> Array:
    jax = sys.modules["jax"]
    try:
        jax.eval_shape(lambda row: f(row), jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype))
    except (TypeError, ValueError, IndexError):  # The function was written for many rows after all.
        return f(rows)
    return jax.vmap(f)(rows)


class RowOutputs(NamedTuple):
    """A function's outputs, (rows, q), and the epsilon of the coarsest dtype that they met."""

    y: Array
    epsilon: float


def outputs_of(f: Callable[[Any], Any], rows: Array) -> RowOutputs:
    """Call a function on rows, and return its outputs in the library and the dtype of those."""
    library = library_of(rows)
    assert library is not None
    count = rows.shape[0]
    if compiling():
        result = f(rows)
    else:
        try:
            result = over_rows(f)(rows)
        except Exception as error:
            error.add_note(what_it_was_given(rows, rows[0, :]))
            raise
    if isinstance(result, list | tuple) and len(result) != count:
        raise ValueError(wrong_shape(result, count, rows[0, :]))
    owner = library_of(result)
    if owner is None or owner.name != library.name:
        if library.may_differentiate(rows):
            raise TypeError(
                f"the function was given {library.name} rows that carry a gradient, and returned a "
                f"{type(result).__name__}, which does not. Keep it in {library.name} throughout"
            )
        result = plain_array(RESULT, result) if owner is None else result
        owner = library_of(result)
    if tuple(result.shape[:1]) != (count,) or 0 in result.shape:
        raise ValueError(wrong_shape(result, count, rows[0, :]))
    kinds = (
        checked_kind(RESULT, library if owner is None else owner, result),
        library.kind(rows.dtype),
    )
    y = CommonArrays(library, {}, rows).adopt(result)
    y = library.xp.reshape(y, (count, math.prod(y.shape[1:])))
    return RowOutputs(y, max([EPSILONS.get(kind, DOUBLE_EPSILON) for kind in kinds]))


def as_window(points: Array, before: str, after: str) -> str:
    """Advise on a sample with several axes, if the points may have been meant as one."""
    if points.ndim < 2 or 1 in points.shape[-2:]:
        return ""
    steps, m = points.shape[-2:]
    return (
        f"{before}mean has the shape {tuple(points.shape)}, so each of its rows of {m} counts as a "
        f"point. If one sample is a whole window ({steps}, {m}), as for a recurrent model, pass "
        f"mean.reshape(-1, {steps * m}) and lambda x: f(x.reshape(-1, {steps}, {m})), and flatten "
        f"the uncertainty alike{after}"
    )


def what_it_was_given(x: Any, points: Array) -> str:
    kind = f"{type(x).__module__.partition('.')[0]}.{type(x).__name__}"
    shape = f" of shape {tuple(x.shape)}" if hasattr(x, "shape") else ""
    return (
        f"rectigauss gave the function many rows at once, as a {kind}{shape} and dtype "
        f"{points.dtype}. {as_window(points, '', '. ')}The draws reach many standard deviations "
        "from the mean, and where the function has no value it should return NaN. If it takes one "
        "row only, loop over them:\n"
        "    lambda x: np.concatenate([f(x[i : i + 1]) for i in range(len(x))])"
    )


def wrong_shape(result: Any, count: int, points: Array) -> str:
    if isinstance(result, list | tuple):
        given = f"a {type(result).__name__} of {len(result)}"
        advice = "Pick one array, as in session.run(...)[0], or join them with np.column_stack. "
    else:
        given = f"the shape {tuple(result.shape)}"
        advice = ""
    return (
        f"the function was given {count} rows of shape ({count}, {points.shape[-1]}) and returned "
        f"{given}; expected ({count},) or ({count}, outputs). {advice}"
        f"{as_window(points, '', '. ')}To vectorise a function of one point, write x[:, 0] for "
        f"x[0] and sum over axis=1, or loop: {_LOOP}"
    )
