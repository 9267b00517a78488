"""The oldest release of each array library that works. It is checked when an array turns up."""

import re
from typing import Any

# The name, the release, and the package to upgrade.
OLDEST = {
    "torch": ("PyTorch", "2.6", "torch"),
    "jax": ("JAX", "0.7", "jax"),
    "cupy": ("CuPy", "14", "cupy-cuda12x"),
}


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def check(library: Any, module: str) -> None:
    """Raise an ImportError if the imported library is older than the oldest that works."""
    name, oldest, package = OLDEST[module]
    if _numbers(found := str(library.__version__)) < _numbers(oldest):
        raise ImportError(
            f"rectigauss needs {name} {oldest} or later, and this is {name} {found}. Upgrade the "
            f"package that you have, as in: pip install --upgrade {package}. NumPy arrays work "
            "without it"
        )
