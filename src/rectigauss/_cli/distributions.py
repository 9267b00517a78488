"""Distributions that are written as text: a name, or a SciPy distribution such as t(7)."""

import ast
import re
from collections.abc import Sequence

from .._arguments.align.places import Places
from .._arguments.read.distributions import one_distribution
from .._sampler.marginals import NAMES
from .._sampler.scipy_distributions import Distribution

_OPTION = "--distribution"
_OUTSIDE_BRACKETS = r"(?![^()]*\))"


def from_text(option: str, text: str) -> Distribution:
    """Read a name, or a call such as weibull_min(2, scale=8), whose arguments must be numbers.

    The call is parsed and never run.
    """
    text = text.strip()
    if "(" not in text:
        try:
            return one_distribution(option, text.lower())
        except ValueError as error:
            raise ValueError(str(error).replace(repr(text.lower()), repr(text))) from None
    from scipy import stats

    expected = f"expected one of {', '.join(NAMES)}, or one of SciPy's with numbers, as in t(7)"
    name, _, arguments = text.partition("(")
    name = name.strip().removeprefix("scipy.").removeprefix("stats.")
    family = getattr(stats, name) if name in stats.__all__ else None
    if not isinstance(family, stats.rv_continuous):
        raise ValueError(f"{option} has {text!r}, which is no continuous distribution; {expected}")
    try:
        call = ast.parse(f"f({arguments}", mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise SyntaxError
        shapes = [_number(x) for x in call.args]
        keywords = {str(x.arg): _number(x.value) for x in call.keywords}
    except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError):
        raise ValueError(f"{option} has {text!r}; {expected}") from None
    try:
        frozen = family(*shapes, **keywords)
    except TypeError:
        parameters = ", ".join(filter(None, [family.shapes, "loc=0", "scale=1"]))
        raise ValueError(f"{option} has {text!r}; expected {name}({parameters})") from None
    return one_distribution(option, frozen)


def _number(node: ast.expr) -> float:
    value = ast.literal_eval(node)
    if type(value) not in (int, float):
        raise TypeError
    return float(value)


def items_of(text: str) -> list[tuple[str, str]]:
    """Split --distribution into pairs of an input, which may be empty, and a distribution."""
    pairs = []
    for item in re.split(f"[,;]{_OUTSIDE_BRACKETS}", text):
        *key, value = re.split(f"={_OUTSIDE_BRACKETS}", item)
        pairs.append(("=".join(key).strip(), value.strip()))
    return pairs


def parsed(text: str, inputs: Sequence[str]) -> tuple[Distribution, ...]:
    """Read --distribution: one name, one for each input, or INPUT=NAME for those not normal."""
    m = len(inputs)
    keys, names = zip(*items_of(text), strict=True)
    if all(keys) and len(set(keys)) == len(keys):
        by_place = dict(
            zip(Places.named("input", m, inputs).of_keys(_OPTION, keys), names, strict=True)
        )
        return tuple(from_text(_OPTION, by_place.get(n, "normal")) for n in range(m))
    if any(keys) or len(names) not in (1, m):
        raise ValueError(
            f"{_OPTION} is {text!r}; expected one name, {m} names, or one pair for each input "
            f"that is not normal, as in {inputs[0]}=rectangular"
        )
    return tuple(from_text(_OPTION, name) for name in names) * (m // len(names))
