"""An array namespace, and the few things that the array API leaves to each library.

The defaults suit any eager library without derivatives. An adapter overrides what it does better.
"""

import copy
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

from .special.tables import FLOAT32, FLOAT64, Tables

Array: TypeAlias = Any
Arrays: TypeAlias = tuple[Array, ...]

# cuSOLVER's batched eigensolver is reported to fail above about 32,000 matrices.
MOST_FACTORISED = 2**14


class Rule(NamedTuple):
    """An elementwise function, with its derivatives in closed form.

    Both take `(ops, *arguments)`. `partials` returns one array for each argument, or None for
    one that carries no derivative. It is written in other rules, so it can be differentiated too.
    """

    name: str
    value: Callable[..., Array]
    partials: Callable[..., Sequence[Array | None]]


class Ops:
    """What the core needs of an array library."""

    adaptive = True  # whether shapes may depend on values at no great cost
    block = 2**17  # entries in a working array
    tile = 64  # units along the side of a tile of pairs

    def __init__(self, xp: Any) -> None:
        self.xp = xp
        self._kernels: Mapping[str, Callable[..., Array]] = {}

    @property
    def cached(self) -> int:
        """Entries of the arrays that are to stay in a cache together."""
        return min(self.block, 2**20)

    def room(self, like: Array) -> int:
        """On a device, the entries that each of a few dozen arrays may have. On a host, 0."""
        return 0

    def using(self, kernels: Mapping[str, Callable[..., Array]]) -> Self:
        """A copy in which these functions give the values of the rules that they are named for."""
        other = copy.copy(self)
        other._kernels = {**self._kernels, **kernels}
        return other

    def kernel_or(self, function: Callable[..., Array]) -> Callable[..., Array]:
        """Return the kernel that has this function's name, or else the function itself."""
        return self._kernels.get(function.__name__, function)

    def tables(self, x: Array) -> Tables:
        return FLOAT32 if x.dtype == self.xp.float32 else FLOAT64

    def device(self, x: Array) -> Any:
        return x.device

    def has_float64(self, device: Any) -> bool:
        info = getattr(self.xp, "__array_namespace_info__", None)
        return info is None or "float64" in info().dtypes(device=device)

    def traced(self, x: Array) -> bool:
        """Whether the values are unknown, so that nothing can be raised about them."""
        return False

    def may_differentiate(self, x: Array) -> bool:
        """Return whether a derivative by x may be asked for, now or after tracing."""
        return self.traced(x)

    def arange(self, size: int, like: Array) -> Array:
        return self.xp.arange(size, device=self.device(like))

    def eye(self, size: int, like: Array) -> Array:
        return self.xp.eye(size, dtype=like.dtype, device=self.device(like))

    def from_numpy(self, x: Array, dtype: Any, device: Any) -> Array:
        """A NumPy array or a plain number as an array of this library."""
        return self.xp.asarray(x, dtype=dtype, device=device)

    def indices(self, numbers: Array, like: Array) -> Array:
        """NumPy's integers, as this library's on the device of `like`."""
        return self.xp.asarray(numbers, device=self.device(like))

    def to_numpy(self, x: Array) -> Array:
        """The values of x on the host. It waits for a device."""
        return x.__array__()

    def compiled(self, function: Callable[..., Any], *constants: Hashable) -> Callable[..., Any]:
        """`function(*constants, *arrays)`, as one program where a library compiles each step."""
        return functools.partial(function, *constants)

    def padded_size(self, count: int) -> int:
        """At least `count`, for a size found from values. Fewer sizes mean less to compile."""
        return count

    def diagonal(self, x: Array) -> Array:
        return self.xp.linalg.diagonal(x)

    def matmul(self, a: Array, b: Array) -> Array:
        return a @ b

    def multiply_add(self, a: Array, b: Array, c: Array) -> Array:
        """a b + c, where a b has the whole shape. Without a derivative."""
        product = a * b
        product += c
        return product

    def at_least(self, x: Array, low: Array | float) -> Array:
        """The maximum. NaN stays, and at a tie the whole derivative goes to x."""
        return self.xp.where(x < low, low, x)

    def at_most(self, x: Array, high: Array | float) -> Array:
        return self.xp.where(x > high, high, x)

    def clip(self, x: Array, low: Array | float, high: Array | float) -> Array:
        return self.at_most(self.at_least(x, low), high)

    def nonzero(self, x: Array) -> Array:
        """x with 1 in place of 0, to divide by."""
        return self.xp.where(x == 0, 1.0, x)

    def sqrt(self, x: Array) -> Array:
        """Return the square root, whose derivative at 0 is taken as 0."""
        if not self.may_differentiate(x):
            return self.xp.sqrt(x)
        return self.xp.where(x == 0, 0.0, self.xp.sqrt(self.nonzero(x)))

    def norm(self, x: Array) -> Array:
        """Return the length along the last axis, which stays. No square can overflow."""
        size = self.nonzero(self.xp.max(self.xp.abs(x), axis=-1, keepdims=True))
        x = x / size
        return size * self.xp.sqrt(self.xp.sum(x * x, axis=-1, keepdims=True))

    def running_sum(self, x: Array) -> Array:
        return self.xp.cumulative_sum(x, axis=-1)

    def running_product(self, x: Array) -> Array:
        return self.xp.cumulative_prod(x, axis=-1)

    def pick(self, x: Array, index: Array, axis: int) -> Array:
        """The entries along one axis that `index` names. Its other axes broadcast."""
        shape = list(x.shape)
        shape[axis] = index.shape[axis]
        return self.xp.take_along_axis(x, self.xp.broadcast_to(index, tuple(shape)), axis=axis)

    def rows(self, x: Array, index: Array) -> Array:
        """Those along the first axis that `index` names, which has no negative entry."""
        return self.xp.take(x, index, axis=0)

    def sign(self, negative: Array, like: Array) -> Array:
        """-1 where `negative` holds and 1 elsewhere, with no derivative."""
        return 1.0 - 2.0 * self.xp.astype(negative, like.dtype)

    def direction(self, x: Array) -> Array:
        """-1, 0 or 1, with no derivative. The wrapped `sign` of PyTorch waits for its device."""
        return self.xp.astype(x > 0, x.dtype) - self.xp.astype(x < 0, x.dtype)

    def detach(self, x: Array) -> Array:
        """x as a constant for derivatives."""
        return x

    def repair(self, x: Array, value: Array) -> Array:
        """`value`, which undoes rounding in x, with the derivative of x. NaN if x is not finite."""
        return self.detach(value) + (x - self.detach(x))

    def mirrored(self, upper: Array) -> Array:
        """The matrices whose lower triangle is a copy, to the bit, of this upper one."""
        index = self.arange(upper.shape[-1], upper)
        return self.xp.where(index[None, :, None] <= index[None, None, :], upper, upper.mT)

    def evaluate(self, rule: Rule, *arguments: Array) -> Array:
        """The value of a rule, with no regard for derivatives."""
        kernel = self._kernels.get(rule.name)
        return kernel(*arguments) if kernel else rule.value(self, *arguments)

    def apply(self, rule: Rule, *arguments: Array) -> Array:
        """The value of a rule. A library that differentiates attaches the rule's partials."""
        return self.evaluate(rule, *arguments)

    def power_series(self, left: Array, right: Array, x: Array) -> Array:
        """The sum of left[n] * right[n] * x^(n + 1), by Horner's rule."""
        total = 0.0
        for a, b in zip(self.xp.unstack(left)[::-1], self.xp.unstack(right)[::-1], strict=True):
            total = (total + a * b) * x
        return total

    def fold(self, step: Callable[..., Any], state: Any, *columns: Sequence[float]) -> Any:
        """The last of `state = step(state, *row)` over a table. A compiler may keep it a loop."""
        for row in zip(*columns, strict=True):
            state = step(state, *row)
        return state

    def recur(
        self, step: Callable[..., tuple[Any, Array]], state: Any, *columns: Sequence[float]
    ) -> tuple[Any, Array]:
        """As `fold`, but each step gives a value too. Returns the last state, and those stacked."""
        values = []
        for row in zip(*columns, strict=True):
            state, value = step(state, *row)
            values.append(value)
        return state, self.xp.stack(values)

    def patch(self, where: Array, compute: Callable[[], Array], base: Array) -> Array:
        """`base`, but `compute()` at `where`. A compiler may skip it when it is needed nowhere."""
        return self.xp.where(where, compute(), base)

    def places(self, where: Array) -> Arrays:
        return self.xp.nonzero(where)

    def put(
        self, target: Array, where: Array, compute: Callable[..., Array], arrays: Arrays
    ) -> None:
        """Sets `target` at `where` to `compute` of the arrays' entries there. If `adaptive`."""
        xp = self.xp
        where = xp.broadcast_to(where, target.shape)
        if (index := self.places(where))[0].shape[0]:
            target[where] = compute(*(xp.broadcast_to(x, target.shape)[index] for x in arrays))

    def repeat(self, step: Callable[[Any, Any], Any], state: Any, most: int, wait: bool) -> Any:
        """Repeats `state = step(state, number)`, at most `most` times.

        Once state[0] is 0 throughout, no step may change what is wanted, so the loop can end. To
        see that, it waits for a device only with `wait`.
        """
        look = self.adaptive or (wait and not self.traced(state[0]))
        for number in range(most):
            if look and not self.xp.any(self.xp.astype(state[0], self.xp.bool)):
                break
            state = step(state, number)
        return state

    def recomputed(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """Return `function(*arrays)`. A backward pass computes it again, and so stores less."""
        return function(*arrays)

    def sweep(
        self, function: Callable[..., Array], tiles: Sequence[tuple[int, ...]], total: bool
    ) -> Array:
        """`function(*tile)` for each tile, summed if `total` and else stacked."""
        results = (function(*tile) for tile in tiles)
        return sum(results, next(results)) if total else self.xp.stack(list(results))

    def span(self, x: Array, index: Any, size: int, axis: int) -> Array:
        """Piece number `index`, as `sweep` passes it, of a negative axis in pieces of `size`."""
        return x[(..., slice(index * size, (index + 1) * size), *[slice(None)] * (-1 - axis))]

    def definite(self, matrices: Array) -> Array:
        """Whether each finite symmetric matrix is positive definite."""
        return self.xp.all(self.xp.linalg.eigvalsh(matrices) > 0, axis=-1)

    def eigh(self, matrices: Array) -> Arrays:
        """Return the rising eigenvalues and the eigenvectors of symmetric matrices (n, k, k)."""
        return self._in_pieces(self.xp.linalg.eigh, matrices)

    def svd(self, matrices: Array) -> Arrays:
        """Return U, S and V^T of the reduced singular value decomposition of matrices (n, m, p)."""
        return self._in_pieces(functools.partial(self.xp.linalg.svd, full_matrices=False), matrices)

    def _in_pieces(self, factorise: Callable[[Array], Arrays], matrices: Array) -> Arrays:
        count = matrices.shape[0]
        if count <= MOST_FACTORISED:
            return tuple(factorise(matrices))
        pieces = [
            factorise(matrices[start : min(count, start + MOST_FACTORISED), ...])
            for start in range(0, count, MOST_FACTORISED)
        ]
        return tuple(self.xp.concat(parts, axis=0) for parts in zip(*pieces, strict=True))
