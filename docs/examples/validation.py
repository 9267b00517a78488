"""The experiment in Section 5 of Thompson and McCrory (2026): exact moments against sampling.

It trains a 2-12-1 network, propagates 40 test points, and shows that Monte Carlo converges on the
result as 1 / sqrt(draws). Neither data set is the paper's, and the uncertainties are assumed.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes

import rectigauss as rg
from diabetes import train

DRAWS = [10**3, 10**4, 10**5, 10**6]
# assumed for both inputs
RELATIVE = 0.05
CORRELATION = 0.5


class Data(NamedTuple):
    title: str
    x: np.ndarray
    y: np.ndarray
    points: np.ndarray
    observed: np.ndarray


def battery(folder: Path) -> Data:
    """Impedance spectra of Zhang et al. (2020): 60 real parts, then 60 negated imaginary parts."""

    x, capacity = (np.loadtxt(folder / name) for name in ("EIS_data.txt", "Capacity_data.txt"))
    # Health is capacity over that of the cell's first cycle. A rise of 2 mAh starts the next cell.
    cells = np.split(capacity, np.flatnonzero(np.diff(capacity) > 2) + 1)
    y = np.concatenate([cell / cell[0] for cell in cells])
    test, rest = np.split(np.random.default_rng(0).permutation(len(y)), [40])
    strength = abs(np.corrcoef(x[rest].T, y[rest])[-1, :-1])
    columns = [int(strength[:60].argmax()), 60 + int(strength[60:].argmax())]
    title = f"State of health from columns {columns[0] + 1} and {columns[1] + 1} of the spectra"
    return Data(title, x[rest][:, columns], y[rest], x[test][:, columns], y[test])


def diabetes() -> Data:
    x, y = load_diabetes(scaled=False, return_X_y=True)
    x = x[:, [2, 8]]
    return Data("Progression of diabetes from bmi and s5", x[40:], y[40:], x[:40], y[:40])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="of the battery spectra")
    parser.add_argument("--plot", type=Path, default=Path("validation.png"))
    arguments = parser.parse_args()
    try:
        data = battery(arguments.folder) if arguments.folder else diabetes()
    except OSError as error:
        parser.exit(1, f"cannot read the battery spectra: {error}\n")

    model = rg.load(train(data.x, data.y, units=12, penalty=1))
    fit = np.sqrt(np.mean((model(data.points)[:, 0] - data.observed) ** 2))
    print(f"{data.title}; RMSE of the network on the test points {fit:.3g}\n")
    uncertainty = {"std": RELATIVE * abs(data.points), "corr": [[1, CORRELATION], [CORRELATION, 1]]}
    exact = rg.propagate(model, data.points, **uncertainty)
    rows = []
    print("    draws   RMSE of E Y   RMSE of Var Y")
    for seed, draws in enumerate(DRAWS):
        sampled = rg.monte_carlo(model, data.points, **uncertainty, draws=draws, seed=seed)
        differences = sampled.mean - exact.mean, sampled.var - exact.var
        rows.append([np.sqrt(np.mean(x**2)) for x in differences])
        print(f"{draws:9,} {rows[-1][0]:13.3e} {rows[-1][1]:15.3e}")
    slopes, intercepts = np.polyfit(np.log(DRAWS), np.log(rows), 1)
    print(f"    slope {slopes[0]:13.4f} {slopes[1]:15.4f}")

    figure = Figure((8, 3.4), layout="constrained")
    figure.suptitle(data.title)
    for n, (panel, name) in enumerate(zip(figure.subplots(1, 2), ("E Y", "Var Y"), strict=True)):
        line = np.exp(intercepts[n]) * np.power(DRAWS, slopes[n])
        panel.loglog(DRAWS, line, color="0.5", label=f"best fit, slope {slopes[n]:.3f}")
        panel.loglog(DRAWS, np.array(rows)[:, n], "o", label="40 test points")
        panel.set(xlabel="Monte Carlo draws", ylabel=f"RMSE of {name}")
        panel.legend()
    figure.savefig(arguments.plot, dpi=100)
    print(f"\nThe plots are in {arguments.plot}")


if __name__ == "__main__":
    main()
