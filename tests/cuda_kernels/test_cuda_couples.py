"""The exact `joint` and `sobol_indices` on the CUDA kernels, against the CPU."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rectigauss as rg
import truth
from rectigauss._engines.cuda import couples, module, workspace

pytestmark = pytest.mark.gpu


def correlations(rng, *shape):
    return rg.Moments(None, truth.covariances(rng, *shape)).corr


def calls(rng, n, lead=()):
    """Each call with its arrays, and its other options."""
    mean = rng.normal(size=(*lead, n, 3))
    std = rng.uniform(0.1, 0.6, (n, 3))
    corr = correlations(rng, 3)
    weights = rng.normal(size=(2, n))
    blocks = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    effects = {
        "days": rg.Effect(0.2, shared=np.arange(n) // 2),
        "gain": rg.Effect(0.1, corr=corr, shared=True),
        "drift": rg.Effect(0.3, shared=0.8 ** abs(np.arange(n)[:, None] - np.arange(n))),
    }
    each = {"each": rg.Effect(std, corr=correlations(rng, n, 3), shared=True)}
    own = {"noise": rg.Effect(0.2), "pair": rg.Effect(0.3, corr=corr)}
    return [
        (rg.joint, dict(mean=mean, std=std, shared=0.2 * mean), {}),
        (
            rg.joint,
            dict(mean=mean, std=std, corr=corr, shared=std, shared_corr=corr),
            dict(weights=weights),
        ),
        (rg.joint, dict(mean=mean), dict(effects=effects)),
        (rg.joint, dict(mean=mean, std=std), dict(effects=effects, weights=weights)),
        (rg.joint, dict(mean=mean, std=std), dict(effects=each, weights=weights[0])),
        (rg.joint, dict(mean=mean), dict(effects={"noise": rg.Effect(0.2)}, weights=weights)),
        (rg.sobol_indices, dict(mean=mean, std=std), {}),
        (
            rg.sobol_indices,
            dict(mean=mean, std=std, corr=blocks),
            dict(groups={"a": [0, 1], "b": [2]}),
        ),
        (rg.sobol_indices, dict(mean=mean), dict(effects=own, groups="effects")),
    ]


def run(put, get, model, call, **more):
    function, arrays, options = call
    out = function(model, **{name: put(x) for name, x in arrays.items()}, **options, **more)
    return [get(x) for x in out[:2]]


def assert_like_the_cpu(put, get, model, call, limit=1e-12):
    expected = run(np.asarray, np.asarray, model, call)
    for found, wanted in zip(run(put, get, model, call, kernel="fused"), expected, strict=True):
        assert_allclose(found, wanted, rtol=0, atol=limit * np.nanmax(abs(wanted)))


@pytest.mark.parametrize(
    ("activation", "sizes"),
    [
        ("relu", (1, 2)),
        ("relu", (5, 2)),
        ("relu6", (37, 1)),
        ("tanh", (4, 2)),
        ("gelu", (33, 1)),
        ("relu", (2,)),
        ("relu", (4,)),
    ],
)
def test_every_form(cupy, rng, activation, sizes):
    model = truth.network(rng, 3, *sizes, activation=activation)
    for call in calls(rng, 3, lead=(2,)):
        assert_like_the_cpu(cupy.asarray, cupy.asnumpy, model, call)


@pytest.mark.parametrize("p", [5, 70])
def test_points_that_do_not_fit_go_in_sections(cupy, rng, monkeypatch, p):
    model = truth.network(rng, 3, p, 2)
    cases = calls(rng, 5, lead=(2,) if p == 5 else ())
    for change in ((workspace, "_MOST_BYTES", 1), (couples, "MOST_TILE_ENTRIES", 16)):
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            for n in (2, 3, 6):
                assert_like_the_cpu(cupy.asarray, cupy.asnumpy, model, cases[n])


@pytest.mark.parametrize(("n", "p"), [(3, 40), (70, 3)])
def test_fifty_launches_at_any_size(device, cupy, rng, dtype, n, p):
    model = truth.network(rng, 3, p, 1)
    for call in calls(rng, n):
        compute = functools.partial(
            run, lambda x: cupy.asarray(x.astype(dtype)), cupy.asnumpy, model, call
        )
        compute()
        with device.recording(instructions=False) as events:
            compute()
        assert sum(event.kind in ("launch", "product") for event in events) <= 50


def test_the_grid_and_the_order_of_threads_change_no_bit(device, cupy, rng, monkeypatch):
    for p in (6, 35):
        compute = functools.partial(
            run, cupy.asarray, cupy.asnumpy, truth.network(rng, 3, p, 2), calls(rng, 4)[3]
        )
        expected = compute()
        with monkeypatch.context() as patch:
            patch.setattr(device, "reverse", True)
            patch.setattr(module, "_MOST_BLOCKS", 2)
            for found, wanted in zip(compute(), expected, strict=True):
                assert_array_equal(found, wanted)


@pytest.mark.filterwarnings("ignore:.*not finite")
def test_a_point_that_is_not_finite_reaches_only_its_own_results(cupy, rng):
    model = truth.network(rng, 3, 5, 2)
    mean = rng.normal(size=(4, 3))
    std = np.full((4, 3), 0.3)
    mean[1, 0] = np.nan
    std[3, 2] = np.inf
    weights = np.array([[1.0, 0, 1, 0], [1, 1, 0, 0], [0, 0, 2, 0]])
    arrays = dict(mean=mean, std=std)
    for options in (dict(shared=0.2), dict(shared=0.2, weights=weights)):
        assert_like_the_cpu(cupy.asarray, cupy.asnumpy, model, (rg.joint, arrays, options))
    assert_like_the_cpu(cupy.asarray, cupy.asnumpy, model, (rg.sobol_indices, arrays, {}))


@pytest.mark.parametrize("shared", [True, [0, 0, 1, 1]])
def test_a_small_own_error_survives_a_large_one_that_cancels(cupy, shared):
    model = rg.MLP([([[1.0]], [100.0]), ([1.0], 0)])
    effects = {"offset": rg.Effect(1.0, shared=shared)}
    out = rg.joint(model, cupy.zeros((4, 1)), std=1e-9, effects=effects, weights=[1, -1, 1, -1])
    assert_allclose(out.std.get(), 2e-9, rtol=1e-12)


def test_from_pytorch_and_jax(device, place, rng):
    model = truth.network(rng, 3, 35, 2)
    cases = calls(rng, 3)
    for n in (0, 3, 4, 7):
        assert_like_the_cpu(place.put, place.get, model, cases[n])
        with device.recording(instructions=False) as events:
            run(place.put, place.get, model, cases[n])
        assert any("BetweenJob" in event.name for event in events)
        assert not [event for event in events if event.kind in ("product", "allocation")]


def test_under_jit(jax, rng):
    model = truth.network(rng, 3, 5, 2)
    mean = rng.normal(size=(2, 4, 3))
    for function in (functools.partial(rg.joint, shared=0.2), rg.sobol_indices):
        compute = functools.partial(function, model, std=0.3, kernel="fused")
        found = jax.compiled(jax.module.vmap(compute))(jax.put(mean))
        assert_allclose(found[1], compute(mean)[1], atol=1e-13)
