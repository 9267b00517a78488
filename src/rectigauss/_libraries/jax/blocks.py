"""A loop over blocks of points as one compiled program, which keeps the sharding of the batch."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.export
import jax.numpy as jnp
from jax import lax

from ..._core.ops import Array, Arrays
from ..._engines.points import PerPoint, Points

Body = Callable[[Points], Arrays]


def rematerialised(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make the backward pass compute a loop's body again, so that it stores no pairs of units."""
    return jax.checkpoint(function, prevent_cse=False)


def _map(body: Body, points: Points, split: Callable[[Array], Array]) -> Arrays:
    """Run the body on each block. `split` reshapes (n, ...) to (blocks, points of a block, ...)."""

    def step(rows: Sequence[Array | None]) -> Arrays:
        arguments = (
            x if x is None or x.shared else PerPoint(y) if x.lookup is None else PerPoint(x.rows, y)
            for x, y in zip(points.arguments, rows, strict=True)
        )
        return body(Points(tuple(arguments), points.layers))

    varying = [
        None if x is None or x.shared else split(x.rows if x.lookup is None else x.lookup)
        for x in points.arguments
    ]
    return lax.map(rematerialised(step), varying)


def _symbolic_loop(body: Body, points: Points, size: int) -> Arrays:
    """Loop over a symbolic number of points, for an export. The last point pads the last block."""
    n = points.size
    row_index = jnp.minimum(jnp.arange((n + size - 1) // size * size), n - 1).reshape(-1, size)
    results = _map(body, points, lambda x: x[row_index])
    return tuple(lax.dynamic_slice_in_dim(lax.collapse(x, 0, 2), 0, n) for x in results)


def _loop(body: Body, points: Points, size: int) -> Arrays:
    if jax.export.is_symbolic_dim(n := points.size):
        return _symbolic_loop(body, points, size)
    # Each block takes the same number of points from each of `shards` equal parts of the batch. If
    # the batch is sharded, every device then works on its own points at every step.
    shards = math.gcd(n, jax.device_count())
    per_shard = n // shards
    steps = -(-per_shard // size)
    size = -(-per_shard // steps)
    if steps == 1:
        return body(points)

    def split(x: Array) -> Array:
        tail = x.shape[1:]
        padding = [(0, 0), (0, steps * size - per_shard)] + [(0, 0)] * len(tail)
        x = jnp.pad(x.reshape(shards, per_shard, *tail), padding, mode="edge")
        return x.reshape(shards, steps, size, *tail).swapaxes(0, 1).reshape(steps, -1, *tail)

    def merge(x: Array) -> Array:
        tail = x.shape[2:]
        x = x.reshape(steps, shards, size, *tail).swapaxes(0, 1).reshape(shards, -1, *tail)
        return x[:, :per_shard].reshape(n, *tail)

    return tuple(map(merge, _map(body, points, split)))


def compiled_loop(body: Body, points: Points, size: int) -> Arrays:
    """Run the body on blocks of about `size` points for each device, and join its results."""
    # A mesh with explicit axes wants the sharding of every result spelled out. Leave that to the
    # compiler inside, and state it for the results: that of the batch.
    shardings = [jax.typeof(x).sharding for x in points.arrays()]
    mesh = next((s.mesh for s in shardings if s.mesh.explicit_axes), None)
    if mesh is None:
        return _loop(body, points, size)
    batches = [
        jax.typeof(x.rows).sharding.spec[0] for x in points.arguments if x and x.lookup is None
    ]
    spec = jax.sharding.PartitionSpec(next(filter(None, batches), None))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(lambda x: _loop(body, x, size), out_sharding=spec)(points)
