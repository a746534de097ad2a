import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from ngdiag import NgdiagError


def grouped(size, points=20_000, draw="standard_normal"):
    owner = np.arange(30) // size
    values = getattr(np.random.default_rng(0), draw)((30, points // 100, 100))
    values = (values.T * (1 + owner) + 3 * owner).T
    return xr.DataArray(values, {"model": ("member", owner)}, ("member", "y", "x"), "t")


@pytest.mark.parametrize("size", [3, 10, 15])
def test_p_values_hold_for_groups_of_any_size(size):
    members = grouped(size).ng.standardise_groups("model")
    assert stats.kstest(members.values.ravel(), "norm").pvalue > 0.001
    for p_value in members.ng.diagnose(["p_value", "anderson_p_value"]).values():
        for alpha in (0.05, 0.01):
            assert (
                stats.binomtest(int((p_value <= alpha).sum()), p_value.size, alpha).pvalue > 0.001
            )


def test_each_group_keeps_its_shape():
    members = grouped(15, 200, "standard_exponential")
    result = members.ng.standardise_groups("model")
    assert_allclose(stats.zscore(result[15:].values), stats.zscore(members[15:].values), atol=1e-9)
    assert (result.dims, result.units) == (members.dims, "1")
    assert result["member_group"].values.tolist() == [0] * 15 + [1] * 15


def test_it_is_lazy_and_the_same_for_any_chunks(no_compute):
    data = grouped(10, 400).to_dataset().assign(land=("x", np.arange(100)))
    with no_compute():
        lazy = data.chunk(member=7, y=3, x=30).ng.standardise_groups(data["model"])
    xr.testing.assert_allclose(lazy, data.ng.standardise_groups("model"))
    assert not lazy.equals(data.ng.standardise_groups("model", seed=1))


def test_missing_members_stay_missing_and_a_constant_group_has_no_shape():
    members = grouped(10, 100)
    members[3, 0, 0], members[10:20, 0, 1] = np.nan, 0.1
    count = members.ng.standardise_groups("model").count("member")
    assert count[0, :3].values.tolist() == [29, 20, 30]


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("modle", "Did you mean 'model'"),
        ([0, 1], "each of the 30 members"),
        ([0] * 28 + [1] * 2, "group '1' has 2"),
        ({"a": range(29)}, "Member 29 is in no group"),
        ({"a": range(20), "b": range(19, 30)}, "Member 19 is in two"),
        ({"a": range(31)}, "Unknown member in the group 'a': 30"),
    ],
)
def test_unusable_groups_are_named(groups, message):
    with pytest.raises(NgdiagError, match=message):
        grouped(10, 100).ng.standardise_groups(groups)
