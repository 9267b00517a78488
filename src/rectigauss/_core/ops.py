"""An array namespace, and the few things that the array API leaves to each library.

The defaults suit any eager library without derivatives. An adapter overrides what it does better.
"""

import copy
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

from .special.tables import FLOAT32, FLOAT64, Tables

Array: TypeAlias = Any
Results: TypeAlias = dict[str, Array]  # The results of a computation, by name.
Arrays: TypeAlias = tuple[Array, ...]  # any number of arrays, which are all treated alike
Affine: TypeAlias = tuple[Array, Array]  # the weights and the bias of a layer
Partials: TypeAlias = Sequence[Array | None]  # the derivative by each argument of a `Rule`

# cuSOLVER's batched eigensolver is reported to fail above about 32,000 matrices.
MOST_FACTORISED = 2**14


def with_leading_axes(x: Array, ndim: int) -> Array:
    """Put axes of length 1 in front of `x`, until it has `ndim` axes.

    JAX may be set to refuse an operation on arrays that differ in their number of axes.
    """
    missing = ndim - x.ndim
    return x[(*[None] * missing, ...)] if missing else x


class Rule(NamedTuple):
    """An elementwise function, with its derivatives in closed form.

    Both take `(ops, *arguments)`. `partials` returns one array for each argument, or None for
    one that carries no derivative. It is written in other rules, so it can be differentiated too.
    """

    name: str
    value: Callable[..., Array]
    partials: Callable[..., Partials]


class Eigensystem(NamedTuple):
    values: Array
    vectors: Array  # the eigenvectors, in columns


class SingularSystem(NamedTuple):
    """The factors of U diag(values) V^T."""

    u: Array
    values: Array
    vt: Array


class Ops:
    """The operations that the core needs of an array library.

    An argument `prototype` is an array whose device, and perhaps whose dtype, the result is to
    have.
    """

    adaptive = True  # whether shapes may depend on values at no great cost
    block = 2**17  # entries in a working array
    tile = 64  # units along the side of a tile of pairs

    def __init__(self, xp: Any) -> None:
        self.xp = xp
        self._kernels: Mapping[str, Callable[..., Array]] = {}

    @property
    def cached(self) -> int:
        """The most entries that the working arrays may have together, to stay in a cache."""
        return min(self.block, 2**20)

    def max_entries(self, prototype: Array) -> int:
        """Return how many entries a working array may have on a device, or 0 on the host.

        A few dozen arrays of that size fit into the device's memory.
        """
        return 0

    def using(self, kernels: Mapping[str, Callable[..., Array]]) -> Self:
        """Return a copy in which these functions compute the rules whose names they have."""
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
        """Return whether the values of x are unknown, so that no error about them can be raised."""
        return False

    def may_differentiate(self, x: Array) -> bool:
        """Return whether a derivative by x may be asked for, now or after tracing."""
        return self.traced(x)

    def arange(self, size: int, prototype: Array) -> Array:
        return self.xp.arange(size, device=self.device(prototype))

    def eye(self, size: int, prototype: Array) -> Array:
        return self.xp.eye(size, dtype=prototype.dtype, device=self.device(prototype))

    def from_numpy(self, x: Array, dtype: Any, device: Any) -> Array:
        """Convert a NumPy array or a plain number to an array of this library."""
        return self.xp.asarray(x, dtype=dtype, device=device)

    def indices(self, integers: Array, prototype: Array) -> Array:
        """Convert NumPy's integers to this library's."""
        return self.xp.asarray(integers, device=self.device(prototype))

    def to_numpy(self, x: Array) -> Array:
        """Return the values of x on the host. This waits for a device."""
        return x.__array__()

    def compiled(self, function: Callable[..., Any], *constants: Hashable) -> Callable[..., Any]:
        """Bind the constants to a function. A library that compiles makes it one program."""
        return functools.partial(function, *constants)

    def padded_size(self, count: int) -> int:
        """Round up a size that depends on values, since fewer sizes mean less to compile."""
        return count

    def diagonal(self, x: Array) -> Array:
        return self.xp.linalg.diagonal(x)

    def matmul(self, a: Array, b: Array) -> Array:
        return a @ b

    def multiply_add(self, a: Array, b: Array, c: Array) -> Array:
        """Return a b + c, where a b has the whole shape. The result has no derivative."""
        product = a * b
        product += c
        return product

    def at_least(self, x: Array, low: Array | float) -> Array:
        """Return the maximum. NaN in x stays, and at a tie the whole derivative goes to x."""
        return self.xp.where(x < low, low, x)

    def at_most(self, x: Array, high: Array | float) -> Array:
        return self.xp.where(x > high, high, x)

    def clip(self, x: Array, low: Array | float, high: Array | float) -> Array:
        return self.at_most(self.at_least(x, low), high)

    def nonzero(self, x: Array) -> Array:
        """Return x with 1 in place of 0, so that it is safe to divide by."""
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
        """Return the entries along one axis that `index` names. Its other axes broadcast."""
        shape = list(x.shape)
        shape[axis] = index.shape[axis]
        return self.xp.take_along_axis(x, self.xp.broadcast_to(index, tuple(shape)), axis=axis)

    def rows(self, x: Array, index: Array) -> Array:
        """Return the rows that `index` names. It has no negative entry."""
        return self.xp.take(x, index, axis=0)

    def sign(self, negative: Array, prototype: Array) -> Array:
        """Return -1 where `negative` holds and 1 elsewhere, with no derivative."""
        return 1.0 - 2.0 * self.xp.astype(negative, prototype.dtype)

    def direction(self, x: Array) -> Array:
        """Return the sign of x with no derivative.

        The array API's `sign` waits for a device in PyTorch.
        """
        return self.xp.astype(x > 0, x.dtype) - self.xp.astype(x < 0, x.dtype)

    def detach(self, x: Array) -> Array:
        """Return x as a constant, which has no derivative."""
        return x

    def repair(self, x: Array, value: Array) -> Array:
        """Return `value`, which undoes rounding in x, but with the derivative of x.

        The result is NaN where x is not finite.
        """
        return self.detach(value) + (x - self.detach(x))

    def mirrored(self, upper: Array) -> Array:
        """Copy the upper triangle of each matrix into its lower one."""
        index = self.arange(upper.shape[-1], upper)
        return self.xp.where(index[None, :, None] <= index[None, None, :], upper, upper.mT)

    def evaluate(self, rule: Rule, *arguments: Array) -> Array:
        """Return the value of a rule, with no regard for derivatives."""
        kernel = self._kernels.get(rule.name)
        return kernel(*arguments) if kernel else rule.value(self, *arguments)

    def apply(self, rule: Rule, *arguments: Array) -> Array:
        """Return the value of a rule.

        A library that differentiates attaches the rule's partials.
        """
        return self.evaluate(rule, *arguments)

    def power_series(self, left: Array, right: Array, x: Array) -> Array:
        """Return the sum of left[n] * right[n] * x^(n + 1), by Horner's rule."""
        total = 0.0
        for a, b in zip(self.xp.unstack(left)[::-1], self.xp.unstack(right)[::-1], strict=True):
            total = (total + a * b) * x
        return total

    def fold(self, step: Callable[..., Any], state: Any, *columns: Sequence[float]) -> Any:
        """Apply `state = step(state, *row)` for each row of a table.

        A compiler may keep it a loop.
        """
        for row in zip(*columns, strict=True):
            state = step(state, *row)
        return state

    def recur(
        self, step: Callable[..., tuple[Any, Array]], state: Any, *columns: Sequence[float]
    ) -> tuple[Any, Array]:
        """Like `fold`, but each step also gives a value.

        Return the last state, and the stacked values.
        """
        values = []
        for row in zip(*columns, strict=True):
            state, value = step(state, *row)
            values.append(value)
        return state, self.xp.stack(values)

    def patch(self, where: Array, compute: Callable[[], Array], base: Array) -> Array:
        """Return `compute()` at `where` and `base` elsewhere.

        A compiler may skip it if nothing is picked.
        """
        return self.xp.where(where, compute(), base)

    def places(self, where: Array) -> Arrays:
        return self.xp.nonzero(where)

    def put(
        self, target: Array, where: Array, compute: Callable[..., Array], arrays: Arrays
    ) -> None:
        """Set `target` at `where` to `compute` of the arrays' entries there.

        This needs `adaptive`.
        """
        xp = self.xp
        where = xp.broadcast_to(where, target.shape)
        if (index := self.places(where))[0].shape[0]:
            target[where] = compute(*(xp.broadcast_to(x, target.shape)[index] for x in arrays))

    def repeat(self, step: Callable[[Any, Any], Any], state: Any, most: int, wait: bool) -> Any:
        """Apply `state = step(state, number)` at most `most` times.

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
        """Call `function(*tile)` for each tile. Sum the results if `total`, and else stack them."""
        results = (function(*tile) for tile in tiles)
        return sum(results, next(results)) if total else self.xp.stack(list(results))

    def span(self, x: Array, index: Any, size: int, axis: int) -> Array:
        """Return chunk number `index` of `size` entries, along an axis that counts from the end."""
        return x[(..., slice(index * size, (index + 1) * size), *[slice(None)] * (-1 - axis))]

    def definite(self, matrices: Array) -> Array:
        """Return whether each finite symmetric matrix is positive definite."""
        return self.xp.all(self.xp.linalg.eigvalsh(matrices) > 0, axis=-1)

    def eigh(self, matrices: Array) -> Eigensystem:
        """Return the rising eigenvalues and the eigenvectors of symmetric matrices (n, k, k)."""
        return Eigensystem(*self._in_chunks(self.xp.linalg.eigh, matrices))

    def svd(self, matrices: Array) -> SingularSystem:
        """Return U, S and V^T of the reduced singular value decomposition of matrices (n, m, p)."""
        factorise = functools.partial(self.xp.linalg.svd, full_matrices=False)
        return SingularSystem(*self._in_chunks(factorise, matrices))

    def _in_chunks(self, factorise: Callable[[Array], Arrays], matrices: Array) -> Arrays:
        count = matrices.shape[0]
        if count <= MOST_FACTORISED:
            return tuple(factorise(matrices))
        chunks = [
            factorise(matrices[start : min(count, start + MOST_FACTORISED), ...])
            for start in range(0, count, MOST_FACTORISED)
        ]
        return tuple(self.xp.concat(parts, axis=0) for parts in zip(*chunks, strict=True))
