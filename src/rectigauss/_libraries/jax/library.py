"""The adapter for JAX.

A task runs on a fused engine through a callback, or on the core as one compiled loop.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.ops import Array, Arrays, Results, Rule
from ..._engines.backward import Gradient, Seeded, has_gradient
from ..._engines.base import Engine
from ..._engines.cpu import CpuEngine
from ..._engines.points import Points
from ..._engines.portable import PortableEngine
from ..._engines.tasks import Task
from ..base import (
    Library,
    block_size,
    device_entries,
    no_fused_kernel,
    no_gradient,
    run_block,
    run_by_parts,
)
from ..numpy import NUMPY, cpu_engine
from . import blocks, callback, choice, cuda


class JaxLibrary(Library):
    name = "JAX"
    adaptive = False

    def __init__(self) -> None:
        super().__init__(jnp)

    @property
    def block(self) -> int:  # type: ignore[override]
        return 2**16 if jax.default_backend() == "cpu" else 2**22

    def max_entries(self, prototype: Array) -> int:
        device = next(iter(prototype.devices()))
        if device.platform == "cpu" or not (memory := device.memory_stats()):
            return 0
        return device_entries(memory.get("bytes_limit", 0) - memory.get("bytes_in_use", 0))

    def has_float64(self, device: Any) -> bool:
        return jax.config.jax_enable_x64

    def device(self, x: Array) -> None:
        """Return None. JAX moves uncommitted arrays, and itself refuses mixed devices."""

    def cast(self, x: Array, dtype: Any, device: Any) -> Array:
        if x.dtype == np.float64 and dtype == np.float32 and self.traced(x):
            # XLA may drop a cast to float32 that is widened again, and offsets.py needs it.
            x = jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=23)
        return x if x.dtype == dtype and not x.weak_type else x.astype(dtype)

    def from_numpy(self, x: Array, dtype: Any, device: Any) -> Array:
        return jnp.asarray(np.asarray(x, dtype))

    def beside(self, x: Array, prototype: Array) -> Array:
        x = super().beside(x, prototype)
        if self.traced(prototype):
            return x
        devices = prototype.devices()
        return jax.device_put(x, *devices) if prototype.committed and len(devices) == 1 else x

    def as_integers(self, x: Array) -> Array:
        return x.astype(int)

    def compiled(self, function: Callable[..., Any], *constants: Hashable) -> Callable[..., Any]:
        return _compiled(function, constants)

    def padded_size(self, count: int) -> int:
        return count and 1 << (count - 1).bit_length()

    def to_numpy(self, x: Array) -> Array:
        return np.asarray(x)

    def on_host(self, x: Array) -> bool:
        return not self.traced(x) and all(device.platform == "cpu" for device in x.devices())

    def traced(self, x: Array) -> bool:
        return isinstance(x, jax.core.Tracer)

    def is_tracing(self, arrays: Sequence[Any]) -> bool:
        # Under jit even a constant is traced, once anything is done with it.
        return any(map(self.traced, arrays)) or self.traced(arrays[0][..., :0] + 0)

    def refusing_gradients(self, call: str, results: Results, sources: Sequence[Any]) -> Results:
        if not (traced := list(filter(self.traced, sources))):
            return results

        def refuse(*_: Any) -> None:
            raise no_gradient(call)

        tied = jax.custom_jvp(lambda results, sources: results)
        tied.defjvp(refuse)
        return tied(results, traced)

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
        i = index[:, None]
        j = index[None, :]
        return upper[:, jnp.minimum(i, j), jnp.maximum(i, j)]

    def apply(self, rule: Rule, *arguments: Array) -> Array:
        return _differentiable(rule)(*arguments)

    def fold(self, step: Callable[..., Any], state: Any, *columns: Sequence[float]) -> Any:
        table = tuple(np.array(columns, jax.tree.leaves(state)[0].dtype))
        # We unroll the loop. On a GPU each of its steps would be a launch, and on the CPU a pass
        # over memory.
        return lax.scan(lambda s, row: (step(s, *row), None), state, table, unroll=True)[0]

    def recur(
        self, step: Callable[..., tuple[Any, Array]], state: Any, *columns: Sequence[float]
    ) -> tuple[Any, Array]:
        table = tuple(np.array(columns, state[0].dtype))

        def run(unroll: bool) -> tuple[Any, Array]:
            return lax.scan(lambda s, row: step(s, *row), state, table, unroll=unroll)

        # Without a loop or a barrier, XLA would repeat the recurrence for each pair.
        return lax.platform_dependent(
            cpu=lambda: run(False), default=lambda: lax.optimization_barrier(run(True))
        )

    def patch(self, where: Array, compute: Callable[[], Array], base: Array) -> Array:
        # Under `jit` the computation is traced only once.
        patched = jax.jit(lambda: jnp.where(where, compute(), base))
        # On a GPU we always compute the patch, since a branch would wait for the host.
        return lax.platform_dependent(
            cpu=lambda: lax.cond(jnp.any(where), patched, lambda: base), default=patched
        )

    def repeat(self, step: Callable[[Any, Any], Any], state: Any, most: int, wait: bool) -> Any:
        return lax.while_loop(
            lambda now: (now[0] < most) & jnp.any(now[1][0]),
            lambda now: (now[0] + 1, step(now[1], now[0])),
            (0, state),
        )[1]

    def sweep(
        self, function: Callable[..., Array], tiles: Sequence[tuple[int, ...]], total: bool
    ) -> Array:
        if len(tiles) == 1:
            return super().sweep(function, tiles, total)
        visit = blocks.rematerialised(lambda tile: function(*tile))
        indices = jnp.asarray(tiles, int)
        if not total:
            return lax.map(visit, indices)
        zero = jnp.zeros_like(jax.eval_shape(visit, indices[0]))
        return lax.scan(lambda so_far, tile: (so_far + visit(tile), None), zero, indices)[0]

    def span(self, x: Array, index: Any, size: int, axis: int) -> Array:
        return lax.dynamic_slice_in_dim(x, index * size, size, x.ndim + axis)

    def definite(self, matrices: Array) -> Array:
        return ~jnp.any(jnp.isnan(jnp.linalg.cholesky(matrices)), axis=(-2, -1))

    def join(self, blocks: Iterator[Arrays], n: int) -> Arrays:
        return self.concatenate(blocks)

    def computes_on_cpu(self, prototype: Array) -> bool:
        return jax.default_backend() == "cpu"

    def takes_cpu_kernel(self, arrays: Sequence[Array]) -> bool:
        return all(self.on_host(x) and len(x.devices()) == 1 for x in arrays)

    def fused_engine(self, task: Task, points: Points, required: bool) -> Engine | str:
        meshes = [jax.typeof(x).sharding.mesh for x in points.arrays()]
        if any(mesh.shape[name] > 1 for mesh in meshes for name in mesh.auto_axes) or any(
            mesh.explicit_axes for mesh in meshes
        ):
            return choice.PARTITIONED
        return cpu_engine()

    def run(self, task: Task, points: Points, kernel: str) -> Arrays:
        if task.reads_values and not (task.traceable and self.is_tracing(points.arrays())):
            return self._run_on_values(task, points, kernel)
        found = self.fused_engine(task, points, False)
        size = block_size(_CORE, task, points)
        if found == choice.PARTITIONED and kernel == "fused":
            raise no_fused_kernel(choice.PARTITIONED)
        if found == choice.PARTITIONED or kernel == "portable":
            return _on_core(task, size, points)
        return _on_either(found, kernel == "fused", task, size, points)

    def _run_on_values(self, task: Task, points: Points, kernel: str) -> Arrays:
        """Run a task eagerly. The CPU engine takes NumPy views, so that nothing is compiled."""
        devices = points.prototype.devices()
        if kernel != "portable" and _has_cuda_kernels(task, points, required=kernel == "fused"):
            return jax.block_until_ready(_on_either(cpu_engine(), True, task, 1, points))
        engine = self.engine(task, points, kernel)
        if isinstance(engine, CpuEngine):
            obstacle = choice.placement([device.platform for device in devices], len(devices))
            if not obstacle:
                results = NUMPY.run_on(engine, task, points.converted(np.asarray))
                return jax.device_put(results, *devices)
            if kernel == "fused":
                raise no_fused_kernel(obstacle)
        return self.run_on(_CORE, task, points)


def _has_cuda_kernels(task: Task, points: Points, required: bool) -> bool:
    """Return whether the CUDA kernels serve a task on arrays whose values are known."""
    devices = [*{device for x in points.arrays() for device in x.devices()}]
    if len(devices) > 1 or devices[0] not in cuda.devices():
        return False
    return cuda.obstacle(task, points.prototype.dtype, required, devices) is None


JAX = JaxLibrary()
_CORE = PortableEngine(JAX)


@functools.lru_cache(64)
def _compiled(function: Callable[..., Any], constants: tuple[Hashable, ...]) -> Callable[..., Any]:
    return jax.jit(functools.partial(function, *constants))


@functools.cache
def _differentiable(rule: Rule) -> Callable[..., Array]:
    function = jax.custom_jvp(jax.jit(functools.partial(rule.value, JAX)))
    partials = jax.jit(functools.partial(rule.partials, JAX))

    @function.defjvp
    def _(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
        terms = zip(partials(*primals), tangents, strict=True)
        return function(*primals), sum(slope * step for slope, step in terms if slope is not None)

    return function


@functools.partial(jax.jit, static_argnums=(0, 1))
def _on_core(task: Task, size: int, points: Points) -> Arrays:
    return blocks.compiled_loop(functools.partial(run_block, _CORE, task), points, size)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _on_either(engine: Any, required: bool, task: Task, size: int, points: Points) -> Arrays:
    """Run a task on a kernel if one turns out to serve, and otherwise on the core.

    `engine` is the CPU engine, or the reason why there is none.
    """
    arrays, layout = jax.tree.flatten(points)
    missing = isinstance(engine, str)

    def backward(
        on_cuda: bool, arrays: Arrays, cotangents: Arrays, wanted: Sequence[bool], depth: int
    ) -> Arrays:
        gradient = Gradient(task, tuple(wanted))
        seeded = Seeded(layout.unflatten(arrays), tuple(cotangents)).joined()
        if on_cuda:
            return cuda.on_device(gradient, seeded, depth, required)
        return callback.on_host(engine, gradient, seeded)

    def obstacle_to(work: Task) -> Callable[[Sequence[Any] | None], str | None]:
        return functools.partial(cuda.obstacle, work, points.prototype.dtype, required)

    def in_parts(*arrays: Array) -> Arrays:
        given = layout.unflatten(arrays)
        return run_by_parts(task, given, lambda part: JAX.run(part, given, "auto"))

    routes = choice.Routes(
        kernel=lambda *arrays: callback.on_host(engine, task, layout.unflatten(arrays)),
        core=lambda *arrays: _on_core(task, size, layout.unflatten(arrays)),
        required=required,
        backward=functools.partial(backward, False) if has_gradient(task) else None,
        cuda=choice.CudaRoutes(
            obstacle_to(task),
            lambda arrays, depth: cuda.on_device(task, layout.unflatten(arrays), depth, required),
            functools.partial(backward, True),
            obstacle_to(Gradient(task)),
        ),
        missing=engine if missing else None,
        in_parts=in_parts if task.has_parts else None,
    )
    # In the backward pass, `varying_like` sums the gradients of arrays that the devices of a
    # shard_map share.
    return choice.choose_later(routes, callback.varying_like(arrays, arrays))
