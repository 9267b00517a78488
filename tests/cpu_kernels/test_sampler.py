"""The sampler of the CPU kernel, on each instruction set: what it has beyond the portable one."""

import functools
import subprocess
import sys

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rectigauss as rg
import truth
from estimate_truth import assert_honest, deep, line, quadrature
from libraries import CPU_KERNELS, make, need_fused
from rectigauss._core.activations.catalogue import NAMED, SAMPLED
from rectigauss._engines import cpu

pytestmark = pytest.mark.filterwarnings("ignore:.*reached max_draws")
ACTIVATIONS = [*NAMED, *SAMPLED, rg.LeakyReLU(-0.3), rg.ELU(0.7)]
every_activation = pytest.mark.parametrize("activation", ACTIVATIONS, ids=str)


@pytest.fixture(params=CPU_KERNELS)
def kernel(request, monkeypatch):
    return functools.partial(rg.estimate, kernel=make(request.param, monkeypatch).kernel)


def assert_alike(out, other, errors=5):
    """Two estimates, to within their errors."""
    for name in ("mean", "std"):
        stated = np.hypot(getattr(out, f"{name}_error"), getattr(other, f"{name}_error"))
        gap = abs(getattr(out, name) - getattr(other, name))
        assert (gap <= errors * stated + 1e-5 * other.std + 1e-14 * abs(other.mean)).all()


@every_activation
def test_a_small_step_keeps_its_digits_at_any_centre(kernel, activation):
    """The portable forms are held to mpmath in test_changes.py. The last unit changes nothing."""
    x = np.array([-1e9, -400, -25, -9, -1.5, -1e-3, 1e-3, 0.4, 3, 9, 25, 400, 1e9])[:, None]
    model = line(activation, rg.LeakyReLU(-1))
    out = kernel(model, x, std=1e-13)
    expected = rg.estimate(model, x, std=1e-13, kernel="portable")
    assert_allclose(out.mean, expected.mean, rtol=1e-12, atol=1e-30)
    assert_allclose(out.std, expected.std, rtol=1e-9, atol=1e-43)


@every_activation
def test_large_steps_from_any_centre(kernel, activation):
    x = np.array([[-700], [-40], [-2], [0], [5], [40], [700]])
    model = line(activation, "softsign")
    std = np.maximum(abs(x), 1.0)
    z = np.sinh(np.linspace(-9.5, 9.5, 200_001))
    y = model(z[:, None])
    for out, centre, sd in zip(
        zip(*kernel(model, x, std=std)[:4], strict=True), x, std, strict=True
    ):
        weights = stats.norm.pdf(z, centre, sd) * np.gradient(z)
        expected = rg.Moments(
            np.average(y, 0, weights), np.cov(y.T, aweights=weights, ddof=0).reshape(1, 1)
        )
        assert_honest(rg.Estimate(*out, 0, 0), expected, errors=5, slack=1e-4)


@every_activation
def test_a_network_that_is_worth_float32(kernel, activation):
    model = deep(5, [activation, "tanh"], (2, 21, 19, 3))
    # Over jumps, the quadrature and the draws both converge slowly.
    tolerance, steps, slack = (2e-3, 801, 1e-3) if activation == "heaviside" else (3e-4, 401, 1e-5)
    out = kernel(model, [0.2, -0.1], std=0.4, tolerance=tolerance)
    assert_honest(out, quadrature(model, [0.2, -0.1], 0.4 * np.eye(2), steps), 5, slack)


def test_float32_is_refused_where_its_rounding_would_show(kernel, rng):
    """Two copies of a network are added with weights that cancel all but 1e-7 of each."""
    model = deep(0, "tanh", (4, 16, 16, 1))
    (a, c), (b, d), (e, _) = model.layers
    twice = [(np.c_[a, a], np.r_[c, c]), (np.kron(np.eye(2), b), np.r_[d, d])]
    twice = rg.MLP([*twice, (np.r_[(1e7 + 1) * e, -1e7 * e], model.layers[2][1])], "tanh")
    points = rng.normal(size=(5, 4))
    out = kernel(twice, points, std=0.1)
    assert out.converged.all()
    assert_alike(out._replace(mean_error=out.mean_error + 1e-8), kernel(model, points, std=0.1))


def test_the_rounding_of_float32_is_in_the_errors(kernel, rng):
    model = deep(0, "relu", (5, 30, 30, 2))
    points = rng.normal(size=(6, 5))
    out = kernel(model, points, std=1e-6)
    exact = kernel(model, points, std=1e-6, tolerance=1e-9)
    assert (out.std_error > 1e-9 * out.std).all()
    assert (exact.std_error < 1e-13 * out.std).all()
    assert (abs(out.std - exact.std) < 3 * out.std_error).all()


def test_a_point_mass_is_exact_in_a_network_that_is_worth_float32(kernel):
    model = deep(0, "tanh", (4, 20, 20, 1))
    first, second, (a, c) = model.layers
    clipped = [first, second, (a, c - model(np.zeros(4)) + 0.01), ([1.0], 0)]
    out = kernel(rg.MLP(clipped, ["tanh", "tanh", "relu"]), np.zeros(4), std=0.3, coverage=0.95)
    assert abs(out.low) < 1e-17
    assert out.high > out.std


@pytest.mark.parametrize("m", [1, 2, 3])
def test_a_calm_network_takes_few_draws_and_states_its_errors(kernel, m, rng):
    model = deep(m, ["tanh", "silu", "gelu"], (m, 9, 8, 7, 2))
    points = rng.normal(size=(40, m))
    z, weights = np.polynomial.hermite_e.hermegauss(14)
    grid = np.indices([14] * m).reshape(m, -1).T
    y = model(points[:, None] + 0.1 * z[grid])
    weights = weights[grid].prod(1)
    mean = np.average(y, 1, weights)
    cov = [np.cov(x.T, aweights=weights, ddof=0) for x in y]
    expected = rg.Moments(mean, np.array(cov))
    out = kernel(model, points, std=0.1)
    assert np.median(out.draws) == 32
    errors = np.array([abs(out.mean - expected.mean), abs(out.std - expected.std)])
    assert np.mean(errors <= 3 * np.array([out.mean_error, out.std_error]) + 1e-7 * out.std) > 0.95
    assert (errors < 1e-3 * out.std).all()
    assert_allclose(out.corr, expected.corr, atol=1e-3)


@pytest.mark.parametrize("angle", [0, 0.5, np.pi / 4, 2.5])
@pytest.mark.parametrize(
    ("activation", "steepness"), [("relu", 1), ("heaviside", 1), ("selu", 1), ("sigmoid", 30)]
)
def test_few_draws_are_not_enough_beside_a_rare_event(kernel, activation, steepness, angle):
    """The output is a gentle one, and a unit that turns on at 5.5 standard deviations."""
    first = np.c_[steepness * np.array([np.cos(angle), np.sin(angle)]), [0.1, 0.2]]
    layers = [(0.1 * first, [-0.55 * steepness, 2]), (np.eye(2), [0, 0]), ([1e-3, 1], 0)]
    model = rg.MLP(layers, [activation, "softplus"])
    assert kernel(model, np.zeros(2), std=1).draws >= 256
    assert kernel(model, np.zeros(2), std=0.01).draws == 32 or activation == "heaviside"


@pytest.mark.parametrize(
    ("sizes", "activation", "std"),
    [
        ((3, 9, 8, 150), "silu", 0.02),  # a polynomial for many outputs
        ((6, 40, 30, 150), "relu6", 0.3),  # their products in float32
        ((5, 400, 300, 2), "tanh", 0.3),  # more terms than are kept
        ((70, 350, 300, 2), "abs", 0.1),  # and more kinks
        ((300, 270, 9, 2), "relu", 0.05),  # too many axes to turn
        ((40, 7, 9, 2), "softplus", 0.5),  # more inputs than units
    ],
    ids=str,
)
def test_the_kernel_agrees_with_the_portable_sampler(kernel, sizes, activation, std, rng):
    model = deep(0, activation, sizes)
    points = rng.normal(size=(2, sizes[0]))
    given = dict(cov=std**2 * truth.covariances(rng, 2, sizes[0]), max_draws=1024)
    out = kernel(model, points, **given)
    expected = rg.estimate(model, points, kernel="portable", **given)
    assert_alike(out, expected, errors=6)
    stated = (np.maximum(out.std_error, expected.std_error) / out.std).max()
    assert_allclose(out.corr, expected.corr, atol=8 * stated + 1e-4)
    assert_array_equal(out.cov, out.cov.mT)
    assert np.linalg.eigvalsh(out.corr).min() > -1e-12


@pytest.mark.filterwarnings("ignore:.*overflows")
@hypothesis.given(
    st.integers(0, 2**32),
    st.lists(st.integers(1, 20), min_size=4, max_size=6),
    st.lists(st.sampled_from(ACTIVATIONS), min_size=4, max_size=4),
    st.sampled_from([0, 1e-200, 1e-3, 0.3, 30, 1e200]),
    st.sampled_from([None, 0.9]),
    st.sampled_from([16, 48, 200, 1000]),
)
def test_odd_shapes_and_sizes(kernel, seed, sizes, activations, std, coverage, most):
    model = deep(seed, activations[: len(sizes) - 2], sizes)
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(3, sizes[0]))
    options = dict(coverage=coverage, max_draws=most)
    out = kernel(model, points, std=std * rng.integers(2, size=points.shape), **options)
    assert (out.draws <= most).all()
    assert np.isfinite([out.mean, out.std, out.std_error])[:, out.converged].all()
    assert_array_equal(out.cov, out.cov.mT)
    if std < 1e-100 and "heaviside" not in activations:
        assert_allclose(out.mean, model(points), rtol=1e-9, atol=1e-12)


def mixed_points(dtype):
    """Calm points, slow ones and a bad one. The slowest end on the whole team."""
    rng = np.random.default_rng(0)
    model = deep(2, ["relu", "tanh", "relu"], (3, 30, 20, 20, 3))
    std = np.array([1e-4, 0.01, 0.3, 2] * 6, dtype)[:, None]
    points = rng.normal(size=(24, 3)).astype(dtype)
    points[5] = np.nan
    return model, points, std


@pytest.mark.parametrize("coverage", [None, 0.9])
def test_the_same_bits_for_any_thread_count_and_neighbours(monkeypatch, dtype, coverage):
    need_fused()
    (model, points, std) = mixed_points(dtype)
    options = dict(coverage=coverage, tolerance=3e-4)
    many = deep(0, "gelu", (5, 90, 90, 300))

    def everything(threads, which=slice(None)):
        monkeypatch.setattr(cpu, "thread_count", lambda: threads)
        return rg.estimate(model, points[which], std=std[which], max_draws=2**16, **options)

    expected = everything(1)
    assert len(set(expected.draws.tolist())) > 3
    for threads, which in [(2, slice(None)), (7, slice(None, None, -1)), (3, 3), (16, [7, 0])]:
        for found, wanted in zip(everything(threads, which), expected, strict=True):
            assert found is wanted or np.array_equal(found, wanted[which], equal_nan=True)
    found = []
    for threads in (1, 3):
        monkeypatch.setattr(cpu, "thread_count", lambda threads=threads: threads)
        found.append(rg.estimate(many, np.ones(5, dtype), std=0.2, max_draws=512, **options).cov)
    assert_array_equal(*found)


def test_float32_keeps_a_large_offset_and_reports_an_overflow(kernel):
    model = deep().scaled(inputs=(1550, 1e-2))
    out = kernel(model, np.full(2, 1550, np.float32), std=np.float32(1e-3))
    assert_honest(out, quadrature(deep(), [0, 0], 0.1 * np.eye(2)))
    with pytest.warns(RuntimeWarning, match="a variance that overflows"):
        assert not kernel(line("relu", "relu"), np.zeros(1, np.float32), std=1e30).converged


def test_a_first_call_imports_nothing_of_scipy_but_its_table():
    need_fused()
    code = """
import sys, rectigauss as rg
rg.estimate(rg.MLP([([[1.0]], [0])] * 3, "tanh"), [0], std=1, coverage=0.9)
print([name for name in sys.modules if name.startswith("scipy")])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
