"""Workbooks as people save them."""

import datetime
import io
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from echo import N, U
from libraries import need

TWO = [[1, 2], [3, 4]]


def book(rows, top=1, left=1, change=lambda sheet: None):
    sheet = need("openpyxl").Workbook().active
    for i, row in enumerate(rows, top):
        for j, value in enumerate(row, left):
            if value is not None:
                sheet.cell(i, j, value)
    change(sheet)
    sheet.parent.save(file := io.BytesIO())
    return file.getvalue()


def formatted_far_out(sheet):
    for place in ("A1", "XFD2", "C5000"):
        sheet[place].number_format = "0.00"


def with_merged_title(sheet):
    sheet.merge_cells("B1:E1")
    sheet["B1"] = "Bench 7, run 12"
    sheet.freeze_panes = "A4"
    sheet.auto_filter.ref = "B3:C5"


def behind_a_chart(sheet):
    charts = need("openpyxl.chart")
    (chart := charts.BarChart()).add_data(charts.Reference(sheet, 1, 1, 1, 3))
    sheet.parent.create_chartsheet("Chart", 0).add_chart(chart)


PLAIN = [["T", "p"], *TWO]
BOOKS = {
    "from B2": dict(rows=PLAIN, top=2, left=2),
    "from D5": dict(rows=PLAIN, top=5, left=4),
    "no header, from C3": dict(rows=TWO, top=3, left=3),
    "an empty column between": dict(rows=[[a, None, b] for a, b in PLAIN]),
    "an empty row between": dict(rows=[PLAIN[0], [], TWO[0], [], TWO[1]]),
    "spaces for nothing": dict(rows=[[" ", a, b, " "] for a, b in PLAIN]),
    "numbers as text": dict(rows=[["T", "p"], ["1", " 2.0"], [3, "4e0"]]),
    "units on a second line": dict(rows=[["T\n(K)", "p\n(kPa)"], *TWO]),
    "a remark at the side": dict(rows=[["T", "p"], [1, 2, None, "redone"], [3, 4, "ok"]]),
    "formatted far out": dict(rows=PLAIN, change=formatted_far_out),
    "a merged title": dict(rows=PLAIN, top=3, left=2, change=with_merged_title),
    "behind a chart": dict(rows=PLAIN, change=behind_a_chart),
}


@pytest.mark.parametrize("model", [N, U])
@pytest.mark.parametrize("name", BOOKS)
def test_layouts(read, name, model):
    assert read(model, book(**BOOKS[name])) == TWO


def test_blank_cells(read):
    day = datetime.datetime(2026, 1, 5, 8, 30)
    content = book([["note", "when", "T", "p"], [None, day, 1, 2], ["x", None, 3, 4]])
    assert read(N, content, "--std 0 --keep when") == TWO
    assert [row["when"] for row in read.rows] == ["2026-01-05 08:30:00", ""]
    content = book([["T", "p"], [None, 2], [3, 4]], left=2)
    assert "row 2, column 2 (T): the cell is empty" in read(N, content, fails=True)
    assert read(N, content, "--std 0 --missing nan")[1] == [3, 4]


def test_a_matrix_anywhere_on_its_sheet(read):
    for rows in ([[4], [0, 9]], [[None, "p", "T"], ["p", 9, 0], ["T", 0, 4]]):
        Path("cov.xlsx").write_bytes(book(rows, top=3, left=3))
        read(N, "T,p\n1,2\n", "--cov cov.xlsx")
        assert read.std == [[2, 3]]


def test_an_uncertainty_that_is_shown_as_a_percentage(read):
    def content(style):
        rows = [["T", "p", "u_T", "u_p"], [1, 2, 0.5, 0.02]]
        return book(rows, change=lambda sheet: setattr(sheet["D2"], "number_format", style))

    for style, noted in [("0.0%", True), ("0.00", False)]:
        assert read(N, content(style), "") == [[1, 2]]
        assert ("column 4 (u_p) is in %" in read.err) == noted


def test_the_table_on_another_sheet(read):
    def add(sheet):
        sheet.parent.create_sheet("Empty")
        for row in PLAIN:
            (sheet.parent["Run 1"] if row in TWO else sheet.parent.create_sheet("Run 1")).append(
                row
            )

    for first in ([], [["About"], ["Logged in the north lab"]], [["gain", "offset"], [5, 6]]):
        error = read(N, content := book(first, change=add), fails=True)
        assert "of the sheets Sheet, Empty, Run 1, 'Sheet' is read" in error
        assert error.endswith('pass --sheet "Run 1"\n')
        assert read(N, content, ["--std", "0", "--sheet", "Run 1"]) == TWO


@pytest.mark.parametrize("model", [N, U])
@pytest.mark.parametrize("top", [[], [["T", "p"]]])
@pytest.mark.parametrize("gap", [[5, None], ["n/a", 6], [5, "see notes"]])
def test_a_gap_never_leads_to_another_sheet(read, model, top, gap):
    def add(sheet):
        other = sheet.parent.create_sheet("Calibration")
        for row in [*top, [7, 8], [9, 10]]:
            other.append(row)

    assert "--sheet" not in read(model, book([*top, [1, 2], gap, [3, 4]], change=add), fails=True)


def test_what_pandas_writes(read):
    frame = need("pandas").DataFrame(TWO, columns=["T", "p"])
    for options in ({}, dict(index=False, startrow=2, startcol=2)):
        frame.to_excel("points.xlsx", **options)
        assert read(U, None, name="points.xlsx") == TWO


def test_units_formulas_and_damage(read):
    book = need("openpyxl").Workbook()
    for row in [["Bench 7"], [], ["p", "T", "remark"], ["kPa", "K"], [0.1 + 0.2, 1e-30, "a,\nb"]]:
        book.active.append(row)
    book.active.append([2, "1.5"])
    for row in [["T", "p"], [1, 2], ["=A2", "=B2"]]:
        (book["more"] if "more" in book else book.create_sheet("more")).append(row)
    book.save("book.xlsx")
    same = dict(content=None, name="book.xlsx")
    found = read(N, options="--std 0 --keep remark", **same)
    assert_allclose(found, [[1e-30, 0.3], [1.5, 2]], rtol=1e-15)
    assert [row["remark"] for row in read.rows] == ["a, b", ""]
    assert "of the sheets Sheet, more, 'Sheet' is read" in read.err
    assert "row 4 skipped as units" in read.err
    for sheet, message in [("more", "A3, saved without its result"), ("x", "it has Sheet, more")]:
        assert message in read(N, options=f"--std 0 --sheet {sheet}", fails=True, **same)
    damaged = Path("book.xlsx").read_bytes().replace(b"sheet1.xml", b"sheet9.xml", 1)
    assert "damaged workbook" in read(N, damaged, fails=True)
