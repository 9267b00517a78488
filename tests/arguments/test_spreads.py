"""What is taken for a standard deviation, and what is not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rectigauss as rg
from libraries import need

ECHO = rg.MLP([(np.eye(2), [0, 0])], input_names=["T", "p"])
POINTS = pd.DataFrame({"T": [300.0, 310], "p": [100.0, -90]})
STD = np.array([[0.1, 0.2], [0.3, 0.4]])


def spreads(pattern):
    return pd.DataFrame(STD, columns=[pattern.format(name) for name in POINTS])


@pytest.mark.parametrize("pattern", ["u_{}", "u({})", "{}_err", "{}_unc", "{}_var", "sigma{}"])
def test_one_table_as_mean_and_std(pattern):
    frame = POINTS.abs().join(spreads(pattern))
    for table in (frame, frame.to_xarray(), frame.iloc[0], frame.iloc[:, :3]):
        for std in (table, table.copy()):
            with pytest.warns(rg.LabelWarning, match="pass only the columns that hold the"):
                rg.propagate(ECHO, table, std=std)
    with pytest.warns(rg.LabelWarning, match="shared has .* pass only the columns"):
        rg.joint(ECHO, frame, shared=frame)


def test_the_inputs_beside_all_their_std_columns():
    frame = POINTS.abs().join(spreads("{}_std"))
    with pytest.raises(ValueError, match="both 'T' and 'T_std'; pass only the columns"):
        rg.propagate(ECHO, frame, std=frame)


def test_any_column_taken_twice():
    frame = POINTS.abs().assign(site="a", Fehler=0.1)
    for model, mean, std in [
        (ECHO, frame, frame.copy()),
        (ECHO, bare := POINTS.abs(), bare),
        (ECHO, bare.iloc[:, :2], bare.iloc[:, :2]),
        (lambda x: x["T"], frame, frame),
    ]:
        with pytest.warns(rg.LabelWarning, match="std has the same column 'T' as the points"):
            assert_allclose(rg.estimate(model, mean, std=std).std[:, 0], POINTS["T"])
    with pytest.warns(UserWarning, match="same column 'p' .* 100 %"):
        rg.propagate(ECHO, bare, std={"T": 0.1, "p": bare.p})
    for same in (dict(T=1, p=1), dict(T=0, p=0)):
        assert_array_equal(rg.propagate(ECHO, same, std=dict(same)).std, list(same.values()))
    flagged = POINTS.assign(T_qc=1, p_qc=0)
    assert_allclose(rg.propagate(ECHO, flagged, std=0.02 * abs(flagged)).std, 0.02 * abs(POINTS))


@pytest.mark.parametrize(
    ("patterns", "why"),
    [
        ("{}_var var({}) {}Variance {}_VAR u²({}) {}_ivar {}_inv_var", "a variance"),
        ("U_{} U({}) U95_{} {}_2sigma {}_2se {}_ci {}_fwhm {}_tol", "an expanded uncertainty"),
        ("{}_rel_err {}_rel {}_cv", "a relative uncertainty"),
        ("{}_qc {}_flag {}_max n_{} {}_weight", "no uncertainty"),
    ],
)
def test_a_word_that_means_something_else_only_warns(patterns, why):
    for pattern in patterns.split():
        with pytest.warns(rg.LabelWarning, match=f"by their names .* hold {why}") as caught:
            assert_allclose(rg.propagate(ECHO, POINTS, std=spreads(pattern)).std, STD)
        assert [x.filename for x in caught] == [__file__]
        both = (9 * spreads(pattern)).join(spreads("{}_std"))
        assert_allclose(rg.propagate(ECHO, POINTS, std=both).std, STD)


UNITS = """{}_unc_ppm; {}_std (%); {}_sd (‰); {}_err_pc; {}_err_r; {}_std (W/m2); {}_std_W;
    {}_sd (wt%); {}_std (ug/m3); {}_std (m/s2); {}_std_2m; {}_std_ch3; {}_err_exp; {}_std [m/s²];
    {}_VUT_REF_RANDUNC; {}_std_ugm3; {}_std_90m; {}_sd_U; {}_std (var); {}_std_N; {}_std_min;
    {}_std_ch2_raw; {}_std (counts); {}_Fehler"""


@pytest.mark.parametrize("pattern", [x.strip() for x in UNITS.split(";")])
def test_a_unit_a_height_or_a_channel_never_warns(pattern):
    assert_allclose(rg.propagate(ECHO, POINTS, std=spreads(pattern)).std, STD)


@pytest.mark.parametrize("pattern", ["{}_unc_pct", "u_{}[%]", "{}_u_k2", "u_r({})"])
def test_the_plainer_of_two_names_is_taken(pattern):
    both = (9 * spreads(pattern)).join(spreads("{}_std"))
    with pytest.warns(rg.LabelWarning, match="takes T_std, p_std, and leaves out"):
        assert_allclose(rg.propagate(ECHO, POINTS, std=both).std, STD)


def test_a_digit_of_the_name_is_no_factor():
    std = {"CO2_unc_ppm": [9.0], "CO2_std_2m": [0.5]}
    with pytest.warns(rg.LabelWarning, match="takes CO2_std_2m"):
        assert_allclose(rg.propagate(rg.MLP([([1], 0)]), {"CO2": [400.0]}, std=std).std, 0.5)


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (["T (K)", "p (kPa)"], ["T_std (K)", "p_std (kPa)"]),
        (["T [K]", "p [kPa]"], ["T_std", "p_std"]),
        (["T_K", "p_kPa"], ["T_std_K", "p_std_kPa"]),
        (["T_air_K", "p"], ["T_air_err_K", "p_err"]),
    ],
)
def test_an_affix_before_the_unit(names, labels):
    model = rg.MLP(ECHO.layers, input_names=names)
    std = pd.DataFrame(STD, columns=labels).iloc[:, ::-1]
    assert_allclose(rg.propagate(model, POINTS.set_axis(names, axis=1), std=std).std, STD)


STANDARD = """{}_std {}_STD {}_sd {}_stdev {}StdDev {}_sigma σ_{} u_{} u({}) u_c({}) d{} Δ{} e_{}
    {}_err {}_error {}_unc {}_uncertainty {}_se {}_1sigma u_ran_{} {}_noise {}_std_obs"""


@pytest.mark.parametrize("pattern", STANDARD.split())
def test_affixes_that_mean_a_standard_deviation(pattern):
    assert_allclose(rg.propagate(ECHO, POINTS, std=spreads(pattern)).std, STD)


def test_names_that_have_such_words_themselves():
    names = ["U_rel_mean", "var_rel_mean"]
    std = pd.DataFrame(STD, columns=["U_rel_sd", "var_rel_sd"])
    out = rg.propagate(rg.MLP(ECHO.layers), POINTS.set_axis(names, axis=1), std=std)
    assert_allclose(out.std, STD)


@pytest.mark.parametrize(("name", "label"), [("t", "uncertainty"), ("r", "error"), ("a", "sigma")])
def test_a_name_that_lies_within_a_word(name, label):
    out = rg.propagate(rg.MLP([([1], 0)]), {name: [1.0]}, std={label: [0.5]})
    assert_allclose(out.std, 0.5)


def test_what_is_taken_with_a_warning():
    parts = spreads("u_ran_{}").join(spreads("u_sys_{}"))
    for model, mean, std, message in [
        (ECHO, POINTS, parts.iloc[:, :3], "leaves out u_sys_T.*joint"),
        (rg.MLP(ECHO.layers), POINTS.to_numpy(), spreads("{}_var"), "read as standard deviations"),
    ]:
        with pytest.warns(rg.LabelWarning, match=message) as caught:
            assert_allclose(rg.propagate(model, mean, std=std).std, STD)
        assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="both 'u_ran_T' and 'u_sys_T'.*joint"):
        rg.propagate(ECHO, POINTS, std=parts)


def test_numbers_and_percentages_beside_columns():
    expected = np.c_[[0.1, 0.1], 0.02 * abs(POINTS.p)]
    for std in [
        {"T": 0.1, "p": 0.02 * abs(POINTS.p)[::-1]},
        {"p": "2%", "T": 0.1},
        {"p": "2 %", "T": pd.Series([0.1, 0.1])},
        [0.1, "2%"],
        "0.1,2%",
    ]:
        assert_allclose(rg.propagate(ECHO, POINTS, std=std).std, expected)
    gain = rg.joint(ECHO, POINTS, shared="1%", weights=[1, 1])
    assert_allclose(gain.std, 0.01 * abs(POINTS.sum()))
    for std, message in [("2,5%", "ambiguous"), ("-1%", "negative"), ("K%", "neither a number")]:
        with pytest.raises(ValueError, match=message):
            rg.propagate(ECHO, POINTS, std=std)


def test_a_percentage_in_every_library(library):
    out = library.propagate(ECHO, POINTS.to_numpy(), std="2%")
    assert_allclose(out.std, 0.02 * abs(POINTS), rtol=1e-14)


def test_images_with_a_mask_or_a_unit():
    images = need("astropy.nddata")
    units = need("astropy.units")
    mask = np.array([[0, 1], [0, 0]], bool)
    values = POINTS.to_numpy()
    for points in [
        images.CCDData(values, unit="V", mask=mask),
        images.NDDataArray(values, mask=mask),
        [images.NDDataArray(row, mask=own) for row, own in zip(values, mask, strict=True)],
    ]:
        assert np.isnan(rg.propagate(ECHO, points, std=1).mean[:, 1]).tolist() == [True, False]
    out = rg.propagate(ECHO, images.CCDData(values, unit="V"), std=5 * units.mV)
    assert_allclose(out.std, 0.005)


@pytest.mark.parametrize("key", ["_FillValue", "missing_value", "scale_factor", "add_offset"])
def test_xarray_that_is_not_decoded(key):
    data = POINTS.to_xarray()
    data["p"].attrs[key] = -90.0
    for points in (data, data.to_dataarray("input").assign_attrs({key: np.int16(-90)})):
        with pytest.warns(rg.LabelWarning, match=f"{key} in its attributes.*decode_cf"):
            assert_array_equal(ECHO(points), POINTS)
    decoded = need("xarray").decode_cf(data)
    assert_array_equal(ECHO(decoded)[0], decoded.to_dataarray()[:, 0])
    data["p"].attrs = dict(_FillValue=np.float32("nan"), scale_factor=1.0)
    assert_array_equal(ECHO(data), POINTS)
    data["p"].attrs = dict(_FillValue=-999.0, missing_value=-9999)  # No value has these codes.
    assert_array_equal(ECHO(data), POINTS)


def test_errors_that_name_the_argument_and_the_way():
    with pytest.raises(TypeError, match="corr is a dictionary of pairs; expected the whole matrix"):
        rg.propagate(ECHO, POINTS, std=1, corr={("T", "p"): 0.5})
    corr = pd.DataFrame([[1, 0.5], [0.5, 1]], ["p", "T"], ["p", "T"])
    assert_allclose(rg.propagate(ECHO, POINTS, std=1, corr=corr.to_dict()).corr[0], corr)
    with pytest.raises(ValueError, match="corr has no row 'T'"):
        rg.propagate(ECHO, POINTS, std=1, corr=dict(T=dict(p=0.5), p=dict(p=1)))
    for function, keyword, way in [
        (rg.propagate, "coverage", "rectigauss.estimate"),
        (rg.propagate, "distribution", "rectigauss.estimate"),
        (rg.estimate, "shared", "rectigauss.joint"),
        (rg.propagate, "draws", "rectigauss.estimate"),
        (rg.sobol_indices, "sigma", "its arguments are model, mean, cov, std"),
    ]:
        with pytest.raises(TypeError, match=f"has no argument '{keyword}'; .*{way}"):
            function(ECHO, POINTS, std=1, **{keyword: 0.95})


def test_a_percentage_of_float32_points_has_the_precision_of_the_call():
    points = np.float32([[0.1, 0.7]])
    model = rg.MLP([(np.eye(2), np.zeros(2))])
    found = rg.propagate(model, points, std="7%", corr=np.eye(2)).std
    assert_allclose(found, 0.07 * points.astype(float), rtol=1e-15)
