"""The `network` objects of `fitnet`, `feedforwardnet` and `patternnet`."""

import operator
from typing import NamedTuple

import numpy as np

from ..._folding.limits import check_shape
from ..._folding.refusals import at, unsupported
from ..._folding.signal import Signal, joined, real
from .values import Fields, cells, fields_of, is_empty, numbers, strings

_TRANSFERS = dict(purelin="identity", poslin="relu", tansig="tanh", logsig="sigmoid")
_TRANSFERS["elliotsig"] = "softsign"


def transferred(x: Signal, name: str) -> Signal:
    if name in _TRANSFERS:
        return x.activated(_TRANSFERS[name])
    if name in ("satlin", "satlins"):
        return x.clipped(0.0 if name == "satlin" else -1.0, 1.0)
    if name == "softmax":
        return x.ended(name)
    raise unsupported(f"the transfer function {name!r}")


def _vector(settings: Fields, name: str, size: int) -> np.ndarray:
    if (x := numbers(settings, name).ravel()).size != size:
        raise ValueError(f"{name} has {x.size} entries; expected {size}")
    return x


class _Line(NamedTuple):
    """The map y = (x - offset) gain + level."""

    offset: np.ndarray
    gain: np.ndarray
    level: np.ndarray


def _line(name: str, settings: Fields, size: int) -> _Line:
    """Read the settings of mapminmax or of mapstd."""
    level = _vector(settings, "ymin" if name == "mapminmax" else "ymean", 1)
    if "gain" in settings:
        return _Line(_vector(settings, "xoffset", size), _vector(settings, "gain", size), level)
    # Old releases stored only the statistics.
    offset = _vector(settings, "xmin" if name == "mapminmax" else "xmean", size)
    if name == "mapminmax":
        old = _vector(settings, "xmax", size) - offset
        new = _vector(settings, "ymax", 1) - level
    else:
        old = _vector(settings, "xstd", size)
        new = _vector(settings, "ystd", 1)
    if not old.all():
        raise ValueError("it has a constant row, and does not store what it does with it")
    return _Line(offset, new / old, level)


def _rows(settings: Fields, name: str, size: int) -> np.ndarray:
    rows = numbers(settings, name).ravel()
    if not ((rows >= 1) & (rows <= size) & (rows % 1 == 0)).all():
        raise ValueError(f"{name} names a row outside 1 to {size}")
    return rows.astype(int) - 1


def processed(x: Signal, name: str, settings: Fields, reverse: bool) -> Signal:
    """Apply a processing function, or its reverse, to a vector."""
    (size,) = x.shape
    if "no_change" in settings and numbers(settings, "no_change").any():
        return x
    if name in ("mapminmax", "mapstd"):
        offset, gain, level = _line(name, settings, size)
        return (x - level) / gain + offset if reverse else (x - offset) * gain + level
    if name == "fixunknowns" and is_empty(settings.get("unknown", 1)):
        return x
    if name != "removeconstantrows":
        raise unsupported(f"the processing function {name!r}")
    if not reverse:
        return x.rearranged(operator.itemgetter(_rows(settings, "keep", size)))
    constants = numbers(settings, "constants" if "constants" in settings else "value").ravel()
    check_shape("the output", [total := size + constants.size])
    rows = np.concatenate([_rows(settings, key, total) for key in ("keep", "remove")])
    if sorted(rows) != list(range(total)) or numbers(settings, "keep").size != size:
        raise ValueError(f"keep and remove do not account for {size} outputs and the constants")
    return joined([x, constants], 0).rearranged(operator.itemgetter(np.argsort(rows)))


def _processing(x: Signal, side: Fields | None, reverse: bool) -> Signal:
    names = strings(side, "processFcns") if side and "processFcns" in side else []
    steps = list(zip(names, cells(side, "processSettings").flat, strict=True)) if names else []
    for name, settings in reversed(steps) if reverse else steps:
        with at(f"{name} on the {'outputs' if reverse else 'inputs'}"):
            x = processed(x, name, fields_of(settings) or {}, reverse)
    return x


def _check_connections(net: Fields, count: int) -> None:
    chain = np.eye(count, k=-1, dtype=bool)
    inputs, layers, outputs = (
        numbers(net, f"{x}Connect") != 0 for x in ("input", "layer", "output")
    )
    if inputs.shape[1] != 1:
        raise unsupported(f"a network with {inputs.shape[1]} separate inputs")
    if np.triu(layers).any():
        raise unsupported("a feedback connection, as in a recurrent or NARX network,")
    if inputs[1:].any() or (layers & ~chain).any():
        raise unsupported("a cascade connection, which skips a layer,")
    if not inputs[0].all() or not layers[chain].all():
        raise unsupported("a layer that is not connected to the one before it")
    if np.flatnonzero(outputs).tolist() != [count - 1]:
        raise unsupported("an output connection from a layer other than the last")


def output(net: Fields) -> Signal:
    if not (layers := [fields_of(x) for x in cells(net, "layers").flat]):
        raise ValueError("it has no layers")
    _check_connections(net, len(layers))
    if is_empty(cells(net, "IW")[0, 0]):
        raise ValueError("it has not been configured or trained, so it has no weights")
    side = fields_of(cells(net, "inputs")[0, 0])
    x = _processing(Signal.input([int(numbers(side, "size").item())]), side, reverse=False)
    for n, layer in enumerate(layers):
        place = n, max(0, n - 1)
        kind = "layerWeights" if n else "inputWeights"
        matrices = "LW" if n else "IW"
        with at(f"layer {n + 1}"):
            link = fields_of(cells(net, kind)[place])
            if (delays := numbers(link, "delays").ravel().tolist()) != [0]:
                raise unsupported(f"a time series, with the delays {delays},")
            for owner, key, usual in (
                (link, "weightFcn", "dotprod"),
                (layer, "netInputFcn", "netsum"),
            ):
                if (found := strings(owner, key)) != [usual]:
                    raise unsupported(f"the {key} {' '.join(found)!r}")
            x = x @ real(cells(net, matrices)[place]).T
            if numbers(net, "biasConnect").flat[n]:
                x = x + _vector({"b": cells(net, "b").flat[n]}, "b", x.shape[0])
            x = transferred(x, *strings(layer, "transferFcn"))
    return _processing(x, fields_of(cells(net, "outputs").flat[-1]), reverse=True)
