"""JAX: the portable core as one compiled loop over blocks, with closed-form derivatives."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.ops import Array, Arrays, Rule
from .base import Backend, Job, Operand, Operands


class JaxBackend(Backend):
    name = "JAX"
    adaptive = False

    def __init__(self) -> None:
        super().__init__(jnp)

    @property
    def block(self) -> int:  # type: ignore[override]
        return 2**16 if jax.default_backend() == "cpu" else 2**22

    def dtype(self, name: str) -> Any:
        return jax.dtypes.canonicalize_dtype(name)

    def device(self, x: Array) -> None:
        """JAX moves an uncommitted array to the others, and itself refuses mixed devices."""

    def cast(self, x: Array, dtype: Any, device: Any) -> Array:
        return x if x.dtype == dtype and not x.weak_type else x.astype(dtype)

    def from_numpy(self, x: Array, dtype: Any, device: Any) -> Array:
        return jnp.asarray(np.asarray(x, dtype))

    def to_numpy(self, x: Array) -> Array:
        return np.asarray(x)

    def on_host(self, x: Array) -> bool:
        return not self.traced(x) and all(device.platform == "cpu" for device in x.devices())

    def traced(self, x: Array) -> bool:
        return isinstance(x, jax.core.Tracer)

    def wait(self, x: Array) -> None:
        if not self.traced(x):
            x.block_until_ready()

    def matmul(self, a: Array, b: Array) -> Array:
        return jnp.matmul(a, b, precision="highest")

    def detach(self, x: Array) -> Array:
        return lax.stop_gradient(x)

    def mirrored(self, upper: Array) -> Array:
        # XLA would compute x and its transpose separately, and round them differently.
        index = jnp.arange(upper.shape[-1])
        i, j = index[:, None], index[None, :]
        return upper[:, jnp.minimum(i, j), jnp.maximum(i, j)]

    def apply(self, rule: Rule, *arguments: Array) -> Array:
        return _differentiable(rule)(*arguments)

    def fold(self, step: Callable[..., Any], state: Any, *columns: Sequence[float]) -> Any:
        table = tuple(np.array(columns, jax.tree.leaves(state)[0].dtype))
        # On the CPU a loop compiles sooner. On a GPU each of its turns would be a launch.
        unroll = 2 if jax.default_backend() == "cpu" else True
        return lax.scan(lambda s, row: (step(s, *row), None), state, table, unroll=unroll)[0]

    def recur(self, step: Callable[..., Arrays], state: Arrays, *columns: Sequence[float]) -> Array:
        # Unrolled, XLA would fuse the recurrence into the loop over pairs and repeat it for each.
        table = tuple(np.array(columns, state[0].dtype))
        return lax.scan(lambda s, row: (step(s, *row), s[0]), state, table)[1]

    def patch(self, where: Array, compute: Callable[[], Array], base: Array) -> Array:
        return lax.cond(jnp.any(where), lambda: jnp.where(where, compute(), base), lambda: base)

    def sweep(
        self, function: Callable[[Any, Any], Array], tiles: Sequence[tuple[int, int]], total: bool
    ) -> Array:
        if len(tiles) == 1:
            return super().sweep(function, tiles, total)
        visit, indices = _rematerialised(lambda tile: function(*tile)), jnp.asarray(tiles, int)
        if not total:
            return lax.map(visit, indices)
        zero = jnp.zeros_like(jax.eval_shape(visit, indices[0]))
        return lax.scan(lambda so_far, tile: (so_far + visit(tile), None), zero, indices)[0]

    def span(self, x: Array, index: Any, size: int, axis: int) -> Array:
        return lax.dynamic_slice_in_dim(x, index * size, size, x.ndim + axis)

    def definite(self, matrices: Array) -> Array:
        return ~jnp.any(jnp.isnan(jnp.linalg.cholesky(matrices)), axis=(-2, -1))

    def join(self, pieces: Iterator[Arrays], n: int) -> Arrays:
        return self.concatenate(pieces)

    def run(self, job: Job, operands: Operands, n: int) -> Arrays:
        size = self.block_size(job, operands)
        return _run(job.function, job.settings, n, size, job.weights, operands)


BACKEND = JaxBackend()


def _rematerialised(function: Callable[..., Any]) -> Callable[..., Any]:
    """A loop body that the backward pass computes again, so that it stores no pair."""
    return jax.checkpoint(function, prevent_cse=False)


@functools.cache
def _differentiable(rule: Rule) -> Callable[..., Array]:
    function = jax.custom_jvp(jax.jit(functools.partial(rule.value, BACKEND)))
    partials = jax.jit(functools.partial(rule.partials, BACKEND))

    @function.defjvp
    def _(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
        terms = zip(partials(*primals), tangents, strict=True)
        return function(*primals), sum(slope * step for slope, step in terms if slope is not None)

    return function


def _scan(body: Callable[[Operands], Arrays], operands: Operands, n: int, size: int) -> Arrays:
    # Each block takes the same number of points from each of `shards` equal runs of the batch. If
    # the batch is sharded, every device then works on its own points at every step.
    shards = math.gcd(n, jax.device_count())
    run = n // shards
    steps = -(-run // size)
    size = -(-run // steps)
    if steps == 1:
        return body(operands)

    def split(x: Array) -> Array:
        tail = x.shape[1:]
        padding = [(0, 0), (0, steps * size - run)] + [(0, 0)] * len(tail)
        x = jnp.pad(x.reshape(shards, run, *tail), padding, mode="edge")
        return x.reshape(shards, steps, size, *tail).swapaxes(0, 1).reshape(steps, -1, *tail)

    def merge(x: Array) -> Array:
        tail = x.shape[2:]
        x = x.reshape(steps, shards, size, *tail).swapaxes(0, 1).reshape(shards, -1, *tail)
        return x[:, :run].reshape(n, *tail)

    def step(pieces: Sequence[Array | None]) -> Arrays:
        return body(
            [
                x
                if x is None or x.shared
                else Operand(y)
                if x.lookup is None
                else Operand(x.rows, y)
                for x, y in zip(operands, pieces, strict=True)
            ]
        )

    varying = [
        None if x is None or x.shared else split(x.rows if x.lookup is None else x.lookup)
        for x in operands
    ]
    return tuple(map(merge, lax.map(_rematerialised(step), varying)))


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _run(
    function: Callable[..., Arrays],
    settings: Any,
    n: int,
    size: int,
    weights: Any,
    operands: Operands,
) -> Arrays:
    def whole(weights: Any, operands: Operands) -> Arrays:
        def body(block: Operands) -> Arrays:
            return function(BACKEND, settings, weights, *BACKEND.blocks(block))

        return _scan(body, operands, n, size)

    # A mesh with explicit axes wants the sharding of every result spelled out. Leave that to the
    # compiler inside, and state it for the results: that of the batch.
    shardings = [jax.typeof(x).sharding for x in jax.tree.leaves((operands, weights))]
    mesh = next((s.mesh for s in shardings if s.mesh.explicit_axes), None)
    if mesh is None:
        return whole(weights, operands)
    batches = [jax.typeof(x.rows).sharding.spec[0] for x in operands if x and x.lookup is None]
    spec = jax.sharding.PartitionSpec(next(filter(None, batches), None))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(whole, out_sharding=spec)(weights, operands)
