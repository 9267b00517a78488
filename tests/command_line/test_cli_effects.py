"""--effects and --domain."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rectigauss as rg
from libraries import need
from rectigauss import _cli

MODELS = """
import rectigauss as rg
layers = [([[1, -0.5], [0.3, 0.8]], [-20, 10]), ([1, 2], 0)]
shallow = rg.MLP(layers, input_names=["T", "p"])
deep = rg.MLP([*layers, ([1], 0)], ["relu", "softplus"])
def product(x):
    return x[:, 0] * x[:, 1]
"""
TOML = """
[noise]
std = {T = "u_T", p = 0.05}

[gain]
std = "1%"
corr = 1

[model]
std = {flow = 0.4}
on = "output"
"""
MEAN = np.array([[20.0, 1.0], [25.0, 2.0]])
EFFECTS = {
    "noise": rg.Effect([[0.1, 0.05], [0.3, 0.05]]),
    "gain": rg.Effect("1%", corr=1),
    "model": rg.Effect(0.4, on="output"),
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("models.py").write_text(MODELS)
    Path("points.csv").write_text("T,u_T,p\n20,0.1,1\n25,0.3,2\n")

    def run(model, toml, *options):
        Path("effects.toml").write_bytes(toml if isinstance(toml, bytes) else toml.encode())
        given = [f"models.py:{model}", "points.csv", "--effects", "effects.toml"]
        status = _cli.main(["propagate", *given, "--outputs", "flow", *options])
        out, err = capsys.readouterr()
        return status, pd.read_csv(io.StringIO(out)) if out else None, err

    return run


def model_named(name):
    exec(MODELS, found := {})
    return found[name]


@pytest.mark.parametrize("name", ["shallow", "deep", "product"])
def test_the_budget_is_written(run, name):
    status, table, _ = run(name, TOML)
    model = model_named(name)
    assert status == 0
    assert_allclose(table.flow_std, rg.estimate(model, MEAN, effects=EFFECTS).std[:, 0])
    parts = rg.budget(model, MEAN, effects=EFFECTS)
    expected = rg.to_frame(parts, outputs="flow", inputs=["T", "p"])
    assert_allclose(table[expected.columns], expected.astype(float), atol=1e-12)
    assert ("flow_effect_error_gain" in table) == (name != "shallow")


def test_sobol_indices_are_those_of_the_effects_and_npz_names_them(run):
    assert run("shallow", TOML, "--std", "0.1", "--sobol", "-o", "out.npz")[0] == 0
    given = dict(std=0.1, effects=EFFECTS)
    with np.load("out.npz") as stored:
        assert stored["effect_names"].tolist() == ["inputs", "noise", "gain", "model"]
        indices = rg.sobol_indices(model_named("shallow"), MEAN, **given, groups="effects")
        assert_allclose(stored["total_order"], indices.total_order)
        assert_allclose(stored["effects"][:, 3], 0.16)


def test_scipy_distributions_are_written_as_calls(run):
    toml = """[repeats]\ndistribution = {p = "t(7, scale=0.05)"}\n[step]\nstd = ["u_T", 0]
    distribution = "Rectangular"\nshared = true"""
    options = "--std", "0.2", "--distribution", "T=weibull_min(2, scale=8),p=arcsine"
    _, table, err = run("product", toml, *options)
    assert "shared plays no part in step" in err
    effects = {
        "repeats": rg.Effect(distribution={1: stats.t(7, scale=0.05)}),
        "step": rg.Effect({0: [0.1, 0.3]}, distribution="rectangular"),
    }
    given = dict(std=0.2, distribution=[stats.weibull_min(2), "arcsine"], effects=effects)
    assert_allclose(table.flow_std, rg.estimate(model_named("product"), MEAN, **given).std[:, 0])


def test_a_column_of_the_usual_name_counts_once(run):
    Path("points.csv").write_text("T,T_std,p,p_std\n20,0.1,1,0.05\n25,0.3,2,0.05\n")
    named = run("shallow", '[noise]\nstd = ["T_std", "p_std"]')[1]
    _, unnamed, err = run("shallow", "[other]\nstd = 0")
    assert "form one more effect, named 'inputs'" in err
    assert_allclose(named.flow_std, unnamed.flow_std)
    assert_allclose(named.flow_effect_noise, unnamed.flow_effect_inputs)


def test_a_file_as_notepad_saves_it(run):
    assert run("shallow", b"\xef\xbb\xbf" + TOML.replace("\n", "\r\n").encode())[0] == 0


def test_the_plot_draws_the_effects(run):
    matplotlib = need("matplotlib")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert run("deep", TOML, "--plot", "budget.svg")[0] == 0
    picture = Path("budget.svg").read_text()
    assert all(f">{x}<" in picture for x in ("flow: budget by effect", "noise", "gain", "model"))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("sdt = 1", "unknown key 'sdt'; expected std, cov"),
        ("", "has no size"),
        ("std = -1", "std has -1"),
        ("std = nan", "std has nan"),
        ("std = true", "std has True"),
        ("std = 2020-01-01", "expected a number"),
        ("std = {}", "std is empty"),
        ("std = 2%", "not valid TOML"),
        ('std = "u_p"', "'u_p' is neither a number, nor a percentage, nor a column"),
        ('std = "p"', "column 'p' is an input"),
        ("std = {V = 1}", "unknown input 'V'; the inputs are T, p"),
        ("std = {T = 1, t = 2}", "names one input twice"),
        ("std = [1, 2, 3]", "has 3 items; expected 2"),
        ('std = "1%,2%,3%"', "has shape (3,)"),
        ('std = {T = 1}\non = "output"', "unknown output 'T'"),
        ('std = 1\non = "model"', "expected 'input' or 'output'"),
        ("std = 1\ncorr = 2", "number from -1 to 1"),
        ("std = 1\ncorr = [1, 0.5]", "square matrix"),
        ("std = 1\ncorr = [[1, 2], [2, 1]]", "outside [-1, 1]"),
        ("cov = [[1]]", "expected a matrix"),
        ("std = 1\nshared = 0.5", "expected true, false"),
        ('std = 1\ndistribution = "uniform"', "write 'rectangular'"),
        ("std = 1\ndistribution = 7", "expected text"),
        ('distribution = "t(2)"', "no finite variance"),
        ('distribution = "t()"', "expected t(df, loc=0, scale=1)"),
        ('distribution = "t(7, loc=1)"', "two different means"),
        ('distribution = "poisson(3)"', "no continuous distribution"),
        ('std = 1\ncorr = -0.9\ndistribution = "expon()"', "can only reach"),
        ("""distribution = "t(open('ran', 'w').close())" """, "with numbers"),
        ("""distribution = "t(7).rvs(open('ran', 'w'))" """, "with numbers"),
        ("""distribution = "open('ran', 'w')" """, "no continuous distribution"),
    ],
)
def test_a_mistake_names_its_entry_and_runs_nothing(run, entry, message):
    status, table, err = run("shallow", f"[noise]\nstd = 1\n[drift]\n{entry}\n")
    assert (status, table, err.count("\n")) == (1, None, 1)
    assert "effect 'drift'" in err
    assert message in err
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("toml", "options", "message"),
    [
        ("", [], "has no effects"),
        ("std = 1", [], "effect 'std': it is no table"),
        ("[a]\nstd = 1".encode("utf-16"), [], "not in UTF-8"),
        ("[inputs]\nstd = 1", ["--std", "1"], "rename it"),
        ("[a]\nstd = 1", ["-o", "effects.toml"], "would replace the input"),
        ("[a]\nstd = 1", ["--domain", "T=1"], "--domain is 'T=1'; expected"),
        ("[a]\nstd = 1", ["--domain", "V=0:1"], "unknown input 'V'"),
        ("[a]\nstd = 1", ["--domain", "T=2:1"], "T from 2.0 to 1.0"),
        ("[a]\nstd = 1", ["--domain", "absent.csv"], "absent.csv"),
    ],
)
def test_other_mistakes(run, toml, options, message):
    status, _, err = run("shallow", toml, *options)
    assert status == 1
    assert message in err


@pytest.mark.parametrize("ranges", ["T=10:25", "10:25,:", "p=0:,t=:25", "ranges.csv"])
def test_the_domain(run, ranges):
    Path("ranges.csv").write_text(",p,T\nmin,0,10\nmax,5,25\n")
    _, table, err = run("shallow", TOML, "--domain", ranges)
    assert err.count("1 of 2 points have over 1 % of their probability outside the domain") == 1
    assert "through T (at 1 of them)." in err
    assert table.equals(run("shallow", TOML)[1])
