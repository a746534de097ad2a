import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ngdiag
from ngdiag import NgdiagError, NgdiagWarning


@pytest.fixture(scope="module")
def ensemble():
    """Gaussian, but for lognormal rows of q and one constant point."""
    noise = np.random.default_rng(0).standard_normal((2, 90, 2, 20, 10))
    noise[1, :, :, :5] = np.exp(noise[1, :, :, :5])
    noise[:, :, :, -1, -1] = 1.01
    dims = ("member", "level", "y", "x")
    return xr.Dataset({"t": (dims, noise[0]), "q": (dims, noise[1])}, {"x": np.arange(10)})


@pytest.mark.parametrize("chunks", [None, 1, 2, 3])
def test_nan_is_no_test(chunks):
    p = xr.DataArray([0.001, 0.02, np.nan, 0.8], dims="x")
    p = p if chunks is None else p.chunk(chunks)
    # At 0.035, the second p-value passes among three tests but not among four.
    for alpha in (0.05, 0.035):
        assert p.ng.significant(alpha=alpha).values.tolist() == [True, True, False, False]
    assert not (p * np.nan).ng.significant().any()


@pytest.mark.parametrize("over", [None, "x", ["level", "y", "x"]])
def test_equals_scipys_benjamini_hochberg(over, no_compute):
    values = (np.random.default_rng(1).random((3, 8, 30)) ** 4).round(3)
    p = xr.DataArray(values, dims=("level", "y", "x"), name="p").transpose("x", "level", "y")
    with no_compute():
        result = p.chunk(x=7, y=3).ng.significant(alpha=0.1, over=over)
    family = 240 if over is None else 30 if over == "x" else 720
    expected = stats.false_discovery_control(values.reshape(-1, family), axis=1) <= 0.1
    assert (result.dims, result.dtype, result.name) == (p.dims, bool, "p")
    np.testing.assert_array_equal(result.transpose("level", "y", "x"), expected.reshape(3, 8, 30))


def test_gaussian_fields_give_no_discoveries_where_chi_square_does():
    values = np.random.default_rng(2).standard_normal((90, 20, 100, 100), np.float32)
    data = xr.DataArray(values, dims=("member", "level", "y", "x"))
    result = data.ng.diagnose(["p_value", "p_value_chi2"])
    with pytest.warns(NgdiagWarning, match="false discoveries"):
        levels_with_any = result.ng.significant(alpha=0.1).any(["y", "x"]).sum()
    assert levels_with_any.p_value <= stats.binom.ppf(0.999, 20, 0.1)
    assert levels_with_any.p_value_chi2 >= 18


def test_only_the_p_values_of_a_dataset_are_tested(ensemble):
    diagnosed = ensemble.ng.diagnose(["k2", "skewness_share", "p_value", "status"])
    result = diagnosed.ng.significant()
    assert list(result) == ["t_p_value", "q_p_value"]
    assert result.q_p_value[:, :5].mean() > 0.99
    assert result.q_p_value[:, 5:].mean() < 0.03
    assert not result.q_p_value[:, -1, -1].any()
    xr.testing.assert_equal(result.x, ensemble.x)

    plain = xr.Dataset({"q": (diagnosed.q_p_value.dims, diagnosed.q_p_value.values)})
    np.testing.assert_array_equal(plain.ng.significant().q, result.q_p_value)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda data: data.ng.k2(), "is 'k2'"),
        (lambda data: data.q.ng.diagnose("skewness_share").skewness_share, "is 'skewness_share'"),
        (lambda data: 0 * data + 0.01, "member dimension"),
        (lambda data: (0 * data.q[0] + 0.01).assign_attrs(units="kg/kg"), "units"),
        (lambda data: data.t[0], "outside"),
        (lambda data: data.ng.diagnose("p_value").ng.significant(), "bool"),
        (lambda data: data.ng.diagnose("p_value").ng.profile(), "summary"),
    ],
)
def test_other_fields_are_refused(ensemble, make, message):
    with pytest.raises(NgdiagError, match=message):
        make(ensemble).ng.significant()


@pytest.mark.parametrize("alpha", [0, 5, np.nan, "0.05"])
def test_bad_alpha(alpha):
    with pytest.raises(NgdiagError, match="alpha must"):
        xr.DataArray([0.5]).ng.significant(alpha=alpha)
    with pytest.raises(NgdiagError, match="alpha must"):
        ngdiag.critical_value(90, alpha=alpha)


def test_agreement_of_the_two_tests(ensemble, no_compute):
    with no_compute():
        diagnosed = ensemble.chunk(level=1).ng.diagnose(["p_value", "anderson_p_value"])
        result = diagnosed.ng.agreement(alpha=0.1)
    assert list(result) == ["t_agreement", "q_agreement"]
    same = (diagnosed.q_p_value.values <= 0.1) == (diagnosed.q_anderson_p_value.values <= 0.1)
    np.testing.assert_array_equal(result.q_agreement, np.where(ensemble.q[0] == 1.01, np.nan, same))
    profile = result.q_agreement.ng.profile()
    assert (profile.sel(summary="count") == 199).all()
    assert (profile.sel(summary="mean") > 0.85).all()
    with pytest.raises(NgdiagError, match="both tests"):
        ensemble.ng.diagnose("p_value").ng.agreement()
