"""The types of the public calls' arguments, for editors and type checkers.

They name no array library but by what its arrays have, so that none need be installed.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias


class HasShape(Protocol):
    """An array of any library, or a table that is in memory."""

    @property
    def shape(self) -> Any: ...


class HasColumns(Protocol):
    """A table that may have no shape, such as a lazy frame."""

    @property
    def columns(self) -> Any: ...


class FrozenDistribution(Protocol):
    """One of SciPy's distributions, of the frozen kind or of the newer one."""

    @property
    def support(self) -> Callable[..., Any]: ...


class FittedEstimator(Protocol):
    """A scikit-learn estimator."""

    def get_params(self, deep: bool = ...) -> Any: ...


class TorchModule(Protocol):
    """A PyTorch module."""

    def named_modules(self) -> Any: ...


# The pair (centre, scale), or a fitted transformer.
Scaling: TypeAlias = Sequence[Any] | FittedEstimator
# A number, nested lists of numbers, or an array of any library.
ArrayLike: TypeAlias = float | HasShape | list[Any] | tuple[Any, ...] | range
# The same, or values that are labelled by the names of the inputs.
TableLike: TypeAlias = ArrayLike | HasColumns | Mapping[Any, Any]
# A standard deviation may also be a percentage, such as "2%".
StdLike: TypeAlias = TableLike | str
OneDistribution: TypeAlias = str | FrozenDistribution
DistributionLike: TypeAlias = (
    OneDistribution | Sequence[OneDistribution] | Mapping[Any, OneDistribution]
)
# The two ends of a range, or a pair of ends for each input by its name.
DomainLike: TypeAlias = Sequence[TableLike | None] | HasShape | Mapping[Any, Any]
# It takes rows (N, m), and returns (N,) or (N, q).
FunctionOfRows: TypeAlias = Callable[[Any], Any]
Kernel: TypeAlias = Literal["auto", "portable", "fused"]
IntervalKind: TypeAlias = Literal["symmetric", "shortest"]
