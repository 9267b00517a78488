"""The one generator of every coefficient table, for C++ and for Python.

Run `python kernels/generate_tables.py` after a change. A test regenerates both files and compares.
"""

import math
import struct
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpmath import mp

ROOT = Path(__file__).resolve().parent.parent
TAIL_LIMIT = 40  # Phi(-40) underflows in both dtypes
TAIL_SCALE = 5
SERIES_BINS = 32  # the length of the series is tabulated at |rho| = j / SERIES_BINS
SERIES_LIMIT = 0.75
PYTHON_ONLY = ("clip", "floor", "tier_")
KERNELS_ONLY = ("band_", "cutoff", "exponential", "quick_", "series_reach", "series_terms")


@dataclass(frozen=True)
class Precision:
    """The choices for one dtype. docs/mathematics.md gives the reason for each."""

    name: str
    ctype: str
    fit: float  # a polynomial ends where its Chebyshev coefficients fall under this
    absolute: float  # truncation error allowed to the series, over sigma_i sigma_j
    scaled: float  # and over sqrt(Gamma_ii Gamma_jj), for |h| up to `reach`
    reach: int
    scalars: dict[str, float]
    bands: Sequence[float]  # the least |rho| of each length of the expansion about |rho| = 1
    cutoff: float  # the z^2 beyond which that expansion adds nothing
    tiers: Sequence[tuple[float, int]]  # (largest |rho|, nodes) of the rules for R
    bvn_nodes: int  # this and owen_nodes are multiples of kChains in cpu/simd.h
    bvn_terms: int
    quick: tuple[int, float, float]  # nodes, largest |rho| and least value of Phi2's short rule
    owen_nodes: int


PRECISIONS = (
    Precision(
        name="FLOAT64",
        ctype="double",
        fit=2e-17,
        absolute=1e-15,
        scaled=5e-11,
        reach=8,
        scalars=dict(far=8.5, clip=17.0, floor=1e-5, depth=36.0, tiny=1e-30),
        bands=(0.5625, 0.7, 0.85, 0.96),
        cutoff=28.0,
        tiers=((0.65, 10), (0.8, 12), (0.9, 16), (0.97, 20), (0.995, 24), (1.0, 32)),
        bvn_nodes=32,
        bvn_terms=16,
        quick=(20, 0.9, 1e-4),
        owen_nodes=20,
    ),
    Precision(
        name="FLOAT32",
        ctype="float",
        fit=1e-8,
        absolute=5e-8,
        scaled=5e-5,
        reach=5,
        scalars=dict(far=5.75, clip=11.5, floor=3e-3, depth=17.0, tiny=1e-15),
        bands=(0.71875, 0.9),
        cutoff=11.0,
        tiers=((0.85, 6), (0.97, 8), (1.0, 12)),
        bvn_nodes=16,
        bvn_terms=9,
        quick=(8, 0.9, 2e-3),
        owen_nodes=12,
    ),
)


def fit(function: Callable[[Any], Any], cutoff: float) -> list[Any]:
    """Monomial coefficients, highest first, of the truncated Chebyshev series on [-1, 1]."""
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
    """P(y) = r(x) / t, where Mills' ratio is 1 / (x + 1 / (x + r)) and t = 5 / (5 + x).

    y = 9 t / 4 - 5 / 4 maps x in [0, 40] onto [-1, 1].
    """

    def remainder(y: Any) -> Any:
        t = (4 * y + 5) / 9
        x = TAIL_SCALE / t - TAIL_SCALE
        return (1 / (mp.npdf(x) / mp.ncdf(-x) - x) - x) / t

    return fit(remainder, cutoff)


def exp_polynomial(cutoff: float) -> list[Any]:
    """P(r) = (exp(r) - 1) / r for |r| <= log(2) / 2."""
    half = mp.log(2) / 2
    scaled = fit(lambda y: mp.expm1(half * y) / (half * y), cutoff * 2)
    return [c / half ** (len(scaled) - 1 - n) for n, c in enumerate(scaled)]


def legendre(count: int) -> Iterator[tuple[Any, Any]]:
    """Gauss-Legendre nodes and weights on [-1, 1], ascending."""
    for j in reversed(range(count)):
        x = mp.cos(mp.pi * (j + 0.75) / (count + 0.5))
        for _ in range(8):
            value, below = mp.legendre(count, x), mp.legendre(count - 1, x)
            slope = count * (x * value - below) / (x * x - 1)
            x -= value / slope
        yield x, 2 / ((1 - x * x) * slope**2)


def unit_rule(count: int) -> list[Any]:
    """Node, weight, node, weight, ... on [0, 1]."""
    return [value for x, w in legendre(count) for value in ((x + 1) / 2, w / 2)]


def even_rule(count: int) -> list[Any]:
    """The same for an even integrand: half of a rule of twice the order."""
    return [value for x, w in legendre(2 * count) if x > 0 for value in (x, w)]


def series_lengths(precision: Precision) -> list[int]:
    """For each bin of |rho|, how many terms from n = 2 on bring R within the allowed error.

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
            n, tail = len(a), 0.0
            while n > 1 and (tail := tail + (j / SERIES_BINS) ** n * a[n - 1] ** 2) <= allowed:
                n -= 1
            lengths[j] = max(lengths[j], n - 1)
    return lengths


def expansion_length(precision: Precision, rho: float) -> int:
    """How many terms of the expansion in kernels/residual.h serve |rho| from this value up to 1.

    The terms are largest at h = k, where each is bounded by its absolute value.
    """
    y, length = (1 - rho) / (1 + rho), 1
    for step in range(20 * 9):
        h = step / 20
        allowed = precision.absolute
        if h <= precision.reach:
            cdf, pdf = mp.ncdf(-h), mp.npdf(h)
            variance = float((1 + h * h) * cdf - h * pdf - (pdf - h * cdf) ** 2)
            allowed = min(allowed, precision.scaled * variance)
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
    """Every constant for one dtype, by name."""
    lengths = series_lengths(precision)
    orders = range(2, 2 + lengths[-1])
    counts = [count for _, count in precision.tiers]
    band_lengths = [expansion_length(precision, rho) for rho in precision.bands]
    steps = range(1, 1 + max(precision.bvn_terms, *band_lengths))
    return {
        **precision.scalars,
        "tail_limit": float(TAIL_LIMIT),
        "tail_scale": float(TAIL_SCALE),
        "series_bins": SERIES_BINS,
        "series_reach": precision.bands[0],
        "series_terms": lengths[math.ceil(precision.bands[0] * SERIES_BINS)],
        "cutoff": precision.cutoff,
        "bvn_terms": precision.bvn_terms,
        "tail": tail_polynomial(precision.fit),
        "exponential": exp_polynomial(precision.fit),
        "series_lengths": lengths,
        "series_forward": [1 / mp.sqrt(n + 1) for n in orders],
        "series_backward": [(n - 2) / mp.sqrt(n * (n + 1)) for n in orders],
        "band_starts": list(precision.bands),
        "band_lengths": band_lengths,
        "reciprocals": [1 / mp.mpf(d) for n in steps for d in (n, 2 * n + 1)],
        "tier_limits": [limit for limit, _ in precision.tiers],
        "tier_starts": [2 * sum(counts[:j]) for j in range(len(counts) + 1)],
        "tier_rules": [value for count in counts for value in unit_rule(count)],
        "bvn_rule": unit_rule(precision.bvn_nodes),
        "quick_rule": unit_rule(precision.quick[0]),
        "quick_reach": precision.quick[1],
        "quick_least": precision.quick[2],
        "owen_rule": even_rule(precision.owen_nodes),
    }


def without(values: dict[str, Any], prefixes: tuple[str, ...]) -> list[tuple[str, Any]]:
    return [(name, value) for name, value in values.items() if not name.startswith(prefixes)]


def literal(value: Any, ctype: str, suffix: str = "") -> str:
    """A number as source text, rounded once to the dtype."""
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
        ctype, members = precision.ctype, []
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
    """The text of each generated file, by its path in the repository."""
    with mp.workdps(50):
        everything = {precision.name: tables(precision) for precision in PRECISIONS}
    return {
        "kernels/tables.h": header(everything),
        "src/rectigauss/_core/tables.py": module(everything),
    }


if __name__ == "__main__":
    for path, text in generate().items():
        (ROOT / path).write_text(text)
