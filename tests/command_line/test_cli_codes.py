"""Numbers that stand for a missing value."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from echo import N, U
from rectigauss._tables import table

GAP = [np.nan] * 2


def text(*columns):
    return "T,p\n" + "".join(f"{a},{b}\n" for a, b in zip(*columns, strict=True))


@pytest.mark.parametrize(
    "code",
    [
        -9999,
        -9900,
        -7999,
        -999.9,
        -999.25,
        -99,
        -9.99,
        -8888,
        999.9,
        9999,
        -32768,
        9.96921e36,
        -1e30,
    ],
)
@pytest.mark.parametrize("share", [0.01, 0.87])
def test_a_code_gets_a_note_whose_advice_works(read, rng, monkeypatch, code, share):
    monkeypatch.setattr(table, "_CELLS", 64)
    values = rng.normal(20, 3, (2, 200)).round(2)
    values[1, gaps := rng.permutation(200) < 200 * share] = code
    assert_array_equal(read(N, text(*values)), values.T)
    assert f"column 2 (p): {gaps.sum()} cells hold the value" in read.err
    found = read(N, text(*values), ["--std", "0", read.err.split()[-1]])
    assert_array_equal(found, np.where(gaps[:, None], np.nan, values.T))
    assert read.err.count("note") == 1


def test_ordinary_data_gets_no_note(read, rng):
    for column in [
        [1003.1, 999.9, 1001.5, 999.9],
        [999, 999],
        [97.2, 99.9, 99.99, 99],
        [20, 45, 99],
        [-99, -80, -91.5],
        np.arange(-999, 10_000),
        [0, 0, 0, 300, 301],
        [1e20, 1e18, 1e19],
        rng.standard_cauchy(3000).round(),
        rng.lognormal(0, 4, 3000).round(1),
        rng.integers(0, 32768, 3000).tolist() + [32767] * 9,
    ]:
        read(N, text(column, rng.normal(size=len(column))))
        assert read.err == ""


def test_a_code_that_the_file_declares(read):
    content = "/missing=-9999\n/fields=id,T,p\n/end_header\n1,20.5,101.3\n2,-9999,101.1\n"
    read(N, content)
    assert "-9999, which row 1 declares as '/missing=-9999'" in read.err
    read(N, "# 3 rows are missing\n# fill value: 1000.5\nT,p\n3,1000.5\n3,1001\n")
    assert "1000.5, which row 2 declares" in read.err
    assert read.err.count("declares") == 1
    read(N, content.replace("2,-9999", "2,3"))
    assert "declares" not in read.err


def test_codes_of_every_kind(read):
    content = "T,p,T_std,p_std\n1,2,0.1,0.2\n3,4,-9.99,0.2\n"
    assert "pass --missing=-9.99" in read(N, content, "", fails=True)
    assert_array_equal(read(N, content, "--missing=-9.99"), [[1, 2], GAP])
    content = "T;p\n1,5;2\n-999,00;2\n1;<1\n;2\n1;7e3\n"
    found = read(N, content, "--std 0 --missing -999 --missing <1;7000")
    assert_array_equal(found, [[1.5, 2], *[GAP] * 4])
    np.save(file := io.BytesIO(), np.float32([[1, 2], [-999.9, 2]]))
    read(U, file.getvalue())
    assert "looks like a code" in read.err
    assert_array_equal(read(U, file.getvalue(), "--std 0 --missing=-999.9"), [[1, 2], GAP])
