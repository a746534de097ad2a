import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ngdiag
from ngdiag import NgdiagError, NgdiagWarning
from ngdiag.innovations import statistics

P_VALUES = ["skewness_p_value", "excess_kurtosis_p_value", "negentropy_p_value"]


def with_moments(row):
    """A synthetic sample that has exactly the printed moments of one column of Table 1."""
    z = stats.norm.ppf((np.arange(row.n) + 0.5) / row.n)

    def shaped(c):
        return z + c[0] * z**2 + c[1] * z**3

    def misfit(c):
        return stats.skew(shaped(c)) - row.s_d, stats.kurtosis(shaped(c)) - row.k_d

    departure = stats.zscore(shaped(optimize.root(misfit, [0.01, 0.01], tol=1e-13).x), ddof=1)
    columns = {
        "departure": row.b_d + row.sigma_d * departure,
        "sigma_o": np.full(row.n, row.sigma_so),
        "sigma_b": row.mean_sigma_sb + row.std_sigma_sb * stats.zscore(np.arange(row.n)),
        "sample": np.full(row.n, row.sample),
    }
    return xr.Dataset({name: ("obs", values) for name, values in columns.items()})


@pytest.fixture(scope="module")
def table1(reference):
    samples = [with_moments(row) for row in reference("table1").itertuples()]
    return statistics(xr.concat(samples, "obs"), by="sample")


def test_table_1_is_recomputed(table1, reference):
    names = {"J_d": "negentropy_approx", "h1b": "h1"}
    for row in reference("table1_recomputed").itertuples():
        value = table1[names.get(row.quantity, row.quantity)].sel(group=row.sample)
        assert value == pytest.approx(row.correct, abs=1e-8), row


def test_significance_gives_the_tables_bold_type(table1):
    plain = [set(table1.group.values[table1[name] > 0.01]) for name in P_VALUES]
    # The paper has the kurtosis of 7i in bold; see docs/departures.md.
    assert plain == [{"7s", "14s"}, {"14s", "5i", "7i"}, {"14s"}]
    assert table1.verdict.sel(group=["4s", "14s", "6i"]).values.tolist() == [
        "not Gaussian: skewed left, heavy tails",
        "consistent with Gaussian",
        "not Gaussian: skewed left, light tails",
    ]


@pytest.mark.parametrize("size", [12, 200])
def test_p_values_are_uniform_for_gaussian_groups(size):
    values = np.random.default_rng(size).standard_normal((1500, size))
    table = statistics(
        xr.DataArray(values, {"channel": range(1500)}, ("channel", "x")), by="channel"
    )
    for name in P_VALUES:
        assert stats.kstest(table[name], "uniform").pvalue > 0.001
        assert (table[name] <= 0.05).mean() == pytest.approx(0.05, abs=0.02)


def test_large_groups_agree_with_dagostinos_tests():
    values = np.random.default_rng(4000).standard_normal((200, 4000))
    groups = xr.DataArray(values, {"channel": range(200)}, ("channel", "x"))
    table = statistics(groups, by="channel")
    tests = (stats.skewtest, stats.kurtosistest, stats.normaltest)
    for name, test in zip(P_VALUES, tests, strict=True):
        # A two-sided p-value from 9,999 replicates has a standard error of up to 0.01.
        assert_allclose(table[name], test(values, axis=1).pvalue, atol=0.04)


@pytest.fixture
def mixed():
    rng, size = np.random.default_rng(0), 900
    return xr.Dataset(
        {
            "departure": ("obs", rng.gamma(4, size=size), {"units": "K"}),
            "used": ("obs", rng.random(size) < 0.9),
            "sigma_b": ("obs", rng.uniform(0.5, 2, size)),
        },
        {
            "channel": ("obs", rng.choice([10, 2, np.nan], size)),
            "surface": ("obs", rng.choice(["sea", "ice"], size)),
            "pressure": ("obs", rng.uniform(0, 1e5, size), {"units": "Pa"}),
        },
    )


def test_groups_match_scipy_and_lose_no_row(mixed):
    table = statistics(mixed, by=["channel", "surface"])
    assert table.channel.values.tolist() == ["2", "2", "10", "10", "missing", "missing"]
    assert (table["count"] + table.removed).sum() == 900
    rows = mixed.isel(obs=mixed.used & (mixed.channel == 10) & (mixed.surface == "ice"))
    d, sigma = rows.departure.values, rows.sigma_b.values
    row = table.sel(group="channel 10, surface ice")
    expected = {
        "count": d.size,
        "bias": d.mean(),
        "std": d.std(ddof=1),
        "skewness": stats.skew(d),
        "excess_kurtosis": stats.kurtosis(d),
        "h3": np.mean(sigma**3) / np.mean(sigma**2) ** 1.5,
        "h4": np.mean(sigma**4) / np.mean(sigma**2) ** 2,
        "f_o1": np.nan,
    }
    assert_allclose([row[name] for name in expected], list(expected.values()))
    assert row.bias.attrs["units"] == "K"
    alone = statistics(d).isel(group=0)
    assert [alone[name] for name in P_VALUES] == [row[name] for name in P_VALUES]


def test_pressure_is_binned(mixed):
    assert statistics(mixed, by="pressure").group[-1] == "from 85000"
    table = statistics(mixed, by="pressure", bins={"pressure": [30000, 70000]})
    assert table.group.values.tolist() == ["below 30000", "30000 to 70000", "from 70000"]
    assert table["count"][0] == (mixed.used & (mixed.pressure < 30000)).sum()


def test_groups_that_cannot_be_tested_say_why():
    departure = [*[1.01] * 9, 1, 2, 4, np.nan, np.inf, *[0] * 8, 1]
    labels = ["a"] * 9 + ["b"] * 3 + ["c"] * 2 + ["d"] * 9
    table = statistics(xr.DataArray(departure, {"site": ("obs", labels)}, "obs"), by="site")
    assert table.verdict.values.tolist() == [
        "not tested: all values are equal",
        "not tested: fewer than 8 values",
        "not tested: every row was removed",
        "not Gaussian: skewed right, heavy tails",
    ]
    assert table.skewness_p_value[:3].isnull().all()
    assert table.beta_g[3] == pytest.approx(0, abs=1e-12)


def test_sizes_have_limits():
    with pytest.raises(NgdiagError, match="100,001 groups, and the limit is 100,000"):
        statistics(xr.DataArray(np.zeros(100_001), {"id": range(100_001)}), by="id")
    with pytest.raises(NgdiagError, match="at most 10,000 values"):
        ngdiag.innovations.scan(1, 2, beta_o=range(10**12))


def test_instruments_are_pooled_only_on_request():
    departure = np.random.default_rng(0).normal(0, np.repeat([0.2, 2], 500))
    labels = {"instrument": np.repeat(["amsua", "mhs"], 500), "channel": np.full(1000, 5)}
    data = xr.DataArray(departure, {name: ("obs", v) for name, v in labels.items()}, "obs")
    for by in (None, "channel"):
        table = statistics(data, by=by)
        assert table.instrument.values.tolist() == ["amsua", "mhs"]
        assert_allclose(table["std"], [0.2, 2], rtol=0.1)
    assert statistics(data[:500], by="channel").group.values.tolist() == [5]
    with pytest.warns(NgdiagWarning, match="pools several instruments"):
        assert "heavy tails" in statistics(data, by=[]).verdict.item()


def test_pooling_types_warns(mixed):
    with pytest.warns(NgdiagWarning, match="pools several types"):
        statistics(mixed.rename(surface="type"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "chanel"}, "Did you mean 'channel'"),
        ({"bins": {"pressure": [1]}}, "group by it"),
        ({"by": "pressure", "bins": {"pressure": [2, 1]}}, "increasing"),
        ({"by": "surface", "bins": {"surface": [1]}}, "not numeric"),
        ({"seed": -1}, "whole number"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"alpha": 1e-5}, "at least 200000"),
        ({"alpha": 1e-300}, "at least 2e-06"),
        ({"replicates": 10**10}, "at most 1,000,000"),
        ({"by": "pressure", "bins": {"pressure": range(10**12)}}, "at most 100,000 bin edges"),
    ],
)
def test_bad_options_name_their_cause(mixed, options, message):
    with pytest.raises(NgdiagError, match=message):
        statistics(mixed, **options)


@pytest.mark.parametrize(
    ("name", "by", "group", "expected"),
    [
        (
            "amsua_aqua_obs_2018041500.nc4",
            "channel",
            8,
            (100, -0.0522421, 0.13639, 0.101203, -0.371004),
        ),
        (
            "obs_seq.final.1000",
            "type",
            "ACARS_TEMPERATURE",
            (233, 0.0774935, 1.04411, 0.327566, 0.552166),
        ),
        ("ecmwf_sonde.odb", "varno", 2, (227, 0.040141, 1.34697, -0.834508, 3.72332)),
    ],
)
def test_real_files(real_data, name, by, group, expected):
    table = statistics(ngdiag.open_innovations(real_data / "innovations" / name), by=by)
    names = ("count", "bias", "std", "skewness", "excess_kurtosis")
    assert_allclose([table[name].sel(group=group) for name in names], expected, rtol=1e-4)
