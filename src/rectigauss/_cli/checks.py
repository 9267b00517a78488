"""A look at every block of the table, so that no fault turns up once results are written."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._arguments.check.faults import InvalidUncertainty
from .._arguments.check.feasibility import check_distributions, check_independent
from .._arguments.check.values import validate
from .._arguments.read.terms import PREDICTION
from .._arguments.read.uncertainty import GivenUncertainty
from .._calls.domain import Domain, Outside
from .._calls.predictors import Predictor, points_for, with_predictions
from .._core.ops import Array
from .messages import note


class Checks:
    """Checks what distributions, effects and --sobol ask of the points, and counts for --domain.

    `effects` is the path of their file, if there is one.
    """

    def __init__(
        self,
        model: Predictor,
        inputs: Sequence[str],
        outputs: Sequence[str],
        effects: Path | None,
        independent: bool,
        domain: Domain | None,
    ) -> None:
        self._model = model
        self._inputs = inputs
        self._outputs = outputs
        self._effects = effects
        self._independent = independent
        self._domain = domain
        self._done = 0
        self._outside = Outside(0, np.zeros(len(inputs), int))

    @np.errstate(all="ignore")
    def add(self, mean: Array, uncertainty: dict[str, Any]) -> None:
        """Check one block. `uncertainty` holds the keywords of `estimate`."""
        given = GivenUncertainty(**uncertainty)
        try:
            batch = with_predictions(self._model, points_for(self._model, mean, given).batch, None)
            if self._effects:
                validate(batch, "portable")
            if self._independent:
                check_independent(batch, [[n] for n in range(len(self._inputs))])
            check_distributions(batch)
        except InvalidUncertainty as error:
            raise ValueError(self._in_words(*error.args)) from None
        except (TypeError, ValueError) as error:
            if " of effect " not in str(error):
                raise
            raise ValueError(f"{self._effects}: {error}") from None
        if self._domain:
            self._outside = Outside(*map(np.add, self._outside, self._domain.outside(batch)))
        self._done += len(mean)

    def _in_words(self, argument: str, point: tuple[int, ...] | None, reason: str) -> str:
        """Name the inputs and the row of the table, where the library gives positions."""
        where = f"in point {self._done + point[0] + 1}, " if point else ""
        if " of effect " in argument:
            # We drop the line of Python from the library's remedy.
            reason = re.split(r": co(?:v|rr) \* ", reason)[0]
            return f"{self._effects}: {where}{argument} is not valid: {reason}"
        names = self._outputs if argument == PREDICTION else self._inputs
        entry = re.match(r"entry \[([\d, ]+)\]", reason)
        if not entry:
            return f"--{argument}: {reason}"
        which = " and ".join(names[int(n)] for n in entry[1].split(","))
        fault = reason[entry.end() :].partition(". Put correlated")[0]
        if argument in ("mean", PREDICTION):
            return f"{where}{which}{fault}"
        return f"--{argument}: the entry for {which}{fault}"

    def report(self) -> None:
        if self._domain and self._outside.points:
            note(self._domain.message(self._outside, self._done))
