"""The cache through which the steps of CI share their reference values."""

import numpy as np
import pytest

from shared_cache import shared_cache


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_value_is_found_again_only_for_the_same_arguments(tmp_path, monkeypatch, is_shared):
    monkeypatch.setenv("TRUTH_FOLDER", str(tmp_path) if is_shared else "")
    values = [0.1, np.nextafter(0.1, 1), np.float32(0.1)]
    computed = []

    def doubled(x):
        computed.append(x)
        return 2 * float(x)

    for _ in range(2):  # Each new cache stands for another process.
        cached = shared_cache(doubled)
        assert [cached(x) for x in values * 2] == [2 * float(x) for x in values * 2]
    assert computed == values * (1 if is_shared else 2)
