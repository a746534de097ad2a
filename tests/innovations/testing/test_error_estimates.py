"""Desroziers's estimates and the all-sky ramp recover what was simulated."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from ngdiag import NgdiagError, open_innovations
from ngdiag.innovations import desroziers, fit_ramp, statistics


def cases(**variables):
    data = xr.Dataset({name: (("case", "x"), values) for name, values in variables.items()})
    return data.assign_coords(case=range(data.sizes["case"]))


def assert_recovered(estimate, error, truth):
    """Unbiased to a third of a standard error, which is itself right to about a quarter."""
    assert abs(estimate.mean() - truth) < estimate.std() / 3
    assert 0.7 < estimate.std() / error.mean() < 1.25


def test_a_twin_with_the_optimal_gain():
    rng, points = np.random.default_rng(0), np.arange(600)
    b = 1.2**2 * np.exp(-abs(points[:, None] - points) / 3)
    truth = rng.normal(280, 10, (200, 600))
    background = truth + rng.standard_normal(truth.shape) @ np.linalg.cholesky(b).T
    observed = truth + 0.3 + rng.laplace(0, 0.8 / np.sqrt(2), truth.shape)
    analysis = background + (observed - background) @ np.linalg.solve(b + 0.64 * np.eye(600), b)
    data = cases(departure=observed - background, analysis_departure=observed - analysis)
    found = desroziers(data, by="case")
    assert_recovered(found.sigma_o_estimate, found.sigma_o_error, 0.8)
    assert_recovered(found.sigma_b_estimate, found.sigma_b_error, 1.2)
    assert_recovered(found.beta_o, found.beta_o_error, 0.64 / (0.64 + 1.44))


def test_what_cannot_be_estimated_says_why():
    d = np.random.default_rng(0).standard_normal((3, 20))
    found = desroziers(cases(departure=d, analysis_departure=d * [[2], [np.nan], [0.5]]), by="case")
    meanings = found.status.attrs["flag_meanings"].split()
    assert [meanings[code] for code in found.status.values] == ["impossible", "too_few", "ok"]
    assert found.sigma_b_estimate.isnull().values.tolist() == [True, True, False]
    with pytest.raises(NgdiagError, match="pass the '_anl' file"):
        desroziers(cases(departure=d))


@pytest.mark.parametrize(
    ("name", "report_type", "expected"),
    [
        ("diag_conv_t_*.nc4", 133, (11578, 0.7210, 0.5260)),
        ("diag_conv_t_*.nc4", 187, (2454, 0.6479, 1.2454)),
        ("ecmwf_amsua_ch5.odb", 1007, (273, 0.1833, 0.0591)),
    ],
)
def test_real_files(real_data, name, report_type, expected):
    found = desroziers(open_innovations(real_data / "innovations" / name), by="report_type")
    row = found.sel(group=report_type)
    assert_allclose([row["count"], row.sigma_o_estimate, row.sigma_b_estimate], expected, atol=5e-5)


def test_a_ramp_is_recovered_from_the_mean_of_two_predictors():
    rng = np.random.default_rng(0)
    observed, background = rng.exponential(0.3, (2, 60, 5000)) * (rng.random((2, 60, 5000)) < 0.7)
    spread = np.interp((observed + background) / 2, [0.1, 0.6], [2, 15])
    data = cases(departure=rng.normal(0.5, spread), observed=observed, background=background)
    found = fit_ramp(data, ["observed", "background"], by="case")
    truths = {"sigma_clear": 2, "sigma_cloudy": 15, "ramp_start": 0.1, "ramp_end": 0.6}
    for name, truth in truths.items():
        assert_recovered(found[name], found[f"{name}_error"], truth)
    assert (statistics(data, by="case").p_value < 1e-4).all()
    assert (found.verdict == "consistent with Gaussian").mean() > 0.9
    row = found.isel(group=0).to_pandas()
    fitted = np.interp(
        (observed[0] + background[0]) / 2,
        [row.ramp_start, row.ramp_end],
        [row.sigma_clear, row.sigma_cloudy],
    )
    expected = stats.kurtosis((data.departure[0].values - row.ramp_bias) / fitted)
    assert row.excess_kurtosis == pytest.approx(expected)


def test_a_ramp_does_not_hide_skewness_or_guess_without_a_predictor():
    rng = np.random.default_rng(0)
    cloud = np.array([rng.random(3000), np.zeros(3000)])
    data = cases(departure=(rng.gamma(4, size=(2, 3000)) - 4) * (3 - 2 * cloud), cloud=cloud)
    found = fit_ramp(data, "cloud", by="case")
    assert "skewed right" in found.verdict[0].item()
    assert found.sigma_clear[0] > 2 * found.sigma_cloudy[0]
    assert found.verdict[1].item().startswith("not tested")
    with pytest.raises(NgdiagError, match="No group can be fitted"):
        fit_ramp(data.isel(case=[1]), "cloud")
    with pytest.raises(NgdiagError, match="Did you mean 'cloud'"):
        fit_ramp(data, "clowd")
