"""The option --distribution, and what it and --sobol ask of the points."""

import re
from collections.abc import Iterable, Sequence

from .._arguments import distributions
from .._arguments.faults import InvalidUncertainty
from .._arguments.uncertainty import uncertain_points
from .._core.ops import Array
from .._sensitivity import INDEPENDENT
from .uncertainty import Uncertainty

_OPTION = "--distribution"


def parsed(text: str, inputs: Sequence[str]) -> tuple[str, ...]:
    """From one name, one for each input, or INPUT=NAME for those that are not normal."""
    m, items = len(inputs), [x.rpartition("=") for x in re.split(r"[,;]", text)]
    keys, names = [x[0].strip() for x in items], [x[2].strip().lower() for x in items]
    if all(keys) and len(set(keys)) == len(keys):
        return distributions.by_input(_OPTION, dict(zip(keys, names, strict=True)), inputs, m)
    if any(keys) or len(names) not in (1, m):
        raise ValueError(
            f"{_OPTION} is {text!r}; expected one name, {m} names, or one pair for each input "
            f"that is not normal, as in {inputs[0]}=rectangular"
        )
    return tuple(distributions.known_name(_OPTION, name) for name in names) * (m // len(names))


def check(
    names: Sequence[str],
    independent: bool,
    blocks: Iterable[Array],
    uncertainty: Uncertainty,
    inputs: Sequence[str],
) -> None:
    """Looks at every block of the table, so that no fault turns up once results are written."""
    m, done = len(inputs), 0
    for values in blocks if independent or names.count("normal") < m else ():
        given = map(uncertainty(values).get, ("cov", "std", "corr"))
        batch = uncertain_points((), None, values[:, :m], *given)
        try:
            distributions.check_uncorrelated(batch, [independent] * m, INDEPENDENT)
            distributions.check_distributions(batch, names)
        except InvalidUncertainty as error:
            name, point, reason = error.args
            entry, _, fault = reason.partition("]")
            which = " and ".join(inputs[int(n)] for n in re.findall(r"\d+", entry))
            if name == "mean":
                raise ValueError(f"in point {done + point[0] + 1}, {which}{fault}") from None
            raise ValueError(f"--{name}: the entry for {which}{fault}") from None
        done += len(values)
