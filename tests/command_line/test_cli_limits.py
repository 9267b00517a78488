"""--lower, --upper and --interval."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from libraries import need
from rectigauss import _cli

MODELS = """
import numpy as np, rectigauss as rg
echo = rg.MLP([(np.eye(2), np.zeros(2))])
def size(x):
    return abs(x[:, 0])
def spectrum(x):
    return x[:, :1] * np.ones(30)
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("models.py").write_text(MODELS)
    Path("points.csv").write_text("a,b\n0,0\n2,1\n")

    def run(model, *options):
        status = _cli.main(["propagate", f"models.py:{model}", "points.csv", "--std=1", *options])
        out, err = capsys.readouterr()
        return status, pd.read_csv(io.StringIO(out)) if out else None, err

    return run


@pytest.mark.parametrize("upper", ["3,", "3,inf", "width=3", "Width = 3,depth="])
def test_limits_by_output(run, upper):
    _, table, _ = run("echo", "--outputs", "width,depth", "--upper", upper, "--lower=depth=-3")
    expected = 1 - stats.norm.cdf([3, 1]) * stats.norm.cdf([3, 4])
    assert list(table)[-4:] == ["outside", "inside", "error", "converged"]
    assert (abs(table.outside - expected) < 4 * table.error).all()
    assert (table.error <= 0.01 * table.outside).all()


def test_the_tolerance_and_npz(run):
    assert run("size", "--upper", "3", "--limit-tolerance", "0.2%", "-o", "out.npz")[0] == 0
    with np.load("out.npz") as stored:
        assert (stored["error"] <= 0.002 * stored["outside"]).all()
        assert_allclose(stored["inside"], 1 - stored["outside"])


@pytest.mark.parametrize(("model", "lines"), [("echo", 4), ("spectrum", 2)])
def test_the_plot_draws_the_limits(run, model, lines):
    with need("matplotlib").rc_context({"svg.fonttype": "none"}):
        assert run(model, "--lower=-3", "--upper=3", "--plot", "limits.svg")[0] == 0
    picture = Path("limits.svg").read_text()
    assert picture.count('id="limit"') == lines
    assert "probability outside the limits" in picture


def test_the_shortest_interval(run):
    table = run("size", "--coverage", "95%", "--interval", "shortest")[1]
    assert_allclose([table.y0_low[0], table.y0_high[0]], [0, 1.96], atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--upper 1,2,3", "--upper is '1,2,3'; expected one number, 2 numbers"),
        ("--upper high", "--upper is 'high'"),
        ("--upper nan", "--upper is 'nan'"),
        ("--upper y0=1,2", "pairs such as y0=5"),
        ("--lower flow=1", "unknown output 'flow'; the outputs are y0, y1"),
        ("--lower 2 --upper 3,1", "--lower is 2.0 and --upper 1.0 for y1"),
        ("--resolution 0.01", "--resolution needs --lower or --upper"),
        ("--upper 1 --limit-tolerance 2", "--limit-tolerance is '2'"),
        ("--interval shortest", "needs --coverage"),
    ],
)
def test_bad_options(run, options, message):
    status, table, err = run("echo", *options.split())
    assert (status, table, err.count("\n")) == (1, None, 1)
    assert message in err
