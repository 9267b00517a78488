"""Read weights that have no architecture. Their names and shapes must decide how they fit."""

import collections
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._arguments.align.names import few
from .._core.ops import Array
from .._folding.refusals import Unsupported, at, unsupported
from .._folding.signal import Signal, real
from .._model.mlp import MLP
from . import assumptions as assumptions
from .request import LoadRequest, activated

# The last word of a tensor's name says what it is, such as a bias. The rest names its layer.
_NAME = re.compile(
    r"(?P<before>.*\.||.*[./_]|.*\d)"
    r"(?:(?P<matrix>weights?|kernel|coefs?|w)|(?P<bias>bias(?:es)?|intercepts?|b))"
    r"(?P<after>(?:[\d_].*|\.\d+|in|out|hidden|input|output)?)",
    re.IGNORECASE,
)
_HEAD = re.compile(r"head|(^|[._])(out|output|mu|mean|log_?(std|var))[._\d]", re.IGNORECASE)
_MOST_STEPS = 20_000  # The search for an order of the layers ends after this many steps.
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
    """Check for quantised weights.

    We skip MAT files, which store any whole numbers as small integers.
    """
    if dtype.kind not in "iu" or dtype.itemsize > 1:
        return
    if "/vars/" in name:  # Keras stores its weights under such names.
        raise unsupported(f"{name}, which holds the {dtype} codes of a quantised layer,")
    assumptions.add(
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
    """Name the arrays of a plain list, as from np.savez(*weights).

    Each vector is the bias of the matrix before it.
    """
    named = {}
    count = 0
    for name in sorted(tensors, key=lambda name: int(re.sub(r"\D", "", name))):
        count += np.ndim(tensors[name]) != 1
        new = f"{'b' if np.ndim(tensors[name]) == 1 else 'W'}{count}"
        named[name if new in named else new] = tensors[name]
    return named


def layers_of(tensors: Mapping[str, Array], flat: bool = False) -> list[Dense]:
    """Pair each matrix with its bias. `flat` says that the source has these very names."""
    if all(re.fullmatch(r"(arr_)?\d+", name) for name in tensors):
        tensors = _by_position(tensors)
    parts: dict[str, dict[str, str]] = {}
    for name in tensors:
        if match := _NAME.fullmatch(name.removesuffix(":0")):
            own = parts.setdefault(match["before"] + "*" + match["after"], {})
            own.setdefault("matrix" if match["matrix"] else "bias", name)
    layers = []
    used = set[str]()
    for own in parts.values():
        name = own.get("matrix", "")
        # PyTorch's one-dimensional weights are the gains of a normalisation, not a layer.
        by_torch = re.search(r"(^|\.)weight$", name)
        by_keras = re.search("kernel|coef", name)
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
    """Yield the layers as inputs x outputs, for each orientation that suits the biases.

    All matrices whose format leaves the orientation open are taken to have the same one.
    """
    is_open = any(
        x.inputs_first is None and x.matrix.ndim == 2 and x.matrix.size > 1 for x in layers
    )
    for guess in (True, False)[: 1 + is_open]:
        transposed = []
        for x in layers:
            if x.matrix.ndim == 1:
                matrix = x.matrix[:, None] if x.bias is None or x.bias.size == 1 else x.matrix[None]
            else:
                matrix = (
                    x.matrix
                    if (guess if x.inputs_first is None else x.inputs_first)
                    else x.matrix.T
                )
            transposed.append(x._replace(matrix=matrix))
        if all(x.bias is None or x.bias.size == x.matrix.shape[1] for x in transposed):
            yield transposed


def _sequences(layers: Sequence[Dense]) -> list[list[Dense]]:
    """Group the layers whose names differ only in their numbers, in the order of those."""
    sequences = collections.defaultdict(list)
    for x in sorted(layers, key=lambda x: [int(n) for n in re.findall(r"\d+", x.name)]):
        sequences[re.sub(r"_?\d+", "", x.name)].append(x)
    return list(sequences.values())


def _chains(sequences: Sequence[Sequence[Dense]]) -> list[list[Dense]]:
    """Find up to two orders in which the shapes fit, and each sequence keeps its own order."""
    found: list[list[Dense]] = []
    stack: list[tuple[list[Dense], tuple[int, ...]]] = [([], (0,) * len(sequences))]
    total = sum(map(len, sequences))
    for _ in range(_MOST_STEPS + total):
        if not stack or found[1:]:
            return found
        chain, taken = stack.pop()
        found += [chain] * (len(chain) == total)
        for n, (sequence, count) in enumerate(zip(sequences, taken, strict=True)):
            if count < len(sequence) and (
                not chain or len(sequence[count].matrix) == chain[-1].matrix.shape[1]
            ):
                stack.append(([*chain, sequence[count]], (*taken[:n], count + 1, *taken[n + 1 :])))
    raise ValueError(f"the order of its {total} layers could not be settled; {_BY_HAND}")


def _modules(layers: Sequence[Dense], under: str) -> str:
    """Return advice if the layers belong to several modules, each of which may be a network."""
    for depth in range(1, min(x.name.count(".") for x in layers)):
        sizes = collections.Counter(under + ".".join(x.name.split(".")[:depth]) for x in layers)
        if len(sizes) > 1 and max(sizes.values()) > 1:
            return (
                f". If it holds several modules, pick one with variable= (--variable): {few(sizes)}"
            )
    return ""


def _branches(layers: Sequence[Dense]) -> list[Dense]:
    """Find layers that may be heads on one hidden layer.

    They take the same width, and either no layer can follow them or their names say so.
    """
    taken = {len(x.matrix) for x in layers}
    ends = collections.defaultdict(list)
    for sequence in _sequences(layers):
        for x in sequence:
            if x.matrix.shape[1] not in taken or (x is sequence[-1] and _HEAD.search(x.name)):
                ends[len(x.matrix)].append(x)
    return max(ends.values(), key=len, default=[])


def ordered(layers: Sequence[Dense], in_order: bool = False, under: str = "") -> list[Dense]:
    """Return the layers from first to last, each as inputs x outputs.

    With `in_order`, the format has stated the order.
    """
    ways = list(_oriented(layers))
    chains = [x for way in ways for x in _chains([way] if in_order else _sequences(way))]
    # The numbers in the names do not give an order that fits, so we try without them.
    if not chains and not in_order:
        chains = [x for way in ways for x in _chains([[layer] for layer in way])]
    heads = _branches(ways[0]) if ways else []
    if len(chains) == 1:
        # A head may happen to give as many values as the model takes, and pass for its first layer.
        if heads[1:] and any(x is chains[0][0] for x in heads):
            assumptions.add(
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


def model(chain: Sequence[Dense], request: LoadRequest, centre: Array = 0.0) -> MLP:
    """Make the MLP of ordered layers and the caller's activations.

    Its input loses `centre` first.
    """
    given = request.activation
    hidden = len(chain) - 1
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
        activated(x, given)  # This refuses an unknown activation, even if there is no hidden layer.
        given = [given] * hidden
    for layer, activation in zip(chain, [*given, "identity"], strict=False):
        x = activated(
            x @ layer.matrix + (0.0 if layer.bias is None else layer.bias.ravel()), activation
        )
    return request.model(x)


def read(tensors: Mapping[str, Array], request: LoadRequest, under: str = "") -> MLP:
    """Make the MLP of named tensors. `under` is the prefix that their names have in the source."""
    if not (layers := layers_of(tensors, flat=not under)):
        raise ValueError("it holds no weights")
    return model(ordered(layers, under=under), request)
