"""What each array of a call stands for, which its name tells."""

from collections.abc import Iterable

# The number of last axes that belong to one point. Any axes before those count the points.
RANKS = {
    **dict.fromkeys(["h", "k", "rho", "a", "unit", "var"], 0),
    **dict.fromkeys(["x", "mean", "mu", "prediction", "std", "shared", "distribution"], 1),
    **dict.fromkeys(["lower", "upper"], 1),
    **dict.fromkeys(["cov", "corr", "sigma", "shared_corr"], 2),
}
# An argument is measured in this power of the unit of the points.
UNIT_POWERS = {"std": 1, "shared": 1, "cov": 2, "sigma": 2}


def role(argument: str) -> str:
    """Return the role of an array, which is the first word of a name such as "std of effect"."""
    return argument.partition(" ")[0]


def ranks_of(names: Iterable[str]) -> dict[str, int]:
    """Return the number of axes that belong to one point, for each of these arrays."""
    return {name: RANKS[role(name)] for name in names}
