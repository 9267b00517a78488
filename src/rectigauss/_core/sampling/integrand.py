"""What the sampler integrates: outputs y at draws of z, each beside a control g of known moments.

Arrays have the n points first and any draws last. There are q outputs, and z has k dimensions.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from ..ops import Array, Arrays, Ops


class Known(NamedTuple):
    """What is known of each point before any draw."""

    finite: Array  # (n,). Any other point draws nothing, and its results are NaN
    forward: Array  # (n, q): the outputs at z = 0, from which y deviates
    linear: Array  # (n, q, k): the control's Jacobian, with rows of length 1
    control_variance: Array  # (n, q)
    rounding: Array  # (n, q): draws that differ by less are equal


class Integrand(ABC):
    """`state` is a tree of arrays with a row for each point, which its own `prepare` has made."""

    entries = 2**19  # of the draws, or of the outputs at those draws, to hand over at once

    @abstractmethod
    def outputs(self, ops: Ops, state: Any, z: Array) -> Arrays:
        """y and g, each (n, q, draws). z is (n or 1, k + 1, draws), with ones in its last row."""

    @abstractmethod
    def control_cov(self, ops: Ops, state: Any) -> Array:
        """(n, q, q). The control's mean is 0."""
