"""The error for a keyword that belongs to another of the public functions."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_TAKEN: dict[str, tuple[str, ...]] = {}  # the arguments of each function


def _unknown(function: str, keyword: str) -> TypeError:
    if others := [name for name, keywords in _TAKEN.items() if keyword in keywords]:
        other = "estimate" if "estimate" in others else others[0]  # It is the most general.
        way = f"call rectigauss.{other}(model, mean, ..., {keyword}=...) in its place"
    else:
        way = f"its arguments are {', '.join(_TAKEN[function])}"
    return TypeError(f"{function} has no argument {keyword!r}; {way}")


def explaining_keywords(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a public call say which other call takes a keyword that it does not know."""
    known = _TAKEN[function.__name__] = tuple(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        for keyword in keywords:
            if keyword not in known:
                raise _unknown(function.__name__, keyword)
        return function(*arguments, **keywords)

    return call
