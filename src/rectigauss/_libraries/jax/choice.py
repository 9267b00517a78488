"""A primitive that leaves the choice between the kernels and the core until it is known.

Tracing does not tell whether a program will be differentiated, exported, partitioned or compiled
for a GPU. So the primitive carries both as functions of its arrays, and each of its rules takes
the one that can serve. The core, which is slow to trace, is not traced unless it is taken.

Nor does a tangent tell whether it will be transposed. A second primitive stands for it until then:
transposed it is the kernel's backward pass, and otherwise the core's forward mode.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._core.ops import Array, Arrays
from ..._engines.backward import COTANGENTS, DIFFERENTIABLE, PRIMALS
from ..base import NO_DERIVATIVE, no_fused_kernel
from . import cuda

PARTITIONED = "the fused kernel cannot take a sharded JAX array, except inside jax.shard_map"

# A backward pass takes the arrays, the cotangents of the floating results, and the flags of the
# wanted gradients. Its last argument is the number of axes that vmap has put before those of every
# array. A gradient is summed along those of them on which its array has length 1.
Backward: TypeAlias = Callable[[Arrays, Arrays, Sequence[bool], int], Arrays]


class CudaRoutes(NamedTuple):
    """The functions that run a task and its backward pass on the CUDA kernels.

    An obstacle takes the devices, if they are known, and returns what keeps the kernels from them.
    """

    # Says why the kernel cannot run on these devices, if they are known.
    obstacle: Callable[[Sequence[Any] | None], str | None]
    # Runs the kernel, given the arrays and their axes as in `Backward`.
    run: Callable[[Arrays, int], Arrays]
    backward: Backward | None = None
    backward_obstacle: Callable[[Sequence[Any] | None], str | None] | None = None


class Routes(NamedTuple):
    """The ways to compute one task: the CPU kernel, the core, and perhaps the CUDA kernels."""

    kernel: Callable[..., Arrays]
    core: Callable[..., Arrays]
    required: bool  # whether it is an error to take the core
    backward: Backward | None = None  # the kernel's backward pass
    cuda: CudaRoutes | None = None
    # Why there is no CPU kernel, if there is none. Its route then only gives the types of the
    # results.
    missing: str | None = None
    in_parts: Callable[..., Arrays] | None = None  # the faster way under a derivative: see `Task`

    def taken(self, obstacle: str | None) -> Callable[..., Arrays]:
        """Return the CPU kernel, or the core if there is an obstacle."""
        if obstacle and self.required:
            raise no_fused_kernel(obstacle)
        return self.core if obstacle else self.kernel

    def placed(
        self, platforms: Sequence[str], devices: int, known: Sequence[Any] | None
    ) -> Callable[..., Arrays]:
        """Return the route for this number of devices. `known` lists them, if JAX has told."""
        if (own := self.cuda) is None or set(platforms) != {cuda.PLATFORM}:
            return self.taken(placement(platforms, devices) or self.missing)
        if reason := PARTITIONED if devices > 1 else own.obstacle(known):
            return self.taken(f"there is no fused kernel for these JAX arrays on cuda: {reason}")
        return lambda *arrays: own.run(arrays, 0)


_PRIMITIVE = Primitive("rectigauss")
_TANGENT = Primitive("rectigauss_tangent")
_PRIMITIVE.multiple_results = _TANGENT.multiple_results = True


def choose_later(routes: Routes, arrays: Sequence[Array]) -> Arrays:
    """Compute the results by whichever route turns out to serve."""
    return tuple(_PRIMITIVE.bind(*arrays, routes=routes))


def placement(platforms: Sequence[str], devices: int) -> str | None:
    """Return what keeps the CPU kernel from serving these devices, if anything."""
    if set(platforms) != {"cpu"}:
        return f"there is no fused kernel for JAX arrays on {', '.join(sorted(set(platforms)))}"
    return PARTITIONED if devices > 1 else None


@_PRIMITIVE.def_impl
def _without_jit(*arrays: Array, routes: Routes) -> Arrays:
    devices = {device for x in arrays if isinstance(x, jax.Array) for device in x.devices()}
    # Both CUDA and ROCm are "gpu" to a device.
    platforms = [
        cuda.PLATFORM if device in cuda.devices() else device.platform
        for device in devices or jax.devices()[:1]
    ]
    return routes.placed(platforms, len(devices), list(devices) or None)(*arrays)


@_PRIMITIVE.def_abstract_eval
def _types(*types: Any, routes: Routes) -> Sequence[Any]:
    return jax.make_jaxpr(routes.kernel)(*types).out_avals


def _lower(context: Any, *values: Any, routes: Routes) -> Any:
    module = context.module_context
    axes = context.module_context.axis_context
    # This is inside shard_map, whose own axes do not count.
    if isinstance(axes, mlir.SPMDAxisContext):
        devices = max(
            [size for name, size in axes.mesh.shape.items() if name not in axes.manual_axes] or [1]
        )
        known = axes.mesh.local_devices if isinstance(axes.mesh, jax.sharding.Mesh) else None
    else:
        devices = axes.num_devices
        known = None
    if module.lowering_parameters.for_export:
        function = routes.taken("an exported JAX program cannot call the fused kernel")
    else:
        function = routes.placed(module.platforms, devices, known)
    return mlir.lower_fun(function, multiple_results=True)(context, *values)


def _mapped(routes: Routes, axes: Sequence[int | None]) -> Routes:
    """Return the routes under a vmap along these axes."""
    own = routes.cuda

    def moved(arrays: Arrays, depth: int) -> Arrays:
        return tuple(
            jnp.expand_dims(x, depth) if axis is None else jnp.moveaxis(x, depth + axis, depth)
            for x, axis in zip(arrays, axes, strict=True)
        )

    def on_cuda(arrays: Arrays, depth: int) -> Arrays:
        assert own is not None
        # One workspace then serves the whole batch.
        return own.run(moved(arrays, depth), depth + 1)

    def backward(
        inner: Backward, arrays: Arrays, cotangents: Arrays, wanted: Sequence[bool], depth: int
    ) -> Arrays:
        found = inner(moved(arrays, depth), cotangents, wanted, depth + 1)
        return tuple(
            jnp.squeeze(x, depth) if axis is None else jnp.moveaxis(x, depth, depth + axis)
            for x, axis in zip(found, itertools.compress(axes, wanted), strict=True)
        )

    kernel, core = (jax.vmap(f, in_axes=tuple(axes)) for f in (routes.kernel, routes.core))
    return routes._replace(
        kernel=kernel,
        core=core,
        backward=routes.backward and functools.partial(backward, routes.backward),
        in_parts=routes.in_parts and jax.vmap(routes.in_parts, in_axes=tuple(axes)),
        cuda=own
        and own._replace(
            run=on_cuda, backward=own.backward and functools.partial(backward, own.backward)
        ),
    )


def _batch(arrays: Arrays, axes: Sequence[int | None], routes: Routes) -> tuple[Arrays, list[int]]:
    results = choose_later(_mapped(routes, axes), arrays)
    return results, [0] * len(results)


def _of_moving(
    function: Callable[..., Any], arrays: Arrays, moving: Sequence[bool]
) -> Callable[..., Any]:
    """Return the function of those arrays alone that are flagged in `moving`."""

    def call(*values: Array) -> Any:
        rest = iter(values)
        return function(
            *(next(rest) if moves else x for x, moves in zip(arrays, moving, strict=True))
        )

    return call


def _through(
    function: Callable[..., Any], arrays: Arrays, tangents: Arrays
) -> tuple[Arrays, list[Array]]:
    """Differentiate a function in forward mode. Tangents may be JAX's symbolic zeros."""
    moving = [type(tangent) is not ad.Zero for tangent in tangents]
    given = (list(itertools.compress(xs, moving)) for xs in (arrays, tangents))
    results, changes = jax.jvp(_of_moving(function, arrays, moving), *given)
    return results, [
        _zero(x) if x.dtype == bool else y for x, y in zip(results, changes, strict=True)
    ]


def _zero(x: Array) -> Any:
    return ad.Zero(jax.typeof(x).to_tangent_aval())


def _jvp(arrays: Arrays, tangents: Arrays, routes: Routes) -> tuple[Arrays, list[Array]]:
    if routes.in_parts and not routes.required:
        return _through(routes.in_parts, arrays, tangents)
    if routes.backward is None:
        return _through(routes.taken(NO_DERIVATIVE), arrays, tangents)
    moving = tuple(type(tangent) is not ad.Zero for tangent in tangents)
    results = choose_later(routes, arrays)
    changes = _TANGENT.bind(
        *arrays, *itertools.compress(tangents, moving), routes=routes, moving=moving
    )
    return results, [*changes, *map(_zero, results[len(changes) :])]


@_TANGENT.def_impl
def _tangent(*values: Array, routes: Routes, moving: Sequence[bool]) -> Arrays:
    """Return the tangents of the mean and the covariance.

    `values` holds the arrays, and then the tangents of those that are flagged in `moving`.
    """
    arrays = values[: len(moving)]
    tangents = values[len(moving) :]
    function = _of_moving(routes.taken(NO_DERIVATIVE), arrays, moving)
    return jax.jvp(function, tuple(itertools.compress(arrays, moving)), tangents)[1][DIFFERENTIABLE]


@_TANGENT.def_abstract_eval
def _tangent_types(*types: Any, routes: Routes, moving: Sequence[bool]) -> Sequence[Any]:
    return _types(*types[: len(moving)], routes=routes)[DIFFERENTIABLE]


def _batch_tangent(
    values: Arrays, axes: Sequence[int | None], routes: Routes, moving: Sequence[bool]
) -> tuple[Arrays, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(values, axes, strict=True) if axis is not None)
    count = len(moving)
    # There are many tangents at one point, as in jacfwd.
    if all(axis is None for axis in axes[:count]):
        function = functools.partial(_tangent, routes=routes, moving=moving)
        return jax.vmap(function, in_axes=tuple(axes))(*values), [0, 0]
    # An array and its tangent must be mapped alike.
    arrays = list(values)
    places = list(axes)
    for own, tangent in zip(
        itertools.compress(range(count), moving), range(count, len(values)), strict=True
    ):
        if axes[own] != axes[tangent]:
            for n in (own, tangent):
                arrays[n] = batching.bdim_at_front(values[n], axes[n], size)
                places[n] = 0
    return _TANGENT.bind(*arrays, routes=_mapped(routes, places[:count]), moving=moving), [0, 0]


def _transpose(
    cotangents: Arrays, *values: Any, routes: Routes, moving: Sequence[bool]
) -> list[Any]:
    """Turn cotangents into gradients, by the kernel's backward pass where it can serve."""
    arrays = values[: len(moving)]
    tangents = values[len(moving) :]
    backward = routes.backward
    linear = [ad.is_undefined_primal(x) for x in tangents]
    rest = iter(linear)
    wanted = [moves and next(rest) for moves in moving]
    assert backward is not None

    def core(*given: Array) -> Arrays:
        function = _of_moving(lambda *x: routes.core(*x)[DIFFERENTIABLE], given[PRIMALS], wanted)
        return jax.vjp(function, *itertools.compress(given, wanted))[1](given[COTANGENTS])

    def on_cuda(given: Arrays, depth: int) -> Arrays:
        """Run the CUDA backward pass. Under a later vmap each entry gets its own gradients."""
        assert routes.cuda is not None
        assert routes.cuda.backward is not None
        batch = jnp.broadcast_shapes(*(x.shape[:depth] for x in given))
        whole = (
            jnp.broadcast_to(x, (*batch, *x.shape[depth:])) if want else x
            for x, want in zip(given, [*wanted, True, True], strict=True)
        )
        *own, by_mean, by_cov = whole
        return routes.cuda.backward(tuple(own), (by_mean, by_cov), wanted, depth)

    obstacle = routes.cuda and routes.cuda.backward_obstacle
    both = Routes(
        lambda *given: backward(given[PRIMALS], given[COTANGENTS], wanted, 0),
        core,
        routes.required,
        cuda=CudaRoutes(obstacle, on_cuda) if obstacle else None,
        missing=routes.missing,
    )
    found = iter(choose_later(both, [*arrays, *map(ad.instantiate_zeros, cotangents)]))
    return [None] * len(arrays) + [next(found) if is_linear else None for is_linear in linear]


mlir.register_lowering(_PRIMITIVE, _lower)
batching.primitive_batchers[_PRIMITIVE] = _batch
ad.primitive_jvps[_PRIMITIVE] = _jvp
mlir.register_lowering(_TANGENT, mlir.lower_fun(_tangent, multiple_results=True))
batching.primitive_batchers[_TANGENT] = _batch_tangent
ad.primitive_jvps[_TANGENT] = lambda values, tangents, **fixed: _through(
    functools.partial(_tangent, **fixed), values, tangents
)
ad.primitive_transposes[_TANGENT] = _transpose
