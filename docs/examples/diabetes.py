"""Trains a network on real data, and propagates measurement uncertainty through it.

The data are the diabetes study that scikit-learn ships: ten measurements of 442 patients, and an
index of how far the disease had progressed a year later. The uncertainties are our assumption.
"""

import warnings

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rectigauss as rg

# Relative standard uncertainties. Age and sex are known; s1 to s6 are blood serum measurements.
RELATIVE = np.array([0, 0, 0.02, 0.05, 0.03, 0.04, 0.04, 0.05, 0.02, 0.03])


def train(x: np.ndarray, y: np.ndarray, units: int, penalty: float) -> TransformedTargetRegressor:
    network = MLPRegressor(
        hidden_layer_sizes=(units,), solver="lbfgs", alpha=penalty, max_iter=500, random_state=0
    )
    estimator = TransformedTargetRegressor(
        make_pipeline(StandardScaler(), network), transformer=StandardScaler()
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return estimator.fit(x, y)


def main() -> None:
    data = load_diabetes(scaled=False)
    x, points, y, observed = train_test_split(data.data, data.target, random_state=1)
    estimator = train(x, y, units=32, penalty=10)
    score = estimator.score(points, observed)
    print(f"A 10-32-1 ReLU network, trained on {len(x)} patients; R^2 = {score:.2f} on the rest.\n")

    model = rg.load(estimator)
    std = RELATIVE * points
    exact = rg.propagate(model, points, std=std)
    parts = rg.budget(model, points, std=std)
    sampled = rg.monte_carlo(model, points[:5], std=std[:5], draws=10**5)

    print("                       exact      100,000 draws")
    print("patient   plain     mean    std     mean    std   largest part of the variance")
    for n, plain in enumerate(model(points[:5])[:, 0]):
        shares = parts.contribution[n, :, 0] / exact.var[n, 0]
        moments = (f"{out.mean[n, 0]:8.2f} {out.std[n, 0]:6.2f}" for out in (exact, sampled))
        culprit = f"{data.feature_names[shares.argmax()]} ({shares.max():.0%})"
        print(f"{n:7} {plain:7.2f}", *moments, " ", culprit)
    low = exact.std.min()
    high = exact.std.max()
    print(f"\nOver all {len(points)} test patients the std is between {low:.2f} and {high:.2f}.")


if __name__ == "__main__":
    main()
