"""Valid inputs at the edges. Warnings are errors throughout the suite."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

import rectigauss as rg
import truth
from libraries import need


def test_zero_variance(library, dtype):
    mu = np.array([[2, 0.5], [-2, 0.5], [0, 0.5], [3, -1], [0, 0]], dtype)
    sigma = np.array([np.diag([0, 1])] * 3 + [np.zeros((2, 2))] * 2, dtype)
    mean, cov = library.relu_moments(mu, sigma)
    assert mean[:, 0].tolist() == [2, 0, 0, 3, 0]
    assert not cov[:, 0].any()
    assert not cov[:, :, 0].any()
    assert not cov[3:].any()
    assert_allclose(cov[:3, 1, 1], truth.unit(0.5)[2], rtol=1e-6)


def test_zero_uncertainty_is_the_forward_pass(eager, rng):
    model = truth.network(rng, 3, 9, 2)
    mean = rng.normal(size=(4, 3))
    for form in (dict(std=0.0), dict(cov=np.zeros((3, 3)))):
        out = eager.propagate(model, mean, **form)
        assert_allclose(out.mean, model(mean), rtol=1e-14)
        assert not out.cov.any()


def test_theorem_3(library, rng):
    mu = rng.uniform(-2, 2, (40, 2))
    sd = rng.uniform(1, 2, (40, 2))
    # on the step of H
    mu[:2] = [[1, 1], [1, -1]]
    sd[:2] = 1
    rho = np.resize([1.0, -1.0], 40)
    (mu_i, mu_j) = mu.T
    (sd_i, sd_j) = sd.T
    (h, k) = (mu / sd).T
    pdf_h, pdf_k = np.exp(-((mu / sd).T ** 2) / 2) / np.sqrt(2 * np.pi)
    step = np.heaviside(mu_i * sd_j - rho * mu_j * sd_i, 0.5)
    plus = step * mu_i * sd_j * pdf_k + (1 - step) * mu_j * sd_i * pdf_h
    plus += (mu_i * mu_j + sd_i * sd_j) * ndtr(np.minimum(h, k))
    minus = step * (mu_i * sd_j * pdf_k + mu_j * sd_i * pdf_h)
    minus += (mu_i * mu_j - sd_i * sd_j) * np.maximum(ndtr(h) + ndtr(k) - 1, 0)
    mean, cov = library.relu_moments(mu, truth.pairs(rho, sd))
    assert_allclose(
        cov[:, 0, 1], np.where(rho > 0, plus, minus) - mean.prod(axis=1), atol=1e-14, rtol=0
    )


def test_one_input_and_duplicated_units(eager):
    # relu(x) + relu(x) + relu(-x) - 2 relu(x) is relu(-x).
    model = rg.MLP([([[1.0, 1, -1, 2]], np.zeros(4)), ([1.0, 1, 1, -1], 0)])
    out = eager.propagate(model, np.array([[0.3], [-1.5]]), std=1.0)
    expected = np.array([truth.unit(-0.3), truth.unit(1.5)])
    assert_allclose(np.hstack([out.mean, out.var]), expected[:, 1:], rtol=1e-13)


def test_large_means_do_not_cancel(library, dtype):
    sigma = np.array([[1, 1.2], [1.2, 4]], dtype)
    mean, cov = library.relu_moments(np.array([1e8, 1e8], dtype), sigma)
    assert mean.tolist() == [1e8, 1e8]
    assert_array_equal(cov, sigma)


def test_scale(library, dtype):
    powers = [-100, -30, 0, 30, 100] if dtype == np.float64 else [-15, -5, 0, 5, 15]
    t = 10.0 ** np.array(powers)[:, None]
    mu = np.array([0.3, -0.8])
    sigma = truth.pairs(0.7, (1, 2))
    mean, cov = library.relu_moments(
        (mu * t).astype(dtype), (sigma * t[..., None] ** 2).astype(dtype)
    )
    for found, expected in zip(
        (mean / t, cov / t[..., None] ** 2), truth.relu_moments(mu, sigma), strict=True
    ):
        assert_allclose(found, [expected] * 5, rtol=30 * np.finfo(dtype).eps)


@pytest.mark.parametrize("t", [1e-100, 1e100])
def test_scale_of_a_network(eager, rng, t):
    (a, _), (b, _) = truth.network(rng, 3, 9, 2).layers
    model = rg.MLP([(a, np.zeros(9)), (b, [0, 0])])
    mean = rng.normal(size=3)
    cov = truth.covariances(rng, 3)
    scaled = eager.propagate(model, mean * t, cov * t * t)
    plain = eager.propagate(model, mean, cov)
    assert_allclose(scaled.mean / t, plain.mean, rtol=1e-13)
    assert_allclose(scaled.cov / t / t, plain.cov, rtol=1e-13)


def test_rounding_past_the_bounds_is_accepted(library):
    sigma = np.array([truth.pairs(1 + 4e-16), truth.pairs(-1 - 1e-7), [[1, 1e-17], [0, -1e-17]]])
    _, cov = library.relu_moments(np.zeros(2), sigma)
    variance = truth.unit(0)[2]
    assert_allclose(cov[:, 0, 1], [variance, -1 / (2 * np.pi), 0], rtol=1e-14)
    assert cov[2, 1, 1] == 0


@pytest.mark.parametrize("rounding", ["float64", "float32"])
@pytest.mark.parametrize("m", [2, 3, 40])
def test_singular_input_covariance(eager, rng, dtype, rounding, m):
    direction = rng.normal(size=(m, 1))
    scale = 10.0 ** rng.uniform(-3, 3, (m, 1))
    (a, c), last = truth.network(rng, m, 9, 2).layers
    a[:, 0] -= direction[:, 0] * (direction[:, 0] @ a[:, 0]) / (direction**2).sum()  # no variance
    cov = ((scale * direction) @ (scale * direction).T).astype(rounding).astype(dtype)
    out = eager.propagate(rg.MLP([(a / scale, c), last]), np.zeros(m, dtype), cov)
    expected = rg.propagate(rg.MLP([(direction.T @ a, c), last]), [0.0], std=1.0)
    assert_allclose(out.cov, expected.cov, atol=1e-5)
    assert_allclose(out.mean, expected.mean, atol=1e-3)


def test_hidden_covariance_from_a_singular_one(eager, rng, dtype):
    a = rng.normal(size=(3, 30))
    cov = truth.covariances(rng, 3, rank=1).astype("float32")
    sigma = a.T.astype(dtype) @ cov.astype(dtype) @ a.astype(dtype)
    out = eager.relu_moments(np.zeros(30, dtype), sigma)
    assert np.linalg.eigvalsh(out.cov)[0] > -1e-5 * out.var.max()


def test_standard_deviations_of_very_different_sizes(library, rng, dtype):
    (a, c), last = truth.network(rng, 2, 5, 1).layers
    model = rg.MLP([(np.vstack([a * 1e30, np.zeros(5)]), c), last])
    std = np.array([1e-30, 1e-30, 1e4], dtype)
    corr = np.eye(3, dtype=dtype)
    corr[0, 1] = corr[1, 0] = 0.999
    out = library.propagate(model, np.zeros(3, dtype), std=std, corr=corr)
    expected = rg.propagate(rg.MLP([(a, c), last]), np.zeros(2), truth.pairs(0.999))
    for found, wanted in zip(out, expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-13 if dtype == np.float64 else 1e-4)


def test_properties_of_moments(library):
    cov = np.array([[4.0, -1, 0], [-1, 1, 0], [0, 0, 0]])
    out = rg.Moments(library.put(np.zeros(3)), library.put(cov))
    assert library.get(out.var).tolist() == [4, 1, 0]
    assert library.get(out.std).tolist() == [2, 1, 0]
    nan = np.nan
    assert_array_equal(library.get(out.corr), [[1, -0.5, nan], [-0.5, 1, nan], [nan, nan, nan]])


def test_masked_entries_count_as_nan(host, rng):
    mean = np.ma.array([[1, 2], [3, 4]], mask=[[0, 1], [0, 0]], fill_value=7)
    model = truth.network(rng, 2, 4, 1)
    for given in (mean, mean.astype(float), list(mean), [[1, np.ma.masked], [3, 4]]):
        out = rg.propagate(model, given, std=1.0, kernel=host.kernel)
        assert type(out.mean) is np.ndarray
        assert np.isnan(out.cov[:, 0, 0]).tolist() == [True, False]
    assert (
        np.isnan(rg.relu_moments(mean, np.eye(2), kernel=host.kernel).mean).tolist()
        == mean.mask.tolist()
    )
    assert np.isnan(rg.bvn_cdf(mean, 0, 0, kernel=host.kernel)).tolist() == mean.mask.tolist()
    cov = np.ma.array(np.eye(2), mask=np.eye(2)[::-1])
    assert np.isnan(rg.propagate(model, [0, 0], cov, kernel=host.kernel).cov).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_number_reaches_only_what_depends_on_it(library, rng, bad):
    mu = rng.normal(size=(4, 5))
    sigma = truth.covariances(rng, 4, 5, rank=2)
    clean = library.relu_moments(mu, sigma)
    mu[0, 1] = sigma[1, 2, 2] = sigma[2, 0, 3] = bad
    mean, cov = library.relu_moments(mu, sigma)
    reached = np.zeros(cov.shape, bool)
    reached[0, 1] = reached[1, 2] = reached[2, 0, 3] = True
    reached |= reached.mT
    assert_array_equal(np.isnan(cov), reached)
    assert_array_equal(np.isnan(mean), np.linalg.diagonal(reached))
    assert_allclose(cov[~reached], clean.cov[~reached], atol=1e-14, rtol=0)
    assert_array_equal(cov[3], clean.cov[3])


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_number_stays_in_its_point(library, rng, bad):
    model = truth.network(rng, 3, 9, 2)
    mean = rng.normal(size=(4, 3))
    cov = truth.covariances(rng, 4, 3)
    clean = library.propagate(model, mean, cov)
    mean[0, 1] = cov[1, 2, 2] = cov[2, 0, 1] = bad
    for found, expected in zip(library.propagate(model, mean, cov), clean, strict=True):
        assert np.isnan(found[:3]).all()
        assert_array_equal(found[3], expected[3])


@pytest.mark.parametrize(
    ("points", "matrices"),
    [
        ((10,), (10,)),
        ((4,), (4,)),
        ((4,), ()),
        ((), (3,)),
        ((), ()),
        ((2, 1), (3,)),
        ((0,), ()),
        ((0,), (0,)),
    ],
    ids=str,
)
def test_shapes(eager, rng, points, matrices):
    model = truth.network(rng, 4, 6, 1)
    batch = np.broadcast_shapes(points, matrices)
    mean = rng.normal(size=(*points, 4))
    cov = truth.covariances(rng, *matrices, 4)
    out = eager.propagate(model, mean, cov)
    hidden = eager.relu_moments(mean, cov)
    assert [x.shape for x in (*out, *hidden)] == [
        (*batch, *s) for s in [(1,), (1, 1), (4,), (4, 4)]
    ]
    for point in np.ndindex(batch):
        one = np.broadcast_to(mean, (*batch, 4))[point], np.broadcast_to(cov, (*batch, 4, 4))[point]
        assert_allclose(out.cov[point], rg.propagate(model, *one).cov, rtol=1e-13)
        assert_allclose(hidden.cov[point], truth.relu_moments(*one)[1], atol=1e-14)


def test_one_unit(library):
    out = library.propagate(rg.MLP([([[2.0]], [1.0]), ([3.0], 0.5)]), np.zeros(1), std=0.5)
    _, mean, variance = truth.unit(1)
    assert_allclose(out.mean, [3 * mean + 0.5], rtol=1e-14)
    assert_allclose(out.cov, [[9 * variance]], rtol=1e-14)


def layouts(x, folder):
    np.save(path := folder / f"{id(x)}.npy", x)
    frozen = x.copy()
    frozen.flags.writeable = False
    unaligned = np.frombuffer(b"\0" + x.tobytes(), x.dtype, offset=1).reshape(x.shape)
    strided = np.repeat(x, 2, axis=-1)[..., ::2]
    backwards = x[::-1].copy()[::-1]
    swapped = x.astype(x.dtype.newbyteorder())
    record = np.zeros(x.shape, [("flag", "u1"), ("value", x.dtype)])
    record["value"] = x
    usual = strided, backwards, np.asfortranarray(x), frozen, np.load(path, "r")
    return *usual, swapped, unaligned, record["value"]


@pytest.mark.parametrize("n", [3, 70])
def test_memory_layouts(host, rng, dtype, tmp_path, n):
    (a, c), last = truth.network(rng, 3, 9, 2).layers
    arrays = [x.astype(dtype) for x in (rng.normal(size=(n, 3)), truth.covariances(rng, n, 3), a)]

    def results(mean, cov, a):
        out = rg.propagate(rg.MLP([(a, c), last]), mean, cov, kernel=host.kernel)
        hidden = rg.relu_moments(mean, cov, kernel=host.kernel)
        return *out, *hidden, rg.owens_t(mean, cov[:, 0], kernel=host.kernel)

    expected = results(*arrays)
    for given in zip(*(layouts(x, tmp_path) for x in arrays), strict=True):
        for found, wanted in zip(results(*given), expected, strict=True):
            assert (type(found), found.dtype) == (np.ndarray, dtype)
            assert_allclose(
                found, wanted, rtol=0, atol=0 if host.kernel == "fused" else 8 * np.finfo(dtype).eps
            )
        for x, original in zip(given, arrays, strict=True):
            assert_array_equal(x, original)


def test_a_broadcast_covariance_is_not_expanded(host):
    cov = np.broadcast_to(np.eye(2, dtype="float32"), (3, 4, 2, 2))
    out = rg.relu_moments(np.zeros(2), cov, kernel=host.kernel)
    assert_allclose(out.var, np.full((3, 4, 2), truth.unit(0)[2]))


def test_a_result_too_large_for_memory(host):
    mu = np.broadcast_to(np.zeros(1000), (10**7, 1000))
    with pytest.raises(MemoryError, match=r"\(10000000, 1000, 1000\).* 74,580\.3 GiB"):
        rg.relu_moments(mu, np.eye(1000), kernel=host.kernel)
    model = rg.MLP([(np.ones((1000, 1)), [0]), (np.ones((1, 1000)), np.zeros(1000))])
    with pytest.raises(MemoryError, match="GiB"):
        rg.propagate(model, mu, std=1.0, kernel=host.kernel)


@pytest.mark.parametrize(
    ("mu", "sigma", "expected"),
    [
        ([1], [[1]], "float64"),
        (np.array([1]), np.array([[1]], "uint8"), "float64"),
        (np.ones(1, "float16"), np.ones((1, 1), "float16"), "float32"),
        (np.ones(1, "float32"), [[1.0]], "float32"),
        (np.array([1]), np.ones((1, 1), "float32"), "float64"),
        (np.ones(1, "float32"), np.ones((1, 1)), "float64"),
    ],
)
def test_dtypes(host, mu, sigma, expected):
    model = rg.MLP([(np.ones((1, 1)), [0]), ([1], 0)])
    for out in (host.relu_moments(mu, sigma), host.propagate(model, mu, sigma)):
        assert out.mean.dtype == out.cov.dtype == expected
        assert_allclose(out.cov, truth.unit(1)[2], rtol=1e-6)


def test_integers_on_a_device_without_float64():
    xp = need("array_api_strict")
    h = xp.asarray([0], dtype=xp.int32, device=xp.Device("no_float64"))
    found = rg.owens_t(h, 1)
    assert (found.dtype, found.device) == (xp.float32, h.device)
    assert float(found[0]) == pytest.approx(0.125)
