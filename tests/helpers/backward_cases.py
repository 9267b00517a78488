"""Cases for the fused backward pass, which the CPU kernels and the CUDA kernels share."""

import numpy as np
from numpy.testing import assert_allclose

import truth
from libraries import need_fused
from rectigauss._core.activations import catalogue
from rectigauss._engines import backward
from rectigauss._engines.points import PerPoint, Points
from rectigauss._engines.tasks import HiddenMoments, Propagation

NAMES = ["relu", "relu6", "abs", "tanh", "sigmoid", "softplus", "silu", "gelu"]


def fused(name, arguments, layers, cotangents, wanted=None, engine=None):
    """The gradients by the arguments, which have a first axis for the points, and the weights."""
    activation = catalogue.NAMED[name]
    task = Propagation((activation,)) if layers else HiddenMoments(activation, False)
    points = Points(tuple(x if x is None else PerPoint(x) for x in arguments), tuple(layers))
    wanted = wanted or [True] * len(points.arrays())
    return backward.gradients(engine or need_fused(), task, points, cotangents, wanted)


def problem(rng, n, m, p, q, size, form, dtype=float):
    """`form` has a letter for the mean, the std and the matrix: each, shared or - for absent."""
    counts = [{"e": n, "s": 1, "-": 0}[letter] for letter in form]
    std = size * rng.uniform(0.5, 2, (counts[1], m))
    matrix = truth.covariances(rng, counts[2], m) * (1 if counts[1] else size**2)
    arguments = rng.normal(size=(counts[0], m)) * max(1, size), std, matrix
    layers = [tuple(x.astype(dtype) for x in pair) for pair in truth.network(rng, m, p, q).layers]
    cotangents = min(size, 1) ** 2 * rng.normal(size=(n, q)), rng.normal(size=(n, q, q))
    return (
        [x.astype(dtype) if len(x) else None for x in arguments],
        layers,
        tuple(x.astype(dtype) for x in cotangents),
    )


def assert_same(found, expected, limit):
    for x, y in zip(found, expected, strict=True):
        assert_allclose(x, y, rtol=0, atol=limit * abs(y).max())


# Points, inputs, units, outputs, the size of the uncertainty, and its form.
PROBLEMS = [
    (5, 3, 7, 2, 0.5, "e-e"),
    (3, 1, 5, 1, 1.0, "ee-"),  # every |rho| is 1
    (19, 5, 29, 3, 0.02, "ess"),
    (3, 2, 4, 1, 8.0, "e-s"),  # the closed form of the smooth ones
    (2, 4, 27, 1, 0.3, "see"),
    (3, 2, 5, 1, 1e-6, "ese"),
]


def corner_cases(rng):
    """Return the arguments and the cotangents for pairs of units."""
    rows = [
        (0.3, -0.5, 0, 1, 0),
        (0, 0, 0, 0, 0),
        (2, -1, 0, 0, 0),
        (0, 0, 1, 1, 0),
        (1e8, 0, 1, 1, 0.5),
    ]
    rows += [(h, k, 1, s, rho) for h, k in [(0, 0), (0.5, 2)] for s in (1, 16) for rho in (1, -1)]
    rows += [
        (3, 9, 16, 32, -1),
        (1, 1, 1e-9, 1, 0.9),
        (1, 1, 1e-4, 1e-3, 0.4),
        (-12, -12, 1, 1, 0.9),
    ]
    rows = np.array(rows, float)
    arguments = rows[:, :2], truth.pairs(rows[:, 4], rows[:, 2:4])
    cotangents = rng.normal(size=(len(rows), 2)), rng.normal(size=(len(rows), 2, 2))
    return arguments, cotangents
