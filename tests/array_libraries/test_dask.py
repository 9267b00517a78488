"""Dask arrays, in this process and on a cluster of two worker processes on loopback."""

import os
import signal
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rectigauss as rg
import truth
from libraries import need


@pytest.fixture
def da():
    return need("dask.array")


def forbidden(*arguments, **options):
    raise AssertionError("a lazy call computed something")


def test_every_function_is_lazy_and_right(da, rng, dtype):
    model = truth.network(rng, 3, 9, 2)
    mean = rng.normal(size=(5, 1, 3)).astype(dtype)
    cov = truth.covariances(rng, 4, 3).astype(dtype)

    def results(mean, cov):
        return [
            *rg.propagate(model, mean, cov),
            *rg.propagate(model, mean[0, 0], std=0.5, corr=np.eye(3, dtype=dtype)),
            *rg.budget(model, mean, cov[0]),
            *rg.relu_moments(mean, cov),
            *rg.monte_carlo(model, mean, cov, draws=50),
            rg.propagate(model, mean, cov).std,
            rg.propagate(model, mean, cov).corr,
            rg.bvn_cdf(mean, cov[:, 0], 0.5),
            rg.owens_t(1, mean),
            model(mean),
        ]

    with need("dask").config.set(scheduler=forbidden):
        lazy = results(da.from_array(mean, (2, 1, 2)), da.from_array(cov, (3, 2, 2)))
    for found, expected in zip(lazy, results(mean, cov), strict=True):
        assert (type(found), found.shape, found.dtype) == (da.Array, expected.shape, dtype)
        assert_allclose(
            found.compute(), expected, rtol=8 * np.finfo(dtype).eps, atol=np.finfo(dtype).eps
        )


def test_an_error_names_the_point_in_the_whole_batch(da, rng):
    std = np.ones((9, 3))
    std[7, 1] = -1
    out = rg.propagate(truth.network(rng, 3, 4, 1), np.zeros(3), std=da.from_array(std, (2, 3)))
    with pytest.raises(ValueError, match=r"std is not valid at point 7: entry \[1\]"):
        out.mean.compute()


def test_masked_empty_and_unknown_blocks(da):
    mu = da.ma.masked_equal(da.arange(4, chunks=2)[:, None], 1)
    assert np.isnan(rg.relu_moments(mu, [[1]]).mean.compute()[:, 0]).tolist() == [0, 1, 0, 0]
    assert rg.relu_moments(da.zeros((0, 2)), np.eye(2)).cov.compute().shape == (0, 2, 2)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        rg.owens_t(mu[mu > 1], 1)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(da, rng, tmp_path):
    distributed = need("distributed")
    model = truth.network(rng, 3, 40, 2)
    mean = rng.normal(size=(400, 3))
    gate = tmp_path / "gate"

    def held(block, block_id=None):
        """The second half of the blocks wait, so the run cannot end before the worker does."""
        deadline = time.monotonic() + 120
        while block_id[0] in range(10, 20) and not gate.exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        return block

    points = da.from_array(mean, (20, 3))
    options = dict(threads_per_worker=12, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with (
        distributed.LocalCluster(
            n_workers=2, processes=True, local_directory=tmp_path, **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        cov = rg.propagate(model, points.map_blocks(held, meta=mean[:0]), std=0.3).cov.persist()
        futures = distributed.futures_of(cov)
        pids = client.run(os.getpid)
        first = next(distributed.as_completed(futures, timeout=120))
        assert len({*pids.values(), os.getpid()}) == 3
        assert not all(future.done() for future in futures)
        os.kill(pids[client.who_has([first])[first.key][0]], signal.SIGKILL)
        gate.touch()
        found = cov.compute()
    assert_array_equal(found, rg.propagate(model, mean, std=0.3).cov)


@pytest.mark.gpu
@pytest.mark.parametrize("beside", ["lists", "NumPy", "CuPy", "NumPy blocks", "CuPy blocks"])
def test_cupy_blocks(da, cupy, rng, beside):
    model = truth.network(rng, 3, 9, 2)
    deep = truth.network(rng, 3, 4, 4, 1, activation="tanh")
    mean = rng.normal(size=(4, 3))
    std = rng.uniform(size=3) / 50
    cov = truth.covariances(rng, 3)
    put = {
        "lists": np.ndarray.tolist,
        "NumPy": np.asarray,
        "CuPy": cupy.asarray,
        "NumPy blocks": da.from_array,
        "CuPy blocks": lambda x: da.from_array(cupy.asarray(x), 2, asarray=False),
    }[beside]

    def results(mean, std, cov, sampler="auto"):
        out = rg.propagate(model, mean, cov)
        return [
            *(*out, out.var, out.std, out.corr),
            *rg.propagate(model, mean, std=0.5),
            *rg.budget(model, mean, std=std),
            *rg.relu_moments(mean, cov),
            *rg.monte_carlo(model, mean, cov, draws=20),
            *rg.estimate(deep, mean, std=std, kernel=sampler)[:6],
            rg.bvn_cdf(std, mean, 0.5),
            model(mean),
        ]

    with need("dask").config.set(scheduler=forbidden):
        lazy = results(da.from_array(cupy.asarray(mean), 2, asarray=False), put(std), put(cov))
    assert {type(x._meta) for x in lazy} == {cupy.ndarray}
    computed = da.compute(*lazy, scheduler="synchronous")
    # A device takes the portable sampler.
    for found, expected in zip(computed, results(mean, std, cov, "portable"), strict=True):
        assert_allclose(found.get(), expected, atol=1e-11)
