"""The fixed draws, and the matrices that take a model's outputs to its moments and their errors.

The draws are scrambled Sobol points in antithetic pairs, z and -z. They are wide and weighted, so
that they reach rare events. We then transform them so that their weighted covariance is exactly the
identity, which is called moment matching: see Glasserman (2004), Monte Carlo methods in financial
engineering, section 4.5.1. With normal inputs, the mean of any cubic is then exact.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._core.ops import Array
from ..._libraries.numpy import NUMPY
from .. import sobol
from ..draws import Draws, WeightedScores, even_widths, normal_scores, widened
from ..marginals import NORMAL, Marginal, Marginals
from ..sobol import REPLICATES

_SPARE_PAIRS = 8  # A fit must leave this many pairs from which to judge its error.
# With few pairs of draws the spread is usually too small, since the terms are skewed. So the errors
# are multiplied by 1 + _FEW_PAIRS / pairs, which was calibrated.
_FEW_PAIRS = 8
_POLISHING_STEPS = 5  # More would gain accuracy that the stated errors cannot show.
# At most this many pairs are polished, since the work grows with their square.
_MOST_POLISHED = 512
_MOST_FEATURES = 2**23  # The matrix of products of the components has at most this many entries.


class Design(NamedTuple):
    """N draws of k components, in falling order of their weights.

    The *contrasts* of a weighted mean are a few signed sums of its terms, made so that their
    Euclidean length is the standard error of that mean.

    Attributes:
        u: (k, N). The components.
        weights: (1, N). They add up to 1.
        regressors: (j, N). Those of the linear control variate: u, or none if the draws are few.
        fit: (N, j + 1 + batches). It takes values to their weighted least-squares slopes on the
            regressors, then to the intercept, and then to the contrasts of the residual.
        averaging: (N, 1 + batches). It takes terms to their weighted mean and its contrasts.
    """

    u: Array
    weights: Array
    regressors: Array
    fit: Array
    averaging: Array


def _half(components: tuple[Marginal, ...], pairs: int, seed: int) -> WeightedScores:
    """Return the normal scores of one draw of each pair, (k, pairs), and their weights."""
    source = Draws(even_widths(components), (seed,), tuple(x.tail_width for x in components))
    one_replicate = sobol.Scramble(*(x[:, :1] for x in source.scramble()))
    levels = sobol.uniform(one_replicate, 0, pairs)[:, 0]
    levels[0] = 0.5 + 0.5 * levels[0]  # The other draw of the pair covers the lower half.
    z, weights = widened(source, normal_scores(levels))
    return WeightedScores(z, weights / weights.sum())


def _matched(z: Array, weights: Array) -> Array:
    """Give z the weighted covariance of the identity, with the least change."""
    values, vectors = np.linalg.eigh((z * weights) @ z.T)
    return (vectors / np.sqrt(values)) @ vectors.T @ z


def _misfit(z: Array, weights: Array) -> float:
    """Return the squared distance of the fourth moments from the normal ones, less a constant."""
    squares = (z.T @ z) ** 2
    return weights @ squares**2 @ weights - 6 * weights @ np.diagonal(squares)


def _polished(z: Array, weights: Array) -> Array:
    """Move matched draws down the gradient of `_misfit`, which governs the error of a variance.

    The far draws move least, so that they still reach as far.
    """
    for _ in range(_POLISHING_STEPS):
        products = z.T @ z
        radii = np.diagonal(products)
        slope = z @ (products**3 * weights).T - 3 * z * radii
        # The next moment matching would undo this part of a step.
        stretch = (slope * weights) @ z.T
        step = (slope - 0.5 * (stretch + stretch.T) @ z) / (1 + radii / len(z)) ** 2
        step /= np.sqrt(np.sum(step**2 @ weights))
        misfit = _misfit(z, weights)
        tries = (_matched(z - size * step, weights) for size in 0.3 * 0.5 ** np.arange(12))
        z = next((x for x in tries if _misfit(x, weights) < misfit), z)
    return z


def _matched_products(z: Array) -> Array:
    """Return a row of ones, and as many kinds of products of two scores as the pairs can fit."""
    k, pairs = z.shape
    rows, columns = np.triu_indices(k)
    if 2 * (len(rows) + 1) > pairs or len(rows) * pairs > _MOST_FEATURES:
        rows = columns = np.arange(k if 2 * (k + 1) <= pairs else 0)
    return np.vstack([np.ones(pairs), z[rows] * z[columns]])


def _contrasts(exact: Array, weights: Array) -> Array:
    """Return the matrix that takes the means of the antithetic pairs to their contrasts.

    The rows of `exact` are functions whose means the design gets right. We regress on those, and
    sum the residuals over batches of consecutive pairs. A batch is evenly spread by itself, and the
    whole set is more so. The spread between batches therefore errs on the large side.
    """
    pairs = len(weights)
    count = min(REPLICATES, pairs)
    weighted = exact * weights
    fit = np.linalg.solve(weighted @ exact.T, weighted)
    # A fit runs close to the far pairs. Dividing by 1 less the leverage gives what it would have
    # left of a pair without that pair, as in MacKinnon and White (1985).
    leverage = np.sum(exact * fit, axis=0)
    sums = (
        weights / (1 - leverage) * (np.arange(pairs) * count // pairs == np.arange(count)[:, None])
    )
    sums -= sums @ exact.T @ fit
    inflation = np.sqrt(count / (count - 4))  # The errors are inflated as in sums.py.
    return sums * inflation * (1 + _FEW_PAIRS / pairs)


@functools.lru_cache(4)
def design_for(components: tuple[Marginal, ...], draws: int, seed: int) -> Design:
    """Return the design for components with these distributions. Nobody may write to it."""
    k = len(components)
    pairs = draws // 2
    z, of_pairs = _half(components, pairs, seed)
    fits = pairs >= k + _SPARE_PAIRS
    z = _matched(z, of_pairs) if fits else z
    if fits and k > 2 and pairs <= _MOST_POLISHED and set(components) == {NORMAL}:
        z = _polished(z, of_pairs)
    contrasts = _contrasts(_matched_products(z) if fits else np.ones((1, pairs)), of_pairs)

    def paired(x: Array, sign: int = 1) -> Array:
        """Follow each draw by its mirror image. An odd draw is left at 0, with no weight."""
        return np.hstack([x, sign * x, np.zeros((len(x), draws % 2))])

    weights = paired(0.5 * of_pairs[None])
    order = np.argsort(-weights[0], stable=True)
    weights = weights[:, order]
    u = Marginals(components).values(NUMPY, paired(z, -1)[None, :, order])[0]
    regressors = u if fits else u[:0]
    # Fitting the slopes uses up degrees of freedom, so the residuals look too small. We correct for
    # that.
    contrasts = paired(0.5 * contrasts)[:, order] * np.sqrt(pairs / (pairs - len(regressors)))
    line = np.vstack([regressors, np.ones(draws)])
    coefficients = np.linalg.solve((line * weights) @ line.T, line * weights)
    fit = np.vstack([coefficients, contrasts - contrasts @ line.T @ coefficients])
    return Design(u, weights, regressors, fit.T.copy(), np.vstack([weights, contrasts]).T.copy())
