"""The public calls have types that accept a user's program, and that find its mistakes."""

import inspect
from typing import Any

import pytest
import typed_program

import rectigauss as rg
from libraries import ROOT, need


@pytest.mark.slow
def test_mypy_agrees_with_the_program(monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("MYPYPATH", "src")
    report, errors, status = need("mypy.api").run([typed_program.__file__])
    assert status == 0, report + errors


def test_the_program_runs():
    typed_program.main()


def test_no_argument_is_typed_as_anything():
    calls = filter(inspect.isfunction, map(vars(rg).get, rg.__all__))
    for public in [*calls, rg.MLP, rg.Effect]:
        for x in inspect.signature(public).parameters.values():
            assert x.annotation not in (Any, "Any", "Array", x.empty), (public.__name__, x.name)
