"""MODEL as `file.py:name`."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rectigauss import _cli

SCRIPT = """
import numpy as np, rectigauss as rg
from beside import FACTOR
print("loading")

def product(x):
    print("predicting")
    return np.c_[FACTOR * x[:, 0] * x[:, 1], x[:, 0]]

def broken(x):
    return {}["key"]

class Fitted:
    predict = staticmethod(product)

fitted, log, network = Fitted(), np.log, rg.MLP([([[1], [0]], [0]), ([1], 0)])
if __name__ == "__main__":
    raise SystemExit("run as a script")
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path[:])
    Path("code").mkdir()
    Path("code/own.py").write_text(SCRIPT)
    Path("code/beside.py").write_text("FACTOR = 2")
    Path("points.csv").write_text("site,a,b,a_std,b_std\nA,,,,\nB,1,2,0.5,0.5\nC,3,4,0.1,0\n")

    def run(model, *options):
        table = ["points.csv", "--keep", "site", "--missing", "nan"]
        return _cli.main(["propagate", model, *table, *options]), *capsys.readouterr()

    return run


def parsed(text):
    return np.genfromtxt(io.StringIO(text), delimiter=",", names=True)[1:]


@pytest.mark.parametrize("name", ["product", "fitted.predict"])
def test_a_function(run, name):
    status, out, err = run(f"code/own.py:{name}", "--prediction", "--min-draws", "1000")
    assert status == 0
    assert "predicting" in err
    assert "is a function, so there is no exact answer" in err
    table = parsed(out)
    assert_allclose([table["y0_mean"], table["y0_prediction"]], [[4, 24]] * 2, rtol=1e-9)
    assert_allclose([table["y0_std"], table["y1_std"]], [[5.25**0.5, 0.8], [0.5, 0.1]], rtol=1e-3)
    swapped = parsed(run(f"code/own.py:{name}", "--columns", "b,a")[1])
    assert_allclose(swapped["y1_mean"], [2, 4])


def test_a_network_in_a_script_is_exact(run):
    assert parsed(run("code/own.py:network", "--budget")[1])["y0_nonlinear"][0] > 0


def test_the_cause_of_a_row_without_a_result_is_given(run):
    status, out, err = run("code/own.py:log")
    assert (status, np.isnan(parsed(out)["y0_mean"]).tolist()) == (0, [True, False])
    assert "some rows have draws at which the function gives NaN" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["code/own.py"], "name a function in it to run it, as in code/own.py:predict"),
        (["absent.py:f"], "absent.py: No such file"),
        (["code/own.py:other"], "has no attribute 'other'"),
        (["code/own.py:fitted"], "not a function; name code/own.py:fitted.predict"),
        (["code/own.py:broken"], "own.py, line 11: KeyError: 'key'. rectigauss gave the function"),
        (["code/own.py:log", "--approximate"], "--approximate needs a network"),
        (["code/own.py:log", "--logits"], "--logits needs a model file"),
        (["code/own.py:log", "-o", "code/own.py"], "own.py"),
        (["code/own.py:log", "--min-draws", "99", "--max-draws", "98"], "--max-draws only 98"),
    ],
)
def test_errors(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out) == (1, "")
    assert message in err.splitlines()[-1].replace("\\", "/").replace(
        "File not found", "No such file"
    )
    assert Path("code/own.py").read_text() == SCRIPT


def test_a_model_that_is_refused_points_here(run, write):
    status, _, err = run(str(write("y = Exp(x)")))
    assert status == 1
    assert "give file.py:f as MODEL, with this in file.py: f = lambda x, s=onnxruntime" in err


def test_a_comma_that_may_be_a_decimal_mark_or_a_delimiter(run, capsys):
    Path("line.csv").write_text("1,2\n")
    command = ["propagate", "code/own.py:log", "line.csv", "--std", "0"]
    for options, values in [([], [1.2]), (["--delimiter", ","], [1, 2])]:
        assert _cli.main([*command, *options]) == 0
        out, err = capsys.readouterr()
        cells = zip(*(line.split(",") for line in out.splitlines()), strict=True)
        means = [float(value) for name, value in cells if name.endswith("_mean")]
        assert_allclose(means, np.log(values))
        assert ("read as decimal marks; if they part cells, pass --delimiter ," in err) == (
            not options
        )
