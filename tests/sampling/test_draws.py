"""The sampler's Sobol points, against SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import qmc

from rectigauss._sampler.draws import BITS, RUNS, Sobol
from rectigauss._sampler.host import HOST


def test_the_directions_are_those_of_scipy():
    assert_array_equal(
        HOST.sobol_directions(21201), qmc.Sobol(21201, scramble=False, bits=BITS)._sv
    )
    with pytest.raises(ValueError, match="21202 dimensions, and Sobol points have at most 21201"):
        HOST.sobol_directions(21202)


def test_each_run_is_a_net_of_its_own():
    points = Sobol(HOST, 9, (0,)).uniform(0, 256)
    assert_array_equal(np.sort((256 * points).astype(int)), np.tile(np.arange(256), (9, RUNS, 1)))
    for run in points[:2].transpose(1, 0, 2):
        assert (np.histogram2d(*run, 16, [[0, 1]] * 2)[0] == 1).all()
    assert len(set(points[..., 0].ravel())) == 9 * RUNS


def test_draws_are_the_same_however_they_are_asked_for():
    sobol = Sobol(HOST, 3, (5,))
    pieces = [sobol.uniform(*ends) for ends in [(0, 1), (1, 2), (2, 4), (4, 6), (6, 8), (8, 13)]]
    assert_array_equal(sobol.uniform(3, 70), sobol.uniform(0, 70)[..., 3:])
    assert_array_equal(np.concatenate(pieces, -1), sobol.uniform(0, 13))
