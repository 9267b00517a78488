"""Calls on plain NumPy arrays skip the general reading of arguments. Nothing may show it."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import libraries
import rectigauss as rg
import truth
from rectigauss import _propagate


@pytest.fixture
def general(monkeypatch):
    """`propagate` without the shortcut."""
    libraries.need_fused()

    def propagate(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(_propagate, "plain_propagation", lambda *_: None)
            return rg.propagate(*arguments, **options)

    return propagate


@pytest.mark.parametrize("lead", [(), (1,), (5,), (2000,)])
@pytest.mark.parametrize("weights", ["float64", "float32", "vector"])
@pytest.mark.parametrize(("activation", "p"), [("relu", 5), ("tanh", 40)])
def test_the_same_bits(general, monkeypatch, rng, dtype, lead, weights, activation, p):
    first, last = truth.network(rng, 3, p, 1).layers
    if weights == "vector":
        layers = [first, (last[0][:, 0], last[1][0])]
    else:
        layers = [[x.astype(weights) for x in pair] for pair in (first, last)]
    model = rg.MLP(layers, activation)
    mean = rng.normal(size=(*lead, 3)).astype(dtype)
    covs = [truth.covariances(rng, *shape, 3).astype(dtype) for shape in ((), lead)]
    stds = [0.3, 1, 0, abs(mean), abs(mean).reshape(-1, 3)[0]]
    for form in [*({"cov": x} for x in covs), *({"std": x} for x in stds)]:
        expected = general(model, mean, **form, cross=True)
        with monkeypatch.context() as patch:
            patch.setattr(_propagate, "batch_for", None)
            found = rg.propagate(model, mean, **form, cross=True)
        for x, wanted in zip(
            (*found, found.cross_cov), (*expected, expected.cross_cov), strict=True
        ):
            assert_array_equal(x, wanted, strict=True)


def test_an_underflow_gives_the_same_warning_and_is_computed_once(general, calls):
    model = rg.MLP([([[1.0]], [0.0]), ([[1e-25]], [0.0])])
    mean = np.array([[1], [2], [np.nan]], "float32")
    messages = []
    for propagate in (general, rg.propagate):
        calls.clear()
        with pytest.warns(RuntimeWarning, match="2 of 3 points .* underflows") as caught:
            propagate(model, mean, std=0.5)
        assert [x.filename for x in caught] == [__file__]
        messages.append((str(caught[0].message), list(calls)))
    assert messages[0] == messages[1]


def test_a_model_with_an_unused_input_is_checked_once(calls, rng):
    model = truth.network(rng, 3, 5, 1)
    model.layers[0][0][1] = 0
    rg.propagate(model, rng.normal(size=(4, 3)), truth.covariances(rng, 4, 3))
    assert calls == ["validity", "network"]


def test_a_result_that_cannot_fit_is_refused_before_any_work(calls):
    model = rg.MLP([(np.ones((1, 1)), np.zeros(1)), (np.ones((1, 10**5)), np.zeros(10**5))])
    with pytest.raises(MemoryError, match="pass fewer points"):
        rg.propagate(model, np.ones((1000, 1)), std=1.0)
    assert not calls


@pytest.mark.parametrize(
    "form",
    [
        dict(std=-1.0),
        dict(std=np.array([1.0, -1.0])),
        dict(std=np.array([[np.nan, -1.0]])),
        dict(std=np.ones(3)),
        dict(cov=np.array([[1.0, 2.0], [2.0, 1.0]])),
        dict(cov=np.ones(2)),
        dict(cov=np.eye(2), std=1.0),
        dict(),
        dict(std=1.0, kernel="quick"),
    ],
    ids=str,
)
def test_the_same_errors(general, rng, form):
    arguments = truth.network(rng, 2, 3, 1), np.ones((1, 2))
    with pytest.raises(ValueError, match=".") as expected:
        general(*arguments, **form)
    with pytest.raises(ValueError, match=".") as found:
        rg.propagate(*arguments, **form)
    assert str(found.value) == str(expected.value)
