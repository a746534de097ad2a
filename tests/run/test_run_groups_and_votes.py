import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from ngdiag import NgdiagError, NgdiagWarning

GROUPS = {"a": list(range(12)), "b": list(range(12, 24))}


def test_groups_are_standardised_before_the_diagnosis(result_of, ensemble):
    expected = stats.normaltest(ensemble["t"].ng.standardise_groups(GROUPS)).statistic
    assert_allclose(result_of(groups=GROUPS)["t_k2"], expected)


def test_groups_are_refused_where_units_matter(settings):
    with pytest.raises(NgdiagError, match="which 'best_fit' needs"):
        settings(groups=GROUPS, statistics=["best_fit"])


def test_a_vote_skews_its_own_strata_and_the_mean_does_not(result_of, tmp_path):
    values = np.random.default_rng(0).normal(0.008, 0.001, (50, 60, 60))
    xr.Dataset({"q": (("member", "y", "x"), values)}).to_netcdf(tmp_path / "q.nc")

    def skewness_scores(kind):
        result = result_of(
            inputs=str(tmp_path / "q.nc"),
            output=str(tmp_path / f"{kind}.zarr"),
            variables=["q"],
            statistics=["z_skewness"],
            masks={"humid": {"variable": "q", "kind": kind, "threshold": 0.008}},
        )
        scores = result["profiles/q_z_skewness"].sel(summary="mean", stratum=["humid", "not_humid"])
        return result["humid_mask"], np.abs(scores)

    with pytest.warns(NgdiagWarning, match="vote on their own strata"):
        assert (skewness_scores("above")[1] > 0.15).all()
    mask, scores = skewness_scores("mean_above")
    assert (mask == (values.mean(axis=0) > 0.008)).all()
    assert (scores < 3 / np.sqrt(1800)).all()
