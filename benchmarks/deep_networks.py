"""The error of layer-by-layer moment matching, and of linearisation, against sampling."""

import argparse
from pathlib import Path

import numpy as np

import rectigauss as rg
from baseline import Array


def linearised(model: rg.MLP, points: Array, std: float) -> tuple[Array, Array]:
    """Differences give the slope of a piecewise-linear network, away from its kinks."""
    centre, step = model(points), 1e-7
    moved = model(points[:, None, :] + step * np.eye(points.shape[1]))
    return centre, std * np.linalg.norm((moved - centre[:, None, :]) / step, axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, help="of ONNX files; those with an exact answer are left out"
    )
    parser.add_argument("--points", type=int, default=10)
    parser.add_argument("--draws", type=int, default=10**5)
    arguments = parser.parse_args()
    print(
        "| Network | Layers | Input std | Mean: matched | linearised | Std: matched | linearised |"
    )
    print("|---|---|--:|--:|--:|--:|--:|")
    for path in sorted(arguments.folder.glob("*.onnx")):
        model = rg.load(path, logits=True)
        if len(model.layers) <= 2:
            continue
        sizes = [len(model.layers[0][0]), *(len(bias) for _, bias in model.layers)]
        # Pixels lie in [0, 1]. The other inputs are normalised to about [-0.5, 0.5].
        points = np.random.default_rng(0).uniform(size=(arguments.points, sizes[0]))
        points -= 0.0 if "mnist" in path.name else 0.5
        for std in (0.01, 0.3):
            truth = rg.monte_carlo(model, points, std=std, draws=arguments.draws)
            matched = rg.propagate(model, points, std=std, approximate=True)
            mean, spread = linearised(model, points, std)
            errors = (
                matched.mean - truth.mean,
                mean - truth.mean,
                matched.std - truth.std,
                spread - truth.std,
            )
            cells = (f"{np.linalg.norm(x) / np.linalg.norm(truth.std):.1%}" for x in errors)
            print(f"| {path.stem} | {'-'.join(map(str, sizes))} | {std} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
