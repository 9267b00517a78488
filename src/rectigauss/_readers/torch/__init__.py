"""PyTorch modules whose `forward` is a plain chain, traced with torch.fx."""

import torch
from torch import fx, nn

from ..._folding.refusals import Unsupported, unsupported
from ..._folding.signal import Signal
from ..._model.mlp import MLP
from ..request import LoadRequest
from . import graph, running


def _check_plain(root: nn.Module) -> None:
    """Refuse what tracing cannot see, such as a hook or a `forward` set on one object."""
    if isinstance(root, torch.jit.ScriptModule):
        raise Unsupported(
            "it is TorchScript. Convert it to ONNX: torch.onnx.export(module, (example,), "
            "'model.onnx', dynamo=False), or load module.state_dict() with activation="
        )
    hooks = nn.modules.module
    if hooks._global_forward_hooks or hooks._global_forward_pre_hooks:
        raise unsupported("a global forward hook")
    for name, module in root.named_modules():
        if module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module):
            raise unsupported(f"the forward hook or replaced forward of {name or 'the module'!r}")
    for name, tensor in (*root.named_parameters(), *root.named_buffers()):
        if tensor.is_meta or nn.parameter.is_lazy(tensor):
            raise ValueError(f"{name} has no values: it is on the meta device, or not yet built")


def _output(module: nn.Module) -> Signal:
    # With a wrapper, a lone layer is a leaf of the trace, and defaults are left alone.
    root = nn.Sequential(module)
    try:
        traced = fx.Tracer().trace(root)
    except Exception as error:
        raise unsupported(
            f"a forward that torch.fx cannot trace as a plain chain ({error})"
        ) from error
    errors = []
    for width in (widths := graph.input_widths(root, traced)) or [1]:
        try:
            output = graph.replay(root, traced, width)
        except ValueError as error:
            errors.append(str(error))
            continue
        try:
            graph.replay(root, traced, width + 1)
        except ValueError:
            return output
        if not widths:
            return output
        raise Unsupported(
            "it takes a slice of its input, so the number of its inputs is not known; export it "
            "to ONNX with an example, or load the part after the slice"
        )
    raise Unsupported("; or with the other input size, ".join(dict.fromkeys(errors)))


def read(module: nn.Module, request: LoadRequest) -> MLP:
    request.expect_architecture()
    _check_plain(module)
    with (
        torch.random.fork_rng(devices=None if torch.cuda.is_initialized() else []),
        torch.no_grad(),
    ):
        model = request.model(output := _output(running.float64_copy(module)))
        running.probe_against(module, output)
    return model
