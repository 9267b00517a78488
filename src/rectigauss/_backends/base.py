"""The adapter for any eager array-API library. The others are variations on it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core import layer, validity
from .._core.activation import Activation
from .._core.ops import Array, Arrays, Ops


class Operand(NamedTuple):
    """One argument, with its leading axes as one. A single row serves all points."""

    rows: Array
    lookup: Array | None = None  # the row of each point, where some points share one

    @property
    def shared(self) -> bool:
        return self.lookup is None and self.rows.shape[0] == 1

    def part(self, start: int, stop: int) -> "Operand":
        if self.lookup is not None:
            return Operand(self.rows, self.lookup[start:stop])
        return self if self.shared else Operand(self.rows[start:stop, ...])


Operands = Sequence[Operand | None]


class Job(NamedTuple):
    """Work on blocks of points: `function(backend, settings, weights, *blocks)`.

    The function and the settings are hashable, so that a compiler can keep what it made of them.
    The rest says what one point needs, from which each backend sizes its blocks.
    """

    function: Callable[..., Arrays]
    settings: Any = None
    weights: Any = ()
    activations: tuple[Activation, ...] = ()
    units: int = 1  # of the widest hidden layer
    entries: int = 1  # of the largest array in the portable core, tiles aside
    passed: int = 1  # of the largest array that goes into or out of a fused kernel


class Backend(Ops):
    name = "array API"
    lazy = False

    def __init__(self, xp: Any, name: str | None = None) -> None:
        super().__init__(xp)
        self.name = name or self.name

    # Arrays

    def kind(self, dtype: Any) -> str:
        """One of "float64", "float32", "half", "integer" and "other"."""
        xp = self.xp
        if xp.isdtype(dtype, ("integral", "bool")):
            return "integer"
        if not xp.isdtype(dtype, "real floating") or (bits := xp.finfo(dtype).bits) > 64:
            return "other"
        return {64: "float64", 32: "float32"}.get(bits, "half")

    def dtype(self, name: str) -> Any:
        return getattr(self.xp, name)

    def cast(self, x: Array, dtype: Any, device: Any) -> Array:
        """An array of this library, in the dtype and on the device."""
        return self.xp.asarray(x, dtype=dtype, device=device)

    def from_numpy(self, x: Array, dtype: Any, device: Any) -> Array:
        return self.xp.asarray(x, dtype=dtype, device=device)

    def to_numpy(self, x: Array) -> Array:
        return np.from_dlpack(x, device="cpu")

    def strides(self, x: Array) -> Sequence[int] | None:
        """Where the library has strides and a stride of 0 can be dropped with no effect."""
        return None

    def on_host(self, x: Array) -> bool:
        return True

    def traced(self, x: Array) -> bool:
        """Whether the values are unknown, so that nothing can be raised about them."""
        return False

    def wait(self, x: Array) -> None:
        """Returns once x is computed."""

    def scope(self, like: Array) -> contextlib.AbstractContextManager[Any]:
        # Branch-free code computes values that it then discards. NumPy would warn about them.
        return np.errstate(all="ignore")

    # Kernels

    def fused(self, arrays: Arrays, required: bool) -> "Backend | str":
        """The backend with fused kernels for these arrays, or the reason why there is none."""
        return f"there is no fused kernel for {self.name} arrays"

    def moments(self, activation: Activation, mu: Array, sigma: Array, check: bool) -> Arrays:
        """gamma and Gamma, and with `check` whether each Sigma is valid."""
        results = layer.moments(self, activation, mu, sigma)
        return (*results, self.valid_hidden(sigma, results[0].shape[0])) if check else results

    def valid_hidden(self, sigma: Array, n: int) -> Array:
        tolerance = validity.hidden_tolerance(self.xp.finfo(sigma.dtype).bits)
        valid = validity.valid_entries(self, self.detach(sigma), tolerance)
        return valid & self.xp.ones(n, dtype=self.xp.bool, device=self.device(sigma))

    def valid_input(self, matrix: Array) -> Array:
        return validity.valid_input(self, self.detach(matrix))

    def contraction(self, activation: Activation, *arguments: Array) -> Arrays:
        return layer.contraction(self, activation, *arguments)

    def network(self, activation: Activation, *arguments: Any) -> Arrays:
        return layer.network(self, self.contraction, activation, *arguments)

    # Blocks of points

    def block_size(self, job: Job, operands: Operands) -> int:
        cost = max((activation.cost for activation in job.activations), default=1)
        tile = cost * layer.tiling(self, job.units)[1] ** 2
        return max(1, self.block // max(tile, job.entries // 32))

    def blocks(self, operands: Operands) -> list[Array | None]:
        def rows(operand: Operand) -> Array:
            if operand.lookup is None:
                return operand.rows
            return self.xp.take(operand.rows, operand.lookup, axis=0)

        return [None if operand is None else rows(operand) for operand in operands]

    def run_block(self, job: Job, operands: Operands, n: int) -> Arrays:
        return job.function(self, job.settings, job.weights, *self.blocks(operands))

    def run(self, job: Job, operands: Operands, n: int) -> Arrays:
        """The results of the job for n > 0 points."""
        return self.loop(partial(self.run_block, job), operands, n, self.block_size(job, operands))

    def loop(
        self, function: Callable[[Operands, int], Arrays], operands: Operands, n: int, size: int
    ) -> Arrays:
        """Joins `function(operands, count)` over pieces of `size` points."""
        if n <= size:
            return function(operands, n)

        def piece(start: int, stop: int) -> Arrays:
            return function([x and x.part(start, stop) for x in operands], stop - start)

        return self.join((piece(i, min(n, i + size)) for i in range(0, n, size)), n)

    def join(self, pieces: Iterator[Arrays], n: int) -> Arrays:
        """Copies each piece as it comes, so that the results are held once."""
        results: Arrays = ()
        start = 0
        for piece in pieces:
            results = results or tuple(
                self.xp.empty((n, *x.shape[1:]), dtype=x.dtype, device=self.device(x))
                for x in piece
            )
            stop = start + piece[0].shape[0]
            for result, x in zip(results, piece, strict=True):
                result[start:stop, ...] = x
            start = stop
        return results

    def concatenate(self, pieces: Iterator[Arrays]) -> Arrays:
        """`join` for arrays that must not be written."""
        return tuple(self.xp.concat(parts, axis=0) for parts in zip(*pieces, strict=True))
