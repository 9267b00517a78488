"""Units in a table. They are text, so they are never converted, only seen to differ."""

import re

from .._arguments.align.affixes import says_uncertainty, words_of

_UNIT = re.compile(
    r"[\[(].*[\])]|[-%‰]|.*[°/^²³].*|deg ?[CF]?|min|rpm|pp[mb]|psi|atm|rad|mb|pct|dB"
    r"|[pnuµμmchkMG]?([mgsAKVWNJCFlLΩ]|Pa|Hz|Nm|[Oo]hm|bar|mol|[AW]?h)"
    r"|(?i:(milli|kilo)?(kelvin|pascal|volt|watt|met(re|er))s?|celsius|percent|degrees?|counts)"
)
# Each pattern matches the spellings of one unit. For a difference, kelvin and Celsius are the same.
_SAME = "K|[°º]?C|deg_?C|℃|(?i:kelvin|celsius)", "hPa|mbar|mb", "%(RH|rh)?|pct|percent"
_RELATIVE = re.compile(r"%|‰|pct|percent|ppm|ppb|rel(ative|\.)?", re.I)


def is_common_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def _bare(unit: str) -> str:
    """Strip a unit of brackets, spaces, and any words that mark it as an uncertainty's."""
    unit = re.sub(r"±|\+/-|\b1 ?(σ|sigma|sd)|\bk ?= ?1\b|\b(std|sd|sigma)\b", "", unit)
    unit = re.sub(r"[][(),\s]", "", unit).replace("µ", "u").replace("μ", "u").strip("-")
    return next((same for same in _SAME if re.fullmatch(same, unit)), unit)


def differ(of_value: str, of_std: str) -> bool:
    """Return whether the words under or beside two names say that the units differ."""
    value = _bare(of_value)
    std = _bare(of_std)
    if value == std or not std:
        return False
    if not value:
        return bool(_RELATIVE.fullmatch(of_std.strip("[]() ")))
    if is_common_unit(of_std) or _RELATIVE.match(of_std) or std.endswith(value):
        return True
    return is_common_unit(of_value) and not says_uncertainty(words_of(of_std))
