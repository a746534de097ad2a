import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from ngdiag import NgdiagError, NgdiagWarning
from ngdiag._kernels.maxent.skill import gaussian_observation_skill
from ngdiag._kernels.maxent.solver import MaxentStatus, solve
from ngdiag.innovations import error_model, impact, increments


@pytest.fixture
def field():
    values = np.random.default_rng(0).lognormal(0, 0.6, (90, 3, 4))
    return xr.DataArray(values, {"y": [1, 2, 3]}, ("member", "y", "x"), "q", {"units": "g/kg"})


def test_fast_skill_has_its_documented_accuracy():
    rng, size = np.random.default_rng(0), 600
    s = rng.normal(size=size) * rng.choice([0.1, 1, 3], size)
    k = s**2 - 2 + 10 ** rng.uniform(-4, 1.7, size)
    ratio = 10 ** rng.uniform(-3, 2, size)
    exact = impact(error_model(ratio**2 / (1 + ratio**2), skewness_b=s, excess_kurtosis_b=k))
    fast = gaussian_observation_skill(solve(s, k, 20.0)[0], ratio, 20.0)
    assert np.isfinite(fast).all()
    assert_allclose(fast, exact.msess, rtol=0, atol=5e-4)


def test_map_equals_the_exact_score_of_each_points_errors(field):
    errors = error_model(
        0.25 / (0.25 + field.values.var(axis=0)),
        skewness_b=-stats.skew(field.values),
        excess_kurtosis_b=stats.kurtosis(field.values),
    )
    assert_allclose(field.ng.impact(obs_error=0.5).msess, impact(errors).msess, atol=2e-5)


def test_the_saving_is_real_when_the_truth_is_drawn_like_the_members():
    rng = np.random.default_rng(1)
    truth = rng.beta(2, 8, 200_000)
    members = xr.DataArray(truth, dims="member")
    d = truth + 0.1 * rng.standard_normal(truth.size) - truth.mean()
    variance = 0.01 + truth.var()

    def saving(skewness_b):
        shape = {"skewness_b": skewness_b, "excess_kurtosis_b": stats.kurtosis(truth)}
        result = increments(error_model(0.01 / variance, **shape), d, std=np.sqrt(variance))
        blue, best = (
            np.mean((truth.mean() + result[k].values - truth) ** 2) for k in ("blue", "mean")
        )
        return 1 - best / blue

    msess = members.ng.impact(obs_error=0.1).msess.item()
    assert saving(-stats.skew(truth)) == pytest.approx(msess, abs=0.015)
    assert saving(stats.skew(truth)) < 0 < 0.03 < msess


@pytest.mark.parametrize("estimate", ["moments", "members"])
@pytest.mark.parametrize(("members", "obs_error"), [(10, 0.3), (90, 1.0), (90, 5.0)])
def test_gaussian_members_pass_the_noise_level_at_the_stated_rate(members, obs_error, estimate):
    values = np.random.default_rng(2).standard_normal((members, 10_000))
    data = xr.DataArray(values, dims=("member", "x"))
    result = data.ng.impact(obs_error=obs_error, estimate=estimate)
    # The level rests on 2,000 simulations, so the rate has a standard error near 0.005.
    assert (result.msess > result.msess_noise).mean() == pytest.approx(0.05, abs=0.015)


def rain(rng, shape):
    return (rng.random(shape) < 0.2) * rng.exponential(size=shape)


def three_clusters(rng, shape):
    """With the skewness and nearly the kurtosis of a Gaussian."""
    return rng.normal(rng.choice([-1, 0, 1], shape, p=[1 / 6, 4 / 6, 1 / 6]), 0.1)


def lognormal(rng, shape):
    return rng.lognormal(0, 0.5, shape)


def exact_msess(truth, ratio):
    """By Bayes's rule on a fine histogram of very many values."""
    u = stats.zscore(truth)
    mass, moment = (np.bincount(((u - u.min()) * 20 / ratio).astype(int), w) for w in (None, u))
    likelihood = stats.norm.pdf(np.arange(-140, 141) / 20) / 20
    density, moment = np.convolve(mass, likelihood), np.convolve(moment, likelihood)
    explained = (moment[density > 0] ** 2 / density[density > 0]).sum() / u.size
    return 1 - (1 - explained) * (1 + ratio**-2)


def impact_of(values, ratio, **options):
    members = xr.DataArray(values, dims=("member", "x"))
    return members.ng.impact(obs_error=ratio * members.std("member"), **options)


def flagged(result):
    return result.msess_status.ng.profile(over="x").sel(category="beyond_moments")


@pytest.mark.parametrize("ratio", [0.1, 0.3, 1])
@pytest.mark.parametrize("draw", [rain, three_clusters, lognormal])
def test_the_members_estimate_is_close_to_the_exact_gain(draw, ratio):
    rng = np.random.default_rng(3)
    result = impact_of(draw(rng, (90, 600)), ratio, estimate="members")
    assert result.msess.mean() == pytest.approx(exact_msess(draw(rng, 400_000), ratio), abs=0.03)
    assert (result.msess_status == MaxentStatus.SOLVED).all()


@pytest.mark.parametrize("members", [40, 1000])
@pytest.mark.parametrize("draw", [rain, three_clusters])
def test_members_that_moments_do_not_describe_are_flagged(draw, members):
    assert flagged(impact_of(draw(np.random.default_rng(4), (members, 100)), 0.3)) == 1


@pytest.mark.parametrize("members", [10, 30, 90])
@pytest.mark.parametrize("ratio", [0.05, 0.3, 1])
def test_smooth_members_are_seldom_flagged(members, ratio):
    z = np.random.default_rng(5).standard_normal((members, 1500))
    for values in (z, np.exp(z / 2)):
        assert flagged(impact_of(values, ratio)) < 0.02


def test_packing_feigns_no_gain():
    values = np.random.default_rng(6).normal(280, 2, (90, 300)).round()
    assert flagged(impact_of(values, 0.1)) < 0.02
    assert impact_of(values, 0.1, estimate="members").msess.mean() < 0.02


def test_the_members_estimate_at_awkward_points(field):
    before = field.ng.impact(obs_error=0.05, estimate="members")
    field[:, 0, 0], field[:, 0, 1], field[0, 0, 2] = 1.01, np.arange(90) % 2, np.inf
    field[7:, 0, 3] = field[20:, 1, 0] = np.nan
    after = field.ng.impact(obs_error=0.05, estimate="members")
    names = ["CONSTANT", "SOLVED", "INFINITE", "TOO_FEW"]
    assert after.msess_status[0].values.tolist() == [MaxentStatus[name] for name in names]
    assert_allclose(after.msess[0], [np.nan, 1, np.nan, np.nan], atol=0.02)
    xr.testing.assert_allclose(after.sel(y=3), before.sel(y=3))
    alone = field[:20, 1, 0].ng.impact(obs_error=0.05, estimate="members")
    xr.testing.assert_allclose(after.isel(y=1, x=0), alone)
    with pytest.raises(NgdiagError, match="Did you mean 'members'"):
        field.ng.impact(obs_error=1, estimate="member")


def test_lazy_results_equal_eager_ones(field, no_compute):
    obs_error = xr.DataArray([0.1, 0.5, 2.0], {"y": [1, 2, 3]})
    with no_compute():
        lazy = field.chunk(member=1, x=2).ng.impact(obs_error=obs_error.chunk(1))
    eager = field.ng.impact(obs_error=obs_error)
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(lazy)).compute(), eager)
    xr.testing.assert_allclose(eager.sel(y=2), field.sel(y=2).ng.impact(obs_error=0.5))


def test_units_and_sign_do_not_matter(field):
    scaled = (-1e-12 * field).ng.impact(obs_error=0.5e-12)
    xr.testing.assert_allclose(scaled, field.ng.impact(obs_error=0.5), atol=1e-6)


@pytest.mark.parametrize("obs_error", [1e-300, 1e-8, 1e8, 1e300])
def test_an_exact_or_useless_observation_leaves_nothing_to_gain(field, obs_error):
    assert_allclose(field.ng.impact(obs_error=obs_error, estimate="members").msess, 0, atol=1e-6)
    result = field.ng.impact(obs_error=obs_error)
    assert_allclose([result.msess, result.msess_noise], 0, atol=1e-6)


def test_awkward_points_have_a_status_and_harm_no_others(field):
    before = field.ng.impact(obs_error=0.5)
    field[:, 0, 0], field[:, 0, 1], field[:, 0, 2] = 1.01, np.arange(90) == 0, np.nan
    field[20:, 0, 3] = np.nan
    after = field.ng.impact(obs_error=0.5)
    expected = [MaxentStatus.CONSTANT, MaxentStatus.TWO_POINT, MaxentStatus.TOO_FEW]
    assert after.msess_status[0, :3].values.tolist() == expected
    assert after.msess[0, :3].isnull().all()
    xr.testing.assert_allclose(after.sel(y=[2, 3]), before.sel(y=[2, 3]))
    xr.testing.assert_allclose(after.isel(y=0, x=3), field[:20, 0, 3].ng.impact(obs_error=0.5))
    assert field[:, :0].ng.impact(obs_error=0.5).msess.shape == (0, 4)


def test_each_variable_of_a_dataset_has_its_own_error(field):
    data = xr.Dataset({"q": field, "t": (2 * field).assign_attrs(units="K"), "u": -field})
    result = data.ng.impact(obs_error={"q": 0.5, "t": 1.0})
    assert {name.split("_")[0] for name in result.data_vars} == {"q", "t"}
    assert_allclose(result.t_msess, result.q_msess)
    with pytest.warns(NgdiagWarning, match="different units"):
        assert "u_msess" in data.ng.impact(obs_error=0.5)
    with pytest.raises(NgdiagError, match="Unknown variable in obs_error 'v'"):
        data.ng.impact(obs_error={"v": 0.5})


@pytest.mark.parametrize("obs_error", [0, -1, np.inf, np.nan, "1", [1, 2], None])
def test_a_bad_observation_error_is_refused(field, obs_error):
    with pytest.raises(NgdiagError, match="obs_error"):
        field.ng.impact(obs_error=obs_error)


def test_a_lazy_observation_error_is_checked_when_it_is_read(field):
    obs_error = xr.DataArray([0.5, np.nan, -1.0], {"y": [1, 2, 3]}).chunk(1)
    result = field.chunk(y=1).ng.impact(obs_error=obs_error)
    assert result.msess[1].isnull().all()
    with pytest.raises(NgdiagError, match="positive"):
        result.compute()
