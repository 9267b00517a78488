"""A variance that float32 cannot hold is never returned without a word."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
from estimate_truth import joint_by_std

JOULES = 1.602e-19  # in an electronvolt
SHALLOW = rg.MLP([([[1.0]], [0.0]), ([JOULES], 0.0)])
DEEP = rg.MLP([([[1.0]], [0.0]), *SHALLOW.layers])
POINTS = np.float32([[2], [3]])


@pytest.mark.parametrize(
    ("call", "model"),
    [
        (rg.propagate, SHALLOW),
        (rg.budget, SHALLOW),
        *(
            (call, model)
            for call in (rg.estimate, joint_by_std, rg.monte_carlo)
            for model in (SHALLOW, DEEP, lambda x: JOULES * x)
        ),
    ],
)
@pytest.mark.parametrize("std", [0.1, 1e-3])
def test_an_output_in_joules(call, model, std):
    with pytest.warns(RuntimeWarning, match="variance that underflows.*float64"):
        out = call(model, POINTS, std=std)
    assert not np.any(getattr(out, "converged", False))
    out = call(model, POINTS.astype(float), std=std)
    found = out.contribution**0.5 if call is rg.budget else out.std
    assert_allclose(found, std * JOULES, rtol=3e-3)


@pytest.mark.parametrize("call", [rg.propagate, rg.estimate])
def test_a_variance_that_is_truly_zero_does_not_warn(call):
    dead = rg.MLP([([[1.0]], [-50.0]), ([1.0], 0.0)])
    assert not call(dead, POINTS, std=1).cov.any()
    assert not call(SHALLOW, POINTS, std=0).cov.any()
