"""The file of --effects: TOML with a table for each effect, which holds `Effect`'s arguments."""

import contextlib
import math
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._arguments.align.names import few
from .._arguments.effect import Effect, is_number
from .._core.ops import Array
from .._sampler.marginals import NORMAL
from .columns import HeaderIndex
from .distributions import from_text
from .messages import about

_KEYS = "std", "cov", "corr", "distribution", "shared", "on"
_AMOUNTS = r"([-+.,;%\s\d]|(?<=[\d.])[eE])*"  # Any other text in a std names a column.


class _Column(NamedTuple):
    """A column of the table that stands in the place of a number."""

    name: str


def _each(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to a value, or to each item of a list or of a table."""
    if isinstance(value, dict):
        return {key: function(x) for key, x in value.items()}
    return [function(x) for x in value] if isinstance(value, list) else function(value)


def _items(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    return value if isinstance(value, list) else [value]


def _amount(value: Any) -> Any:
    if is_number(value) and 0 <= value < math.inf:
        return value
    if isinstance(value, str) and not re.fullmatch(_AMOUNTS, value):
        return _Column(value)
    if isinstance(value, str) and "%" in value:
        return value.strip()
    raise ValueError(
        f'std has {value!r}; expected a number that is not negative, a percentage such as "2%", '
        "or the name of a column"
    )


def _distribution(value: Any) -> Any:
    if not isinstance(value, str):
        raise ValueError(
            f'distribution has {value!r}; expected text such as "rectangular" or "t(7)"'
        )
    return from_text("distribution", value)


def _matrix(key: str, value: Any) -> Any:
    if key == "corr" and is_number(value):
        return value
    rows: list[Any] = value if isinstance(value, list) and value else [None]
    if not all(isinstance(row, list) and len(row) == len(rows) for row in rows) or not all(
        is_number(x) and math.isfinite(x) for row in rows for x in row
    ):
        number = "one number, or " * (key == "corr")
        raise ValueError(
            f"{key} is {value!r}; expected {number}a square matrix such as [[1, 0.5], [0.5, 1]]"
        )
    return np.array(value, float)


def _checked(entry: Any) -> dict[str, Any]:
    """Return the arguments of one effect, with a `_Column` for each column that they name."""
    if not isinstance(entry, dict):
        raise ValueError(
            "it is no table; write the name of each effect in brackets, as in [noise], and its "
            "arguments on the lines below"
        )
    for key in (x for x in entry if x not in _KEYS):
        raise ValueError(f"it has the unknown key {key!r}; expected {', '.join(_KEYS)}")
    for key in (x for x in entry if entry[x] in ([], {})):
        raise ValueError(f"{key} is empty")
    if not isinstance(entry.get("shared", False), bool | str | list):
        raise ValueError(f"shared is {entry['shared']!r}; expected true, false, or labels")
    arguments = {key: _matrix(key, entry[key]) for key in ("cov", "corr") if key in entry}
    if "std" in entry:
        arguments["std"] = _each(_amount, entry["std"])
    if "distribution" in entry:
        arguments["distribution"] = _each(_distribution, entry["distribution"])
    arguments["on"] = entry.get("on", "input")
    return arguments


def _effect(arguments: dict[str, Any], column: Callable[[str], Array]) -> Effect:
    std = arguments.get("std")
    if isinstance(std, _Column):
        return Effect(**arguments | {"std": column(std.name)[:, None]})
    std = _each(lambda x: column(x.name) if isinstance(x, _Column) else x, std)
    return Effect(**arguments | {"std": std})


class Spelling(NamedTuple):
    """What the file may call the inputs or the outputs, and the `keys` that the library knows."""

    kind: str
    names: Sequence[Sequence[str]]
    keys: Sequence[Any]

    def place(self, key: str, name: str) -> int:
        for names in self.names:
            if len(found := HeaderIndex(names).find(name)) == 1:
                return found[0]
        raise ValueError(
            f"{key} has the unknown {self.kind} {name!r}; the {self.kind}s are {few(self.names[0])}"
        )

    def places(self, key: str, value: Collection[str]) -> list[int]:
        places = [self.place(key, name) for name in value]
        if len(set(places)) < len(places):
            raise ValueError(f"{key} names one {self.kind} twice, among {few(value)}")
        return places


class EffectsFile:
    """The effects of a file, which is checked as far as it can be without the table.

    Attributes:
        names: Those of the effects.
        columns: Each column of the table that a std names, and the first effect to do so.
        shared: The effects that state a `shared`, for which the command has no use.
        pairs: After `bind`, each input's place with a column that holds a std of it.
        unlabelled: After `bind`, the arguments that go by position, with their ranks.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with about(path):
            try:
                entries = tomllib.loads(path.read_text("utf-8-sig"))
            except UnicodeDecodeError:
                raise ValueError("it is not in UTF-8, as TOML must be; save it so") from None
            except tomllib.TOMLDecodeError as error:
                raise ValueError(f"it is not valid TOML: {error}{_context(path, error)}") from None
            if not entries:
                raise ValueError("it has no effects; write [noise], and below it std = 0.1")
        self.names = list(entries)
        self.columns: dict[str, str] = {}
        self.pairs: list[tuple[int, str]] = []
        self.unlabelled: dict[str, tuple[Array, int]] = {}
        self._entries = {}
        for name, entry in entries.items():
            with self._about(name):
                self._entries[name] = arguments = _checked(entry)
                _effect(arguments, lambda _: np.zeros(1))
            for x in _items(arguments.get("std")):
                if isinstance(x, _Column):
                    self.columns.setdefault(x.name, name)
        self.shared = [name for name, entry in entries.items() if entry.get("shared")]

    @contextlib.contextmanager
    def _about(self, name: str) -> Iterator[None]:
        try:
            yield
        except (TypeError, ValueError) as error:
            raise ValueError(f"{self.path}: effect {name!r}: {error}") from None

    @property
    def is_normal(self) -> bool:
        """Whether all effects on the inputs are normal."""
        on_inputs = (
            x for x in self._entries.values() if x["on"] == "input" and "distribution" in x
        )
        return all(y.marginal == NORMAL for x in on_inputs for y in _items(x["distribution"]))

    def bind(self, inputs: Spelling, outputs: Spelling) -> None:
        """Turn the file's names of inputs and outputs into those that the library knows."""
        for name, arguments in self._entries.items():
            spelling = inputs if arguments["on"] == "input" else outputs
            with self._about(name):
                if spelling is inputs:
                    self._note_positions(name, arguments, len(inputs.keys))
                for key in ("std", "distribution"):
                    arguments |= self._by_key(key, arguments.get(key), spelling)
            std = arguments.get("std")
            sizes = std if isinstance(std, dict) else dict.fromkeys(spelling.keys, std)
            for key, x in sizes.items() if spelling is inputs else ():
                self.pairs += [(inputs.keys.index(key), x.name)] if isinstance(x, _Column) else []

    def _note_positions(self, name: str, arguments: dict[str, Any], m: int) -> None:
        for key, value in arguments.items():
            option = f"{key} of effect {name!r}"
            if isinstance(value, list):
                self.unlabelled[option] = np.array([value.index(x) for x in value]), 1
            elif isinstance(value, np.ndarray) and len(value) == m:
                self.unlabelled[option] = value, 2

    def _by_key(self, key: str, value: Any, spelling: Spelling) -> dict[str, Any]:
        count = len(spelling.keys)
        if isinstance(value, list):
            if len(value) != count:
                raise ValueError(
                    f"{key} has {len(value)} items; expected {count}, one for each {spelling.kind}"
                )
            return {key: dict(zip(spelling.keys, value, strict=True))}
        if isinstance(value, dict):
            keys = [spelling.keys[n] for n in spelling.places(key, value)]
            return {key: dict(zip(keys, value.values(), strict=True))}
        return {}

    def __call__(self, columns: Mapping[str, Array]) -> dict[str, Effect]:
        """Return the effects for a block of the table, from its `columns` by their names."""
        return {name: _effect(x, columns.__getitem__) for name, x in self._entries.items()}


def _context(path: Path, error: tomllib.TOMLDecodeError) -> str:
    """Name the effect in which a fault of syntax lies, and give the usual remedy."""
    line = re.search(r"at line (\d+)", str(error))
    lines = path.read_text("utf-8-sig").split("\n")[: int(line[1]) if line else None]
    headers = re.findall(r"^\s*\[([^\[\]\d][^\[\]]*)\]", "\n".join(lines), re.MULTILINE)
    where = f", in effect {headers[-1].strip()!r}" if headers else ""
    return f'{where}. Text goes in straight quotes, as in std = "2%", and a decimal has a point'
