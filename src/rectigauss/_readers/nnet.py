"""The `.nnet` text format: a ReLU network, with the normalisation of its inputs and outputs."""

import itertools
from pathlib import Path

import numpy as np

from .._core.ops import Array
from .._folding.signal import Signal
from .._model.mlp import MLP
from .request import LoadRequest
from .text import decoded


def read(path: Path, request: LoadRequest) -> MLP:
    request.expect_architecture()
    text = decoded(path.read_bytes())
    if not text.rstrip(" \t").endswith((",", "\n")):
        raise ValueError("its last line has no end, so it may be truncated")
    lines = (
        (number, line.strip().rstrip(",").split(","))
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip() and not line.startswith("//")
    )

    def row(what: str, *sizes: int) -> Array:
        number, cells = next(lines, (0, []))
        if not number:
            raise ValueError(f"it is truncated: it ends before {what}")
        try:
            values = np.array(cells, float)
        except ValueError as error:
            raise ValueError(f"line {number}, {what}: {error}") from None
        if sizes and len(values) not in sizes:
            raise ValueError(
                f"line {number} has {len(values)} numbers; expected {sizes[0]}, for {what}"
            )
        return values

    count, m, q, _ = map(int, row("the numbers of layers, inputs and outputs", 4))
    sizes = [int(size) for size in row("the sizes of the layers", count + 1)]
    if (sizes[0], sizes[-1]) != (m, q) or min(count, *sizes) < 1:
        raise ValueError(f"its layers, {sizes}, do not lead from {m} inputs to {q} outputs")
    row("the unused flag")
    row("the least inputs", m), row("the largest inputs", m)
    centre = row("the means", m + 1)
    ranges = row("the ranges", m + 1)
    x = (Signal.input((1, m)) - centre[:-1]) / ranges[:-1]
    for n, (before, after) in enumerate(itertools.pairwise(sizes), 1):
        matrix = np.array([row(f"the weights of layer {n}", before) for _ in range(after)])
        bias = np.concatenate([row(f"the biases of layer {n}", 1) for _ in range(after)])
        x = (x.activated("relu") if n > 1 else x) @ matrix.T + bias
    for number, _cells in itertools.islice(lines, 1):
        raise ValueError(f"line {number} follows the last layer, and would be left over")
    return request.model(x * ranges[-1] + centre[-1])
