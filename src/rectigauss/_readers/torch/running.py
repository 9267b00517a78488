"""A module as PyTorch itself runs it, in float64 on the CPU, with the original left untouched."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import fx, nn
from torch.overrides import TorchFunctionMode

from ..._core.ops import Array
from ..._folding import probe
from ..._folding.refusals import unsupported
from ..._folding.signal import Signal


def _in_float64(x: Any) -> Any:
    if not isinstance(x, torch.Tensor):
        return x
    return x.to("cpu", torch.float64 if x.is_floating_point() else x.dtype)


def float64_copy(module: nn.Module) -> nn.Module:
    """Copy the modules and their tensors. Whatever else they hold may not allow a deep copy."""
    copies: dict[int, Any] = {}

    def copied(x: Any) -> Any:
        if id(x) in copies:
            return copies[id(x)]
        if isinstance(x, torch.Tensor):
            y = _in_float64(x.detach()).clone()
            copies[id(x)] = nn.Parameter(y, False) if isinstance(x, nn.Parameter) else y
        elif isinstance(x, nn.Module):
            copies[id(x)] = y = object.__new__(type(x))
            vars(y).update(copied(vars(x)))
        elif isinstance(x, torch.Generator):
            copies[id(x)] = x.clone_state()
        elif isinstance(x, dict | list):
            copies[id(x)] = y = copy.copy(x)
            for key in x if isinstance(x, dict) else range(len(x)):
                y[key] = copied(x[key])
        return copies.get(id(x), x)

    return copied(module)


class _Exactly(TorchFunctionMode):
    """Keeps every tensor in float64, and leaves off a softmax, as the reader does."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = fx.node.map_aggregate((args, kwargs or {}), _in_float64)
        name = getattr(function, "__name__", "")
        if name in ("softmax", "log_softmax", "float", "cuda") and args:
            return args[0]
        result = function(*args, **kwargs)
        return args[0] if name == "to" and result.is_floating_point() else _in_float64(result)


def _results(module: nn.Module, x: Array) -> Array:
    def run(rows: Array) -> Array:
        with _Exactly():
            return module(torch.tensor(rows)).numpy()

    try:
        if (y := run(x)).shape[:1] == (len(x),):
            return y
    except Exception:  # The module may take only one sample at a time.
        pass
    try:
        return np.stack([run(row[None]) for row in x])
    except Exception as error:  # The user's own code may raise anything.
        raise ValueError(f"it fails on probe points ({error!r})") from error


def probe_against(module: nn.Module, output: Signal) -> None:
    if not (points := probe.points(output)).size:
        return
    module = float64_copy(module)
    flat = np.concatenate(points)
    expected = _results(module, flat)
    again = _results(module, flat)
    if not np.allclose(expected, again, rtol=1e-10, atol=0, equal_nan=True):
        raise unsupported("a forward that is random, or changes with each call,")
    probe.compare(output, points, expected)
