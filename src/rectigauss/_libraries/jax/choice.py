"""A primitive that leaves the choice between the CPU kernel and the core until it is known.

Tracing does not tell whether a program will be differentiated, exported, partitioned or compiled
for a GPU. So the primitive carries both as functions of its arrays, and each of its rules takes
the one that can serve. The core, which is slow to trace, is not traced unless it is taken.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._core.ops import Array, Arrays
from ..base import no_fused_kernel

PARTITIONED = "the fused kernel cannot take a sharded JAX array, except inside jax.shard_map"


class Routes(NamedTuple):
    """Two functions with the same results."""

    kernel: Callable[..., Arrays]
    core: Callable[..., Arrays]
    required: bool  # whether it is an error to take the core

    def taken(self, obstacle: str | None) -> Callable[..., Arrays]:
        """The kernel, unless there is a reason against it."""
        if obstacle and self.required:
            raise no_fused_kernel(obstacle)
        return self.core if obstacle else self.kernel


_PRIMITIVE = Primitive("rectigauss")
_PRIMITIVE.multiple_results = True


def choose_later(routes: Routes, arrays: Sequence[Array]) -> Arrays:
    return tuple(_PRIMITIVE.bind(*arrays, routes=routes))


def placement(platforms: Sequence[str], devices: int) -> str | None:
    """What keeps the CPU kernel from serving these devices, if anything."""
    if set(platforms) != {"cpu"}:
        return f"there is no fused kernel for JAX arrays on {', '.join(sorted(set(platforms)))}"
    return PARTITIONED if devices > 1 else None


@_PRIMITIVE.def_impl
def _without_jit(*arrays: Array, routes: Routes) -> Arrays:
    devices = {device for x in arrays if isinstance(x, jax.Array) for device in x.devices()}
    platforms = [device.platform for device in devices] or [jax.default_backend()]
    return routes.taken(placement(platforms, len(devices)))(*arrays)


@_PRIMITIVE.def_abstract_eval
def _types(*types: Any, routes: Routes) -> Sequence[Any]:
    return jax.make_jaxpr(routes.kernel)(*types).out_avals


def _lower(context: Any, *values: Any, routes: Routes) -> Any:
    module, axes = context.module_context, context.module_context.axis_context
    if isinstance(axes, mlir.SPMDAxisContext):  # inside shard_map, whose own axes do not count
        devices = max(
            [size for name, size in axes.mesh.shape.items() if name not in axes.manual_axes] or [1]
        )
    else:
        devices = axes.num_devices
    obstacle = placement(module.platforms, devices)
    if module.lowering_parameters.for_export:
        obstacle = "an exported JAX program cannot call the fused kernel"
    return mlir.lower_fun(routes.taken(obstacle), multiple_results=True)(context, *values)


def _batch(arrays: Arrays, axes: Sequence[int | None], routes: Routes) -> tuple[Arrays, list[int]]:
    kernel, core = (jax.vmap(f, in_axes=tuple(axes)) for f in (routes.kernel, routes.core))
    results = choose_later(Routes(kernel, core, routes.required), arrays)
    return results, [0] * len(results)


def _jvp(arrays: Arrays, tangents: Arrays, routes: Routes) -> tuple[Arrays, list[Array]]:
    core = routes.taken("the fused kernel gives no gradients")
    moving = [n for n, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def of_moving(*values: Array) -> Arrays:
        given = dict(zip(moving, values, strict=True))
        return core(*(given.get(n, x) for n, x in enumerate(arrays)))

    results, changes = jax.jvp(of_moving, *([xs[n] for n in moving] for xs in (arrays, tangents)))
    return results, [
        ad.Zero(jax.typeof(x).to_tangent_aval()) if x.dtype == bool else change
        for x, change in zip(results, changes, strict=True)
    ]


mlir.register_lowering(_PRIMITIVE, _lower)
batching.primitive_batchers[_PRIMITIVE] = _batch
ad.primitive_jvps[_PRIMITIVE] = _jvp
