"""Which CUDA kernels a task launches, and whether they do all of its work."""

from collections.abc import Sequence

from ..._core.activations.base import Activation
from ..._core.activations.catalogue import NAMED, RELU
from ..._core.activations.smooth import Smooth
from ..fused import FUSED_ACTIVATIONS
from ..joint import ExactJoint
from ..sensitivity import ExactIndices
from ..tasks import Check, Elementwise, HiddenMoments, IndependentUnits, Propagation, Task
from .workspace import family


def obstacle(task: Task) -> str | None:
    """Say why a task needs the core too, whose cuBLAS and cuSOLVER a bridge may not have."""
    if isinstance(task, Propagation | HiddenMoments | IndependentUnits):
        activations = task.activations if isinstance(task, Propagation) else (task.activation,)
        fused = all(isinstance(f, FUSED_ACTIVATIONS) for f in activations)
        return None if fused else "the CUDA kernels do not take Heaviside whole"
    return None if isinstance(task, Check | Elementwise) else "this call has no CUDA kernel"


def kernels_for(task: Task) -> list[str]:
    """List the kernels that a task may launch, so that they can be tried before it starts."""
    if isinstance(task, Check):
        return ["validity"]
    if isinstance(task, Elementwise):
        return [task.function]
    if isinstance(task, HiddenMoments):
        return _layer_kernels("moments", [task.activation]) + ["validity"] * task.check
    if isinstance(task, IndependentUnits):
        return _layer_kernels("unit_moments", [task.activation])
    if task.has_relu_control:
        return _layer_kernels("moments", [RELU])
    if not isinstance(task, Propagation | ExactJoint | ExactIndices):
        return []
    kernels = _layer_kernels("network", task.activations or [NAMED["identity"]])
    if not isinstance(task, Propagation) and any(isinstance(f, Smooth) for f in task.activations):
        # The core forms the pairs between two evaluations, on these elementwise kernels.
        kernels += ["bvn_cdf_with_gap", "residual"]
    return kernels


def _layer_kernels(job: str, activations: Sequence[Activation]) -> list[str]:
    """Heaviside has no kernel of its own. The core computes it, on the kernel for Phi2."""
    return [
        f"{job} {family(f)}" if isinstance(f, FUSED_ACTIVATIONS) else "bvn_cdf_with_gap"
        for f in activations
    ]
