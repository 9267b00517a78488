"""The graph that torch.fx traces from a module, replayed on one sample."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import fx, nn
from torch.nn.utils import parametrize

from ..._folding.refusals import Unsupported, at, unsupported
from ..._folding.signal import Signal, check_softplus_threshold, normalised


def _constant(x: Any) -> Any:
    if not isinstance(x, torch.Tensor):
        return x
    return (x.double() if x.is_floating_point() else x).numpy(force=True)


def _linear(input: Any, weight: Any, bias: Any = None) -> Signal:
    return input @ weight.T + (0.0 if bias is None else bias)


def _batch_norm(module: Any, x: Signal) -> Signal:
    if module.training or module.running_mean is None:
        raise ValueError("it uses the statistics of each batch; it needs running ones, and eval()")
    gain = 1.0 if module.weight is None else module.weight
    bias = module.bias
    values = module.running_mean, module.running_var, gain, 0.0 if bias is None else bias
    return normalised(x, 1, module.eps, *map(_constant, values))


def _dropout(x: Signal, p: float = 0.5, training: bool = True, inplace: bool = False) -> Signal:
    if training and p:
        raise ValueError("it is random in training mode; call eval() on the model first")
    return x


def _gelu(x: Signal, approximate: str = "none") -> Signal:
    return x.activated({"none": "gelu", "tanh": "gelu_tanh"}[approximate])


def _softplus(x: Signal, beta: float = 1.0, threshold: float = 20.0) -> Signal:
    check_softplus_threshold(threshold)
    return (x * beta).activated("softplus") / beta


def _flatten(x: Signal, start_dim: int = 0, end_dim: int = -1) -> Signal:
    return x.reshape(*x.shape[:start_dim], -1, *x.shape[end_dim % x.ndim + 1 :])


def _squeeze(x: Signal, dim: int | None = None) -> Signal:
    return x.rearranged(lambda y: y if dim is not None and y.shape[dim] > 1 else np.squeeze(y, dim))


def _clamp(x: Signal, min: Any = None, max: Any = None) -> Signal:
    return x.clipped(-math.inf if min is None else min, math.inf if max is None else max)


def _heaviside(x: Signal, values: Any) -> Signal:
    if np.any(values != 0.5):
        raise unsupported("a step whose value at 0 is not 1/2")
    return x.activated("heaviside")


def _index(x: Signal, index: Any) -> Signal:
    first = index[0] if isinstance(index, tuple) else index
    if first is not Ellipsis and not (isinstance(first, slice) and first == slice(None)):
        raise unsupported("an index into the batch")
    # We let PyTorch do the indexing, since it places the axes of a list otherwise than NumPy.
    return x.rearranged(lambda y: torch.tensor(y)[index].numpy())


def _to(x: Signal, *arguments: Any, **options: Any) -> Signal:
    dtypes = [a for a in (*arguments, *options.values()) if isinstance(a, torch.dtype | np.ndarray)]
    if any(dtype not in (torch.float32, torch.float64) for dtype in map(_kind, dtypes)):
        raise unsupported("a cast to anything but float32 or float64")
    return x


def _kind(x: Any) -> torch.dtype:
    return x if isinstance(x, torch.dtype) else torch.as_tensor(x).dtype


def _attribute(x: Signal, name: str) -> Any:
    if name not in ("shape", "ndim", "dtype", "device"):
        raise unsupported(f"the attribute {name}")
    return {"dtype": torch.float64, "device": "cpu"}.get(name) or getattr(x, name)


def _ending(name: str) -> Callable[..., Signal]:
    return lambda x, *_, **__: x.ended(name)


# The keys are the names that a function of torch and the method of a tensor share.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "linear": _linear,
    "matmul": operator.matmul,
    "mm": operator.matmul,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "truediv": operator.truediv,
    "neg": operator.neg,
    "relu": lambda x, inplace=False: x.activated("relu"),
    "relu6": lambda x, inplace=False: x.clipped(0.0, 6.0),
    "leaky_relu": lambda x, negative_slope=0.01, inplace=False: x.leaky(negative_slope),
    "hardtanh": lambda x, min_val=-1.0, max_val=1.0, inplace=False: x.clipped(min_val, max_val),
    "clamp": _clamp,
    "clip": _clamp,
    "clamp_min": _clamp,
    "abs": lambda x: x.activated("abs"),
    "heaviside": _heaviside,
    "sign": lambda x: x.activated("heaviside") * 2.0 - 1.0,
    "gelu": _gelu,
    "dropout": _dropout,
    "tanh": lambda x: x.activated("tanh"),
    "sigmoid": lambda x: x.activated("sigmoid"),
    "special_expit": lambda x: x.activated("sigmoid"),
    "softplus": _softplus,
    "silu": lambda x, inplace=False: x.activated("silu"),
    "elu": lambda x, alpha=1.0, inplace=False: x.elu(alpha),
    "celu": lambda x, alpha=1.0, inplace=False: x.celu(alpha),
    "selu": lambda x, inplace=False: x.activated("selu"),
    "softsign": lambda x: x.activated("softsign"),
    "softmax": _ending("softmax"),
    "log_softmax": _ending("log_softmax"),
    "flatten": _flatten,
    "view": Signal.reshape,
    "reshape": Signal.reshape,
    "squeeze": _squeeze,
    "unsqueeze": lambda x, dim: x.rearranged(lambda y: np.expand_dims(y, dim)),
    "getitem": _index,
    "getattr": _attribute,
    "size": lambda x, dim=slice(None): x.shape[dim],
    **dict.fromkeys(("to", "float", "double", "contiguous", "clone", "detach"), _to),
}

_MODULES: dict[type, Callable[[Any, Signal], Signal]] = {
    nn.Linear: lambda m, x: _linear(x, _constant(m.weight), _constant(m.bias)),
    nn.BatchNorm1d: _batch_norm,
    nn.Identity: lambda m, x: x,
    nn.Flatten: lambda m, x: _flatten(x, m.start_dim, m.end_dim),
    nn.Dropout: lambda m, x: _dropout(x, m.p, m.training),
    nn.AlphaDropout: lambda m, x: _dropout(x, m.p, m.training),
    nn.ReLU: lambda m, x: x.activated("relu"),
    nn.ReLU6: lambda m, x: x.clipped(m.min_val, m.max_val),
    nn.Hardtanh: lambda m, x: x.clipped(m.min_val, m.max_val),
    nn.LeakyReLU: lambda m, x: x.leaky(m.negative_slope),
    nn.PReLU: lambda m, x: x.leaky(_constant(m.weight).reshape(-1, *[1] * (x.ndim - 2))),
    nn.GELU: lambda m, x: _gelu(x, m.approximate),
    nn.Tanh: lambda m, x: x.activated("tanh"),
    nn.Sigmoid: lambda m, x: x.activated("sigmoid"),
    nn.Softplus: lambda m, x: _softplus(x, m.beta, m.threshold),
    nn.SiLU: lambda m, x: x.activated("silu"),
    nn.ELU: lambda m, x: x.elu(m.alpha),
    nn.CELU: lambda m, x: x.celu(m.alpha),
    nn.SELU: lambda m, x: x.activated("selu"),
    nn.Softsign: lambda m, x: x.activated("softsign"),
    nn.Softmax: lambda m, x: x.ended("Softmax"),
    nn.LogSoftmax: lambda m, x: x.ended("LogSoftmax"),
}

# These operations may return their argument's own memory.
_VIEWS = {"flatten", "view", "reshape", "squeeze", "unsqueeze", "getitem", "dropout", "detach"}
_VIEWS |= {"to", "float", "double", "contiguous"}
_VIEW_MODULES = (nn.Identity, nn.Flatten, nn.Dropout, nn.AlphaDropout)


def _name(node: Any) -> str:
    if isinstance(node.target, str):
        return node.target
    home = getattr(node.target, "__module__", None) or "torch"
    known = home.partition(".")[0] in ("torch", "_operator", "builtins")
    return node.target.__name__ if known else f"{home}.{node.target.__name__}"


def _is_shared(root: nn.Module, node: Any) -> bool:
    """Return whether another step uses this value, or one whose memory it may share."""
    if sum(_name(user) not in ("size", "getattr") for user in node.users) > 1:
        return True
    if node.op == "call_module":
        module = root.get_submodule(node.target)
        view = isinstance(module, _VIEW_MODULES) or getattr(module, "inplace", False)
    else:
        view = node.op != "placeholder" and _name(node) in _VIEWS
    return view and bool(node.all_input_nodes) and _is_shared(root, node.all_input_nodes[0])


def _step(root: nn.Module, node: Any, arguments: Any, options: Any, variable: bool) -> Any:
    if node.op == "call_module":
        module = root.get_submodule(node.target)
        kind = parametrize.type_before_parametrizations(module)
        place = f"{kind.__name__} (module {node.target.removeprefix('0.')!r})"
        function = _MODULES.get(kind)
        in_place = getattr(module, "inplace", False)
        arguments = (module, *arguments, *options.values())
        options = {}
    elif not variable:
        if node.op == "call_method":
            return getattr(arguments[0], node.target)(*arguments[1:], **options)
        return node.target(*arguments, **options)
    else:
        place = _name(node)
        function = _FUNCTIONS.get(place.removesuffix("_"))
        in_place = place.endswith("_") or options.get("inplace")
    with at(place):
        if function is None:
            raise unsupported()
        if in_place and (_is_shared(root, node.all_input_nodes[0]) or not node.users):
            raise unsupported("a branch, which changes in place a value that another step uses,")
        try:
            return function(
                *fx.node.map_aggregate(arguments, _constant),
                **{k: _constant(v) for k, v in options.items()},
            )
        except TypeError as error:
            raise unsupported("a call with these arguments") from error
        except RuntimeError as error:
            raise ValueError(str(error)) from error


def replay(root: nn.Module, graph: Any, width: int) -> Signal:
    values: dict[Any, Any] = {}
    for node in graph.nodes:
        arguments, options = fx.map_arg((node.args, node.kwargs), values.__getitem__)
        if node.op == "placeholder":
            values[node] = Signal.input((1, width))
        elif node.op == "get_attr":
            values[node] = operator.attrgetter(node.target)(root).detach().clone()
        elif node.op != "output":
            variable = any(isinstance(values[x], Signal) for x in node.all_input_nodes)
            values[node] = _step(root, node, arguments, options, variable)
    if not isinstance(arguments[0], Signal):
        raise unsupported("a branch, or any result but one tensor,")
    if arguments[0].ndim > 1 and arguments[0].shape[0] != 1:
        raise Unsupported("it does not keep the samples of a flat (n, inputs) batch apart")
    return arguments[0]


def input_widths(root: nn.Module, graph: Any) -> list[int]:
    """List the sizes that the input may have, from the axes of the module's first matrix."""
    for node in graph.nodes:
        if node.op == "call_module" and hasattr(root.get_submodule(node.target), "in_features"):
            return [root.get_submodule(node.target).in_features]
        if node.op == "get_attr":
            shape = operator.attrgetter(node.target)(root).shape
            if len(shape) == 2:
                return list(dict.fromkeys(shape))
    return []
