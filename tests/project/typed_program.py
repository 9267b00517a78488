"""A user's typical program, which test_typing.py checks with mypy and then runs.

Each line with an `ignore` is a mistake that mypy must find, since an unused `ignore` is an error.
"""

from pathlib import Path
from typing import assert_type

import numpy as np
from scipy import stats

import rectigauss as rg


def main() -> None:
    layers = [(np.eye(2), np.zeros(2)), (np.ones((2, 1)), np.zeros(1))]
    model = rg.MLP(layers, rg.LeakyReLU(0.1), input_names=["T", "p"]).scaled(inputs=([1, 2], 3))
    points = np.array([[20.0, 101.0], [21.0, 99.0]])
    effects = {
        "noise": rg.Effect(std={"T": 0.1}),
        "gain": rg.Effect(std="1%", corr=1, shared=True),
        "model": rg.Effect(distribution=stats.t(7), on="output", shared=["a", "b"]),
    }
    assert_type(rg.load(model), rg.MLP)
    assert_type(rg.propagate(model, points, np.eye(2), kernel="portable"), rg.Moments)
    assert_type(rg.propagate(model, {"T": 20, "p": 100}, std=[0.1, "2%"]), rg.Moments)
    out = rg.estimate(model, points, std=1, coverage=0.95, domain=(0, [50, 200]))
    assert_type(out, rg.Estimate)
    assert out.low is not None
    rg.estimate(lambda x: x.sum(axis=1), points, std=0.1, distribution={0: "rectangular"})
    parts = rg.budget(model, points, effects=effects)
    assert set(parts.effects) == set(effects)
    rg.to_frame(parts, points, "flow", by="effect")
    assert_type(rg.joint(model, points, effects=effects, weights=[0.5, 0.5]), rg.Estimate)
    assert_type(rg.sobol_indices(model, points, std=1, groups={"air": ["T"]}), rg.SobolIndices)
    assert_type(rg.probability(model, points, std=1, upper=41), rg.Probability)
    assert_type(rg.monte_carlo(model, points, std=1, draws=100), rg.Moments)
    assert_type(rg.relu_moments([0, 1], np.eye(2)), rg.Moments)
    assert_type(rg.unit_moments(0, 1, "tanh"), rg.UnitMoments)
    assert model(points).shape == rg.bvn_cdf(0, [[0], [1]], rg.owens_t(0, 1)).shape


def mistakes(model: rg.MLP) -> None:
    rg.load(Path("model.onnx"), logits="yes")  # type: ignore[arg-type]
    rg.load(3)  # type: ignore[arg-type]
    rg.propagate(np.tanh, [0], std=1)  # type: ignore[arg-type]
    rg.propagate(model, "points.csv", std=1)  # type: ignore[arg-type]
    rg.propagate(model, [0], std=1, coverage=0.95)  # type: ignore[call-arg]
    rg.propagate(model, [0], std=1, kernel="fast")  # type: ignore[arg-type]
    rg.estimate(model, [0], std=1, interval="short")  # type: ignore[arg-type]
    rg.estimate(model, [0], effects=[rg.Effect(std=1)])  # type: ignore[arg-type]
    rg.Effect(std=1, on="outputs")  # type: ignore[arg-type]
    print(rg.propagate(model, [0], std=1).std_error)  # type: ignore[attr-defined]
