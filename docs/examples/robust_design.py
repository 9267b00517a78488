"""Robust design: find the inputs at which mean + 2 std of a deep network is least.

The network is read from an .npz file with the arrays W0, b0, W1, b1 and so on, its `activations`,
and the `centre` and the `scale` of each input. We search within one scale of the centre. Each input
can be set only to within a tenth of its scale, which is its standard deviation.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import OptimizeResult, minimize

import rectigauss as rg

DRAWS = 256
UNCERTAINTY = 0.1


def read(path: Path) -> rg.MLP:
    """Return the network's first output, as a function of inputs that run from -1 to 1."""
    with np.load(path) as data:
        *activations, _ = data["activations"].tolist()
        layers = [(data[f"W{n}"], data[f"b{n}"].ravel()) for n in range(len(activations) + 1)]
        centre = data["centre"]
        scale = data["scale"]
    weights, bias = layers.pop()
    model = rg.MLP([*layers, (weights[:, 0], bias[0])], activations)
    return model.scaled(inputs=(-centre / scale, 1 / scale))


def with_fixed_draws(model: rg.MLP) -> Callable[[np.ndarray], tuple]:
    def objective(x: jax.Array) -> jax.Array:
        out = rg.estimate(model, x, std=UNCERTAINTY, draws=DRAWS)
        return out.mean[0] + 2 * out.std[0]

    return jax.jit(jax.value_and_grad(objective))


def with_fresh_draws(model: rg.MLP) -> Callable[[np.ndarray], tuple]:
    rng = np.random.default_rng(0)

    @jax.jit
    @jax.value_and_grad
    def objective(x: jax.Array, z: jax.Array) -> jax.Array:
        y = model(x + UNCERTAINTY * z)
        return y.mean() + 2 * y.std()

    return lambda x: objective(x, rng.standard_normal((DRAWS, len(x))))


def without_uncertainty(model: rg.MLP) -> Callable[[np.ndarray], tuple]:
    return jax.jit(jax.value_and_grad(lambda x: model(x)[0]))


def optimum(objective: Callable[[np.ndarray], tuple], inputs: int) -> OptimizeResult:
    start = np.zeros(inputs)
    objective(start)  # The first call compiles.
    began = time.perf_counter()
    found = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=[(-1, 1)] * inputs)
    found.seconds = time.perf_counter() - began
    return found


def confirmed(model: rg.MLP, x: np.ndarray, draws: int) -> float:
    """Return the objective from many plain draws, which are the same for any x."""
    out = rg.monte_carlo(model, x, std=UNCERTAINTY, draws=draws)
    return float(out.mean[0] + 2 * out.std[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", type=Path)
    parser.add_argument("--draws", type=int, default=10**6, help="how many confirm each optimum")
    options = parser.parse_args()
    model = read(options.network)
    inputs = len(model.layers[0][0])
    jax.config.update("jax_enable_x64", True)  # L-BFGS-B looks at changes of 1e-9.
    methods = {
        "fixed draws": with_fixed_draws,
        "fresh draws": with_fresh_draws,
        "no uncertainty": without_uncertainty,
    }
    results = {name: optimum(method(model), inputs) for name, method in methods.items()}
    print("method          converged  evaluations  milliseconds  its own value   confirmed")
    for name, x in results.items():
        print(
            f"{name:15} {x.success!s:>9} {x.nfev:12} {1000 * x.seconds:13.0f} {x.fun:14.4f} "
            f"{confirmed(model, x.x, options.draws):11.4f}"
        )
    best = results["fixed draws"].x
    steps = 0.05 * np.vstack([np.eye(inputs), -np.eye(inputs)])
    # Two near points on the same draws have nearly the same error, so fewer draws compare them.
    fewer = options.draws // 10
    neighbours = [confirmed(model, x, fewer) for x in best + steps if abs(x).max() <= 1]
    rise = min(neighbours) - confirmed(model, best, fewer)
    print(f"The best of {len(neighbours)} neighbours, less the first optimum, is {rise:.0e}")


if __name__ == "__main__":
    main()
