"""Gives a result what it carries beside its fields: facts of its call, and a cross-covariance."""

from typing import Any, TypeVar

from .._arguments.read.plain import compiling
from .._core.ops import Array
from .._libraries.imports import when_imported
from .tuples import Budget, Estimate, Moments, SobolIndices

_Result = TypeVar("_Result", bound=tuple)

# These are the input names of every model that has given a result by input. A result that is
# rebuilt from its fields loses its own names. `to_frame` then looks here, to see whether it might
# mislabel the inputs.
ORDERS_IN_USE: set[tuple[str, ...]] = set()


def remember(result: _Result, input_names: tuple[str, ...] | None, **more: Any) -> _Result:
    """Store on a result what `to_frame` must know of its call, such as the order of the inputs.

    These are attributes and not fields, so callers unpack the tuple as they always have.
    """
    has_inputs = isinstance(result, (Budget, SobolIndices))
    if (input_names or more or has_inputs) and not compiling():
        vars(result).update(input_names=input_names, **more)
        if has_inputs and input_names:
            ORDERS_IN_USE.add(input_names)
    return result


def _crossed(kind: type[Any]) -> type[Any]:
    """Return a subclass that JAX takes apart into its fields and its cross-covariance.

    The result can then leave `jit` or `vmap` whole. It is pickled as the public class.
    """

    def reduced(self: Any) -> tuple[Any, ...]:
        return kind, tuple(self), vars(self)

    def flattened(self: Any) -> tuple[list[Any], None]:
        return [tuple(self), self._cross], None

    def rebuilt(_: None, parts: Any) -> Any:
        fields, cross = parts
        result = subclass(*fields)
        result._cross = cross
        return result

    subclass = type(kind.__name__, (kind,), {"__reduce__": reduced, "__doc__": kind.__doc__})

    when_imported(
        "jax", lambda jax: jax.tree_util.register_pytree_node(subclass, flattened, rebuilt)
    )
    return subclass


_CROSSED_MOMENTS = _crossed(Moments)
_CROSSED_ESTIMATE = _crossed(Estimate)


def with_cross(result: _Result, *arrays: Array) -> _Result:
    """Return the result with a cross-covariance, and for an estimate with its error too."""
    crossed = (_CROSSED_ESTIMATE if isinstance(result, Estimate) else _CROSSED_MOMENTS)(*result)
    crossed._cross = arrays
    return crossed
