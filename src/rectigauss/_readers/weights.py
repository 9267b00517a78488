"""Weights without an architecture. The names and the shapes must settle how they fit together."""

import collections
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._arguments.names import few
from .._core.ops import Array
from .._folding.signal import Signal, Unsupported, at, real, unsupported
from .._model import MLP
from . import doubts
from .request import Request, activated

# The last word of a name says what the tensor is. The rest of the name says whose it is.
_NAME = re.compile(
    r"(?P<before>.*\.||.*[./_]|.*\d)"
    r"(?:(?P<matrix>weights?|kernel|coefs?|w)|(?P<bias>bias(?:es)?|intercepts?|b))"
    r"(?P<after>(?:[\d_].*|\.\d+|in|out|hidden|input|output)?)",
    re.IGNORECASE,
)
_HEAD = re.compile(r"head|(^|[._])(out|output|mu|mean|log_?(std|var))[._\d]", re.IGNORECASE)
_MOST_STEPS = 20_000  # of the search for an order
_BY_HAND = "pass the layers in order to rectigauss.MLP"


class Dense(NamedTuple):
    name: str
    matrix: Array
    bias: Array | None
    inputs_first: bool | None  # whether the matrix is inputs x outputs, or None if that is open

    def __str__(self) -> str:
        return f"{self.name} ({' x '.join(map(str, self.matrix.shape))})"


class LeftOver(Unsupported):
    """Some tensors belong to no layer. They may be a scaler's."""

    names: list[str]


def check_codes(name: str, dtype: np.dtype) -> None:
    """Look for quantised weights. MAT files store any whole numbers so, and are not looked at."""
    if dtype.kind not in "iu" or dtype.itemsize > 1:
        return
    if "/vars/" in name:  # Keras 3 has such a variable only in a quantised layer.
        raise unsupported(f"{name}, which holds the {dtype} codes of a quantised layer,")
    doubts.add(
        f"{name} has the type {dtype}, and its numbers are read as they are. If they are the codes "
        "of a quantised layer, the model is wrong: save it before it is quantised"
    )


def layer_of(name: str) -> str | None:
    """Return what the name of a matrix shares with that of its bias, or None for another name."""
    match = _NAME.fullmatch(name.removesuffix(":0"))
    return match and match["before"] + "*" + match["after"]


def is_matrix(name: str) -> bool:
    return bool((match := _NAME.fullmatch(name)) and match["matrix"])


def _by_position(tensors: Mapping[str, Array]) -> dict[str, Array]:
    """Names for a plain list, as in np.savez(*weights): each vector goes with the last matrix."""
    named, count = {}, 0
    for name in sorted(tensors, key=lambda name: int(re.sub(r"\D", "", name))):
        count += np.ndim(tensors[name]) != 1
        new = f"{'b' if np.ndim(tensors[name]) == 1 else 'W'}{count}"
        named[name if new in named else new] = tensors[name]
    return named


def layers_of(tensors: Mapping[str, Array], flat: bool = False) -> list[Dense]:
    """`flat` says that the source has these very names at its top level."""
    if all(re.fullmatch(r"(arr_)?\d+", name) for name in tensors):
        tensors = _by_position(tensors)
    parts: dict[str, dict[str, str]] = {}
    for name in tensors:
        if match := _NAME.fullmatch(name.removesuffix(":0")):
            own = parts.setdefault(match["before"] + "*" + match["after"], {})
            own.setdefault("matrix" if match["matrix"] else "bias", name)
    layers, used = [], set[str]()
    for own in parts.values():
        name = own.get("matrix", "")
        # PyTorch's one-dimensional weights are the gains of a normalisation, not a layer.
        by_torch, by_keras = re.search(r"(^|\.)weight$", name), re.search("kernel|coef", name)
        if name and np.ndim(tensors[name]) in ((2,) if by_torch else (1, 2)):
            with at(name):
                bias = real(tensors[own["bias"]]) if "bias" in own else None
                if bias is not None and bias.size != max(bias.shape, default=1):
                    raise ValueError(f"its bias has the shape {bias.shape}; expected a vector")
                known = False if by_torch else True if by_keras else None
                layers.append(Dense(name, real(tensors[name]), bias, known))
            used |= set(own.values())
    if left := [name for name in tensors if name not in used]:
        shown = few(f"{name} {np.shape(tensors[name])}" for name in left)
        error = LeftOver(
            "these tensors are no weights or biases of a dense layer, and would be left over: "
            f"{shown}. Save the whole model, as ONNX for one, or {_BY_HAND}. For scaling, see "
            "MLP.scaled"
        )
        error.names = left * flat
        raise error
    return layers


def _oriented(layers: Sequence[Dense]) -> Iterator[list[Dense]]:
    """Each way to take all open matrices alike that suits the biases, as inputs x outputs."""
    is_open = any(
        x.inputs_first is None and x.matrix.ndim == 2 and x.matrix.size > 1 for x in layers
    )
    for guess in (True, False)[: 1 + is_open]:
        turned = []
        for x in layers:
            if x.matrix.ndim == 1:
                matrix = x.matrix[:, None] if x.bias is None or x.bias.size == 1 else x.matrix[None]
            else:
                matrix = (
                    x.matrix
                    if (guess if x.inputs_first is None else x.inputs_first)
                    else x.matrix.T
                )
            turned.append(x._replace(matrix=matrix))
        if all(x.bias is None or x.bias.size == x.matrix.shape[1] for x in turned):
            yield turned


def _runs(layers: Sequence[Dense]) -> list[list[Dense]]:
    """Layers whose names differ only in their numbers, in the order of those numbers."""
    runs = collections.defaultdict(list)
    for x in sorted(layers, key=lambda x: [int(n) for n in re.findall(r"\d+", x.name)]):
        runs[re.sub(r"_?\d+", "", x.name)].append(x)
    return list(runs.values())


def _chains(runs: Sequence[Sequence[Dense]]) -> list[list[Dense]]:
    """Up to two orders in which each layer takes what the last gives, and runs stay in order."""
    found: list[list[Dense]] = []
    stack, total = [([], (0,) * len(runs))], sum(map(len, runs))  # type: ignore[var-annotated]
    for _ in range(_MOST_STEPS + total):
        if not stack or found[1:]:
            return found
        chain, taken = stack.pop()
        found += [chain] * (len(chain) == total)
        for n, (run, count) in enumerate(zip(runs, taken, strict=True)):
            if count < len(run) and (
                not chain or len(run[count].matrix) == chain[-1].matrix.shape[1]
            ):
                stack.append(([*chain, run[count]], (*taken[:n], count + 1, *taken[n + 1 :])))
    raise ValueError(f"the order of its {total} layers could not be settled; {_BY_HAND}")


def _modules(layers: Sequence[Dense], under: str) -> str:
    """Advice, if the layers are those of several modules that may each be a network."""
    for depth in range(1, min(x.name.count(".") for x in layers)):
        sizes = collections.Counter(under + ".".join(x.name.split(".")[:depth]) for x in layers)
        if len(sizes) > 1 and max(sizes.values()) > 1:
            return (
                f". If it holds several modules, pick one with variable= (--variable): {few(sizes)}"
            )
    return ""


def _branches(layers: Sequence[Dense]) -> list[Dense]:
    """Layers that take the same width, and that no layer follows or whose names say so."""
    taken = {len(x.matrix) for x in layers}
    ends = collections.defaultdict(list)
    for run in _runs(layers):
        for x in run:
            if x.matrix.shape[1] not in taken or (x is run[-1] and _HEAD.search(x.name)):
                ends[len(x.matrix)].append(x)
    return max(ends.values(), key=len, default=[])


def ordered(layers: Sequence[Dense], in_order: bool = False, under: str = "") -> list[Dense]:
    """As inputs x outputs, from first to last. With `in_order`, the format has stated the order."""
    ways = list(_oriented(layers))
    chains = [x for way in ways for x in _chains([way] if in_order else _runs(way))]
    if not chains and not in_order:  # the numbers in the names are no order, then
        chains = [x for way in ways for x in _chains([[layer] for layer in way])]
    heads = _branches(ways[0]) if ways else []
    if len(chains) == 1:
        # A head may happen to give as many values as the model takes, and pass for its first layer.
        if heads[1:] and any(x is chains[0][0] for x in heads):
            doubts.add(
                f"the layers are read as the one chain {few(x.name for x in chains[0])}. If "
                f"{few(x.name for x in heads)} are heads on one hidden layer, the model is wrong: "
                f"{_BY_HAND}"
            )
        return chains[0]
    listed = few(map(str, layers)) + _modules(layers, under)
    if heads[1:]:
        listed += f". The branches {few(x.name for x in heads)} may be heads on one hidden layer"
    if not chains or heads[1:]:
        raise Unsupported(f"its layers do not form one chain: {listed}")
    same = [x.name for x in chains[0]] == [x.name for x in chains[1]]
    what = "whether its matrices are inputs x outputs" if same else "the order of its layers"
    raise ValueError(f"neither the format nor the shapes settle {what}: {listed}; {_BY_HAND}")


def model(chain: Sequence[Dense], request: Request, centre: Array = 0.0) -> MLP:
    """From ordered layers, with the caller's activations. `centre` is first taken off the input."""
    given, hidden = request.activation, len(chain) - 1
    if given is None or (
        isinstance(given, Sequence)
        and not isinstance(given, str)
        and len(given) - hidden not in (0, 1)
    ):
        layers = few((f"{x.name}: {' -> '.join(map(str, x.matrix.shape))}" for x in chain), 40)
        fault = (
            "it holds weights, but no activations"
            if given is None
            else "the activations do not fit"
        )
        raise ValueError(
            f"{fault}. Pass activation= (--activation): one name for all hidden layers, or one for "
            f"each of the {hidden}, with perhaps one more for the output. The layers are {layers}"
        )
    x = Signal.input((1, len(chain[0].matrix))) - centre
    if isinstance(given, str) or not isinstance(given, Sequence):
        activated(x, given)  # refuses an unknown one, even if there is no hidden layer
        given = [given] * hidden
    for layer, activation in zip(chain, [*given, "identity"], strict=False):
        x = activated(
            x @ layer.matrix + (0.0 if layer.bias is None else layer.bias.ravel()), activation
        )
    return request.model(x)


def read(tensors: Mapping[str, Array], request: Request, under: str = "") -> MLP:
    """`under` is the path in the source that all names lack, with its last dot."""
    if not (layers := layers_of(tensors, flat=not under)):
        raise ValueError("it holds no weights")
    return model(ordered(layers, under=under), request)
