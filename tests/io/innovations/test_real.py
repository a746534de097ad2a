"""Public files of each system, against statistics computed independently in float64."""

import numpy as np
import pytest
from scipy import stats

import ngdiag
from ngdiag import NgdiagError, NgdiagWarning
from ngdiag._io.innovations import describe_qc, qc_report

IODA = "amsua_aqua_obs_2018041500.nc4"
JEDI = "amsua_n19.hofx.2020-12-14T210000Z.nc4"
AMSUA = (273, -0.0265156, 0.192597, 0.227415, 0.243493)
SONDE = (227, 0.040141, 1.34697, -0.834508, 3.72332)


@pytest.fixture
def read(real_data):
    return lambda name, **kw: ngdiag.open_innovations(real_data / "innovations" / name, **kw)


@pytest.mark.parametrize(
    ("name", "accept", "label", "value", "expected"),
    [
        (IODA, None, "channel", 8, (100, -0.0522421, 0.13639, 0.101203, -0.371004)),
        (IODA, "all", "channel", 15, (100, -1.64456, 5.60909, -2.30215, 10.6017)),
        (
            "obs_seq.final.1000",
            None,
            "type",
            "ACARS_TEMPERATURE",
            (233, 0.0774935, 1.04411, 0.327566, 0.552166),
        ),
        (
            "obs_seq.final.ascii.medium",
            None,
            "type",
            "GPSRO_REFRACTIVITY",
            (331, -0.0895933, 0.997419, -1.43375, 10.4253),
        ),
        (
            "obs_seq.final.ascii.medium",
            "all",
            "type",
            "GPSRO_REFRACTIVITY",
            (354, -0.294233, 2.60282, -9.56055, 114.588),
        ),
        (JEDI, None, "channel", 9, (100, -0.03535, 0.19679, -0.34627, -0.17211)),
        ("obs_seq.1d.final", None, "used", True, (40, 0.31042, 3.4601, 0.27516, -0.21448)),
        ("ecmwf_amsua_ch5.odb", None, "channel", 5, AMSUA),
        ("derived_csv/ecmwf_amsua_ch5.csv", None, "channel", 5, AMSUA),
        ("ecmwf_sonde.odb", None, "varno", 2, SONDE),
        ("derived_csv/ecmwf_sonde.csv", None, "type", "temperature", SONDE),
    ],
)
def test_statistics(read, name, accept, label, value, expected):
    found = read(name, accept=accept)
    d = found.departure.values[(found.used & (found[label] == value)).values]
    moments = (d.size, d.mean(), d.std(ddof=1), stats.skew(d), stats.kurtosis(d))
    # The values of these two files are known to five decimals or digits.
    rounding = 5e-6 if name in (JEDI, "obs_seq.1d.final") else 0
    assert moments == pytest.approx(expected, rel=2e-5, abs=rounding)


def test_gsi_leaves_out_rows_with_a_placeholder_error(read):
    found = read("diag_conv_t_ges.2024031812.nc4")
    used = found.isel(obs=found.used)
    d, error = used.departure.values, np.sqrt(np.mean(used.sigma_o.values**2))
    moments = (d.size, d.mean(), d.std(ddof=1), stats.skew(d), stats.kurtosis(d), error)
    assert moments == pytest.approx((46392, -0.0227, 1.1275, -0.2791, 2.9512, 1.0701), abs=5e-5)
    assert "14,949 with QC -100" in found.attrs["qc_report"]
    assert found.sigma_o.max() < 100


@pytest.mark.parametrize(
    ("name", "count", "instrument", "platform"),
    [(JEDI, 932, "amsua", "n19"), (IODA, 600, "amsua", "aqua"), ("*_ch5.odb", 273, "amsua", 4)],
)
def test_radiances_name_their_instrument(read, name, count, instrument, platform):
    found = read(name)
    assert (found.used.sum(), found.instrument[0], found.platform[0]) == (
        count,
        instrument,
        platform,
    )


def test_dart_accounts_for_every_code(read):
    found = read("obs_seq.final.ascii.medium")
    assert {row["code"]: row["count"] for row in qc_report(found)} == {
        0: 689,
        1: 37,
        4: 188,
        6: 49,
        7: 38,
    }
    assert "38 with QC 7 (outlier)" in found.attrs["qc_report"]
    assert int(found.departure.isnull().sum()) == 188 + 49
    assert found.sigma_o[-1] == 2.5


def test_dart_binary(read):
    found = read("obs_seq.final.binary.small")
    assert found.used.values.tolist() == [True] * 9 + [False]
    assert np.isnan(found.departure[-1]) and found.sigma_o[-1] == 1.5
    assert found.type[-1] == "ACARS_TEMPERATURE"


def test_ioda_leaves_out_channels_that_are_only_monitored(read):
    found = read(IODA)
    assert set(found.channel.values[found.used.values]) == set(range(8, 14))
    assert "68 with QC -1 (channel only monitored)" in describe_qc(
        found.isel(obs=found.channel == 7)
    )
    assert "accept=[1]" in describe_qc(found.isel(obs=found.channel == 15))
    assert found.sigma_o.notnull().where(found.departure.notnull(), True).all()


def test_odb_and_its_export_agree(read):
    odb, csv = read("ecmwf_sonde.odb", labels="statid"), read("derived_csv/ecmwf_sonde.csv")
    assert int(odb.departure.isnull().sum()) == 2149
    assert odb.statid[0] == "96413" and odb.time[0] == np.datetime64("2021-06-18")
    np.testing.assert_allclose(odb.departure, csv.departure, rtol=1e-12)
    for name in ("used", "pressure", "type"):
        np.testing.assert_array_equal(odb[name], csv[name])


@pytest.mark.parametrize(
    "name", [IODA, "obs_seq.final.1000", "ecmwf_sonde.odb", "derived_csv/ecmwf_sonde.csv"]
)
def test_a_saved_result_reads_back(read, name, tmp_path):
    found = read(name)
    found.to_netcdf(tmp_path / "saved.nc")
    again = ngdiag.open_innovations(tmp_path / "saved.nc")
    for variable in ("departure", "used", "type"):
        np.testing.assert_array_equal(again[variable], found[variable])


def test_wrong_codes_warn_and_unknown_label_is_refused(read):
    with pytest.warns(NgdiagWarning, match=r"0 of 273 .* accept=\[1\]"):
        read("ecmwf_amsua_ch5.odb", accept=[0])
    with pytest.raises(NgdiagError, match="Did you mean 'channel'"):
        read("ecmwf_amsua_ch5.odb", labels=["chanel"])
