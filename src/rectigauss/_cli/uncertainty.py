"""The uncertainty of the points, from the options or from their table."""

import argparse
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._arguments.align.names import few, order_matters
from .._arguments.read.percentages import ambiguous, amounts
from .._arguments.read.terms import INPUTS
from .._core.ops import Array
from . import matrix
from .columns import Columns, listed
from .distributions import items_of
from .effects import EffectsFile
from .messages import about, note


def _may_be_decimals(text: str) -> bool:
    """Return whether the commas of --std could all be decimal marks."""
    items = re.split(r"\s*;\s*|,?\s+(?!%)", text.strip())
    return all(re.fullmatch(r"\d+(,\d+([eE][+-]?\d+)?)? ?%?", x) for x in items) and any(
        "," in item for item in items
    )


def columns_in_std(text: str | None) -> dict[int, str]:
    """Return the names of the columns in --std, by the places of their inputs."""
    items = enumerate(listed([text or ""]))
    return {n: x for n, x in items if not re.fullmatch(r"([-+.;%\s\d]|(?<=[\d.])[eE])*", x)}


def parse_std(text: str, m: int, decimal: str | None) -> Array:
    """Return the absolute and the relative part of each input's standard deviation, (2, m).

    Both are 0 for an input whose standard deviation is in a column.
    """
    if named := columns_in_std(text):
        text = ";".join("0" if n in named else x for n, x in enumerate(listed([text])))
    if decimal == "," and _may_be_decimals(text):
        raise ambiguous("--std", text)
    if len(items := amounts("--std", text)) not in ((m,) if named else (1, m)):
        raise ValueError(
            f"--std has {len(items)} values; expected {'' if named else '1, or '}{m} as the model "
            f"has {m} inputs (write decimals with a point)"
        )
    return np.array(items).T * np.ones(m)


def check_beside_decimal_commas(arguments: argparse.Namespace) -> None:
    """Check the options that hold commas, once the table has decimal commas."""
    for codes in (x for x in arguments.missing if re.search(r"\d,\d", x)):
        note(f"the table has decimal commas, but those of --missing {codes} separate the codes")
    if (text := arguments.std) is not None and _may_be_decimals(text):
        if text.strip().startswith("0,"):
            raise ambiguous("--std", text)
        note(f"the table has decimal commas, but those of --std {text} separate the inputs")


def _check_sources(arguments: argparse.Namespace, columns: Columns) -> None:
    sources = {"--std": arguments.std is not None, "--cov": arguments.cov}
    sources.setdefault(columns.source, bool(columns.std_columns))
    given = [name for name, present in sources.items() if present]
    if not given and not arguments.effects:
        raise ValueError(
            "no uncertainty was given: pass --std, with numbers or the names of columns, or --cov, "
            f"or --effects, or add NAME_std or u_NAME columns to {arguments.points} (U_NAME would "
            "be an expanded uncertainty, and is not taken)"
        )
    if arguments.effects and given and given[0] not in ("--std", "--cov"):
        note(f"the {given[0]} form one more effect, named {INPUTS!r}")
    if len(given) > 1:
        raise ValueError(f"the uncertainty was given twice, by {' and by '.join(given)}; use one")
    if arguments.corr and not given:
        raise ValueError("--corr goes with --std; an effect takes a corr of its own")
    if arguments.cov and arguments.corr:
        raise ValueError(
            "--corr goes with standard deviations; --cov already holds the correlations"
        )


class UncertaintyOptions:
    """Gives the keywords of `propagate` for a block of the table."""

    def __init__(
        self,
        arguments: argparse.Namespace,
        std: Array | None,
        known: Sequence[str] | None,
        columns: Columns,
        names: Sequence[str] | None,
        effects: EffectsFile | None,
    ) -> None:
        """`known` are the model's names of its inputs, and `names` those in the table."""
        _check_sources(arguments, columns)
        self._std = std
        self._m = len(columns.inputs)
        self._matrix = {}
        self._places = list(columns.std_columns)
        self._effects = effects
        self._columns = columns
        self._path = arguments.points
        self._names = known or names or [f"column {n + 1}" for n in columns.inputs]
        unlabelled = {} if std is None else {"--std": (std, 1)}
        if path := arguments.cov or arguments.corr:
            key = "cov" if arguments.cov else "corr"
            spellings = [x for x in (known, names) if x]
            with about(path):
                found, by_name = matrix.read(
                    path, self._m, spellings, bool(known), arguments.decimal
                )
                matrix.check(key, found)
            self._matrix = {key: found}
            unlabelled |= {} if by_name else {f"--{key}": (found, 2)}
        keys, distributions = zip(*items_of(arguments.distribution), strict=True)
        if not any(keys):
            unlabelled["--distribution"] = np.unique(distributions, return_inverse=True)[1], 1
        self.note_order(unlabelled)

    def note_order(self, unlabelled: Mapping[str, tuple[Array, int]]) -> None:
        """Say which values go by position, if the table has its inputs in another order."""
        order = list(np.argsort(self._columns.inputs))
        for option, (values, rank) in unlabelled.items():
            if order_matters(values, order, rank):
                note(
                    f"the columns of {self._path} were reordered to the model's "
                    f"{few(self._names)}; {option} has no labels, so it is read in the model's "
                    "order too"
                )

    @property
    def effect_names(self) -> list[str]:
        """The names of the effects in the budget. Without --effects there are none."""
        has_own = self._std is not None or self._places or self._matrix
        return [*[INPUTS] * bool(has_own), *self._effects.names] if self._effects else []

    def __call__(self, values: Array) -> dict[str, Any]:
        end = self._m + len(self._places)
        found = self._of_inputs(values[:, : self._m], values[:, self._m : end])
        if not self._effects:
            return found
        columns = dict(zip(self._columns.of_effects, values[:, end:].T, strict=True))
        return found | {"effects": self._effects(columns)}

    def _of_inputs(self, points: Array, from_table: Array) -> dict[str, Any]:
        if self._std is not None:
            absolute, relative = self._std
            if not (relative.any() or self._places):
                return {"std": absolute, **self._matrix}
            std = absolute + relative * np.abs(points)
            std[:, self._places] = from_table
            return {"std": std, **self._matrix}
        if self._places:
            return {"std": from_table, **self._matrix}
        return self._matrix
