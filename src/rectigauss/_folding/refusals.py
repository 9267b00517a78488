"""The errors for a model that cannot be read, and the place in the model that they name."""

from collections.abc import Iterator
from contextlib import contextmanager


class Unsupported(ValueError):
    """The model is whole, but has an architecture or a transform that no reader takes."""


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put the name of the source's step before the message of any error in it."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        reason = error if isinstance(error, ValueError) else f"malformed ({error!r})"
        kind = Unsupported if isinstance(error, Unsupported) else ValueError
        raise kind(f"{place}: {reason}") from error


def unsupported(what: str = "it") -> Unsupported:
    return Unsupported(
        f"{what} is not read; rectigauss reads a chain of dense layers and scalings with "
        "ReLU, leaky ReLU, ReLU6, abs, Heaviside, tanh, sigmoid, softplus, SiLU, GELU, ELU, SELU "
        "or softsign between them"
    )
