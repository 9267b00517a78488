"""Generates every table of coefficients, for C++ and for Python.

Run `python kernels/generate_tables.py` after a change. A test regenerates both files and compares.
"""

import math
from pathlib import Path
from typing import Any

from mpmath import mp

from table_generator.polynomials import (
    exp_polynomial,
    mills_polynomial,
    owen_tables,
    quantile_polynomial,
    tail_polynomial,
)
from table_generator.precisions import (
    LONG_REACH,
    PRECISIONS,
    SERIES_BINS,
    SMALL_SIGMA_LIMITS,
    TAIL_LIMIT,
    TAIL_SCALE,
    Precision,
)
from table_generator.rules import (
    even_rule,
    mixture_rule,
    short_weights,
    small_sigma_rule,
    unit_rule,
)
from table_generator.series import (
    expansion_length,
    hermite_steps,
    relu_variance,
    series_lengths,
    small_sigma_lengths,
    tetrachoric_weights,
)
from table_generator.sources import header, module

ROOT = Path(__file__).resolve().parent.parent


def tables(precision: Precision) -> dict[str, Any]:
    """Return every constant for one dtype, by name."""
    lengths = series_lengths(precision)
    orders = range(2, 2 + lengths[-1])
    # Phi2 takes up to two terms more than R, and the kernels take four at a time.
    longest = max(precision.bvn_terms, expansion_length(precision, precision.series_reach) + 2)
    steps = range(1, 1 + 4 * math.ceil(longest / 4))
    hermite = hermite_steps(lengths[-1])
    scales = hermite_steps(lengths[-1] + 4)[1::2]  # Derivatives take a few terms more.
    short = precision.short_rules
    narrow = small_sigma_lengths(precision)
    rules = [*short, *(small_sigma_rule(precision, s) for s in SMALL_SIGMA_LIMITS[len(short) :])]
    small_sigma_steps, small_sigma_nodes = zip(*rules, strict=True)
    weights = [short_weights(*rule, narrow[n][n] + 2) for n, rule in enumerate(short)]
    return {
        "far": precision.far,
        "depth": precision.depth,
        "tiny": precision.tiny,
        "tail_limit": float(TAIL_LIMIT),
        "tail_scale": float(TAIL_SCALE),
        "series_bins": SERIES_BINS,
        "series_reach": precision.series_reach,
        "series_terms": lengths[math.ceil(precision.series_reach * SERIES_BINS)],
        "cutoff": precision.cutoff,
        "bvn_terms": precision.bvn_terms,
        "tail": tail_polynomial(precision.fit),
        "mills": mills_polynomial(5 * precision.fit),
        "exponential": exp_polynomial(precision.fit),
        "quantile": quantile_polynomial(max(10 * precision.fit, 1e-13)),
        "series_lengths": lengths,
        "series_forward": [1 / mp.sqrt(n + 1) for n in orders],
        "series_backward": [(n - 2) / mp.sqrt(n * (n + 1)) for n in orders],
        "series_scales": [x / mp.sqrt((n + 1) * (n + 2)) for n, x in enumerate(scales)],
        "series_shifts": [1 / mp.sqrt(n + 3) for n in range(len(scales))],
        "pair_steps": hermite[::2],
        "pair_weights": [
            x * x / (2 * mp.pi * (n + 1) * (n + 2)) for n, x in enumerate(hermite[1::2])
        ],
        "pair_error": precision.absolute / 4,  # Most pairs come close to their bound.
        "tail_error": precision.scaled
        * relu_variance(precision.reach)
        * math.exp(precision.reach**2 / 2),
        "reciprocals": [1 / mp.mpf(d) for n in steps for d in (n, 2 * n + 1)],
        "plain_cutoff": precision.plain_cutoff,
        "long_reach": LONG_REACH,
        "fixed_terms": expansion_length(precision, LONG_REACH),
        "bvn_rule": unit_rule(precision.bvn_nodes),
        "quick_least": precision.quick_least,
        "tetrachoric": tetrachoric_weights(precision),
        **owen_tables(precision),
        "owen_rule": even_rule(precision.owen_nodes),
        "mixture_rule": mixture_rule(precision.mixture_nodes),
        "gate_rule": mixture_rule(precision.gate_nodes),
        "coarse_rule": mixture_rule(precision.coarse_nodes),
        "smooth_error": precision.smooth_error,
        "node_error": precision.node_error,
        "smooth_terms": precision.smooth_terms,
        "hermite_steps": hermite_steps(precision.smooth_terms + 2),
        "roots": [mp.sqrt(n) for n in range(precision.smooth_terms + 3)],
        "small_sigma_limits": list(SMALL_SIGMA_LIMITS),
        "small_sigma_steps": list(small_sigma_steps),
        "small_sigma_nodes": list(small_sigma_nodes),
        "small_sigma_most": max(small_sigma_nodes),
        "small_sigma_lengths": [length for row in narrow for length in row],
        "small_sigma_weights": [weight for rule in weights for weight in rule],
        "small_sigma_starts": [sum(map(len, weights[:n])) for n in range(len(weights))],
    }


def generate() -> dict[str, str]:
    """Return the text of each generated file, by its path in the repository."""
    with mp.workdps(50):
        everything = {precision.name: tables(precision) for precision in PRECISIONS}
    return {
        "kernels/tables.h": header(everything),
        "src/rectigauss/_core/special/tables.py": module(everything),
    }


if __name__ == "__main__":
    for path, text in generate().items():
        (ROOT / path).write_text(text)
