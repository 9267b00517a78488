"""--distribution and --sobol."""

import io
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rectigauss import _cli

MODELS = """
import rectigauss as rg
layers = [([[1, -1, 0, 0], [0, 0, 1, -1]], [0] * 4), ([1, 1, 0.3, -0.3], 0)]  # |a| + 0.3 b
shallow, deep = rg.MLP(layers), rg.MLP([*layers, ([1], 0)], ["relu", rg.LeakyReLU(0.999999)])
"""
SHARE = (1 - 2 / np.pi) / (1.09 - 2 / np.pi)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("models.py").write_text(MODELS)
    Path("points.csv").write_text("a,b\n0,1\n7.5,0\n")
    Path("corr.csv").write_text("1,0.5\n0.5,1\n")

    def run(model, *options):
        status = _cli.main(["propagate", f"models.py:{model}", "points.csv", *options])
        return status, *capsys.readouterr()

    return run


def parsed(text):
    return np.genfromtxt(io.StringIO(text), delimiter=",", names=True)


@pytest.mark.parametrize(("model", "tolerance"), [("shallow", 1e-11), ("deep", 3e-3)])
def test_sobol_indices(run, model, tolerance):
    status, out, _ = run(model, "--std", "1", "--sobol")
    table = parsed(out)
    assert status == 0
    assert_allclose(table["y0_first_order_a"], [SHARE, 1 / 1.09], atol=tolerance)
    assert_allclose(table["y0_total_order_b"], [1 - SHARE, 0.09 / 1.09], atol=tolerance)
    assert table["y0_total_order_error_a"].any() == (model == "deep")
    assert table["converged"].all()
    assert run(model, "--std", "1", "--sobol", "-o", "out.npz")[0] == 0
    assert_allclose(np.load("out.npz")["first_order"][:, 0, 0], table["y0_first_order_a"])


@pytest.mark.parametrize("text", ["rectangular", "Rectangular, normal", "a=rectangular"])
def test_a_distribution(run, text):
    std = f"{1.5 / 3**0.5},0"
    status, out, err = run("shallow", "--std", std, "--distribution", text, "--coverage", "95%")
    row = parsed(out)[1]
    assert status == 0
    assert "not all inputs are normal, so there is no exact answer" in err
    assert_allclose([row["y0_low"], row["y0_high"]], [6.075, 8.925], atol=0.02)


def test_distributions_in_order_beside_reordered_columns(run):
    err = run("shallow", "--std", "0.1", "--columns", "b,a", "--distribution", "normal,arcsine")[2]
    assert "--distribution has no labels, so it is read in the model's order" in err


def test_the_indices_take_the_distribution(run):
    out = run("shallow", "--std", "1", "--distribution", "a=rectangular", "--sobol")[1]
    assert_allclose(parsed(out)["y0_first_order_a"][0], 0.25 / 0.34, atol=3e-3)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("deep", "--budget --approximate", "--approximate gives no budget"),
        ("deep", "--approximate --distribution arcsine", "--approximate is for normal inputs"),
        ("shallow", "--distribution uniform", "--distribution has 'uniform'"),
        ("shallow", "--distribution normal,normal,normal", "expected one name, 2 names"),
        ("shallow", "--distribution a=arcsine,normal", "as in a=rectangular"),
        ("shallow", "--distribution c=arcsine", "unknown input 'c'; the inputs are a, b"),
        ("shallow", "--distribution b=lognormal", "in point 2, b is not positive"),
        ("shallow", "--distribution a=lognorm(2) --corr corr.csv", "--corr: the entry for a and b"),
        ("shallow", "--sobol --corr corr.csv", "only for independent inputs"),
    ],
)
def test_bad_options(run, model, options, message):
    status, out, err = run(model, "--std", "1", *options.split())
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err
