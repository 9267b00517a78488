"""Generates every table of coefficients, for C++ and for Python.

Run `python kernels/generate_tables.py` after a change. A test regenerates both files and compares.
"""

import math
import struct
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpmath import mp

ROOT = Path(__file__).resolve().parent.parent
TAIL_LIMIT = 40  # Phi(-40) underflows in both dtypes
TAIL_SCALE = 5
SERIES_BINS = 128  # the length of the series is tabulated at |rho| = j / SERIES_BINS
SERIES_LIMIT = 0.75
# The |rho| up to which the core takes the series, in a library that cannot select pairs.
LONG_REACH = 23 / 32
SMALL_SIGMA_LIMITS = (
    0.033,
    0.06,
    0.11,
    0.15,
    0.2,
    0.28,
    0.36,
    0.44,
    0.52,
    0.62,
    0.72,
    0.85,
    1.0,
    1.2,
)
PYTHON_ONLY = (
    "fixed_",
    "long_",
    "owen_rule",
    "pair_steps",
    "pair_weights",
    "series_forward",
    "series_backward",
)
KERNELS_ONLY = (
    "plain_",
    "exponential",
    "hermite_",
    "small_sigma_",
    "node_",
    "owen_series",
    "owen_weights",
    "quantile",
    "quick_",
    "roots",
    "series_scales",
    "series_shifts",
    "series_terms",
    "tetrachoric",
)


@dataclass(frozen=True)
class Precision:
    """The choices for one dtype. docs/internals/mathematics.md gives the reason for each."""

    name: str
    ctype: str
    fit: float  # a polynomial ends where its Chebyshev coefficients fall under this
    absolute: float  # truncation error allowed to the series, over sigma_i sigma_j
    scaled: float  # the same over sqrt(Gamma_ii Gamma_jj), for |h| up to `reach`
    reach: int
    far: float  # A unit that lies more stds than this from a kink needs no pairs.
    depth: float  # A quadrature ends where its integrand has fallen by a factor of exp(depth).
    tiny: float  # a positive number whose square does not underflow
    series_reach: float  # the |rho| from which the expansion about |rho| = 1 takes over
    cutoff: float  # the z^2 / 2 beyond which that expansion adds nothing
    plain_cutoff: float  # the same for Phi2
    bvn_nodes: int  # a multiple of kChains in cpu/base/simd.h
    bvn_terms: int
    quick_least: float  # the least Phi2 that may come from a method whose error is absolute
    owen_nodes: int
    # the nodes of the logistic function as a mixture of Phi; a multiple of kChains
    mixture_nodes: int
    gate_nodes: int  # the same for SiLU, which multiplies the error by x
    coarse_nodes: int  # the same for pairs whose large sigmas smooth out the rule's error
    smooth_error: float  # truncation error allowed to the series of a smooth activation
    # The same for all the nodes that leave the series early. Their bound is far from tight.
    node_error: float
    smooth_terms: int  # beyond this many the closed form takes over; a power of 2
    # For tanh at a small sigma, the trapezoid rule has an error of exp(-small_sigma_depth).
    small_sigma_depth: float
    short_rules: tuple[tuple[float, int], ...]  # the step and the nodes of its first few tiers


PRECISIONS = (
    Precision(
        name="FLOAT64",
        ctype="double",
        fit=2e-17,
        absolute=1e-15,
        scaled=5e-11,
        reach=8,
        far=8.5,
        depth=36.0,
        tiny=1e-30,
        series_reach=0.5625,
        cutoff=24.0,
        plain_cutoff=30.0,
        bvn_nodes=32,
        bvn_terms=16,
        quick_least=2e-5,
        owen_nodes=20,
        mixture_nodes=24,
        gate_nodes=28,
        coarse_nodes=20,
        smooth_error=8e-15,
        node_error=4e-14,
        smooth_terms=512,
        small_sigma_depth=41.0,
        short_rules=((1.0, 5), (0.875, 6), (0.75, 8), (0.75, 9)),
    ),
    Precision(
        name="FLOAT32",
        ctype="float",
        fit=1e-8,
        absolute=5e-8,
        scaled=5e-5,
        reach=5,
        far=5.75,
        depth=17.0,
        tiny=1e-15,
        series_reach=0.71875,
        cutoff=11.0,
        plain_cutoff=11.0,
        bvn_nodes=16,
        bvn_terms=9,
        quick_least=2e-3,
        owen_nodes=12,
        mixture_nodes=12,
        gate_nodes=12,
        coarse_nodes=6,
        smooth_error=2e-7,
        node_error=1e-6,
        smooth_terms=256,
        small_sigma_depth=21.0,
        short_rules=((1.25, 3), (1.25, 3), (1.0, 4), (1.0, 5)),
    ),
)


def fit(function: Callable[[Any], Any], cutoff: float) -> list[Any]:
    """Return the coefficients of a truncated Chebyshev series on [-1, 1], highest power first."""
    count = 48
    angles = [mp.pi * (j + mp.mpf(0.5)) / count for j in range(count)]
    values = [function(mp.cos(angle)) for angle in angles]
    series = [
        mp.fdot(values, [mp.cos(n * angle) for angle in angles]) * (2 if n else 1) / count
        for n in range(count)
    ]
    size = 1 + max(n for n, c in enumerate(series) if abs(c) > cutoff)
    basis = [[1] + [0] * size, [0, 1] + [0] * (size - 1)]
    while len(basis) < size:
        basis.append([2 * a - b for a, b in zip([0, *basis[-1][:-1]], basis[-2], strict=True)])
    return [mp.fdot(series[:size], [row[n] for row in basis]) for n in reversed(range(size))]


def tail_polynomial(cutoff: float) -> list[Any]:
    """Fit P(y) = r(x) / t, where Mills' ratio is 1 / (x + 1 / (x + r)) and t = 5 / (5 + x).

    y = 9 t / 4 - 5 / 4 maps x in [0, 40] onto [-1, 1].
    """

    def remainder(y: Any) -> Any:
        t = (4 * y + 5) / 9
        x = TAIL_SCALE / t - TAIL_SCALE
        return (1 / (mp.npdf(x) / mp.ncdf(-x) - x) - x) / t

    return fit(remainder, cutoff)


def mills_polynomial(cutoff: float) -> list[Any]:
    """Fit P(y) = Phi(-x) / (phi(x) t), in the variables of `tail_polynomial`."""

    def ratio(y: Any) -> Any:
        t = (4 * y + 5) / 9
        x = TAIL_SCALE / t - TAIL_SCALE
        return mp.ncdf(-x) / mp.npdf(x) / t

    return fit(ratio, cutoff)


def exp_polynomial(cutoff: float) -> list[Any]:
    """Fit P(r) = (exp(r) - 1) / r for |r| <= log(2) / 2."""
    half = mp.log(2) / 2
    scaled = fit(lambda y: mp.expm1(half * y) / (half * y), cutoff * 2)
    return [c / half ** (len(scaled) - 1 - n) for n, c in enumerate(scaled)]


def quantile_polynomial(cutoff: float) -> list[Any]:
    """Fit P(y) = x / (2 u - 1), where x is the normal quantile of u, for 2^-31 <= u <= 1 - 2^-31.

    With t^2 = 3 - log(4 u (1 - u)), y = (t - sqrt(3)) / 1.55 - 1 lies within 1 of 0. The logarithm
    is that of Giles (2011), and the 3 lets one polynomial serve the middle and the tails.
    """

    def ratio(y: Any) -> Any:
        centred = mp.sqrt(-mp.expm1(3 - (mp.sqrt(3) + mp.mpf("1.55") * (y + 1)) ** 2))
        return mp.sqrt(2) * mp.erfinv(centred) / centred

    return fit(ratio, cutoff)


def legendre(count: int) -> Iterator[tuple[Any, Any]]:
    """Yield the nodes and weights of the Gauss-Legendre rule on [-1, 1], in ascending order."""
    for j in reversed(range(count)):
        x = mp.cos(mp.pi * (j + 0.75) / (count + 0.5))
        for _ in range(8):
            value = mp.legendre(count, x)
            below = mp.legendre(count - 1, x)
            slope = count * (x * value - below) / (x * x - 1)
            x -= value / slope
        yield x, 2 / ((1 - x * x) * slope**2)


def unit_rule(count: int) -> list[Any]:
    """List the nodes of the Gauss-Legendre rule on [0, 1], each followed by its weight."""
    return [value for x, w in legendre(count) for value in ((x + 1) / 2, w / 2)]


def even_rule(count: int) -> list[Any]:
    """List a rule on [0, 1] for an even integrand: half of the rule with twice the nodes."""
    return [value for x, w in legendre(2 * count) if x > 0 for value in (x, w)]


def kolmogorov_density(x: Any) -> Any:
    """Return the density of Kolmogorov's distribution, by the faster of its two theta series."""
    if x > 1:
        return (
            8 * x * mp.fsum(-((-1) ** k) * k * k * mp.exp(-2 * (k * x) ** 2) for k in range(1, 9))
        )
    exponents = [(k * mp.pi / x) ** 2 / 8 for k in range(1, 12, 2)]
    return mp.sqrt(2 * mp.pi) / x**2 * mp.fsum((2 * e - 1) * mp.exp(-e) for e in exponents)


def mixture_rule(count: int) -> list[Any]:
    """List the rising nodes s, each followed by its weight w, for sigmoid(x) = sum w Phi(x / s).

    Exactly, s / 2 has Kolmogorov's distribution (Stefanski, 1991). This is its Gauss rule in log s.
    Stieltjes's procedure finds the recurrence on a trapezoid rule, which converges geometrically.
    """
    logs = [mp.mpf(j) / 64 for j in range(-180, 150)]
    current = [mp.sqrt(kolmogorov_density(mp.exp(u)) * mp.exp(u) / 64) for u in logs]
    previous = current
    link = 0
    jacobi = mp.zeros(count)
    for n in range(count):
        jacobi[n, n] = centre = mp.fdot(logs, [y * y for y in current])
        rest = [
            (u - centre) * y - link * z for u, y, z in zip(logs, current, previous, strict=True)
        ]
        link = mp.norm(rest)
        previous = current
        current = [y / link for y in rest]
        if n + 1 < count:
            jacobi[n, n + 1] = jacobi[n + 1, n] = link
    nodes, vectors = mp.eigsy(jacobi)
    return [value for n in range(count) for value in (2 * mp.exp(nodes[n]), vectors[0, n] ** 2)]


def hermite_steps(count: int) -> list[Any]:
    """List each a_n and then kappa_n, for the scaled recurrence of the Hermite polynomials.

    They give He_n / sqrt(n!) = kappa_n u_n, with u_{n+1} = a_n x u_n - u_{n-1}.
    """
    values = [mp.mpf(1), mp.mpf(1)]
    for n in range(1, count):
        step, scale = values[-2:]
        values += [1 / (n * step), scale / (step * mp.sqrt(n))]
    return values


def small_sigma_rule(precision: Precision, sigma: float) -> tuple[float, int]:
    """Return the step h and the number of positive nodes, for tanh units up to this sigma.

    The step is a multiple of 2^-10. Its error is about exp(y^2 / 2 - 2 pi y / h), for any y up to
    the pole at d. A node at z counts as phi(z), or through the terms near n = z^2 / 4 as exp(-z^2 /
    4 - d z / 2).
    """
    depth = precision.small_sigma_depth
    d = math.pi / (2 * sigma)
    y = min(d, math.sqrt(2 * depth))
    h = math.floor(1024 * 2 * math.pi / (y / 2 + depth / y)) / 1024
    return h, int(max(math.sqrt(2 * depth), math.sqrt(d * d + 4 * depth) - d) / h)


def short_weights(h: float, nodes: int, columns: int) -> list[Any]:
    """List the first Hermite coefficients of the Lagrange polynomial of each positive node k h.

    A unit with a very small sigma is so near a polynomial that these need only half of the
    trapezoid rule's nodes.
    """
    places = [mp.mpf(h) * k for k in range(-nodes, nodes + 1)]
    weights = []
    for own in places[nodes + 1 :]:
        series = [mp.mpf(1)]  # in He_n, for which z He_n = He_{n+1} + n He_{n-1}
        for other in (x for x in places if x != own):
            c = [0, *series, 0, 0]
            series = [
                (c[n] + (n + 1) * c[n + 2] - other * c[n + 1]) / (own - other)
                for n in range(len(series) + 1)
            ]
        weights += [series[n] * mp.sqrt(mp.factorial(n)) for n in range(columns)]
    return weights


def small_sigma_lengths(precision: Precision) -> list[list[int]]:
    """Return how many terms, from n = 2 on, serve a pair from each two tiers at |rho| = 1.

    For each tier we take the largest tail over a grid of means. A length is a multiple of 4.
    """
    z = np.arange(-640, 641) / 16
    mu = np.arange(0, 6, 0.025)[:, None]
    hermite = [root := np.exp(-z * z / 4), z * root]  # He_n / sqrt(n!), times this root of phi
    for n in range(1, 300):
        hermite.append((z * hermite[n] - n**0.5 * hermite[n - 1]) / (n + 1) ** 0.5)

    def remainders(sigma: float) -> Any:
        terms = np.tanh(mu + sigma * z) * root @ np.transpose(hermite) / (root @ root)
        return np.cumsum(terms[:, :1:-1] ** 2, 1).max(0)[::-1] ** 0.5 / min(sigma, 1)

    left = list(map(remainders, SMALL_SIGMA_LIMITS))
    counts = range(4, precision.smooth_terms, 4)
    return [
        [next(n for n in counts if a[n] * b[n] <= precision.smooth_error) for b in left]
        for a in left
    ]


def series_lengths(precision: Precision) -> list[int]:
    """List how many terms, from n = 2 on, bring R within the allowed error in each bin of |rho|.

    By Cauchy-Schwarz the tail of a pair is at most the geometric mean of the tails at h = k.
    """
    bins = int(SERIES_LIMIT * SERIES_BINS)
    lengths = [0] + [1] * bins
    for step in range(20 * 9):
        h = -step / 20
        a = [math.erfc(-h / 2**0.5) / 2, math.exp(-h * h / 2) / math.sqrt(4 * math.pi)]
        for n in range(2, 250):
            a.append((h * a[-1] - (n - 2) * a[-2] / n**0.5) / (n + 1) ** 0.5)
        allowed = precision.absolute
        if -h <= precision.reach:
            allowed = min(allowed, precision.scaled * math.fsum(c * c for c in a))
        for j in range(1, bins + 1):
            n = len(a)
            tail = 0.0
            while n > 1 and (tail := tail + (j / SERIES_BINS) ** n * a[n - 1] ** 2) <= allowed:
                n -= 1
            lengths[j] = max(lengths[j], n - 1)
    return lengths


def tetrachoric_weights(precision: Precision) -> list[Any]:
    """List kappa_n^2 / (n + 1), for the terms of Phi2's series that count within `series_reach`.

    The terms are largest at h = k = 0. There phi^2 He_n^2 / n! is about (2 pi^3 n)^(-1/2) for an
    even n, and 0 for an odd one.
    """
    reach = precision.series_reach

    def remainder(n: int) -> float:
        return reach ** (n + 1) / ((n + 1) * math.sqrt(2 * math.pi**3 * n) * (1 - reach**2))

    count = next(n for n in range(2, 200, 2) if remainder(n) < precision.absolute / 5)
    return [scale**2 / (n + 1) for n, scale in enumerate(hermite_steps(count)[1::2])]


def owen_tables(precision: Precision) -> dict[str, list[Any]]:
    """Return the two polynomials of kernels/owen.h, with the highest power first."""
    top = 2 * mp.mpf(precision.depth)  # the largest value of 2 c
    series = [mp.mpf(1)]
    while series[-1] > 10 * precision.fit * mp.fsum(series):
        series.append(series[-1] * top / (2 * len(series) + 1))
    centred = fit(lambda y: 2 / (3 + y), 10 * precision.fit)[::-1]  # in y = 2 v - 1
    weights = [
        mp.fsum(c * mp.binomial(j, n) * 2**n * (-1) ** (j + n) for j, c in enumerate(centred))
        / ((2 * n + 1) * series[n])
        for n in range(len(centred))
    ]
    return {"owen_series": series[::-1], "owen_weights": weights[::-1]}


def relu_variance(h: float) -> float:
    """Return the variance of relu(Z - h), for a standard normal Z."""
    cdf = mp.ncdf(-h)
    pdf = mp.npdf(h)
    return float((1 + h * h) * cdf - h * pdf - (pdf - h * cdf) ** 2)


def expansion_length(precision: Precision, rho: float) -> int:
    """Return how many terms of the expansion in kernels/residual.h serve |rho| from here up to 1.

    The terms are largest at h = k, where each is bounded by its absolute value.
    """
    y = (1 - rho) / (1 + rho)
    length = 1
    for step in range(20 * 9):
        h = step / 20
        allowed = precision.absolute
        if h <= precision.reach:
            allowed = min(allowed, precision.scaled * relu_variance(h))
        power = once = twice = (1 + rho) / math.pi * y**1.5 * math.exp(-h * h / 2)
        terms = []
        for n in range(1, 120):
            terms.append(twice * 2 / (4 * n * n - 1))
            power *= h * h / 2 * y / n
            once = power + y * once
            twice = once + y * twice
        length = max(length, next(n for n in range(120) if sum(terms[n:]) <= allowed))
    return length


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


def without(values: dict[str, Any], prefixes: tuple[str, ...]) -> list[tuple[str, Any]]:
    return [(name, value) for name, value in values.items() if not name.startswith(prefixes)]


def literal(value: Any, ctype: str, suffix: str = "") -> str:
    """Write a number as source text, rounded once to the dtype."""
    if isinstance(value, int):
        return str(value)
    if ctype == "double":
        return repr(float(value))
    return repr(float(f"{struct.unpack('f', struct.pack('f', float(value)))[0]:.9g}")) + suffix


def wrap(items: Sequence[str], indent: int) -> str:
    pad = " " * indent
    return textwrap.fill(", ".join(items) + ",", 100, initial_indent=pad, subsequent_indent=pad)


def header(everything: dict[str, dict[str, Any]]) -> str:
    lines = [
        "// Generated by generate_tables.py. Do not edit.",
        "// clang-format off",
        "#pragma once\n",
        "namespace RG_TARGET {\n",
        "template <class T> struct Tables;",
    ]
    for precision in PRECISIONS:
        ctype = precision.ctype
        members = []
        lines.append("")
        for name, value in without(everything[precision.name], PYTHON_ONLY):
            if not isinstance(value, list):
                kind = "int" if isinstance(value, int) else ctype
                members.append(f"static constexpr {kind} {name} = {literal(value, ctype, 'f')};")
                continue
            kind = "int" if isinstance(value[0], int) else ctype
            body = wrap([literal(item, ctype, "f") for item in value], 2)
            lines.append(f"RG_TABLE {kind} {name}_{ctype}[] = {{\n{body}\n}};")
            members.append(f"static constexpr int {name}_size = {len(value)};")
            members.append(f"static RG_FN {kind} {name}(int i) {{ return {name}_{ctype}[i]; }}")
        lines += [f"template <> struct Tables<{ctype}> {{", *(f"  {m}" for m in members), "};"]
    return "\n".join([*lines, "\n}  // namespace RG_TARGET\n"])


def module(everything: dict[str, dict[str, Any]]) -> str:
    lines = [
        '"""Generated by kernels/generate_tables.py. Do not edit."""\n',
        "from typing import NamedTuple\n\n",
        "class Tables(NamedTuple):",
        '    """The constants of one dtype. See `Precision` and `tables` in the generator."""',
        "",
    ]
    for name, value in without(everything["FLOAT64"], KERNELS_ONLY):
        many = isinstance(value, list)
        kind = "int" if isinstance(value[0] if many else value, int) else "float"
        lines.append(f"    {name}: {f'tuple[{kind}, ...]' if many else kind}")
    lines.append("\n\n# fmt: off")
    for precision in PRECISIONS:
        lines.append(f"{precision.name} = Tables(")
        for name, value in without(everything[precision.name], KERNELS_ONLY):
            if isinstance(value, list):
                body = wrap([literal(item, precision.ctype) for item in value], 8)
                lines.append(f"    {name}=(\n{body}\n    ),")
            else:
                lines.append(f"    {name}={literal(value, precision.ctype)},")
        lines.append(")")
    return "\n".join([*lines, "# fmt: on\n"])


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
