import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, stats

import ngdiag
from ngdiag import NgdiagError
from ngdiag.innovations import attribute, error_model, impact, increments, scan
from ngdiag.innovations._shared.names import Status

DEPARTURES = np.array([-10, -5, -3, -2, -1, 0, 1, 2, 3, 5, 10])
ESTIMATES = ["blue", "mean", "median", "mode", "variance"]


def reference_models(reference):
    for row in reference("mvue").itertuples():
        errors = error_model(
            row.beta_o,
            skewness_o=row.s_o,
            excess_kurtosis_o=row.k_o,
            skewness_b=row.s_b,
            excess_kurtosis_b=row.k_b,
            support=row.L,
        )
        yield row, errors


def density(skewness, excess_kurtosis, u):
    return ngdiag.maxent_pdf(ngdiag.fit_maxent(skewness, excess_kurtosis), u).values


def draw(skewness, excess_kurtosis, size, rng):
    u = np.linspace(-20, 20, 40001)
    cdf = integrate.cumulative_trapezoid(density(skewness, excess_kurtosis, u), u, initial=0)
    return np.interp(rng.random(size), cdf, u)


@pytest.fixture(scope="module")
def sample_4s():
    return error_model(0.53, skewness_b=2.18, excess_kurtosis_b=4.65)


def test_scores_match_the_reference(reference):
    for row, errors in reference_models(reference):
        scores = impact(errors)
        for name in ("msess", "p_a", "p_b", "p_c", "msc_a", "msc_b", "msc_c"):
            assert scores[name] == pytest.approx(getattr(row, name), abs=1e-6), (row.scenario, name)
        assert (scores.status == Status.AT_SUPPORT_END) == row.scenario.startswith("leptokurtic")


def test_increments_match_the_reference(reference):
    for row, errors in reference_models(reference):
        result = increments(errors, DEPARTURES)
        expected = [value for name, value in row._asdict().items() if name.startswith("inc_")]
        assert_allclose(result["mean"], expected, rtol=0, atol=1e-6, err_msg=row.scenario)
        assert_allclose(result.variance[[2, 5, 8]], row[-3:], rtol=0, atol=1e-6)
        assert_allclose(result.blue, (1 - row.beta_o) * DEPARTURES)


@pytest.mark.parametrize("beta_o", [0.2, 0.7])
@pytest.mark.parametrize("d", [-3.0, -1.2, 0.4, 2.5])
def test_median_and_mode_match_a_fine_grid(beta_o, d):
    errors = error_model(
        beta_o, skewness_o=0.8, excess_kurtosis_o=1, skewness_b=2.18, excess_kurtosis_b=4.65
    )
    x = np.linspace(-6, 6, 120001)
    weight = density(2.18, 4.65, -x / np.sqrt(1 - beta_o))
    weight = weight * density(0.8, 1, (d - x) / np.sqrt(beta_o))
    cdf = integrate.cumulative_trapezoid(weight, x, initial=0)
    result = increments(errors, d)
    assert result["median"] == pytest.approx(np.interp(cdf[-1] / 2, cdf, x), abs=1e-6)
    assert result["mode"] == pytest.approx(x[weight.argmax()], abs=1e-4)


def test_direct_simulation_confirms_the_4s_case(sample_4s):
    rng, size = np.random.default_rng(0), 1_000_000
    error_b = np.sqrt(0.47) * draw(2.18, 4.65, size, rng)
    d = np.sqrt(0.53) * rng.standard_normal(size) - error_b
    result = increments(sample_4s, d)
    square = {name: np.mean((error_b + result[name].values) ** 2) for name in ESTIMATES[:4]}
    assert 1 - square["mean"] / square["blue"] == pytest.approx(0.284074, abs=0.004)
    assert square["mean"] == pytest.approx(result.variance.values.mean(), rel=0.01)
    assert square["mean"] < square["median"] < square["mode"]
    assert np.mean(-error_b < result["median"].values) == pytest.approx(0.5, abs=0.002)
    over_sample, expected = impact(sample_4s, departure=3 + 0.2 * d), impact(sample_4s)
    xr.testing.assert_allclose(over_sample, expected, rtol=0.02)


def test_direct_simulation_confirms_a_heteroscedastic_case():
    rng, size = np.random.default_rng(1), 400_000
    sigma_b = rng.lognormal(0, 0.4, size)
    relative = sigma_b / np.sqrt(np.mean(sigma_b**2))
    h3, h4 = np.mean(relative**3), np.mean(relative**4)
    errors = error_model(0.4, skewness_b=2 * h3, excess_kurtosis_b=7 * h4 - 3, h3=h3, h4=h4)
    error_b = np.sqrt(0.6) * relative * draw(2, 4, size, rng)
    d = np.sqrt(0.4) * rng.standard_normal(size) - error_b
    result = increments(errors, d, relative_sigma_b=relative)
    blue, best = (np.mean((error_b + result[name].values) ** 2) for name in ("blue", "mean"))
    for departure in (None, d):
        msess = impact(errors, departure=departure, sigma_b=sigma_b).msess
        assert msess == pytest.approx(1 - best / blue, abs=0.006)
    with pytest.raises(NgdiagError, match="Pass the sample's sigma_b"):
        impact(errors)
    with pytest.raises(NgdiagError, match="not built for"):
        impact(error_model(0.4), sigma_b=sigma_b)


@pytest.mark.parametrize("spread", [0, 0.3])
@pytest.mark.parametrize("shape", [(2.18, 4.65), (0, 1), (1, -0.99)])
def test_many_increments_equal_those_computed_a_few_at_a_time(shape, spread):
    rng = np.random.default_rng(2)
    errors = error_model(0.4, skewness_b=shape[0], excess_kurtosis_b=shape[1])
    d, relative = rng.standard_t(2, 60_000), rng.lognormal(0, spread, 60_000)
    many = increments(errors, d, relative_sigma_b=relative)
    picks = np.argsort(d)[np.r_[0:400:10, 0:60_000:750]].reshape(-1, 40)
    for pick in picks:
        few = increments(errors, d[pick], relative_sigma_b=relative[pick])
        xr.testing.assert_allclose(many.isel(dim_0=pick), few, rtol=0, atol=1e-7)


def test_gaussian_errors_give_the_kalman_update_in_any_units():
    result = increments(error_model(0.25), [250.0, 253.0], bias=251, std=2, relative_sigma_b=2)
    gain = 3 / (3 + 0.25)
    for name in ESTIMATES[:4]:
        assert_allclose(result[name], gain * np.array([-1, 2]))
    assert_allclose(result.variance, gain * 0.25 * 4)


@pytest.mark.parametrize("beta_o", [1e-6, 0.01, 0.5])
def test_narrow_peaks_keep_their_mass(beta_o):
    errors = error_model(
        beta_o, skewness_o=1, excess_kurtosis_o=-0.9999, skewness_b=3, excess_kurtosis_b=7.0001
    )
    scores = impact(errors)
    assert scores.p_a + scores.p_b + scores.p_c == pytest.approx(1, abs=1e-7)
    assert 0 < scores.msess <= 1


def test_the_supports_ends_are_flagged():
    errors = error_model(0.5, excess_kurtosis_b=1)
    result = increments(errors, [1, 10, 29, np.inf, np.nan])
    assert result.status.values.tolist() == [
        Status.SUPPORT_DEPENDENT,
        Status.AT_SUPPORT_END,
        Status.BEYOND_SUPPORT,
        Status.BEYOND_SUPPORT,
        Status.MISSING,
    ]
    assert result["mean"][2:].isnull().all()
    with pytest.raises(NgdiagError, match=r"28\.28 of the bias"):
        increments(errors, 29)
    with pytest.raises(NgdiagError, match="Remove the outliers"):
        impact(errors, departure=[*np.linspace(-1, 1, 2000), 1000])


def test_a_sample_that_the_errors_cannot_give_is_flagged():
    two_clusters = error_model(0.05, excess_kurtosis_b=-1.9)
    scores = impact(two_clusters, departure=np.random.default_rng(0).standard_normal(1000))
    assert scores.msess > 1
    assert scores.status == Status.SAMPLE_MISFIT


def test_models_broadcast_against_departures(no_compute):
    errors = attribute(xr.DataArray([-0.7, 5, 0.4], dims="channel"), 1, 0.4, source="background")
    departure = xr.DataArray([-2.0, 1.0], dims="obs")
    with no_compute():
        result = increments(errors, departure.chunk(1))
    single = increments(errors.isel(channel=2), departure)
    xr.testing.assert_allclose(result.isel(channel=2).compute(), single)
    assert (result.status.isel(channel=1) == Status.IMPOSSIBLE).all()
    assert increments(errors.isel(channel=0), []).blue.size == 0


def test_scan_covers_what_each_source_allows():
    result = scan(-0.7, 1.02)
    assert result.source.values.tolist() == ["observation", "background", "maxent"]
    allowed = [1 - result.beta_o < 0.6239, result.beta_o < 0.6239, result.beta_o > 0]
    assert (result.msess.notnull().values == allowed).all()
    shared = result.msess.sel(source="maxent")
    assert_allclose(shared, shared[::-1], atol=1e-7)
    assert shared.sel(beta_o=0.5) == pytest.approx(0, abs=1e-12)
    one = scan(-0.7, 1.02, beta_o=0.53).sel(source="observation")
    assert one.msess.item() == pytest.approx(0.209617828, abs=1e-6)


def test_sample_scores_follow_their_definition_on_real_innovations(real_data):
    file = ngdiag.open_innovations(real_data / "innovations" / "obs_seq.final.ascii.medium")
    d = file.departure.values[file.used & (file.type == "GPSRO_REFRACTIVITY")]
    errors = attribute(stats.skew(d), stats.kurtosis(d), 0.3, source="background")
    result = increments(errors, d, bias=d.mean(), std=d.std(ddof=1))
    square = (result["mean"] - result.blue).values ** 2 / d.var(ddof=1)
    scores = impact(errors, departure=np.append(d, np.nan))
    assert scores.msess == pytest.approx(square.mean() / (0.3 * 0.7))
    assert scores.msc_c == pytest.approx(square[np.abs(stats.zscore(d, ddof=1)) >= 2].mean())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda errors: impact(0.5), "Dataset that attribute"),
        (lambda errors: impact(errors, departure=[1, 1]), "two different values"),
        (lambda errors: impact(errors, departure=[1, 2], sigma_b=[1, 2, 3]), "one sigma_b for"),
        (lambda errors: impact(errors, sigma_b=[1, -1]), "not negative"),
        (lambda errors: impact(errors.assign(skewness_b=9)), "must exceed"),
        (lambda errors: increments(errors, 1, std=0), "std is 0"),
        (lambda errors: scan(3, 1), "must exceed"),
    ],
)
def test_bad_input_names_its_cause(sample_4s, call, message):
    with pytest.raises(NgdiagError, match=message):
        call(sample_4s)
