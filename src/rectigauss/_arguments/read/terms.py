"""One effect of a call, once it has been read."""

from typing import NamedTuple

from ..._engines.sharing import Sharing
from ..._sampler.marginals import LOGNORMAL, NORMAL, Marginal

INPUTS = "inputs"  # the name of the effect that cov, std, corr and distribution form
PREDICTION = "prediction"  # the array that holds the model's outputs at the points


class EffectTerm(NamedTuple):
    """One effect of a call, without its arrays, so that it can be sent to a Dask worker.

    It acts on the inputs, or on the outputs. Call the values of those its *levels*. Its scale is
    then std + relative * levels.

    Attributes:
        std, relative, cov, corr: The names of its arrays in the batch, or None where it has none.
        trusted: The arrays that need no check.
        marginals: The distribution of each of its errors, or None if all are normal.
        means: For each level, the mean of a distribution that kept its own std, and else 0.
        touched: The levels that it may move, or None for all.
        shared: Its correlation between points. Only `joint` sets it.
    """

    name: str
    std: str | None = None
    relative: str | None = None
    cov: str | None = None
    corr: str | None = None
    trusted: tuple[str, ...] = ()
    marginals: tuple[Marginal, ...] | None = None
    means: tuple[float, ...] | None = None
    touched: tuple[int, ...] | None = None
    shared: bool | Sharing = False
    on_output: bool = False

    @property
    def levels(self) -> str:
        """The name of the array that holds its levels."""
        return PREDICTION if self.on_output else "mean"

    @property
    def matrix(self) -> str | None:
        return self.cov or self.corr

    @property
    def is_lognormal(self) -> bool:
        """Whether any of its errors is lognormal."""
        return LOGNORMAL.shape in [x.shape for x in self.marginals or ()]

    @property
    def depends_on_levels(self) -> bool:
        return bool(self.relative or self.means or self.is_lognormal)

    @property
    def distribution(self) -> str:
        """The names of its distributions, for a report."""
        each = self.marginals or (NORMAL,)
        if self.marginals and self.touched:
            each = tuple(each[n] for n in self.touched)
        return ", ".join(dict.fromkeys(x.name for x in each))
