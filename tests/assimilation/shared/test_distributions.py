import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.sparse.linalg import aslinearoperator

from ngdiag import NgdiagError
from ngdiag.assimilation import MixedGaussianLognormal, MultivariateLognormal, SquareRoot

MU, COV, MASK = np.array([-0.3, -1.0]), np.array([[0.16, 0.2], [0.2, 1.0]]), [True, False]
ROOT = SquareRoot(aslinearoperator(np.linalg.cholesky(COV)))


@pytest.fixture(params=[COV, ROOT], ids=["matrix", "operator"])
def mixed(request):
    return MixedGaussianLognormal(MU, request.param, MASK)


def test_density_integrates_to_one_and_gives_the_mean_and_marginals(mixed):
    a, b = np.linspace(1e-3, 12, 1500), np.linspace(-9, 7, 161)
    grid = np.stack(np.meshgrid(a, b, indexing="ij"), axis=-1)
    mass = mixed.pdf(grid) * (a[1] - a[0]) * (b[1] - b[0])
    assert_allclose(mass.sum(), 1, rtol=1e-8)
    assert_allclose(np.tensordot(mass, grid, 2), mixed.mean(), rtol=1e-8)
    marginal = stats.lognorm(0.4, scale=np.exp(-0.3))
    assert_allclose(mass.sum(axis=1) / (a[1] - a[0]), marginal.pdf(a), atol=1e-8)
    assert_allclose(mixed.median(), [marginal.median(), -1])


def test_mode_is_the_highest_point(mixed):
    best = optimize.minimize(lambda x: -mixed.logpdf(x), [1, 0], method="Nelder-Mead", tol=1e-10)
    assert_allclose(mixed.mode(), best.x, rtol=1e-6)


def test_fit_recovers_what_was_sampled(mixed):
    draws = mixed.rvs(20_000, random_state=0)
    fitted = MixedGaussianLognormal.fit(draws, MASK)
    assert_allclose(fitted.mu, MU, atol=0.03)
    assert_allclose(fitted.cov, COV, atol=0.04)
    assert mixed.rvs((4, 3), random_state=1).shape == (4, 3, 2)
    assert_array_equal(mixed.rvs(random_state=1), mixed.rvs(random_state=1))


def test_one_dimension_is_scipy_lognorm():
    x = np.random.default_rng(2).lognormal(1, 0.5, 50)
    fitted, expected = MultivariateLognormal.fit(x), stats.lognorm(*stats.lognorm.fit(x, floc=0))
    points = [-1, 0, 0.5, 3, np.inf, np.nan]
    assert_allclose(fitted.logpdf(points), expected.logpdf(points))
    assert_allclose(fitted.mean(), expected.mean())


def test_independent_components_multiply():
    expected = stats.lognorm.logpdf([1, 2], [0.5, 2], scale=np.exp(MU)).sum()
    assert_allclose(MultivariateLognormal(MU, [0.25, 4]).logpdf([1, 2]), expected)


def test_few_members_give_samples_and_moments_but_no_density():
    values = np.random.default_rng(3).lognormal(size=(30, 5))
    fitted = MultivariateLognormal.fit(xr.DataArray(values, dims=("x", "member")))
    z = np.log(values)
    assert_allclose(fitted.mode(), np.exp(z.mean(1) - np.cov(z, ddof=0).sum(1)))
    assert (fitted.rvs(2, random_state=0) > 0).all()
    with pytest.raises(NgdiagError, match="cov is not positive definite"):
        fitted.pdf(values[:, 0])


def test_bad_input():
    with pytest.raises(NgdiagError, match=r"members\[1, 0\] is 0"):
        MultivariateLognormal.fit([[1, 2], [0, 1], [2, 2]])
    with pytest.raises(NgdiagError, match="last axis needs 2"):
        MultivariateLognormal(MU, COV).pdf([1, 2, 3])
    with pytest.raises(NgdiagError, match=r"lognormal has shape \(3,\)"):
        MixedGaussianLognormal(MU, COV, [True, False, True])
