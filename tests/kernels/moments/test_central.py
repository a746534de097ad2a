import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from ngdiag._kernels.moments import central
from ngdiag._kernels.normality.dagostino import normal_scores


def awkward_points(scale):
    x = np.random.default_rng(0).gamma(2.0, size=(30, 20))
    x[:, 0], x[:15, 1], x[15:, 1], x[:20, 2] = 14.3, 1.0, 2.0, 7.0
    x[:12, 3] = x[9:, 4] = x[:, 5] = x[::2, 6] = np.nan
    x[3, 7] = x[28, 8] = np.inf
    return x * scale


@given(st.integers(1, 29), st.sampled_from([1e-200, 1.0, 1e200]))
def test_merging_two_parts_equals_summarising_the_whole(cut, scale):
    x = awkward_points(scale)
    merged, whole = central.moments_of(x[:cut]), central.moments_of(x)
    central.merge_into(merged, central.moments_of(x[cut:]))
    assert_array_equal(merged[central.COUNT], whole[central.COUNT])
    assert_allclose(merged[central.SPREAD], whole[central.SPREAD], rtol=1e-12)
    assert_allclose(merged[central.SKEWNESS :], whole[central.SKEWNESS :], atol=1e-11)
    assert_allclose(
        merged[central.SHIFT] + merged[central.OFFSET], whole[central.SHIFT] + whole[central.OFFSET]
    )


@pytest.mark.parametrize("mixed_counts", [False, True])
def test_the_kurtosis_score_falls_to_a_floor_at_its_pole(reference, mixed_counts):
    for row in reference("k2_null").itertuples():
        kurtosis = row.g4_pole - 3 + np.linspace(-0.5, 3, 701)
        count = np.full(kurtosis.size, float(row.n))
        count[-1] += mixed_counts
        score = normal_scores(np.zeros_like(kurtosis), kurtosis, count)[1][:-1]
        assert (score[:101] == score[0]).all()
        assert (np.diff(score[105:]) > 0).all()
        assert -np.inf < score[0] < -10


@pytest.mark.parametrize("members", [32, 33, 49, 131])
def test_sums_carry_over_from_one_sweep_of_members_to_the_next(members):
    x = np.random.default_rng(1).gamma(2.0, size=(members, 107)) + 280
    x[:-5, 3] = x[-1, 40] = x[0, 70] = x[members // 2, 106] = np.nan
    summary = central.moments_of(x)
    assert_array_equal(summary[central.COUNT], np.isfinite(x).sum(axis=0))
    assert_allclose(summary[central.SPREAD], np.nanstd(x, axis=0), rtol=1e-12)
    assert_allclose(summary[central.SKEWNESS], stats.skew(x, nan_policy="omit"), atol=1e-10)
    assert_allclose(summary[central.KURTOSIS], stats.kurtosis(x, nan_policy="omit"), atol=1e-10)
