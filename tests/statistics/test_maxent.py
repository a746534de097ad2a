import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import ngdiag


def meanings(status):
    names = dict(zip(status.flag_values, status.flag_meanings.split(), strict=True))
    return [names[value] for value in status.values.ravel()]


def quadrature_moments(multipliers, log_partition, support=20.0):
    """Moments 0 to 4 by Gauss panels that shrink towards the ends and numpy's turning points."""
    exponent = np.polynomial.Polynomial([-log_partition, *multipliers])
    centres = np.r_[exponent.deriv().roots().real, -support, support]
    distances = np.r_[0, np.geomspace(1e-6, 2 * support, 44)]
    edges = centres[:, None] + np.r_[-distances, distances]
    edges = np.unique(
        np.clip(np.r_[edges.ravel(), np.linspace(-1, 1, 41) * support], -support, support)
    )
    half = np.diff(edges)[:, None] / 2
    u = (edges[:-1, None] + half * (1 + NODES)).ravel()
    return (np.exp(exponent(u)) * (half * WEIGHTS).ravel()) @ np.vander(u, 5, increasing=True)


NODES, WEIGHTS = np.polynomial.legendre.leggauss(10)


def test_reference_table(reference):
    for row in reference("maxent").itertuples():
        fit = ngdiag.fit_maxent(row.s, row.k, support=row.L)
        expected = np.array([row.lambda1, row.lambda2, row.lambda3, row.lambda4, row.ln_Z])
        tolerance = (1e-5 if row.regime == "near_boundary" else 1e-7) * np.maximum(1, abs(expected))
        assert (abs(np.r_[fit.multipliers, fit.log_partition] - expected) <= tolerance).all(), row
        assert abs(fit.entropy - row.entropy) <= 1e-8, row
        status = "support_dependent" if row.regime == "support_dependent" else "solved"
        assert meanings(fit.status) == [status], row


SAMPLERS = {
    "gaussian": lambda rng, shape: rng.normal(size=shape),
    "lognormal": lambda rng, shape: rng.lognormal(size=shape),
    "wide lognormal": lambda rng, shape: rng.lognormal(0, 2, size=shape),
    "two clusters": lambda rng, shape: rng.normal(rng.choice([-1, 1], shape), 0.1),
    "tight clusters": lambda rng, shape: rng.normal(rng.random(shape) < 0.3, 0.003),
    "mostly zero": lambda rng, shape: rng.exponential(size=shape) * (rng.random(shape) < 0.1),
}


@pytest.mark.parametrize("kind", SAMPLERS)
def test_samples_are_solved_with_the_right_moments(kind):
    x = SAMPLERS[kind](np.random.default_rng(0), (20_000, 90))
    x = x[[np.unique(sample).size > 2 for sample in x]]
    fit = xr.DataArray(x, dims=("point", "member")).ng.maxent()
    solved = np.isin(meanings(fit.status), ["solved", "support_dependent"])
    assert solved.mean() >= 0.999
    assert_allclose(fit["std"], x.std(1))
    multipliers, log_partition = fit.multipliers.values, fit.log_partition.values
    for point in np.flatnonzero(solved)[:400]:
        u = (x[point] - x[point].mean()) / x[point].std()
        found = quadrature_moments(multipliers[point], log_partition[point])
        assert_allclose(found, [np.mean(u**power) for power in range(5)], rtol=0, atol=1e-6)


@given(st.floats(-4, 4), st.floats(-3, 1.5), st.sampled_from([8.0, 20.0, 200.0]))
def test_any_possible_shape_is_solved(s, log_eta, support):
    k = s * s - 2 + 10**log_eta
    fit, mirrored = (ngdiag.fit_maxent(sign * s, k, support=support) for sign in (1, -1))
    found = quadrature_moments(fit.multipliers.values, fit.log_partition.item(), support)
    assert_allclose(found, [1, 0, 1, s, k + 3], rtol=0, atol=1e-6)
    assert_allclose(mirrored.multipliers, fit.multipliers * [-1, 1, -1, 1], atol=1e-9)
    assert fit.negentropy >= -1e-12


def test_shapes_without_a_density_get_a_status_and_spare_their_neighbours():
    fit = ngdiag.fit_maxent([2, 0, 0, 1, 0, np.nan, np.inf], [1, -2, 3, 1, 500, 0, 1])
    assert meanings(fit.status) == [
        *("impossible", "two_point", "support_dependent", "solved"),
        *("impossible", "too_few", "impossible"),
    ]
    assert fit.entropy.notnull().values.tolist() == [0, 0, 1, 1, 0, 0, 0]
    assert_allclose(fit.entropy[3], 1.320260221566277)


def test_degenerate_members_get_a_status():
    x = np.zeros((90, 5))
    x[4, 0], x[3:, 2], x[0, 3], x[:, 4] = 1, np.nan, np.inf, np.arange(90)
    fit = xr.DataArray(x, dims=("member", "x")).ng.maxent()
    assert meanings(fit.status) == ["two_point", "constant", "too_few", "infinite", "solved"]
    assert fit.multipliers[:4].isnull().all()
    with pytest.raises(ngdiag.NgdiagError, match="two_point"):
        ngdiag.maxent_distribution(fit.isel(x=0))


@pytest.mark.parametrize("support", [1, -3, np.nan, np.inf, "20"])
def test_an_unusable_support_is_refused(support):
    with pytest.raises(ngdiag.NgdiagError, match="support"):
        ngdiag.fit_maxent(0, 0, support=support)


@pytest.fixture
def rain():
    x = np.random.default_rng(2).gamma(3.0, 2.0, size=(90, 3, 4))
    array = xr.DataArray(x, dims=("member", "y", "x"), attrs={"units": "mm"})
    return xr.Dataset({"rain": array, "snow": array / 3})


def test_densities_are_lazy_and_have_the_members_moments(rain, no_compute):
    with no_compute():
        fit = rain.chunk(member=40, y=2).ng.maxent()
        density = ngdiag.maxent_pdf(fit, np.linspace(-90, 110, 40_001), variable="rain")
        shape = rain.rain.chunk(y=2).ng.skew_kurt()
        from_shape = ngdiag.fit_maxent(shape.skewness, shape.excess_kurtosis)
    assert density.units == "1/(mm)"
    assert_allclose(density.integrate("value"), 1, atol=1e-6)
    assert_allclose((density * density.value).integrate("value"), rain.rain.mean("member"), 1e-5)
    assert_allclose(from_shape.multipliers, fit.rain_multipliers, atol=1e-9)
    assert (ngdiag.maxent_pdf(fit, 1e300, variable="rain") == 0).all()


def test_mistakes_in_picking_a_fit_name_the_remedy(rain):
    fit = rain.ng.maxent()
    with pytest.raises(ngdiag.NgdiagError, match=r"rain, snow.*variable="):
        ngdiag.maxent_pdf(fit, 1.0)
    with pytest.raises(ngdiag.NgdiagError, match=r"varies along y, x.*\.sel"):
        ngdiag.maxent_distribution(fit, variable="rain")
    with pytest.raises(ngdiag.NgdiagError, match=r"\.ng\.maxent"):
        ngdiag.maxent_pdf(rain, 1.0)


def test_the_gaussian_distribution_is_scipys():
    distribution = ngdiag.maxent_distribution(ngdiag.fit_maxent(0, 0))
    u, p = np.linspace(-6, 6, 25), np.array([1e-12, 0.01, 0.5, 0.9, 1 - 1e-6])
    for method, points in [("pdf", u), ("cdf", u), ("sf", u), ("ppf", p)]:
        expected = getattr(stats.norm, method)(points)
        assert_allclose(
            getattr(distribution, method)(points),
            expected,
            rtol=1e-8,
            atol=1e-14 if method != "ppf" else 1e-9,
        )
    assert_allclose(distribution.entropy(), stats.norm.entropy())


@pytest.mark.parametrize(("s", "k"), [(1, 1), (2, 2.01), (0, 3)])
def test_a_distribution_is_consistent(s, k):
    distribution = pickle.loads(pickle.dumps(ngdiag.maxent_distribution(ngdiag.fit_maxent(s, k))))
    assert_allclose(distribution.stats("mvsk"), [0, 1, s, k], atol=1e-7)
    p = np.array([1e-7, 0.001, 0.3, 0.8, 0.99])
    quantiles = distribution.ppf(p)
    assert_allclose(distribution.cdf(quantiles), p, rtol=1e-8)
    assert_allclose(integrate.quad(distribution.pdf, *quantiles[1:3])[0], 0.299, rtol=1e-7)
    assert stats.kstest(distribution.rvs(5000, random_state=0), distribution.cdf).pvalue > 0.001


def test_a_points_distribution_is_in_the_datas_units(rain):
    members = rain.rain[:, 1, 2]
    distribution = ngdiag.maxent_distribution(rain.ng.maxent().isel(y=1, x=2), variable="rain")
    expected = [members.mean(), members.var(), stats.skew(members), stats.kurtosis(members)]
    assert_allclose(distribution.stats("mvsk"), expected, rtol=1e-7)
