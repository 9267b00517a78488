"""Where the command finds the uncertainty: in columns, in cells or in a matrix."""

import shlex

import numpy as np
import pytest
from numpy.testing import assert_allclose

from echo import N, U, save_echo


@pytest.mark.parametrize("model", [N, U])
@pytest.mark.parametrize(
    "content",
    [
        "T,p\n1.00(10),2.0(2)\n",
        "T,p\n1.0±0.1,2.0±0.2\n",
        "1.0 ± 0.1  2.0 +/- 0.2\n",
        "T;p\n1,00(0,10);2,0 +- 0,2\n",
        "T\tp\n10(1)e-1\t(20 ± 2)E-1\n",
        "T,p\n0.0100(10)D2,0.2e1 ± 2e-1\n",
        "T,u_T,p,u_p\n1,0.1,2,0.2\n",
        "u(p),u(T),T,p\n0.2,0.1,1,2\n",
        "T,T_err,p,p_err\n1,0.1,2,0.2\n",
        "T,errT,p,errp\n1,0.1,2,0.2\n",
        "T,p,sep,seT\n1,2,0.2,0.1\n",
        "T,T SD,p,p SD\n1,0.1,2,0.2\n",
    ],
)
def test_uncertainties_in_the_table(read, model, content):
    assert read(model, content, "") == [[1, 2]]
    assert_allclose(read.std, [[0.1, 0.2]], rtol=1e-15)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("T,p,u_T,u_p\nK,kPa,mK,%\n1,2,3,4\n", "column 3 (u_T) is in mK, and column 1 (T) is in K"),
        ("T,p,u_T,u_p\nK,kPa,K,%\n1,2,3,4\n", "column 4 (u_p) is in %, and column 2 (p) is in kPa"),
        ("T,p,u_T,u_p\n[K],-,[K],[%]\n1,2,3,4\n", "column 4 (u_p) is in [%]"),
        ("T,p,u_T,u_p\nkelvin,,millikelvin,\n1,2,3,4\n", "is in millikelvin"),
        ("# T p u_T u_p\n# K MPa K mPa\n1 2 3 4\n", "is in mPa"),
    ],
)
@pytest.mark.parametrize("model", [N, U])
def test_a_row_of_units_that_differ_gets_a_note(read, model, content, message):
    assert read(model, content, "--header 1" * (model == U)) == [[1, 2]]
    assert message in read.err


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("T (K),p (Pa),T_std (mK),p_std (Pa)\n1,2,3,4\n", "is in mK"),
        ("T,p,u(T) [%],u(p)\n1,2,3,4\n", "is in %, and column 1 (T) has no unit"),
    ],
)
@pytest.mark.parametrize("model", [N, U])
def test_uncertainties_in_another_unit(read, model, content, message):
    error = read(model, content, "", fails=True)
    assert message in error
    assert "--skip" not in error


@pytest.mark.parametrize(
    "content",
    [
        "T,p,u_T,u_p\n°C,hPa,K,mbar\n1,2,3,4\n",
        "T,p,u_T,u_p\nK,%RH,± K,%\n1,2,3,4\n",
        "T,p,u_T,u_p\nK,Pa,,1 sigma\n1,2,3,4\n",
        "T,p,T_std,p_std\nK,Pa,K,Pa\nAvg,Avg,Std,Std\n1,2,3,4\n",
        "T [K],p [Pa],u_T [K],u_p\n1,2,3,4\n",
    ],
)
def test_uncertainties_in_the_same_unit(read, content):
    assert (read(N, content, ""), read.std) == ([[1, 2]], [[3, 4]])


@pytest.mark.parametrize(
    ("model", "content", "std"),
    [
        (N, "T,noise,p,drift\n1,0.1,2,0.2\n", "noise,drift"),
        (U, "T,noise,p,drift\n1,0.1,2,0.2\n", "noise,drift"),
        (U, "1,0.1,2,0.2\n", "column2,column4"),
        (N, "p,T,noise\n2,1,0.1\n", "noise,0.2"),
        (N, "p,T,T_std\n2,1,0.1\n", "T_std,10%"),
        (N, "p,T,T_std\n2,1,9\n", "0.1,0.2"),
    ],
)
def test_any_column_as_a_standard_deviation(read, model, content, std):
    assert read(model, content, f"--std {std}") == [[1, 2]]
    assert_allclose(read.std, [[0.1, 0.2]], rtol=1e-15)


def test_the_advice_for_one_exact_input_works(read):
    content = "T,T_std,p\n20.5,0.1,101.3\n21,0.3,101.2\n"
    advice = read(N, content, "", fails=True).partition("is exact, pass ")[2]
    assert read(N, content, shlex.split(advice)) == [[20.5, 101.3], [21, 101.2]]
    assert_allclose(read.std, [[0.1, 0], [0.3, 0]], rtol=1e-15)


def test_unlabelled_uncertainty_beside_reordered_columns(read):
    for options in ("--std 0.6,0.1", "--cov matrix"):
        assert read(N, "p,T\n2,1\n", options, "0.36,0\n0,0.01\n") == [[1, 2]]
        assert_allclose(read.std, [[0.6, 0.1]])
        assert f"to the model's T, p; {options.split()[0]} has no labels" in read.err
    for options in ("--std 0.1", "--std 1 --corr matrix"):
        read(N, "p,T\n2,1\n", options, "1,0.5\n0.5,1\n")
        assert read.err == ""
    read(U, "T,p\n1,2\n", "--cov matrix", "p_kPa,T_K\n0.36,0\n0,0.01\n")
    assert "matrix: its labels (p_kPa, T_K) are not used" in read.err


@pytest.mark.parametrize(
    "matrix",
    [
        "0.01\n0.024,0.36\n",
        "0,01\n0,024;0,36\n",
        "0.01,\n0.024,0.36\n",
        "0.01,0.024\n,0.36\n",
        "p T\n0.36\n0.024 0.01\n",
        ",p,T\np,0.36\nT,0.024,0.01\n",
        '"p" "T"\n"p" 0.36 0.024\n"T" 0.024 0.01\n',
    ],
)
def test_triangles(read, matrix):
    save_echo("sum.mat", 2, ["T", "p"], np.array([[1.0, 0], [1, 1]]))
    read("sum.mat", "T,p\n1,2\n", "--cov matrix", matrix)
    assert_allclose(np.square(read.std), [[0.01, 0.418]])


def test_a_large_triangle_and_faulty_matrices(read, rng):
    factor = rng.normal(size=(200, 200))
    save_echo("sum.mat", 200, weights=np.ones((1, 200)))
    rows = [",".join(map(str, row[:n])) for n, row in enumerate(factor @ factor.T, 1)]
    read("sum.mat", "0," * 199 + "0\n", "--cov matrix", "\n".join(rows))
    assert_allclose(read.std, [[np.linalg.norm(factor.sum(axis=0))]])
    for matrix, message in {
        "1,0\n0\n": "row 2, column 2 of the matrix is empty",
        "1,x\n0,1\n": "row 1, column 2: 'x' is not a number",
        "1,0\n0.5,1\n": "not symmetric",
    }.items():
        assert message in read(N, "T,p\n1,2\n", "--cov matrix", matrix, fails=True)
    save_echo("three.mat", 3)
    options = "--std 1 --corr matrix"
    matrix = "1\n0,1\n{},{},1\n"
    error = read("three.mat", "1,2,3\n", options, matrix.format(0.708, 0.707), fails=True)
    factor = float(error.rpartition("multiply those off the diagonal by ")[2])
    assert read("three.mat", "1,2,3\n", options, matrix.format(0.708 * factor, 0.707 * factor))
