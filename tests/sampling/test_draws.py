"""The sampler's Sobol points, against SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import qmc

from rectigauss._sampler import sobol
from rectigauss._sampler.sobol import BITS, REPLICATES


def test_the_directions_are_those_of_scipy():
    assert_array_equal(sobol.directions(21201), qmc.Sobol(21201, scramble=False, bits=BITS)._sv)
    with pytest.raises(ValueError, match="21202 dimensions, and Sobol points have at most 21201"):
        sobol.directions(21202)


def test_the_public_class_serves_where_the_private_file_is_missing(monkeypatch):
    def missing(path):
        raise FileNotFoundError(path)

    expected = sobol.directions(40)
    with monkeypatch.context() as patch:
        patch.setattr(np, "load", missing)
        assert sobol._joe_kuo_table.__wrapped__() is None
    monkeypatch.setattr(sobol, "_joe_kuo_table", lambda: None)
    found = sobol.directions.__wrapped__(40)
    assert_array_equal(found[:, :17], expected[:, :17])
    # Each direction must end at its own bit, or the points would not fill their strata.
    assert_array_equal(found & -found, expected & -expected)


def test_each_replicate_is_a_net_of_its_own():
    points = sobol.uniform(sobol.scrambled(9, (0,)), 0, 256)
    strata = np.sort((256 * points).astype(int))
    assert_array_equal(strata, np.tile(np.arange(256), (9, REPLICATES, 1)))
    for replicate in points[:2].transpose(1, 0, 2):
        assert (np.histogram2d(*replicate, 16, [[0, 1]] * 2)[0] == 1).all()
    assert len(set(points[..., 0].ravel())) == 9 * REPLICATES


def test_draws_are_the_same_however_they_are_asked_for():
    scramble = sobol.scrambled(3, (5,))
    ranges = [(0, 1), (1, 2), (2, 4), (4, 6), (6, 8), (8, 13)]
    pieces = [sobol.uniform(scramble, *ends) for ends in ranges]
    assert_array_equal(sobol.uniform(scramble, 3, 70), sobol.uniform(scramble, 0, 70)[..., 3:])
    assert_array_equal(np.concatenate(pieces, -1), sobol.uniform(scramble, 0, 13))
