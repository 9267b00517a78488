"""bvn_cdf and owens_t."""

import functools

import numpy as np
import pytest
from scipy.special import ndtr

import rectigauss as rg
import truth
from libraries import CPU_KERNELS, make, shared
from rectigauss._core.special.tables import FLOAT32, FLOAT64

INF = np.inf


def published(name):
    rows = np.loadtxt(shared(f"reference/{name}.csv"), delimiter=",", skiprows=1)
    return rows[:, :-2], rows[:, -2]


def exact_in(dtype, arguments, values):
    with np.errstate(over="ignore"):
        kept = (arguments.astype(dtype) == arguments).all(axis=1)
    return arguments[kept].astype(dtype).T, values[kept]


def assert_relative(found, expected, limit, smallest):
    large = abs(expected) > smallest
    assert abs(found[large] / expected[large] - 1).max() <= limit
    assert (abs(found[~large]) <= 1.01 * smallest).all()


def assert_bvn(library, dtype, arguments, expected):
    found = library.bvn_cdf(*arguments)
    limits = truth.LIMITS[dtype.name]
    assert found.dtype == dtype
    assert abs(found - expected).max() <= limits.bvn_absolute
    assert_relative(found, expected, limits.bvn_relative, limits.smallest)


def test_bvn_against_infer_net(library, dtype):
    assert_bvn(library, dtype, *exact_in(dtype, *published("bvn_infernet")))


def test_bvn_against_haug(library):
    arguments, expected = published("bvn_haug_quantlib")
    assert abs(library.bvn_cdf(*arguments.T) - expected).max() <= 1e-6


def test_bvn_against_the_pair_table(library, dtype):
    rows = truth.table("relu_pairs")
    limits = truth.LIMITS[dtype.name]
    arguments, expected = exact_in(dtype, rows[:, :3], rows[:, 4])
    found = library.bvn_cdf(*arguments)
    assert abs(found - expected).max() <= limits.bvn_absolute
    assert_relative(found, expected, limits.bvn_relative, max(1e-30, limits.smallest))


def test_owens_t_against_the_published_tables(library, dtype):
    names = ("owens_t_boost", "owens_t_boost_large", "owens_t_patefield_tandy")
    tables = map(np.concatenate, zip(*map(published, names), strict=True))
    arguments, expected = exact_in(dtype, *tables)
    limits = truth.LIMITS[dtype.name]
    assert_relative(library.owens_t(*arguments), expected, limits.owen_relative, limits.smallest)


@functools.cache
def hard_cases():
    """Exact in float32: deep tails, |rho| near 1 with h near +-k, and short intervals."""
    close = 1 - 2.0**-22
    rows = [
        (-25, -24, 0.5),
        (-36, -3, 0.875),
        (-12, -13, -0.5),
        (-30, -10, close),
        (-5, -5, 2**-10),
    ]
    rows += [
        (-9, 9 + 2**-7, -close),
        (-9, 9 + 2**-8, -close),
        (-9, 9 - 2**-7, -close),
        (2, 2, close),
    ]
    rows += [(0.5, 0.5 + 2**-12, close), (0.5, -0.5 + 2**-12, -close), (0.5, -0.4375, -0.984375)]
    rows += [(0.5, -0.4453125, -close), (-4, 4, -0.25), (1, 1.25, 0.96875), (-20, 6, -0.75)]
    return np.array(rows), np.array([truth.bvn_cdf(*row) for row in rows])


def test_bvn_against_mpmath(library, dtype):
    arguments, expected = hard_cases()
    assert_bvn(library, dtype, arguments.astype(dtype).T, expected)


@pytest.mark.parametrize("name", CPU_KERNELS)
def test_both_sides_of_every_switch_of_method(name, monkeypatch, dtype, rng):
    """The core has one method for Phi2, and the tests above hold it to mpmath and the tables."""
    h, k = rng.uniform(-10, 10, (2, 40_001)) * rng.choice([0.05, 0.4, 1], (2, 40_001))
    reach = (FLOAT64 if dtype == np.float64 else FLOAT32).series_reach
    sizes = [
        rng.random(h.size),
        reach + rng.uniform(-0.01, 0.01, h.size),
        1 - 10 ** rng.uniform(-12, 0, h.size),
    ]
    sign = rng.choice([-1, 1], h.size)
    rho = sign * np.choose(rng.integers(3, size=h.size), sizes)
    k[::4] = (sign * h + rng.normal(size=h.size) * np.sqrt(1 - rho**2))[::4]
    arguments = np.array([h, k, rho], dtype)
    expected = rg.bvn_cdf(*arguments.astype(float), kernel="portable")
    assert_bvn(make(name, monkeypatch), dtype, arguments, expected)


@pytest.mark.parametrize("name", CPU_KERNELS)
def test_the_series_of_owens_t_agrees_with_the_quadrature(name, monkeypatch, dtype, rng):
    h = rng.uniform(-1, 1, 20_001) * rng.choice([0.01, 3, 10, 38], 20_001)
    a = np.where(
        rng.random(h.size) < 0.5, 10 ** rng.normal(size=h.size), rng.uniform(5, 9, h.size) / h
    )
    arguments = np.array([h, a], dtype)
    expected = rg.owens_t(*arguments.astype(float), kernel="portable")
    limits = truth.LIMITS[dtype.name]
    found = make(name, monkeypatch).owens_t(*arguments)
    assert_relative(found, expected, limits.owen_relative, limits.smallest)


def test_owens_t_against_mpmath(library, dtype):
    slopes = (2.0**-40, 0.25, 1, 1 + 2.0**-20, -3, 2.0**20)
    rows = np.array([(h, a) for h in (2.0**-20, -0.75, 4, 8.5, 20, 36) for a in slopes])
    expected = np.array([truth.owens_t(*row) for row in rows])
    limits = truth.LIMITS[dtype.name]
    found = library.owens_t(*rows.astype(dtype).T)
    assert_relative(found, expected, limits.owen_relative, limits.smallest)


def test_special_values(library, dtype):
    rows = [(1, 0, 0, ndtr(1) / 2), (INF, INF, 0.3, 1), (-INF, 1, 0.3, 0), (INF, -INF, -1, 0)]
    for rho in (-1, -0.75, 0, 0.25, 1):
        rows += [(0, 0, rho, 0.25 + np.arcsin(rho) / (2 * np.pi)), (INF, -0.5, rho, ndtr(-0.5))]
    rows += [(1, 2, 1, ndtr(1)), (1, 2, -1, ndtr(1) - ndtr(-2)), (-2, 1, -1, 0)]
    rows += [(0, 0, rho, np.nan) for rho in (1.001, -1.001, 3, INF, np.nan)]
    rows += [(np.nan, 0, 0.5, np.nan), (0, np.nan, 1, np.nan), (-INF, np.nan, -1, np.nan)]
    *arguments, expected = np.array(rows).T
    found = library.bvn_cdf(*np.array(arguments, dtype))
    limit = truth.LIMITS[dtype.name].bvn_absolute
    np.testing.assert_allclose(found, expected, rtol=0, atol=limit)
    assert found[1:4].tolist() == [1, 0, 0]

    rows = [(0, INF, 0.25), (0, -INF, -0.25), (2, INF, ndtr(-2) / 2), (INF, 1, 0), (INF, INF, 0)]
    rows += [(3, 0, 0), (np.nan, 0, np.nan), (np.nan, INF, np.nan), (0, np.nan, np.nan)]
    *arguments, expected = np.array(rows).T
    np.testing.assert_allclose(
        library.owens_t(*np.array(arguments, dtype)), expected, atol=0, rtol=10 * limit
    )


def test_broadcasting(eager, rng):
    h = rng.normal(size=(3, 1, 1))
    k = rng.normal(size=(5, 1))
    rho = rng.uniform(-1, 1, 7)
    one_by_one = np.vectorize(functools.partial(rg.bvn_cdf, kernel="portable"))(h[:1], k[:2], rho)
    found = eager.bvn_cdf(h, k, rho)
    assert found.shape == (3, 5, 7)
    np.testing.assert_allclose(found[:1, :2], one_by_one, rtol=1e-12)
    assert eager.owens_t(h, 0.5).shape == (3, 1, 1)
    assert eager.owens_t(np.zeros((0, 2)), np.zeros(2)).shape == (0, 2)


def test_numbers_give_a_number():
    assert isinstance(rg.bvn_cdf(0, 0, 0), float)
    assert rg.owens_t(np.float32(0), 1).dtype == np.float32
    with pytest.raises(ValueError, match=r"h \(2,\), k \(3,\)"):
        rg.bvn_cdf([0, 1], [0, 1, 2], 0)
