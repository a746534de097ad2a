import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ngdiag
from ngdiag import NgdiagError, NgdiagWarning


def ensemble(skew, members=40, seed=0):
    noise = np.random.default_rng(seed).standard_normal((members, 2, 3, 6, 5))
    dims = ("member", "cycle", "level", "y", "x")
    return xr.Dataset(
        {"t": (dims, noise, {"units": "K"}), "q": (dims, noise + skew * noise**2)},
        {"cycle": [0, 3], "level": [900, 700, 500], "y": np.arange(6.0), "x": np.arange(5.0)},
    )


@pytest.fixture
def pair():
    return {"background": ensemble(0.3), "analysis": ensemble(0.05, seed=1)}


def test_difference_maps_and_profiles_over_cycles(pair, no_compute):
    with no_compute():
        result = ngdiag.compare({label: data.chunk(member=7) for label, data in pair.items()})
        profile = result.ng.profile().sel(summary="mean")
    before, after = (stats.normaltest(data.q.values).statistic for data in pair.values())
    assert list(result) == ["t_k2", "t_k2_difference", "q_k2", "q_k2_difference"]
    assert list(result.experiment) == ["background", "analysis"]
    assert list(result.member_count) == [40, 40]
    np.testing.assert_allclose(result.q_k2, [before, after])
    np.testing.assert_allclose(result.q_k2_difference, [0 * before, after - before])
    assert profile.q_k2.dims == ("experiment", "cycle", "level")
    np.testing.assert_allclose(profile.q_k2_difference[1], (after - before).mean(axis=(2, 3)))


def test_reference_statistics_and_data_arrays(pair):
    arrays = {label: data.q for label, data in pair.items()}
    result = ngdiag.compare(arrays, ["skewness", "status"], reference="analysis")
    assert list(result) == ["skewness", "skewness_difference", "status"]
    expected = stats.skew(arrays["background"]) - stats.skew(arrays["analysis"])
    np.testing.assert_allclose(result.skewness_difference.sel(experiment="background"), expected)


@pytest.mark.parametrize(
    "diagnose", [lambda data: data.ng.k2(), lambda data: data.ng.diagnose(["mean", "k2"])]
)
def test_diagnosed_fields_compare_like_their_ensembles(pair, diagnose):
    mixed = {"background": diagnose(pair["background"]), "analysis": pair["analysis"]}
    xr.testing.assert_identical(ngdiag.compare(mixed), ngdiag.compare(pair))
    with pytest.raises(NgdiagError, match="has no skewness"):
        ngdiag.compare(mixed, "skewness")


@pytest.mark.parametrize("prepare", [lambda data: data, lambda data: data.ng.k2()])
def test_different_member_counts_warn(prepare):
    with pytest.warns(NgdiagWarning, match="'a' has 40, 'b' has 30"):
        result = ngdiag.compare({"a": prepare(ensemble(0)), "b": prepare(ensemble(0, members=30))})
    assert list(result.member_count) == [40, 30]
    assert "members" not in result.t_k2.attrs


def test_times_that_differ_are_dropped(pair):
    hours = {"background": 3, "analysis": 0}
    timed = {
        label: data.assign_coords(step=np.timedelta64(hours[label], "h"), height=2.0)
        for label, data in pair.items()
    }
    result = ngdiag.compare(timed)
    assert "step" not in result.coords
    assert result.height == 2


def test_unbalanced_variables_pair_with_their_totals(pair):
    total, other = pair.values()
    result = ngdiag.compare({"total": total, "unbalanced": other.rename(t="t_unbalanced")})
    np.testing.assert_array_equal(result.t_k2[1], other.t.ng.k2())


def test_grids_are_snapped_or_refused(pair):
    first, second = pair.values()
    nudged = second.assign_coords(y=second.y + 1e-7).transpose()
    xr.testing.assert_allclose(
        ngdiag.compare({"background": first, "analysis": nudged}), ngdiag.compare(pair)
    )
    for other, message in [
        (second.assign_coords(y=second.y + 0.5), "coordinate 'y'"),
        (second.isel(level=[0, 1]), "along 'level'"),
        (second.isel(level=0), "dimensions"),
        (second.rename(t="a", q="b"), "share no variable"),
    ]:
        with pytest.raises(NgdiagError, match=message):
            ngdiag.compare({"background": first, "analysis": other})


def test_other_mistakes(pair):
    first, second = pair.values()
    with pytest.warns(NgdiagWarning, match="Left out.*q_k2"):
        ngdiag.compare({"a": first, "b": second[["t"]]})
    with pytest.raises(NgdiagError, match="units"):
        ngdiag.compare({"a": first.t, "b": second.t.assign_attrs(units="degF")}, "std")
    with pytest.raises(NgdiagError, match="Did you mean 'analysis'"):
        ngdiag.compare(pair, reference="analyses")
    for bad in ([first, second], {"a": first}, first):
        with pytest.raises(NgdiagError, match="dict of two or more"):
            ngdiag.compare(bad)


def test_the_test_adds_its_verdict_and_changes_nothing_else(pair, no_compute):
    pair["analysis"] = pair["analysis"].rename(member="number").transpose()
    with no_compute():
        lazy = ngdiag.compare({k: data.chunk(x=2) for k, data in pair.items()}, test=True)
    result, plain = lazy.compute(), ngdiag.compare(pair)
    xr.testing.assert_allclose(result[list(plain)], plain)
    found = result.sel(experiment="analysis")
    np.testing.assert_allclose(found.q_mean_k2_difference, found.q_k2_difference.mean(["y", "x"]))
    assert found.q_difference_p_value.max() <= 0.05
    assert found.q_difference_p_value_adjusted.min() <= 0.05
    assert (found.t_difference_p_value_adjusted > 0.05).all()
    assert result.q_difference_p_value.sel(experiment="background").isnull().all()
    assert "q_k2_difference" in result.ng.profile()


@pytest.mark.parametrize("correlation", [0, 0.9])
@pytest.mark.parametrize("shared", [0, 0.5, 0.95])
@pytest.mark.parametrize("shape", [np.positive, np.exp, np.tanh])
def test_equally_non_gaussian_ensembles_seldom_differ(correlation, shared, shape):
    """Each level is a trial. `shared` is the correlation between its points."""
    rng = np.random.default_rng(0)
    noise = np.sqrt(1 - shared) * rng.standard_normal((2, 30, 300, 12))
    first, other = noise + np.sqrt(shared) * rng.standard_normal((2, 30, 300, 1))
    second = correlation * first + np.sqrt(1 - correlation**2) * other
    pair = {"background": shape(first), "analysis": 5 + shape(second) / 3}
    arrays = {k: xr.DataArray(values, dims=("member", "level", "x")) for k, values in pair.items()}
    p_values = ngdiag.compare(arrays, test=True, replicates=39).difference_p_value[1]
    assert stats.binomtest(int((p_values <= 0.05).sum()), 300, 0.05, "greater").pvalue > 0.001


def test_the_test_uses_equally_many_members_and_needs_them():
    large = ensemble(0.3, members=60)
    with pytest.warns(NgdiagWarning, match="member counts differ"):
        result = ngdiag.compare({"a": large, "b": large.isel(member=slice(30))}, test=True)
    assert (result.q_mean_k2_difference[1] == 0).all() and (
        result.q_difference_p_value[1] == 1
    ).all()
    with pytest.raises(NgdiagError, match="needs the members themselves"):
        ngdiag.compare({"a": large, "b": large.ng.k2()}, test=True)
    with pytest.raises(NgdiagError, match="Add test=True"):
        ngdiag.compare({"a": large, "b": large}, over="x")
