import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from ngdiag import NgdiagError
from ngdiag.assimilation import mlef


def ensemble(values):
    return xr.DataArray(values, dims=("point", "member"))


def meanings(flags):
    names = dict(zip(flags.flag_values, flags.flag_meanings.split(), strict=True))
    return [names[value] for value in np.atleast_1d(flags)]


@pytest.fixture
def three_families():
    z = stats.norm.ppf(np.linspace(0.005, 0.995, 90))
    return ensemble([2 + 0.65 * z, np.exp(0.5 * z), 4 - np.exp(0.5 * z), 2 + 0.001 * z])


def test_each_family_is_recognised_and_a_narrow_sample_is_undecided(three_families):
    fit = three_families.ng.best_fit(upper_bound=4.0)
    assert meanings(fit.best_fit) == ["gaussian", "lognormal", "reverse_lognormal", "undecided"]
    assert_array_equal(fit.lognormal, [False, True, False, False])
    assert_array_equal(fit.reverse_lognormal, [False, False, True, False])
    assert "undecided" not in meanings(three_families.ng.best_fit(min_margin=0).best_fit)
    assert "reverse_lognormal" not in three_families.ng.best_fit()


def test_parameters_and_margin_are_scipys_with_missing_members():
    rng = np.random.default_rng(0)
    values, bound = rng.gamma(6, size=(20, 40)), rng.uniform(25, 40, 20)
    values[::3, 0] = values[::4, 7] = np.nan
    fit = ensemble(values).ng.best_fit(upper_bound=xr.DataArray(bound, dims="point"))
    for point, row in enumerate(values):
        x, found = row[~np.isnan(row)], fit.isel(point=point)
        likelihoods = [stats.norm.logpdf(x, *stats.norm.fit(x)).sum()]
        assert_allclose([found.gaussian_mu, found.gaussian_sigma], stats.norm.fit(x))
        for name, data in (("lognormal", x), ("reverse_lognormal", bound[point] - x)):
            sigma, _, median = stats.lognorm.fit(data, floc=0)
            likelihoods.append(stats.lognorm.logpdf(data, sigma, 0, median).sum())
            assert_allclose([found[f"{name}_mu"], found[f"{name}_sigma"]], [np.log(median), sigma])
        margin = np.diff(np.sort(likelihoods))[-1]
        assert_allclose(found.fit_margin, margin, atol=1e-10)
        assert found.best_fit == (1 + np.argmax(likelihoods) if margin >= 2 else 0)


def test_awkward_points_get_a_status_and_harm_no_neighbour():
    values = np.tile(np.exp(stats.norm.ppf(np.linspace(0.01, 0.99, 90))), (11, 1))
    values[1, 3], values[2, 3], values[3, 3], values[4, :2] = 0, -1, 20, (0, 21)
    values[5], values[6], values[7], values[8, 7:], values[9, 0] = 1.01, 0, np.nan, np.nan, np.inf
    values[10] *= -1
    fit = ensemble(values).ng.best_fit(upper_bound=20)
    assert list(zip(meanings(fit.fit_status), meanings(fit.best_fit), strict=True)) == [
        ("ok", "lognormal"),
        ("not_positive", "none_fits"),
        ("not_positive", "none_fits"),
        ("reaches_bound", "lognormal"),
        ("not_positive_and_reaches_bound", "none_fits"),
        ("constant", "no_fit"),
        ("constant", "no_fit"),
        ("too_few", "no_fit"),
        ("too_few", "no_fit"),
        ("infinite", "no_fit"),
        ("not_positive", "none_fits"),
    ]
    assert_array_equal(np.flatnonzero(fit.reverse_lognormal), [10])  # the best of a bad lot
    assert_array_equal(np.flatnonzero(fit.lognormal_mu.notnull()), [0, 3])
    assert_array_equal(np.flatnonzero(fit.fit_margin.notnull()), [0, 1, 2, 3, 10])


@pytest.mark.parametrize("bound", [np.nan, np.inf])
def test_a_missing_bound_leaves_the_other_two_families(three_families, bound):
    fit, unbounded = three_families.ng.best_fit(upper_bound=bound), three_families.ng.best_fit()
    xr.testing.assert_equal(fit[list(unbounded)], unbounded)


def test_a_distant_bound_makes_the_reverse_lognormal_gaussian(three_families):
    fit = three_families.ng.best_fit(upper_bound=1e20)
    assert_allclose(fit.reverse_lognormal_sigma * 1e20, fit.gaussian_sigma, rtol=1e-12)
    assert fit.fit_margin[0] < 1e-9


def test_units_and_single_precision_do_not_matter():
    rng = np.random.default_rng(1)
    wide, narrow = rng.lognormal(0, 9, 90) * 1e-12, 101325 + 0.5 * rng.standard_normal(90)
    values = np.array([wide, narrow], dtype=np.float32)
    fit, exact = ensemble(values).ng.best_fit(), values.astype(np.longdouble)
    gain = -90 * np.log(np.log(exact).std(1) / exact.std(1)) - np.log(exact).sum(1)
    assert_allclose(fit.fit_margin, np.abs(gain).astype(float), rtol=1e-9, atol=1e-7)
    scaled = ensemble(values.astype(float) * 1e30).ng.best_fit()
    assert_allclose(scaled.fit_margin, fit.fit_margin, rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("chunks", [{"member": 1}, {"member": (50, 40), "point": 3}])
def test_lazy_dataset_with_a_bound_for_one_variable(three_families, no_compute, chunks):
    data = xr.Dataset({"q": three_families.assign_attrs(units="g/kg"), "t": three_families + 1})
    bounds = {"q": xr.full_like(data.q.isel(member=0), 4.0).chunk()}
    with no_compute():
        lazy = data.chunk(chunks).ng.best_fit(upper_bound=bounds)
    fit = pickle.loads(pickle.dumps(lazy)).compute()
    assert "t_reverse_lognormal" not in fit
    assert (fit.q_gaussian_mu.units, fit.q_lognormal_mu.units) == ("g/kg", "1")
    for name, expected in data.q.ng.best_fit(upper_bound=4.0).items():
        assert_allclose(fit[f"q_{name}"], expected, rtol=1e-9, atol=1e-9)


def test_result_survives_netcdf_and_its_mask_goes_to_a_solver(three_families, tmp_path):
    three_families.ng.best_fit().to_netcdf(tmp_path / "fit.nc")
    mask = xr.load_dataset(tmp_path / "fit.nc").lognormal
    xb = three_families.median("member")
    analysis = mlef(xb, three_families, [-3.0], 0.01, [[0, 1, 0, 0]], mask)
    assert analysis.converged
    assert 0 < analysis.x[1] < 0.1


@pytest.mark.parametrize(("width", "right"), [(0.1, 0.110), (0.25, 0.739), (0.5, 0.989)])
def test_documented_confusion_rates_hold_on_other_draws(width, right):
    values = np.random.default_rng(2).lognormal(np.log(0.2), width, (5000, 90))
    fit = ensemble(values).ng.best_fit(upper_bound=1)
    assert abs(fit.lognormal.mean() - right) < 4 * np.sqrt(right * (1 - right) / 4000)


@pytest.mark.parametrize("members", [10, 18, 90])
@pytest.mark.parametrize(
    "transform",
    [lambda z: z, lambda z: 280 + z, np.exp, lambda z: 400 - np.exp(z / 2)],
    ids=["gaussian", "narrow", "lognormal", "reverse_lognormal"],
)
def test_members_of_a_family_seldom_fail_the_test_of_fit(members, transform):
    values = transform(np.random.default_rng(3).standard_normal((6000, members)))
    values[::2, 0] = np.nan
    shares = ensemble(values).ng.best_fit(upper_bound=400).best_fit.ng.profile(over="point")
    assert 0.002 < shares.sel(category="none_fits") < 0.01 + 3 * np.sqrt(0.01 / 6000)


def test_packing_is_no_misfit():
    values = np.random.default_rng(4).normal(280, 1, (2000, 90)).round()
    assert meanings(ensemble(values).ng.best_fit().best_fit).count("none_fits") < 30


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, shape: rng.standard_normal(shape).clip(0),
        lambda rng, shape: rng.exponential(size=shape) - 1,
        lambda rng, shape: rng.exponential(size=shape) - 1 + 273.15,
        lambda rng, shape: rng.normal(rng.choice([9, 10, 11], shape, p=[1 / 6, 4 / 6, 1 / 6]), 0.1),
        lambda rng, shape: np.exp(rng.normal(rng.choice([-3, 3], shape))),
    ],
    ids=["half-dry rain", "skewed, in °C", "skewed, in K", "three clusters", "two regimes"],
)
def test_none_fits_where_the_winner_fails(draw):
    fit = ensemble(draw(np.random.default_rng(5), (500, 90))).ng.best_fit()
    assert meanings(fit.best_fit).count("none_fits") >= 495


def test_empty_selection(three_families):
    assert three_families[:0].ng.best_fit(upper_bound=4).best_fit.shape == (0,)


@pytest.mark.filterwarnings("ignore:With 18 members")
def test_real_precipitation_with_zeros(real_data):
    path = real_data / "ensembles" / "mogreps_g_precip_18mem.nc"
    with xr.open_dataset(path, decode_timedelta=False) as data:
        rain = data.lwe_precipitation_rate[:, ::8, ::8].load()
    fit, always_wet = rain.ng.best_fit(), (rain > 0).all("realization")
    assert not fit.lognormal.where(~always_wet, False).any()
    wet = rain.values[:, always_wet.values].astype(float)
    z = np.log(wet)
    gain = stats.lognorm.logpdf(wet, z.std(0), scale=np.exp(z.mean(0))).sum(0)
    gain -= stats.norm.logpdf(wet, wet.mean(0), wet.std(0)).sum(0)
    assert_array_equal(fit.lognormal.values[always_wet.values], gain >= 2)
    assert_allclose(fit.fit_margin.values[always_wet.values], np.abs(gain), atol=1e-9)
    rejected = rain.ng.diagnose(["p_value"]).p_value.values < 0.001
    assert meanings(fit.best_fit.stack(point=[...])[rejected.ravel()]).count("gaussian") == 0


def test_bad_input(three_families):
    with pytest.raises(NgdiagError, match="at least 8"):
        three_families[:, :7].ng.best_fit()
    with pytest.raises(NgdiagError, match="min_margin"):
        three_families.ng.best_fit(min_margin=-1)
    with pytest.raises(NgdiagError, match="upper_bound must be a number"):
        three_families.ng.best_fit(upper_bound=np.ones(4))
    with pytest.raises(NgdiagError, match="varies along 'member'"):
        three_families.ng.best_fit(upper_bound=three_families)
    with pytest.raises(NgdiagError, match="Unknown variable in upper_bound 'Q'"):
        three_families.to_dataset(name="q").ng.best_fit(upper_bound={"Q": 1.0})
