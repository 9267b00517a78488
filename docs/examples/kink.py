"""Draws the README's picture: the exact band beside linearisation's, near a network's kinks."""

import sys

import numpy as np
from matplotlib.figure import Figure

import rectigauss as rg

STD = 0.25
# It falls, lies flat at 0, rises, and then levels off.
MODEL = rg.MLP([([[-1, 1, 1]], [-1, 0, -1]), ([0.6, 1.5, -1.5], 0)])


def main(path: str) -> None:
    x = np.linspace(-2, 2, 800)[:, None]
    exact = rg.propagate(MODEL, x, std=STD)
    plain = MODEL(x)[:, 0]
    mean = exact.mean[:, 0]
    std = exact.std[:, 0]
    linear = STD * abs(MODEL(x + 1e-6) - MODEL(x))[:, 0] / 1e-6
    few = x[20::40]
    sampled = rg.monte_carlo(MODEL, few, std=STD, draws=10**5)

    figure = Figure((9, 3.2), layout="constrained")
    bands, spreads = figure.subplots(1, 2)
    bands.fill_between(x[:, 0], mean - std, mean + std, color="#a9c9e6")
    bands.plot(x, mean, color="#1f5f99")
    bands.plot(x, np.c_[plain - linear, plain + linear], "--", color="#d9731a", linewidth=1.2)
    spreads.plot(x, std, color="#1f5f99", label="rectigauss, exact")
    spreads.plot(x, linear, "--", color="#d9731a", linewidth=1.2, label="linearisation")
    spreads.plot(few, sampled.std, "k.", markersize=5, label="100,000 draws")
    spreads.legend(frameon=False, loc="upper left")
    for axes, title in ((bands, "Output: mean ± std"), (spreads, "Its std")):
        axes.set_title(title, loc="left")
        axes.set_xlabel(f"input, with a std of {STD}")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:] or ["kink.png"])
