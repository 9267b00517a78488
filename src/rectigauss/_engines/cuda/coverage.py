"""Which CUDA kernels a task launches, and whether they do all of its work."""

from collections.abc import Sequence
from typing import TypeAlias

from ..._core.activations.base import Activation
from ..._core.activations.catalogue import NAMED, RELU
from ..backward import Gradient
from ..fused import FUSED_ACTIVATIONS, are_fused
from ..joint import ExactJoint
from ..sensitivity import ExactIndices
from ..tasks import Check, Elementwise, HiddenMoments, IndependentUnits, Propagation, Task
from .workspace import family

LayerTask: TypeAlias = Propagation | HiddenMoments | IndependentUnits | ExactJoint | ExactIndices


def activations_of(task: LayerTask) -> Sequence[Activation]:
    """Return the activations that the kernels get. An affine model has the identity."""
    if isinstance(task, HiddenMoments | IndependentUnits):
        return [task.activation]
    return task.activations or [NAMED["identity"]]


def obstacle(task: Task) -> str | None:
    """Say why a task needs the core too, whose cuBLAS and cuSOLVER a bridge may not have."""
    if isinstance(task, LayerTask):
        return (
            None
            if are_fused(activations_of(task))
            else "the CUDA kernels do not take Heaviside whole"
        )
    return (
        None if isinstance(task, Check | Elementwise | Gradient) else "this call has no CUDA kernel"
    )


def kernels_for(task: Task) -> list[str]:
    """List the kernels that a task may launch, so that they can be tried before it starts."""
    if isinstance(task, Check):
        return ["validity"]
    if isinstance(task, Elementwise):
        return [task.function]
    if isinstance(task, Gradient):
        assert isinstance(task.forward, LayerTask)
        job = "network" if isinstance(task.forward, Propagation) else "moments"
        # The trial of a backward kernel also runs the contraction, so that is not listed.
        return [f"{job}_gradient {family(f, backward=True)}" for f in activations_of(task.forward)]
    if isinstance(task, HiddenMoments):
        return _layer_kernels("moments", [task.activation]) + ["validity"] * task.check
    if isinstance(task, IndependentUnits):
        return _layer_kernels("unit_moments", [task.activation])
    if task.has_relu_control:
        return _layer_kernels("moments", [RELU])
    if isinstance(task, LayerTask):
        return _layer_kernels(
            "network" if isinstance(task, Propagation) else "between", activations_of(task)
        )
    return []


def _layer_kernels(job: str, activations: Sequence[Activation]) -> list[str]:
    """List the kernels of one job for these activations.

    Heaviside has no kernel of its own. The core computes it, on the kernel for Phi2.
    """
    return [
        f"{job} {family(f)}" if isinstance(f, FUSED_ACTIVATIONS) else "bvn_cdf_with_gap"
        for f in activations
    ]
