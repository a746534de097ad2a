"""Used means that the system gave the row weight. All files here are synthetic."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from ngdiag import NgdiagError, NgdiagWarning, open_innovations

D = np.linspace(-1.5, 2, 10)


@pytest.fixture
def table(tmp_path):
    def read(rows, form="csv", **options):
        frame, path = pd.DataFrame(rows), tmp_path / f"rows.{form}"
        if form == "odb":
            with path.open("wb") as file:
                pytest.importorskip("pyodc").encode_odb(frame, file)
        elif form == "nc":
            frame.to_xarray().drop_vars("index").to_netcdf(path)
        else:
            frame.to_csv(path, index=False)
        return open_innovations(path, **options)

    return read


def gsi(path, attrs=(), per_channel=(), **columns):
    size = len(columns.setdefault("Obs_Minus_Forecast_adjusted", D[:4]))
    variables = {name: ("nobs", np.resize(values, size)) for name, values in columns.items()}
    variables |= {name: ("nchans", values) for name, values in dict(per_channel).items()}
    xr.Dataset(variables, attrs={"date_time": 2024010106, **dict(attrs)}).to_netcdf(path)
    return path


def ioda(path, attrs=None, **groups):
    tree = {"/": xr.Dataset(attrs=attrs)}
    for group, values in groups.items():
        named = values if isinstance(values, dict) else {"t": values}
        tree[group] = xr.Dataset({name: ("Location", v) for name, v in named.items()})
    xr.DataTree.from_dict(tree).to_netcdf(path, engine="netcdf4")
    return path


@pytest.mark.parametrize("form", ["csv", "nc", "odb"])
@pytest.mark.parametrize(
    ("column", "sound", "placeholder"),
    [
        *(("obs_error", 2.5, value) for value in (1e9, 4.3e9, 1e8, 1e5)),
        ("obs_err_var", 6.25, 1e10),
        ("errinv_final", 0.4, 0.0),
        ("errinv_final", 0.4, 1e-10),
    ],
)
def test_a_placeholder_is_no_error_and_gives_no_weight(table, form, column, sound, placeholder):
    rows = {"fg_depar": D, column: [sound] * 4 + [placeholder] * 6}
    found = table(rows, form)
    assert_array_equal(found.used, [True] * 4 + [False] * 6)
    assert_allclose(found.sigma_o, [2.5] * 4 + [np.nan] * 6)
    assert "6 with QC -100 (given no weight)" in found.attrs["qc_report"]
    assert table(rows, form, accept="all").used.all()


def test_errors_are_judged_in_the_units_of_their_own_type(table):
    departure = [*D, 1e-3, *(3e15 * D[1:]), *(1e-6 * D)]
    sigma = [1e7, -999, *[1] * 8, *[2e15] * 10, *[1e-6] * 10]
    found = table({"type": np.repeat(["t", "no2", "bend"], 10), "omb": departure, "sigma_o": sigma})
    assert_array_equal(found.used, [False] + [True] * 29)
    assert int(found.sigma_o.isnull().sum()) == 2
    with pytest.warns(NgdiagWarning, match="below a millionth"):
        assert np.isnan(table({"omb": D, "sigma_o": [1e-12] + [1] * 9}).sigma_o[0])


def test_implausible_pressures_are_caught(table):
    with pytest.warns(NgdiagWarning, match="2 pressures, such as -500"):
        found = table({"omb": D[:5], "pressure (hPa)": [-5, 850, 500, 300, 7777]})
    assert_array_equal(found.pressure, [np.nan, 85000, 50000, 30000, np.nan])
    with pytest.warns(NgdiagWarning, match="Most pressures are above 1,200 hPa"):
        table({"omb": D[:2], "pressure (hPa)": [85000, 50000]})
    with pytest.warns(NgdiagWarning, match="may be in hPa"):
        table({"omb": D[:2], "pressure (Pa)": [850, 500]})


@pytest.mark.parametrize("form", ["csv", "odb"])
def test_odb_status_bits_and_the_reports_status(table, form):
    bits = {"active": [1, 0, 1, 1, 1], "passive": [0, 0, 1, 0, 0], "rejected": [0, 1, 0, 0, 0]}
    rows = {f"datum_status.{bit}@body": values for bit, values in bits.items()}
    rows |= {"fg_dep": D[:5], "an_dep": D[:5] / 2, "report_status@hdr": [1, 1, 1, 8, 1]}
    found = table(rows, form)
    assert_array_equal(found.qc, [1, 4, 3, 8, 1])
    assert_array_equal(found.used, [1, 0, 0, 0, 1])
    assert_allclose(found.analysis_departure, D[:5] / 2)
    assert_array_equal(table({"omb": D[:2], "datum_status.rejected": [0, 1]}, form).used, [1, 0])


def test_odb_takes_the_body_and_the_final_error(table):
    rows = {"fg_depar@surfbody_feedback": [9.0, 9], "fg_depar@body": [1.0, 2]}
    rows |= {"datum_status@surfbody_feedback": [4, 1], "datum_status@body": [1, 4]}
    rows |= {"obs_error@errstat": [1.0, 2], "final_obs_error@errstat": [3.0, np.nan]}
    found = table(rows, "odb")
    assert_array_equal([found.departure, found.used, found.sigma_o], [[1, 2], [1, 0], [3, 2]])
    surface = table(rows, "odb", columns={"departure": "fg_depar@surfbody_feedback"})
    assert_array_equal(surface.used, [0, 1])
    with pytest.raises(NgdiagError, match=r"--column departure=omb@a --column qc=qc@c\)"):
        table({"omb@a": [1], "omb@b": [1], "qc@c": [0], "qc@d": [0]})


@pytest.mark.parametrize("name", ["qc_mark", "Quality", "obs_status", "is_rejected"])
def test_a_column_that_looks_like_qc_is_named(table, name):
    rows = {"omb": [1.0, 2.0], name: [0, 1]}
    with pytest.warns(NgdiagWarning, match=f"'{name}' may hold quality control"):
        table(rows)
    assert_array_equal(table(rows, columns={"qc": name}).used, [1, 0])
    assert table(rows, accept="all").used.all()


@pytest.mark.parametrize("form", ["csv", "nc"])
def test_accept_applies_to_the_codes_beside_a_use_flag(table, form):
    rows = {"departure": D[:4], "used": [True, True, False, False], "qc": [0, 2, 7, 4]}
    assert_array_equal(table(rows, form).used, [1, 1, 0, 0])
    assert_array_equal(table(rows, form, accept=[0, 7]).used, [1, 0, 1, 0])
    assert_array_equal(table(rows | {"qc": list("abcd")}, form).used, [1, 1, 0, 0])


def test_columns_that_gained_a_role_stay_labels(table):
    found = table({"omb": [1.0], "an_depar": [0.5], "sensor": ["A7"]})
    assert (found.an_depar.item(), found.sensor.item(), found.instrument.item()) == (
        0.5,
        "A7",
        "A7",
    )


def test_gsi_weights_of_each_kind(tmp_path):
    occultation = gsi(
        tmp_path / "a", Analysis_Use_Flag=[1, 1, -1, 1], Errinv_Final=[1e6, 0, 1e6, 2e-5]
    )
    assert_array_equal(open_innovations(occultation).used, [1, 0, 0, 0])
    ozone = open_innovations(
        gsi(tmp_path / "b", Inverse_Observation_Error=[2, 0], Reference_Pressure=[10, 5e3])
    )
    assert_array_equal([ozone.used, ozone.pressure], [[1, 0, 1, 0], [10, 5e3] * 2])
    radiance = gsi(
        tmp_path / "c",
        per_channel={"sensor_chan": [5, 6], "use_flag": [4, -1]},
        Obs_Minus_Forecast_adjusted=D[:6],
        Channel_Index=[1, 1, 1, 1, 2, 2],
        QC_Flag=[0, 0, 7, 7, 0, 3],
        Inverse_Observation_Error=[2, 0, 2, 0, 2, 2],
    )
    assert_array_equal(open_innovations(radiance).used, [1, 0, 1, 0, 0, 0])
    assert_array_equal(open_innovations(radiance, accept=0).used, [1, 0, 0, 0, 0, 0])


@pytest.mark.parametrize("factor", [1, 100])
def test_gsi_pressure_in_either_unit(tmp_path, factor):
    path = gsi(tmp_path / "a", Pressure=[1000 * factor, 500 * factor, 5 * factor, 1e11])
    assert_array_equal(open_innovations(path).pressure, [1e5, 5e4, 500, np.nan])


def test_gsi_pairs_are_matched_and_checked(tmp_path):
    rows = {"Latitude": [1.0, 2, 3, 4], "Analysis_Use_Flag": [1, 1, 1, -1]}
    guess, analysis = gsi(tmp_path / "diag_t_ges.nc4", **rows), tmp_path / "diag_t_anl.nc4"
    after = rows | {"Obs_Minus_Forecast_adjusted": D[:4] / 2, "Analysis_Use_Flag": [1, -1, 1, 1]}
    found = open_innovations([guess, gsi(analysis, **after)])
    assert_allclose(found.analysis_departure, D[:4] / [2, np.nan, 2, 2])
    assert_array_equal([found.departure, found.used], [D[:4], [1, 1, 1, 0]])
    for change, message in [
        ({"Latitude": [1.0, 3, 2, 4]}, "row 2 has latitude 2.0 and 3.0"),
        ({"Obs_Minus_Forecast_adjusted": D[:3]}, "4 and 3 rows"),
        ({"Obs_Minus_Forecast_adjusted": D[:4]}, "one is a copy"),
    ]:
        with pytest.raises(NgdiagError, match=message):
            open_innovations([guess, gsi(analysis, **after | change)])
    with pytest.raises(NgdiagError, match=r"Pass its diag_q_ges\.nc4 too"):
        open_innovations([guess, gsi(tmp_path / "diag_q_anl.nc4", **after)])


def test_instrument_platform_and_file_are_labels(tmp_path, table):
    for name in ("amsua_n19", "mhs_metop-b"):
        gsi(tmp_path / f"{name[0]}.nc4", {"Satellite_Sensor": f"{name}   "})
    found = open_innovations(tmp_path / "*.nc4").isel(obs=[0, -1])
    assert_array_equal(
        [found.instrument, found.platform, found.source_file],
        [["amsua", "mhs"], ["n19", "metop-b"], ["a.nc4", "m.nc4"]],
    )
    rows = {"fg_depar": D[:4], "sensor@hdr": [3, 15, 0, 0], "channel": [5, 5, 5, np.nan]}
    assert_array_equal(table(rows, "odb").instrument, ["amsua", "mhs", "hirs", ""])


def test_unnamed_instruments_are_told_apart_by_their_channels(tmp_path):
    for name, channels in {"a": [4, 5], "b": [5, 6], "c": [4, 5]}.items():
        ioda(tmp_path / f"{name}.nc", ombg=D[:2], MetaData={"sensorChannelNumber": channels})
    found = open_innovations(tmp_path / "*.nc")
    assert_array_equal(found.instrument[::2], ["as in a.nc", "as in b.nc", "as in a.nc"])
    assert "instrument" not in open_innovations(tmp_path / "[ac].nc")


def test_ioda_of_the_global_workflow(tmp_path):
    path = ioda(
        tmp_path / "a.nc",
        {"sensor": "atms", "satellite": "npp"},
        ombg=D[:5],
        oman=D[:5] / 2,
        PreQC=[2] * 5,
        ObsError=[9.0] * 5,
        GsiEffectiveQCGes=[0, 0, 1, 0, 0],
        GsiEffectiveQCAnl=[0, 1, 0, 0, 0],
        GsiFinalObsErrorGes=[1.5, 1.5, 1.5, 1e8, np.nan],
    )
    found = open_innovations(path)
    assert_array_equal([found.used, found.sigma_o], [[1, 1, 0, 0, 0], [1.5, 1.5, 1.5, 9, 9]])
    assert_allclose(found.analysis_departure, D[:5] / [2, np.nan, 2, 2, 2])
    assert (found.instrument[0], found.platform[0]) == ("atms", "npp")


def test_ioda_derived_values_hide_the_plain_ones(tmp_path):
    path = ioda(
        tmp_path / "a.nc",
        ObsValue={"t": [5.0, 6]},
        DerivedObsValue={"t": [2.0, 3], "q": [7.0, 8]},
        hofx={"t": [1.0, 1], "q": [1.0, 1]},
        MetaData={"pressure": [np.nan] * 2},
        DerivedMetaData={"pressure": [5e4, 7e4]},
    )
    found = open_innovations(path)
    assert_array_equal([found.departure, found.pressure], [[1, 2, 6, 7], [5e4, 7e4] * 2])


def test_ioda_with_a_variable_for_each_channel_beside_an_empty_file(tmp_path):
    flat = {
        f"brightness_temperature_{channel}@{group}": ("nlocs", [value] * 3)
        for channel in (5, 12)
        for group, value in (("ObsValue", 1.0 * channel), ("hofx", 1.0), ("PreQC", 0))
    }
    flat["sensor_channel@VarMetaData"] = ("nvars", [5, 12])
    flat["gsi_use_flag@VarMetaData"] = ("nvars", [1, -1])
    xr.Dataset(flat).to_netcdf(tmp_path / "amsua_n19.nc")
    xr.Dataset(coords={"Location": np.zeros(0, int)}).to_netcdf(tmp_path / "mhs.nc")
    with pytest.warns(NgdiagWarning, match=r"mhs\.nc is empty"):
        found = open_innovations(tmp_path / "*.nc").isel(obs=[0, 3])
    assert_array_equal([found.channel, found.departure, found.used], [[5, 12], [4, 11], [1, 0]])
    assert (found.type[0], found.instrument[0]) == ("brightness_temperature", "amsua")
    with pytest.raises(NgdiagError, match="no observations"):
        open_innovations(tmp_path / "mhs.nc")


@pytest.mark.parametrize("form", ["csv", "nc"])
def test_roms_is_read_only_as_told(table, form):
    rows = {"innovation": D[:2], "obs_error": [0.04] * 2, "obs_scale": [1.0, 0.0]}
    for columns in (None, {"departure": "innovation"}):
        with pytest.raises(NgdiagError, match=r"ROMS .* obs_error is a variance"):
            table(rows, form, columns=columns)
    named = {"departure": "innovation", "used": "obs_scale"}
    assert "sigma_o" not in table(rows, form, columns=named)
    found = table(rows, form, columns=named | {"variance_o": "obs_error"})
    assert_allclose([found.sigma_o, found.used], [[0.2, 0.2], [1, 0]])


def test_nemo_is_read_only_as_told(tmp_path):
    dims = ("N_OBS", "N_LEVELS")
    xr.Dataset(
        {
            "JULD": ("N_OBS", [1.5], {"units": "days since JULD_REFERENCE"}),
            "JULD_REFERENCE": ((), b"19500101000000"),
            "POTM_OBS": (dims, [[3.0, 4, 99999]], {"_Fillvalue": 99999.0}),
            "POTM_Hx": (dims, [[1.0, 1, 1]]),
            "POTM_LEVEL_QC": (dims, [[1, 4, 1]]),
        }
    ).to_netcdf(path := tmp_path / "fdbk.nc")
    with pytest.raises(NgdiagError, match="NEMO feedback"):
        open_innovations(path)
    columns = {"observation": "POTM_OBS", "background": "POTM_Hx", "qc": "POTM_LEVEL_QC"}
    found = open_innovations(path, columns=columns, accept=[1])
    assert_array_equal([found.departure, found.used], [[2, 3, np.nan], [1, 0, 0]])


def test_dwd_and_wrfda_are_named(table, tmp_path):
    with pytest.raises(NgdiagError, match="DWD feedback"):
        table({"obs": D, "veri_data": D, "fg": D}, "nc")
    with pytest.raises(NgdiagError, match="WRFDA"):
        table({"tb_obs": D, "tb_inv": D}, "nc")
    (tmp_path / "gts_omb_oma_01").write_text(f"{'synop':>20}{2:8}\n{1:8}\n 1 1 72518 42.7 -73.8\n")
    with pytest.raises(NgdiagError, match="WRFDA"):
        open_innovations(tmp_path / "gts_omb_oma_01")


def test_lists_of_codes_have_a_limit(table):
    for option in ("accept", "missing"):
        with pytest.raises(NgdiagError, match="at most 100,000"):
            table({"omb": D}, **{option: range(10**12)})
