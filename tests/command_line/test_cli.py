"""The command's options, its output, and `rectigauss info`."""

import csv
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import rectigauss as rg
import truth
from command_cases import CLEAN, POINTS, ROWS, expected, numbers
from libraries import need
from rectigauss import _cli

COMMAND = [sys.executable, "-m", "rectigauss"]


def test_full_precision(run):
    rows = run(CLEAN, "--std", "0.1")
    assert rows[0] == ["y0_mean", "y0_std", "y1_mean", "y1_std"]
    assert_array_equal(numbers(rows), expected(std=0.1))


def test_forms_of_uncertainty(run):
    cov = np.array([[1, 0.5], [0.5, 4]])
    corr = truth.pairs(0.25)
    np.save("cov.npy", cov)
    Path("corr.csv").write_text("1 0.25\n0.25 1\n")
    Path("swapped.csv").write_text("LOAD;Temp °C\n4;0,5\n0,5;1\n", "utf-8")
    Path("labelled.csv").write_text(",Load,Temp °C\nTemp °C,0.5,1\nLoad,4,0.5\n", "utf-8")
    for options, uncertainty in [
        (["--std", "0.1,0.2"], dict(std=[0.1, 0.2])),
        (["--std", "2%"], dict(std=0.02 * abs(POINTS))),
        (["--std", "1,2", "--corr", "corr.csv"], dict(std=[1, 2], corr=corr)),
        *((["--cov", name], dict(cov=cov)) for name in ("cov.npy", "swapped.csv", "labelled.csv")),
    ]:
        for model in ("plain.mat", "named.mat"):
            assert_array_equal(numbers(run(CLEAN, *options, model=model)), expected(**uncertainty))
    found = run(
        "load_STD,Load,note,Temp °C,Temp °C_std\n2,-2.25,x,1.5,1\n",
        "--corr",
        "corr.csv",
        model="named.mat",
    )
    assert_array_equal(numbers(found), expected(POINTS[:1], std=[1, 2], corr=corr))
    found = run("a,a_std\n1,2\n", model="single.mat")
    assert_array_equal(numbers(found), expected([[1]], "single.mat", std=2))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, [], "no uncertainty was given"),
        (CLEAN, ["--std", "1", "--cov", "bad.csv"], "given twice"),
        (CLEAN, ["--std", "1,2,3"], "--std has 3 values"),
        (CLEAN, ["--std", "0,05"], "ambiguous"),
        (CLEAN, ["--std", "-1"], "negative"),
        (
            CLEAN,
            ["--cov", "bad.csv"],
            "bad.csv: row 1, column 2 of the matrix is 3.0, a correlation",
        ),
        (CLEAN, ["--cov", "points.csv"], "3 rows; expected a 2 x 2 matrix"),
        (CLEAN, ["--cov", "absent.csv"], "absent.csv: No such file"),
        (CLEAN, ["--std", "1", "--keep", "id"], "no column 'id'"),
        ("id,a\n1,2\n", ["--std", "1", "--keep", "id"], "1 columns (a) for the model's 2 inputs"),
        ("a,b,a_std\n1,2,3\n", [], "no column 'b_std'"),
        ("a,b,a_std,b_std\n1,2,3,-4\n", [], "row 2, column 4 (b_std): -4.0 is a negative"),
    ],
)
def test_bad_options(run, content, options, message):
    Path("bad.csv").write_text("1,3\n3,1\n")
    assert message in run(content, *options, fails=True)


def test_kept_columns(run):
    labels = ["007", "=1+1", "-3", "@x", "-a", "x, é", "+SUM(A1)"]
    content = "a,ID,b\n" + "".join(f'1,"{label}",2\n' for label in labels)
    rows = run(content, "--std", "1", "--keep", "id")
    assert [row[0] for row in rows] == [
        "id",
        "007",
        "'=1+1",
        "-3",
        "'@x",
        "'-a",
        "x, é",
        "'+SUM(A1)",
    ]
    run(content, "--std", "1", "--keep", "ID", "-o", "out.npz")
    with np.load("out.npz") as stored:
        assert stored["ID"].tolist() == labels
        assert_array_equal(
            stored["cov"], rg.propagate(rg.load("plain.mat"), [[1, 2]] * 7, std=1).cov
        )
        assert stored["mean"].shape == (7, 2)
    rows = run("#7,1,2\né,3,4\n".encode("cp1252"), "--std", "1", "--keep", "1")
    assert [row[0] for row in rows] == ["column1", "#7", "é"]
    assert "read as Windows-1252" in run.err


def test_the_output_is_replaced_only_on_success(run, monkeypatch):
    Path("out.csv").write_text("earlier")
    os.link("plain.mat", "alias")
    for name in ("points.csv", "./alias"):
        assert "would replace the input" in run(CLEAN, "--std", "1", "-o", name, fails=True)
    run(CLEAN + "x,y\n", "--std", "1", "-o", "out.csv", fails=True)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: open("/absent/disk").close())
        run(CLEAN, "--std", "1", "-o", "out.csv", fails=True)
    assert Path("out.csv").read_text() == "earlier"
    assert not list(Path().glob(".*"))
    assert run(CLEAN, "--std", "1", "-o", "out.csv") == []
    assert_array_equal(np.loadtxt("out.csv", delimiter=",", skiprows=1), expected(std=1))


def test_a_deep_model_is_estimated(run):
    options = "--std", "1", "--tolerance", "1%", "--seed", "3"
    header, *rows = run(CLEAN, *options, model="deep.mat")
    assert "2 nonlinear layers, so there is no exact answer; the results are estimates" in run.err
    fields = "mean", "std", "mean_error", "std_error"
    assert header == [f"y{n}_{name}" for n in (0, 1) for name in fields] + ["converged"]
    out = rg.estimate(rg.load("deep.mat"), POINTS, std=1, tolerance=0.01, seed=3)
    values = np.stack([getattr(out, name) for name in fields], axis=-1).reshape(3, -1)
    assert_array_equal(np.array(rows, float), np.c_[values, out.converged])
    run(CLEAN, *options, "-o", "out.npz", model="deep.mat")
    with np.load("out.npz") as stored:
        assert list(stored) == ["mean", "cov", "mean_error", "std_error", "converged"]
        for name, x in stored.items():
            assert_array_equal(x, getattr(out, name), strict=True)
    rows = run(CLEAN, "--std", "1", "--tolerance", "1e-6", "--max-draws", "256", model="deep.mat")
    assert [row[-1] for row in rows[1:]] == ["0", "1", "0"]
    assert "2 of 3 rows did not reach --tolerance 1e-6 within --max-draws 256" in run.err


@pytest.mark.parametrize("model", ["plain.mat", "deep.mat"])
@pytest.mark.parametrize("coverage", ["95%", "0.95"])
def test_coverage(run, model, coverage):
    header, *rows = run(CLEAN, "--std", "1", "--coverage", coverage, model=model)
    out = rg.estimate(rg.load(model), POINTS, std=1, coverage=0.95)
    columns = np.array(rows, float).T
    for name in ("mean", "low", "high", "interval_error"):
        assert_array_equal(columns[header.index(f"y1_{name}")], getattr(out, name)[:, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--coverage", "95"], "as in 0.95 or 95%"),
        (["--coverage", "95%", "--approximate"], "gives no interval"),
        (["--tolerance", "0"], "--tolerance is '0'"),
        (["--max-draws", "5"], "--max-draws is 5"),
        (["--keep", "converged"], "has the name of a result"),
    ],
)
def test_bad_options_for_sampling(run, options, message):
    table = "converged,a,b\nx,1,2\n" if "--keep" in options else CLEAN
    assert message in run(table, "--std", "1", *options, model="deep.mat", fails=True)


def test_approximate(run):
    found = run(CLEAN, "--std", "1", "--approximate", model="deep.mat")
    assert_array_equal(numbers(found), expected(model="deep.mat", std=1, approximate=True))


@pytest.mark.parametrize("backend", ["jax", "torch"])
def test_backends(run, backend):
    need(backend)
    assert_allclose(
        numbers(run(CLEAN, "--std", "1", "--backend", backend)), expected(std=1), rtol=1e-12
    )


def test_info(run, capsys):
    assert _cli.main(["info", "deep.mat"]) == _cli.main(["info", "named.mat"]) == 0
    out = capsys.readouterr().out
    for text in (
        "kernel: ",
        "instruction set: ",
        "jax: ",
        "layer 2: 5 -> 4, relu",
        "answer: no",
        "answer: yes",
    ):
        assert text in out


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_pipe_in_and_a_bar_on_a_terminal(run):
    import termios

    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    command = [*COMMAND, "propagate", "plain.mat", "/dev/stdin", "--std", "1"]
    out = subprocess.check_output(command, input=ROWS, stderr=terminal, text=True)
    shown = os.read(screen, 10_000)
    os.close(screen)
    os.close(terminal)
    assert b"3/3" in shown
    assert_array_equal(numbers(list(csv.reader(io.StringIO(out)))), expected(std=1))


def test_weights_alone_and_one_network_of_several(run):
    (a, c), (b, d) = layers = truth.network(np.random.default_rng(0), 2, 5, 2).layers
    savemat("bare.mat", {name: dict(W1=a, b1=c, W2=k * b, b2=d) for k, name in enumerate("uv")})
    options = ("--std", "0", "--variable", "v")
    same = dict(model="bare.mat")
    assert "--variable): u, v" in run(ROWS, *options[:2], **same, fails=True)
    assert "W1: 2 -> 5, W2: 5 -> 2" in run(ROWS, *options, **same, fails=True)
    for names in ("softplus", "softplus,identity"):
        rows = run(ROWS, *options, "--activation", names, **same)
        assert_allclose(numbers(rows)[:, ::2], rg.MLP(layers, "softplus")(POINTS))


def test_scaling_tables_and_the_prediction(run):
    Path("in.csv").write_text(",Load,Temp °C\nstd,100,2\nmean,50,1\n", "utf-8")
    Path("out.csv").write_text("min,10,20\nmax,11,24\n")
    options = "--std", "0.1", "--input-scaling", "in.csv", "--output-scaling", "out.csv"
    rows = run(CLEAN, *options, "--prediction", model="named.mat")
    scaled = (POINTS - [1, 50]) / [2, 100]
    found = dict(zip(rows[0], numbers(rows).T, strict=True))
    inner = expected(scaled, std=[0.05, 0.001])
    assert_allclose([found["y1_mean"], found["y1_std"]], [4 * inner[:, 2] + 20, 4 * inner[:, 3]])
    assert_allclose(found["y0_prediction"], rg.load("plain.mat")(scaled)[:, 0] + 10)
    assert "the same columns in different orders" in run(CLEAN, *options, fails=True)
    for content, message in {
        "mean,1,2\nmax,3,4\n": "expected the two rows mean and std",
        "min,1,2\nmax,3,2\n": "column 3 has the scale 0",
        "mean,1\nstd,3\n": "expected a label and 2 numbers",
    }.items():
        Path("in.csv").write_text(content)
        assert message in run(CLEAN, *options, fails=True)


def test_a_note_on_saturated_units(run):
    (a, c), (b, d) = truth.network(np.random.default_rng(0), 2, 5, 2).layers
    np.savez("bare.npz", a, c, b, d)
    Path("in.csv").write_text("mean,1500,900\nstd,50,50\n")
    raw = "1550,900\n1500,950\n"
    options = ("--std", "1", "--activation", "tanh")
    run(raw, *options, model="bare.npz")
    assert "tanh units of layer 1 are saturated" in run.err
    run(raw, *options, "--input-scaling", "in.csv", model="bare.npz")
    assert "saturated" not in run.err
