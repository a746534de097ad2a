import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from ngdiag import NgdiagError
from ngdiag.innovations import (
    admissible_region,
    innovation_moments,
    max_gaussian_fraction,
    tuning_bounds,
)
from ngdiag.innovations._shared.names import Status


def test_tuning_bounds_match_the_recomputed_table(reference):
    t = reference("table1").set_index("sample")
    correct = reference("table1_recomputed").pivot(index="sample", columns="quantity").correct
    beta_sb = (t.mean_sigma_sb**2 + t.std_sigma_sb**2) / t.sigma_d**2
    bounds = tuning_bounds(t.s_d, t.k_d, beta_so=(t.sigma_so / t.sigma_d) ** 2, beta_sb=beta_sb)
    for name in ("beta_g", "f_o1", "f_b1", "f_o2", "f_b2"):
        assert_allclose(bounds[name], correct.loc[t.index, name], rtol=0, atol=1e-8)


def test_gaussian_fraction_is_the_cubics_largest_root():
    rng = np.random.default_rng(0)
    s = rng.normal(size=300)
    k = s**2 - 2 + 10 ** rng.uniform(-3, 2, 300)
    roots = [np.roots([2, 0, kurtosis, -(skew**2)]) for skew, kurtosis in zip(s, k, strict=True)]
    expected = [1 - root[np.abs(root.imag) < 1e-9].real.max() for root in roots]
    assert_allclose(max_gaussian_fraction(s, k), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("s", "k", "expected"),
    [(0, 0, 1), (0, 3, 1), (0, -0.5, 0.5), (0, -2, 0), (1, -1, 0), (0.5, 0, 0.5), (0, 1e-300, 1)],
)
def test_gaussian_fraction_in_closed_form(s, k, expected):
    fraction = max_gaussian_fraction(s, k)
    assert isinstance(fraction, float)
    assert fraction == pytest.approx(expected, abs=1e-12)


def test_gaussian_fraction_of_impossible_moments():
    with pytest.raises(NgdiagError, match="must exceed"):
        max_gaussian_fraction(2, 1)
    result = max_gaussian_fraction(xr.DataArray([2, 0, np.nan], dims="channel"), 1)
    assert result.dims == ("channel",)
    assert_allclose(result, [np.nan, 1, np.nan])


def test_relations_hold_exactly_for_dependent_heteroscedastic_errors():
    rng = np.random.default_rng(0)
    x, y = rng.gamma(3, size=(2, 200))
    o, b = stats.zscore(x), stats.zscore(y + 0.1 * x**2)
    sigma_o, sigma_b = 0.8, np.array([[0.4], [0.9], [1.7]])
    d, background = (sigma_o * o - sigma_b * b).ravel(), (sigma_b * b).ravel()
    relative, c = sigma_b / np.sqrt(np.mean(sigma_b**2)), np.mean(o * b)
    result = innovation_moments(
        sigma_o**2 / d.var(),
        skewness_o=stats.skew(o),
        excess_kurtosis_o=stats.kurtosis(o),
        skewness_b=stats.skew(background),
        excess_kurtosis_b=stats.kurtosis(background),
        h1=relative.mean(),
        h3=np.mean(relative**3),
        correlation=c,
        kappa_oob=np.mean(o * o * b),
        kappa_bbo=np.mean(b * b * o),
        kappa_ooob=np.mean(o**3 * b) - 3 * c,
        kappa_oobb=np.mean(o * o * b * b) - 2 * c * c - 1,
        kappa_bbbo=np.mean(b**3 * o) - 3 * c,
    )
    assert_allclose(
        [result.beta_b, result.skewness, result.excess_kurtosis],
        [background.var() / d.var(), stats.skew(d), stats.kurtosis(d)],
    )


def test_regions_follow_equation_23():
    s, k, bo, bb = 1.0, 1.0, 0.25, 0.75
    r = admissible_region(s, k, bo)
    upper_o = (k + 2 * bb**2) / bo**2 - bo / bb * (r.skewness_o - s / bo**1.5) ** 2
    upper_b = (k + 2 * bo**2) / bb**2 - bb / bo * (r.skewness_b + s / bb**1.5) ** 2
    assert_allclose([r.upper_o, r.upper_b], [upper_o, upper_b], atol=1e-12)
    assert_allclose([r.lower_o, r.lower_b], [r.skewness_o**2 - 2, r.skewness_b**2 - 2])
    assert_allclose(r.lower_o[[0, -1]], r.upper_o[[0, -1]])


def test_regions_vanish_at_equation_22():
    region = admissible_region(0, [-1.01, -0.99], 0.5)
    assert region.status.values.tolist() == [Status.IMPOSSIBLE, Status.OK]
    with pytest.raises(NgdiagError, match=r"eq\. 22"):
        admissible_region(0, -1.01, 0.5)
