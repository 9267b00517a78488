"""Exact means and covariances of dense networks with Gaussian inputs."""

from ._activation_moments import activation_moments
from ._arguments.align.names import LabelWarning
from ._arguments.effect import Effect
from ._budget import budget
from ._bvn_cdf import bvn_cdf
from ._estimate import estimate
from ._joint import joint
from ._load import load
from ._model.activations import ELU, LeakyReLU
from ._model.mlp import MLP
from ._monte_carlo import monte_carlo
from ._owens_t import owens_t
from ._probability import probability
from ._propagate import propagate
from ._relu_moments import relu_moments
from ._results.tuples import Budget, Estimate, Moments, Probability, SobolIndices, UnitMoments
from ._sobol_indices import sobol_indices
from ._to_frame import to_frame
from ._unit_moments import unit_moments

__version__ = "0.1.0"

__all__ = [
    "ELU",
    "MLP",
    "Budget",
    "Effect",
    "Estimate",
    "LabelWarning",
    "LeakyReLU",
    "Moments",
    "Probability",
    "SobolIndices",
    "UnitMoments",
    "activation_moments",
    "budget",
    "bvn_cdf",
    "estimate",
    "joint",
    "load",
    "monte_carlo",
    "owens_t",
    "probability",
    "propagate",
    "relu_moments",
    "sobol_indices",
    "to_frame",
    "unit_moments",
]

# Pickles then name the public path, and stay readable when a private module moves.
for _public in map(globals().get, __all__):
    if isinstance(_public, type):
        _public.__module__ = __name__
