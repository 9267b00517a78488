"""Tables as they come from the field. The models return their inputs, to show what was read."""

import io
import re
import shlex
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rectigauss as rg
from echo import N, U, save_echo

ONE = [[1.5, 2.5]]
TWO = [[1, 2], [3, 4]]
LOGGER = "Logger 7\nStamp\tRH\tT\tp\tWind speed\n2024-03-05 08:00\t40\t1.5\t2.5\t3\n"
CAMPBELL = '"TOA5","x","7"\n"TIME","p","T"\n"TS","kPa",""\n"","Smp","Min"\n"2021-06-19",2.5,1.5\n'
LABVIEW = "Separator\tTab\nSamples\t9\t9\t\n***End***\t\nX\tp\tT\tComment\n\t2,5\t1,5\n"
READ = [
    (N, LOGGER, ONE, "row 1 taken as a title"),
    (N, "Gain 10\nRun no\tT\tp\n1\t1.5\t2.5\n", ONE, "row 1 taken as a title"),
    (N, "Sensors,T,p\ntime,p,T\n0,2.5,1.5\n", ONE, "row 1 taken as a title"),
    (N, "T and p\n" + "gain 1\n" * 300 + "p;T\n2,5;1,5\n", ONE, "rows 1 to 301 taken as a title"),
    (N, "# p T\n2.5,1.5\n", ONE, "the comment in row 1 is taken as the header"),
    (N, "% p T\n% kPa K\n2.5 1.5\n", ONE, "row 2 skipped as a comment"),
    (N, "# T p\np,T\n2.5,1.5\n", ONE, "row 1 skipped as a comment"),
    (N, "#\tp\tT\n1\t2.5\t1.5\n", ONE, "row 1"),
    (N, "p,T\nkPa,K\n2.5,1.5\n", ONE, "row 2 skipped as units: 'kPa,K'"),
    (N, "p,T\n1/s,-\n2.5,1.5\n", ONE, "row 2 skipped as units"),
    (U, "a,b\n[kPa],°C\n1.5,2.5\n", ONE, "row 2 skipped as units"),
    (N, CAMPBELL, ONE, "row 4 skipped as units"),
    (N, LABVIEW, ONE, "rows 1 to 3 taken as a title"),
    (N, "#columns T p\n1.5 2.5\n", ONE, "the prefix '#columns' of row 1"),
    (N, "#Fields: p,T\n2.5,1.5\n", ONE, "the prefix '#Fields:' of row 1"),
    (N, "#L p T\n2.5 1.5\n", ONE, "the prefix '#L' of row 1"),
    (N, "T, p\n1.5\t2.5\n", ONE, "the header is split at ','"),
    (N, '"T" "p"\n"1" 1.5 2.5\n', ONE, "column 1 is taken for row labels"),
    (U, "a,b\nx,1.5,2.5\n", ONE, "column 1 is taken for row labels"),
    (N, "p|T\n2.5|1.5\n", ONE, ""),
    (N, "id,T,p\na,1,2\n# b,5,6\n", TWO[:1], "row 3 skipped as a comment"),
    (N, "id,T,p\n#7,1,2\n#8,3,4\n", TWO, "rows 2, 3 read as data"),
    (N, 'T,p\n1,2\n# paused "\n#5,6\n% a\n//b\n####\n3,4\n', TWO, "rows 3, 4, 5, 6, 7 skipped"),
    (N, 'id,T,p\n"a\n# b",1,2\nc,3,4\n', TWO, ""),
    (U, "# Note: the probe was moved\n#\n#   mean\n1 2\n3 4\n", TWO, "rows 1 to 3 skipped"),
    (U, "1.0D+00 2.5d-01\n3.0D+00 4.0D+00\n", [[1, 0.25], [3, 4]], "by position"),
    (U, "400,500\n0.1,0.2\n", [[400, 500], [0.1, 0.2]], "from columns 1, 2"),
    (U, "T,T_err\n1,0.1\n", [[1, 0.1]], "by position, from columns 1 (T), 2 (T_err)"),
    (N, "# two probes\n1,2\n3,4\n", TWO, "names (T, p) were not found"),
    (N, "id,T,p\na,1,2\nb,3,4\nTotal,4,6\n", [*TWO, [4, 6]], "last row, 4, looks like a total"),
    (N, "T,p\n1,2\n3,4\n4,6\n", [*TWO, [4, 6]], "looks like a total"),
    (N, "T,p\n1,2\n3,4", TWO, "row 3 is the last line and has no end"),
    (N, "T,p\n1,2\n,\n3,4\n", TWO, "row 3 skipped, since all cells are empty"),
    (N, "T,u_T,p,u_p\n1,9,2,9\n", TWO[:1], "the u_NAME columns are not used"),
    (N, "p (kPa),T [K]\n2.5,1.5\n", ONE, ""),
    (N, "p (kPa) T (K)\n2.5 1.5\n", ONE, ""),
    (N, "# p(kPa) T(K)\n2.5 1.5\n", ONE, "the comment in row 1 is taken as the header"),
    (N, "T (max),T,p\n9,1.5,2.5\n", ONE, ""),
    (N, "#L T p s\n1 2 0.1\n3 4 0.1\n", TWO, "the prefix '#L' of row 1"),
    (N, "id,T,p\nname,float,float\na,1.5,2.5\n", ONE, "row 2 skipped as units"),
    (U, ",,a,,b\n,,1.5,,2.5\n", ONE, "from columns 3 (a), 5 (b)"),
]


@pytest.mark.parametrize(("model", "content", "points", "note"), READ)
def test_what_is_found_from_the_file(read, model, content, points, note):
    assert read(model, content) == points
    assert note in read.err if note else read.err == ""


@pytest.mark.parametrize(
    ("model", "content", "options", "points", "note"),
    [
        (N, "p,T\nkPa,K\n1.5,2.5\n", "--skip 2", ONE, "names (T, p) were not found"),
        (N, "p,T\n1,1\n2.5,1.5\n", "--header 1 --skip 2", ONE, ""),
        (U, "400,500\n1.5,2.5\n", "--header 1", ONE, "1 (400), 2 (500)"),
        (U, "400,500,600\n2.5,0,1.5\n", "--header 1 --columns 600,400", ONE, "3 (600), 1 (400)"),
        (U, "a,b\nx,y\n1.5,2.5\n", "--header 1", ONE, "row 2 skipped as units"),
        (U, LOGGER, "--columns 3-4", ONE, "3 (T), 4 (p)"),
        (U, LOGGER, "--columns T --columns p", ONE, "title"),
        (U, CAMPBELL, "--columns T,p", ONE, "units"),
        (N, 'a,"b,c"\n2.5,1.5\n', '--columns "b,c",a', ONE, ""),
        (N, "T,p\n0,1.5,2.5\n", "--header 0 --skip 1 --columns 2,3", ONE, "columns 2, 3"),
        (N, "T;p\n1,5;2,5\n", "--missing=-9,99", ONE, "--missing -9,99 separate the codes"),
        (N, "p:T\n2.5:1.5\n", "--delimiter :", ONE, ""),
        (N, "id,T,p\nBEGIN\na,1.5,2.5\n", "--missing nan", ONE, "row 2 skipped as units"),
        (U, "a 1\t1.5\t2.5\n", "--delimiter tab --keep 1", ONE, "columns 2, 3"),
    ],
)
def test_options_in_place_of_guesses(read, model, content, options, points, note):
    assert read(model, content, "--std 0 " + options) == points
    assert note in read.err if note else read.err == ""


@pytest.mark.parametrize(
    ("model", "content", "options", "message", "remedy"),
    [
        (U, "12:00,--,--\n12:01,1,2\n", "--keep 1", "row 1, column 2", "--missing nan"),
        (U, "s1,n/a,ERR\ns2,1,2\n", "--keep 1", "row 1, column 2", "--missing nan"),
        (U, "12:00,,\n12:01,1,2\n", "--keep 1", "row 1, column 2", "--missing nan"),
        (N, "id,T,p\na,--,--\nb,1,2\n", "", "row 2, column 2 (T)", "--missing nan"),
        (N, "id,T,p\na,,\nb,1,2\n", "", "row 2, column 2 (T)", "--missing nan"),
        (N, "T,p\n,3\n1,2\n", "", "row 2, column 1 (T): the cell is empty", "--missing nan"),
        (N, "T,p\nK,1\n1,2\n", "", "row 2, column 1 (T)", "--header 1 --skip 2"),
        (N, "T,p\n0,1,2\n", "", "the row has 3 cells", "--header 0 --skip 1"),
        (U, "a,b\nx,y\n1,2\n", "", "row 2, column 1", "--header 1"),
        (N, "T/K,p/Pa\n1,2\n", "", "no column 'T', 'p'", "--columns"),
        (U, "a;b\n0,1,2\n", "--header 1", "has 1 cells, and row 2 has 3", "--header 0 --skip 1"),
        (U, "run,7,8\nx\nID,a,b,c\nu,1,2,0\nv,1,2,0\n", "--columns 2,3", "row 1", "--header 3"),
        (U, "1:2\n1:2\n", "", "holds no number", "--delimiter"),
    ],
)
def test_an_error_advises_an_option_that_helps(read, model, content, options, message, remedy):
    error = read(model, content, "--std 0 " + options, fails=True)
    assert message in error
    assert remedy in error
    rest = {"--columns": " 1,2", "--delimiter": " :", "--header 0 --skip 1": " --columns 2,3"}
    assert read(model, content, f"--std 0 {options} {remedy}{rest.get(remedy, '')}")[-1] == [1, 2]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("T;p\n1,5;2,5\n", "--std 0,5 --decimal ,", "--std 0,5 is ambiguous"),
        ("T;p\n1,5;2,5\n", "--std 0,5", "--std 0,5 is ambiguous"),
        ("T,p\n1,2\n# p,T\n2,1\n", "--std 0", "row 3 is a second header"),
        ("T,p\n1,2\np,T\n2,1\n", "--std 0 --missing nan", "row 3, column 1 (T): 'p' is not"),
        ("T,p\n1,2\n1.2.3,1\n", "--std 0 --missing nan", "'1.2.3' is not a number"),
        ("T,p\n1±0.1,2\n", "", "column 2 (p): '2' has no uncertainty"),
        ("T,p\n1±0.1,2±-1\n", "", "column 2 (p): -1.0 is a negative"),
        ("T,p\n1(1),2(1)\n", "--std 1", "given twice"),
        ("T,U_T,p,U_p\n1,2,3,4\n", "", "no uncertainty was given"),
        ("T,u_T,p,U_p\n1,2,3,4\n", "", "column 4 (U_p) may be an expanded uncertainty"),
        ("T,u_T,p\n1,2,3\n", "", "no column 'u_p'"),
        ("T,p\n1,2\n", "--std 0 --columns 1", "1 columns for the model's 2 inputs"),
        ("T,p\n1,2\n", "--std 0 --columns 1,T", "one column twice"),
        ("T,p\n1,2\n", "--std 0 --columns 2,3", "the table has 2 columns"),
        ("T,p\n1,2\n", "--std 0 --header 9", "row 9 is empty"),
        ("T,p\n1,2\n", "--std 0 --sheet a", "no .xlsx workbook"),
        ("T (K),T (°C),p\n1,2,3\n", "--std 0", "columns 1 and 2 of the header are both 'T'"),
        ("date,T,p\n2024-01-01,20.5,101.3,0\n", "--std 0", "if the last column has no name"),
        ("T,p\n1,2\n", "--std 0.1,dp", "'dp' is neither a number, nor a percentage, nor a column"),
        ("T,p,dp\n1,2,3\n", "--std dp", "--std has 1 values; expected 2"),
        ("T,p\n1,2\n", "--std 0.1,T", "no input as its column"),
        ("T,p,T_err,p_err,T_sd,p_sd\n1,2,3,4,5,6\n", "", "has NAME_err and NAME_sd columns"),
        (b"CDF\1\0\0\0\0", "--std 0", "it is netCDF; with xarray"),
        (b"\x89HDF\r\n\x1a\n", "--std 0", "netCDF-4 or other HDF5; with xarray"),
        (b"\xd0\xcf\x11\xe0\xa1", "--std 0", "an .xls workbook"),
    ],
)
def test_what_is_refused(read, content, options, message):
    assert message in read(N, content, options, fails=True)


def test_rows_of_words_among_the_data(read):
    content = "T\tp\n1\t2\n2) Second step\n3\t4\nn/a\tn/a\n3) Third\tstep\n5\t6\n"
    found = read(N, content, "--std 0 --skip-text --missing nan")
    assert_array_equal(found, [*TWO, [np.nan] * 2, [5, 6]])
    assert "rows 3, 6 skipped as text" in read.err
    for content in ("T,p\n1,2\np,T\n4,3\n", "T,p\n1,2\n3,x\n5,6\n"):
        assert "row 3" in read(N, content, "--std 0 --skip-text", fails=True)


PREAMBLE = "Run 12 of sample 7\n3 0 0 1\n3 (F8.3,2E12.4)\n1 2 0.1\n3 4 0.1\n"


@pytest.mark.parametrize(
    ("model", "content", "options", "advice"),
    [
        (N, "T,p\n1,2\n3,4\n\nT: in degC\np: in kPa\n", "", "--last 3"),
        (N, "T,p\n1,2\n3,4\nT: in degC\n", "--missing nan", "--last 3"),
        (N, "T p s\n1 2 0.1\n3 4 0.1\n5\n", "", "--last 3"),
        (N, "id,T,p\na,1,2\nb,3,4\nStatistics\nmin,1,2\nmax,3,4\n", "", "--last 3"),
        (N, "T\tp\n1\t2\n2) Second step\n3\t4\n", "", "--skip-text"),
        (U, PREAMBLE, "--columns 1,2", "--header 0 --skip 3"),
        (U, PREAMBLE + "END OF RUN 12 OK\n", "--columns 1,2", "--header 0 --skip 3 --last 5"),
        (N, '"Export 1.1"\n"  p    flag    T"\n2,0,1\n4,0,3\n', "", "--header 2"),
        (U, '"Export 1.1"\n"  T    p    flag"\n1,2,0\n3,4,0\n', "--columns T,p", "--header 2"),
        (N, "p~T\n2~1\n4~3\n", "", '--delimiter "~"'),
    ],
)
def test_advice_works_at_once(read, model, content, options, advice):
    assert read(model, content, f"--std 0 {options}", fails=True).endswith(f"pass {advice}\n")
    assert read(model, content, shlex.split(f"--std 0 {options} {advice}")) == TWO


def test_no_advice_gives_up_the_data(read):
    rows = "1,2\n" * 9
    for content in (f"T,p\n{rows}3\n{rows}", f"T,p\n1,2\n3,x\n{rows}", f"T,q\n{rows}"):
        assert not re.search("--(skip|last|header)", read(N, content, fails=True))


@pytest.mark.parametrize(
    "content",
    [
        "id,T,p\nA,offline,offline\nB,1,2\n",
        "id,T,p\nA,warming,stuck\nB,1,2\n",
        "T,p\nwarming,warming\n1,2\n",
        "id,T,p\n-,K,kPa\nA,offline,offline\nB,1,2\n",
        "MM DD T p\n06 05 MM 3\n06 06 1 2\n",
    ],
)
def test_a_first_row_of_words_may_be_a_gap(read, content):
    assert_array_equal(read(N, content, "--std 0 --missing nan"), [[np.nan] * 2, [1, 2]])


def test_gaps(read):
    found = read(N, "T,p\n1,2\n,3\n#DIV/0!,NaN\n,\n\n4,5\n", "--std 1% --missing nan")
    assert_array_equal(found, [[1, 2], *[[np.nan] * 2] * 3, [4, 5]])
    assert_array_equal(np.isnan(read.std), np.isnan(found))
    assert "3 of 5 rows lack a value" in read.err
    np.save(file := io.BytesIO(), [[1, 2], [np.nan, 3]])
    found = read(U, file.getvalue(), "--std 1 --missing nan --coverage 95%")
    assert_array_equal(found, [[1, 2], [np.nan] * 2])
    assert "did not reach" not in read.err


def test_names_as_skl2onnx_writes_them(read):
    save_echo("exported.mat", 2, ["T__K_", "p_abs"])
    assert read("exported.mat", "p-abs,T (K),T (K)_std,p-abs_std\n2,1,3,4\n", "") == [[1, 2]]
    assert read.std == [[3, 4]]


def test_standard_input(read, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("p,T\n2,1\n".encode("utf-16"))))
    assert read(N, None, name="-") == [[1, 2]]
    assert "standard input: it has no rows" in read(N, None, name="-", fails=True)
    assert "only one table" in read(N, None, "--cov -", name="-", fails=True)


def test_budget(read):
    layers = [([[1, -0.5], [3, 0.8]], [0, 0.1]), ([[1, 0, 0], [2, 1, 3]], [0.5, 0, 1])]
    np.savez(
        "bare.npz",
        **{f"{k}{n}": x for n, xs in enumerate(layers) for k, x in zip("Wb", xs, strict=True)},
    )
    options = "--activation relu --std 0.1,0.6 --budget"
    read("bare.npz", "T,p\n1,-0.2\n0,0\n", options)
    parts = rg.budget(rg.MLP(layers), [[1, -0.2], [0, 0]], std=[0.1, 0.6])
    names = "mean", "std", "contribution_T", "contribution_p", "nonlinear"
    assert list(read.rows[0]) == [f"y{n}_{name}" for n in range(3) for name in names]
    found = np.array([list(row.values()) for row in read.rows], float).reshape(2, 3, 5)
    assert_allclose(found[0, 0, :2], [1.495533, 1.346172], atol=1e-6)
    assert_array_equal(found[..., 2:4], parts.contribution.mT)
    assert_allclose(found[..., 2:].sum(axis=-1), found[..., 1] ** 2)
    read("bare.npz", "1,-0.2\n0,0\n", options + " -o out.npz")
    with np.load("out.npz") as stored:
        assert_array_equal(stored["contribution"], parts.contribution)
        assert_array_equal(stored["nonlinear"], parts.nonlinear)
    read("bare.npz", "T,p\n1,2\n", "--activation softsign --std 1 --budget")
    parts = rg.budget(rg.MLP(layers, "softsign"), [1, 2], std=1)
    assert float(read.rows[0]["y0_contribution_p"]) == parts.contribution[1, 0]
    assert float(read.rows[0]["y0_contribution_error_p"]) == parts.contribution_error[1, 0]


@pytest.mark.slow
def test_many_columns(read):
    count = 6_000  # The header is then longer than the csv module's limit for a field.
    names = [f"band {n}" for n in range(count)]
    values = np.arange(count)
    header = ",".join([*names[::-1], *(f"{name}_std" for name in names)])
    content = header + "\n" + ",".join(map(str, [*values[::-1], *[1] * count])) + "\n"
    save_echo("wide.mat", count, names, values[None] * 1.0)
    assert read("wide.mat", content, "") == [[values @ values]]
    assert len(read("wide.mat", content.replace("band", "line"), "", fails=True)) < 600
    assert len(read(U, content, fails=True)) < 600


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    order=st.permutations(["T", "p", "id", "RH"]),
    delimiter=st.sampled_from([",", ";", "\t", " ", ", "]),
    title=st.lists(
        st.sampled_from(["Gain 10", "# T in K", "", "Run;7", "1.5 V range"]), max_size=3
    ),
    prefix=st.sampled_from(["", "# ", "#", "#columns ", "% "]),
    units=st.booleans(),
    points=st.lists(st.tuples(*[st.floats(-1e9, 1e9).map("{:.4e}".format)] * 2), min_size=1),
    comment=st.sampled_from(["", "# 1,2,3,4\n", "#paused\n"]),
)
def test_any_mixture(read, order, delimiter, title, prefix, units, points, comment):
    rows = [dict(T=t, p=p, id="a", RH="40") for t, p in points]
    rows = [dict(T="K", p="kPa", id="-", RH="pct")] * units + rows
    lines = [delimiter.join(row[name] for name in order) + "\n" + comment for row in rows]
    content = "\n".join([*title, prefix + delimiter.join(order), "".join(lines)])
    assert_array_equal(read(N, content), np.array(points, float))
