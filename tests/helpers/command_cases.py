"""A small table of points, models for it, and the numbers that the command should write."""

import numpy as np
from scipy.io import savemat

import rectigauss as rg
import truth

POINTS = np.array([[1.5, -2.25], [0.125, 1000.5], [3, 4e-3]])
ROWS = "1.5,-2.25\n0.125,1000.5\n3,4e-3\n"
CLEAN = "Temp °C,Load\n" + ROWS


def save_model(name, *sizes, **fields):
    weights, biases = np.empty((2, len(sizes) - 1), object)
    model = truth.network(np.random.default_rng(0), *sizes)
    x = np.ones((1, sizes[0]))
    for n, (a, c) in enumerate(model.layers):
        weights[n] = a.T
        biases[n] = c
    fields |= dict(CheckX=x, CheckY=model(x))
    savemat(
        name,
        dict(
            LayerWeights=weights, LayerBiases=biases, Activations="relu", Mu=[], Sigma=[], **fields
        ),
    )


def expected(points=POINTS, model="plain.mat", **uncertainty):
    out = rg.propagate(rg.load(model), points, **uncertainty)
    return np.stack([out.mean, out.std], axis=-1).reshape(len(points), -1)


def numbers(rows):
    return np.array(rows[1:], float)
