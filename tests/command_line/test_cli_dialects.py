"""Tables in every delimiter, encoding and layout, and the errors that name a bad cell."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from command_cases import CLEAN, POINTS, ROWS, expected, numbers
from rectigauss._tables import table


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
