"""The command line."""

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
from libraries import need
from rectigauss import _cli
from rectigauss._tables import table

POINTS = np.array([[1.5, -2.25], [0.125, 1000.5], [3, 4e-3]])
ROWS = "1.5,-2.25\n0.125,1000.5\n3,4e-3\n"
CLEAN = "Temp °C,Load\n" + ROWS
COMMAND = [sys.executable, "-m", "rectigauss"]


def save_model(name, *sizes, **fields):
    weights, biases = np.empty((2, len(sizes) - 1), object)
    model = truth.network(np.random.default_rng(0), *sizes)
    x = np.ones((1, sizes[0]))
    for n, (a, c) in enumerate(model.layers):
        weights[n] = a.T
        biases[n] = c
    fields |= dict(CheckX=x, CheckY=model(x))
    savemat(
        name,
        dict(
            LayerWeights=weights, LayerBiases=biases, Activations="relu", Mu=[], Sigma=[], **fields
        ),
    )


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save_model("plain.mat", 2, 5, 2)
    save_model("named.mat", 2, 5, 2, PredictorNames=np.array(["Temp °C", "Load"], object))
    save_model("single.mat", 1, 5, 1)
    save_model("deep.mat", 2, 5, 4, 2)

    def command(content, *options, model="plain.mat", fails=False):
        Path("points.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        status = _cli.main(["propagate", model, "points.csv", *options])
        out, command.err = capsys.readouterr()
        assert bool(status) == fails, command.err
        if fails:
            assert (out, command.err.count("\n")) == ("", 1)
            return command.err
        return list(csv.reader(io.StringIO(out)))

    return command


def expected(points=POINTS, model="plain.mat", **uncertainty):
    out = rg.propagate(rg.load(model), points, **uncertainty)
    return np.stack([out.mean, out.std], axis=-1).reshape(len(points), -1)


def numbers(rows):
    return np.array(rows[1:], float)


def test_full_precision(run):
    rows = run(CLEAN, "--std", "0.1")
    assert rows[0] == ["y0_mean", "y0_std", "y1_mean", "y1_std"]
    assert_array_equal(numbers(rows), expected(std=0.1))


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


COMMAS = CLEAN.replace(",", ";").replace(".", ",")
TABLES = {
    "no header": ROWS,
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": COMMAS,
    "decimal commas, no header": COMMAS.partition("\n")[2],
    "tabs and decimal commas": COMMAS.replace(";", "\t"),
    "spaces and decimal commas": COMMAS.partition("\n")[2].replace(";", " "),
    "quoted decimal commas": "".join(
        f'"{line}"\n'.replace(";", '","') for line in COMMAS.splitlines()
    ),
    "aligned": '  "Temp °C"   Load\n' + ROWS.replace(",", " \t  ").replace("\n", "  \n  "),
    "padded": CLEAN.replace(",", " , "),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": COMMAS.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").rstrip(),
    "cr": CLEAN.replace("\n", "\r"),
    "title": "Bench 7, run 12\nDate,2026-01-05,\n\n" + CLEAN,
    "title, no header": "Measurements of the first run\n" + ROWS,
    "padded title": "Results;\n;\n" + COMMAS,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "letter case": CLEAN.upper(),
    "stated separator": "sep=;\n" + COMMAS,
    "savetxt": "# " + CLEAN,
    "index": ",Temp °C,Load\n" + "".join(f"{n},{row}\n" for n, row in enumerate(ROWS.split())),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "npy": npy(np.asfortranarray(POINTS).astype(">f8")),
}


@pytest.mark.parametrize("model", ["plain.mat", "named.mat"])
@pytest.mark.parametrize("name", TABLES)
def test_tables_as_people_save_them(run, name, model):
    assert_array_equal(numbers(run(TABLES[name], "--std", "0.1", model=model)), expected(std=0.1))


@pytest.mark.parametrize(
    "content",
    [
        "1.5\n2\n",
        "1,5\n2\n",
        "x\n1,5\n2\n",
        "My title\nx\n1.5\n2\n",
        "Load in kN\n1.5\n\n2",
        npy([1.5, 2]),
    ],
)
def test_one_column(run, content):
    found = numbers(run(content, "--std", "1", model="single.mat"))
    assert_array_equal(found, expected([[1.5], [2]], "single.mat", std=1))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n\n3,x\n", "row 4, column 2 (b): 'x' is not a number"),
        ("1,oops\n3,4\n", "row 1, column 2: 'oops'"),
        ("#DIV/0!,2\n3,4\n", "row 1, column 1: '#DIV/0!'"),
        ("####,#N/A\n3,4\n", "row 1, column 1: '####'"),
        ("nan,nan\n3,4\n", "row 1, column 1: 'nan'"),
        ("1\n3,4\n5,6\n", "row 1, column 2: the row has 1 cells"),
        ("a,b\nx,y\n3,4\n", "row 2, column 1: 'x' is not a number"),
        ("a,b\n1,\n3,4\n", "row 2, column 2 (b): the cell is empty"),
        ("a,b\n1,2\n3,4,5\n1,2\n", "row 3, column 3: the row has 3 cells"),
        ("a,b\n1,2\nTotal,2\n", "row 3, column 1 (a): 'Total'"),
        ("a,b\n1,2\n1_0,2\n", "row 3, column 1 (a): '1_0'"),
        ("a,b\n1,2\n1e999,2\n", "row 3, column 1 (a): '1e999' is beyond"),
        ('a,b\n1,2\n"3,4\n5,6\n', "row 3: a quoted cell is malformed"),
        ("a;b\n1,5;2\n1.234;2\n", "row 3, column 1 (a): '1.234' has a point"),
        ("a;b\n1;2\n1.234;2\n", "row 3, column 1 (a): '1.234' is ambiguous"),
        ("a\tb\n1\t2,345\n", "row 2, column 2 (b): '2,345' is ambiguous"),
        ("a;b\n1;2\n1.234,5;2\n", "row 3, column 1 (a): '1.234,5' is not a number"),
        (
            "id,a,b\n1,2,3\n",
            "3 columns (id, a, b) for the model's 2 inputs; name the other columns with --keep",
        ),
        ("a,b\n", "no rows"),
        ("", "no rows"),
        (npy([[1, np.nan]]), "row 1, column 2: nan is not a finite number"),
        (npy(POINTS)[:-1], "not a whole .npy file"),
        (npy(np.array([None])), "not a whole .npy file of numbers"),
        (b"PK\3\4", "save the table as CSV"),
    ],
)
def test_bad_tables(run, content, message):
    error = run(content, "--std", "1", fails=True)
    assert error.startswith("rectigauss: error: points.csv: ")
    assert message in error


def test_options_settle_what_is_ambiguous(run):
    found = run("a\tb\n1\t2,345\n", "--std", "1", "--decimal", ",")
    assert_array_equal(numbers(found), expected([[1, 2.345]], std=1))
    found = run("Site,North\na,b\n" + ROWS, "--std", "1", "--skip", "1")
    assert_array_equal(numbers(found), expected(std=1))
    run("A title\n\n" + CLEAN, "--std", "1")
    assert "row 1 taken as a title" in run.err


def test_blocks_and_a_late_fault(run, monkeypatch, rng):
    monkeypatch.setattr(table, "_CELLS", 64)
    points = rng.integers(-9, 9, (500, 2)) * np.where(np.arange(500) < 400, 1, 0.5)[:, None]
    content = "".join(f"{a:g};{b:g}\n" for a, b in points).replace(".", ",")
    for given in (content, npy(points)):
        assert_array_equal(numbers(run(given, "--std", "1")), expected(points, std=1))
    assert "row 501, column 2: 'é'" in run(
        (content + "1;é\n").encode("cp1252"), "--std", "1", fails=True
    )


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


def test_data_above_the_header_is_no_title(run):
    content = "p,1,2\nid,Temp °C,Load\nq,3,4\n"
    assert "pass --skip 1" in run(content, "--std", "1", model="named.mat", fails=True)


def test_a_missing_or_repeated_column(run):
    assert "no column 'Load'" in run(
        "Temp °C,Lead\n1,2\n", "--std", "1", model="named.mat", fails=True
    )
    assert "are both 'Load'" in run(
        "Temp °C,load,LOAD\n1,2,3\n", "--std", "1", model="named.mat", fails=True
    )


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
