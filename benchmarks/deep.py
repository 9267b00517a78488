"""Real deep networks, a reference for their moments, and what people use on them today."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri
from scipy.stats import qmc

import rectigauss as rg
from baseline import Array

ONNX = ("acasxu_1_1", "marabou_mnist2x10")
PLAIN = (
    "calcite",
    "foqus_sklearn",
    "globalemu",
    "idaes_pt_sigmoid",
    "idaes_sco2",
    "ns_egb_f1",
    "vcas",
)
_FUNCTIONS = {"relu": lambda x: np.maximum(x, 0), "tanh": np.tanh, "sigmoid": expit}
_BLOCK = 4096  # draws at a time


class Problem(NamedTuple):
    model: rg.MLP
    points: Array
    std: Array


def problem(folder: Path, name: str, uncertainty: float, count: int, seed: int) -> Problem:
    """Points over the range of the inputs, with a std that is a part of each input's spread."""
    if name in ONNX:
        model = rg.load(folder / f"{name}.onnx", logits=True)
        spread = np.full(len(model.layers[0][0]), 0.5)
        centre = spread * ("mnist" in name)  # pixels lie in [0, 1], and the rest about 0
    else:
        data = np.load(folder / "plain" / f"{name}.npz")
        names = data["activations"].tolist()
        centre = data["centre"]
        spread = data["scale"]
        layers = [(data[f"W{n}"], data[f"b{n}"].ravel()) for n in range(len(names))]
        model = rg.MLP([(a.astype(float), c.astype(float)) for a, c in layers], names[:-1])
    points = centre + spread * np.random.default_rng(seed).uniform(-1, 1, (count, len(centre)))
    return Problem(model, points, uncertainty * spread)


def _after_first(model: rg.MLP, x: Array) -> Array:
    for name, (a, c) in zip(model.activation, model.layers[1:], strict=True):
        x = _FUNCTIONS[name](x) @ a + c
    return x


def forward(model: rg.MLP, x: Array) -> Array:
    """As an author would write it in NumPy."""
    return _after_first(model, x @ model.layers[0][0] + model.layers[0][1])


def _moments(given: Problem, blocks: Iterator[tuple[Array, Array]]) -> Array:
    """The mean and std, stacked, from blocks of weights and of deviations of the first layer."""
    (a, c) = given.model.layers[0]
    total = 0.0
    sums = 0.0
    centres = given.points @ a + c
    middle = _after_first(given.model, centres)
    for weights, moved in blocks:
        changes = (
            _after_first(given.model, x + moved) - y for x, y in zip(centres, middle, strict=True)
        )
        sums = sums + np.array([(weights @ y, weights @ (y * y)) for y in changes])
        total += weights.sum()
    mean, square = np.moveaxis(sums / total, 1, 0)
    return np.stack([middle + mean, np.sqrt(square - mean**2)])


def monte_carlo(given: Problem, draws: int, seed: int = 0) -> Array:
    """In NumPy. All points share the draws, which makes it as fast as it can be."""
    rng = np.random.default_rng(seed)
    spread = given.std[:, None] * given.model.layers[0][0]
    sizes = np.diff([*range(0, draws, _BLOCK), draws])
    return _moments(
        given, ((np.ones(n), rng.normal(size=(n, len(spread))) @ spread) for n in sizes)
    )


def reference(given: Problem, draws: int, seed: int = 0) -> Array:
    """Scrambled Sobol points, drawn wide and weighted so that they see more of the tails."""
    spread = np.linalg.qr(given.std[:, None] * given.model.layers[0][0], mode="r")
    engine = qmc.Sobol(len(spread), rng=seed)
    width = 1 + len(spread) ** -0.75
    blocks = (ndtri(engine.random(min(draws, _BLOCK)) + 2.0**-31) for _ in range(0, draws, _BLOCK))
    return _moments(
        given, ((np.exp((1 - width**2) / 2 * (z * z).sum(1)), width * z @ spread) for z in blocks)
    )


def linearised(given: Problem) -> Array:
    (a, c), *rest = given.model.layers
    x = given.points @ a + c
    slopes = given.std[:, None] * a
    for name, (a, c) in zip(given.model.activation, rest, strict=True):
        x = _FUNCTIONS[name](x)
        slope = x > 0 if name == "relu" else 1 - x * x if name == "tanh" else x * (1 - x)
        x = x @ a + c
        slopes = (slopes * slope[:, None, :]) @ a
    return np.stack([x, np.linalg.norm(slopes, axis=1)])
