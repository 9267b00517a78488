"""Exact means and covariances of dense networks with Gaussian inputs."""

from ._activations import ELU, LeakyReLU
from ._arguments.effect import Effect
from ._arguments.names import LabelWarning
from ._budget import budget
from ._estimation import estimate
from ._frames import to_frame
from ._joint import joint
from ._model import MLP
from ._moments import activation_moments, relu_moments
from ._monte_carlo import monte_carlo
from ._probability import probability
from ._propagation import propagate
from ._readers import load
from ._results import Budget, Estimate, Moments, Probability, SobolIndices, UnitMoments
from ._sensitivity import sobol_indices
from ._special import bvn_cdf, owens_t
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
