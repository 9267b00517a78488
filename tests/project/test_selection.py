"""The choice of cases leaves out no value, and no pair of values."""

import itertools

import pytest

from selection import covering


@pytest.mark.parametrize(("strength", "most"), [(1, 5), (2, 25)])
def test_every_combination_of_so_many_values_is_kept(strength, most):
    cases = list(itertools.product("abcde", range(4), "xyz", (0.5, 1.5)))
    kept = [cases[n] for n in covering(cases, strength)]

    def met(cases):
        return {x for case in cases for x in itertools.combinations(case, strength)}

    assert met(kept) == met(cases)
    assert len(kept) <= most


def test_a_test_with_one_parameter_or_none_keeps_all_its_cases():
    assert sorted(covering([("a",), ("b",), ("c",)], 2)) == [0, 1, 2]
    assert covering([()], 2) == [0]
