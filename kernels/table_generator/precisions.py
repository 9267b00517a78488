"""The allowed errors and the sizes of the rules, from which every table follows."""

from dataclasses import dataclass

TAIL_LIMIT = 40  # Phi(-40) underflows in both dtypes.
TAIL_SCALE = 5  # The normal tail is fitted in the variable 5 / (5 + x).
SERIES_BINS = 128  # The length of the series is tabulated at |rho| = j / SERIES_BINS.
SERIES_LIMIT = 0.75  # That table ends at this |rho|.
# The |rho| up to which the core takes the series, in a library that cannot select pairs.
LONG_REACH = 23 / 32
# The largest sigma of each tier of the trapezoid rule for tanh.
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
