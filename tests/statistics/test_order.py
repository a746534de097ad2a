import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from benchmarks.bench_order import dip_by_isotonic_regression, kl_by_histogram, tied_by_unique
from ngdiag import NgdiagError
from ngdiag._statistics.order import OF_ORDER

NAMES = [row.name for row in OF_ORDER]

pytestmark = pytest.mark.filterwarnings("ignore:scipy.stats.shapiro. For N > 5000")


def diagnose(rows, names=NAMES):
    return xr.DataArray(rows, dims=("x", "member")).ng.diagnose(names)


def shapes(members):
    rng = np.random.default_rng(members)
    z = rng.standard_normal((4, members))
    return np.vstack([z, np.exp(z), z + 3 * rng.choice([-1, 1], z.shape), special.ndtr(z)])


def dip_by_definition(members):
    """The least distance d from a unimodal G, by a linear programme for each place of the mode."""
    x, counts = np.unique(members, return_counts=True)
    after = np.cumsum(counts) / members.size
    before, size = after - counts / members.size, x.size
    # The unknowns are G just before and just after each value, and d.
    left, right, d = np.split(np.eye(2 * size + 1), [size, 2 * size])
    slopes = (left[1:] - right[:-1]) / np.diff(x)[:, None]
    bends = np.diff(slopes, axis=0)
    near = np.vstack([left - d, -left - d, right - d, -right - d])
    limits = np.r_[before, -before, after, -after]
    least = 1.0
    for mode in range(size):
        shape = np.vstack([-slopes, -bends[: max(mode - 1, 0)], bends[mode:], left - right])
        continuous = np.delete(left - right, mode, axis=0)
        bounds = np.r_[limits, np.zeros(len(shape))]
        fit = optimize.linprog(d[0], np.vstack([near, shape]), bounds, continuous, [0] * (size - 1))
        least = min(least, fit.fun)
    return least


@pytest.mark.parametrize("members", [8, 11, 90, 1000, 10_000])
def test_statistics_equal_their_peers(members):
    rows = shapes(members)
    rows[::3, 1 : 1 + (members > 8) * (members // 5)] = np.nan
    result = diagnose(rows)
    for point, row in enumerate(rows):
        x, found = row[~np.isnan(row)], result.isel(x=point)
        assert_allclose(found.shapiro, stats.shapiro(x).statistic, rtol=1e-8)
        assert_allclose(found.dip, dip_by_isotonic_regression(x), rtol=1e-9)
        distances = np.abs(stats.zscore(row, ddof=1, nan_policy="omit"))
        assert_allclose(found.outlier_score, np.nanmax(distances))
        assert found.outlier_member == np.nanargmax(distances)
        assert found.tied_share == 0
        if np.nanmax(distances) < 6:  # beyond, the peer's differences of the cdf lose their digits
            assert_allclose(found.kl_divergence, kl_by_histogram(x), rtol=1e-7)


def test_the_dip_is_the_distance_from_the_nearest_unimodal_distribution():
    smooth = shapes(12)[::3]
    rows = np.vstack([smooth, (2 * smooth).round(), smooth[:1].clip(0), np.arange(12) % 2])
    result = diagnose(rows)
    assert_allclose(result.dip, [dip_by_definition(row) for row in rows], rtol=1e-7)
    assert_allclose(result.tied_share, [tied_by_unique(row) for row in rows])


def test_the_divergence_of_a_far_outlier_is_finite():
    x = np.r_[np.random.default_rng(0).standard_normal(9999), 1e20]
    counts, edges = np.histogram(x, "scott")
    tails = stats.norm.logsf(edges, x.mean(), x.std(ddof=1))
    p, log_q = counts / x.size, tails[:-1] + np.log1p(-np.exp(np.diff(tails)))
    assert_allclose(diagnose([x]).kl_divergence, (special.xlogy(p, p) - p * log_q).sum())


@pytest.mark.parametrize("members", [12, 90, 2000])
def test_shapiros_p_value_is_close_to_roystons(members):
    rows = np.random.default_rng(0).standard_normal((100, members))
    expected = np.array([stats.shapiro(row).pvalue for row in rows])
    # Royston's is itself off at large p: it is under 0.8 for 76% of 12-member samples.
    low = expected < 0.5
    assert_allclose(diagnose(rows).shapiro_p_value[low], expected[low], atol=0.04)


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (-1, 2**30)])
def test_units_and_offset_do_not_matter(scale, offset):
    rows = np.random.default_rng(0).integers(0, 1009, (5, 90)).astype(float)
    names = [*NAMES, "kind"]
    xr.testing.assert_allclose(diagnose(rows * scale + offset, names), diagnose(rows, names))


def test_awkward_points_harm_no_neighbour_in_any_layout(no_compute):
    rows = np.random.default_rng(1).gamma(2, size=(15, 30)).astype(np.float32)
    rows[1, 0] = rows[2, 8:] = rows[3, 7:] = rows[4] = np.nan
    rows[5], rows[6, 3], rows[7, 3] = 1.01, np.inf, -np.inf
    rows.flags.writeable = False
    result = diagnose(rows)
    untested = result.isel(x=slice(3, 8))
    assert_array_equal(untested.outlier_member, -1)
    assert_array_equal(untested.tied_share, [np.nan, np.nan, 1, np.nan, np.nan])
    assert untested.drop_vars(["outlier_member", "tied_share"]).to_dataarray().isnull().all()
    for point in (0, 2, 8, 14):
        alone = diagnose(rows[[point]][:, ~np.isnan(rows[point])])
        xr.testing.assert_allclose(result.isel(x=[point]), alone)
    with no_compute():
        lazy = xr.DataArray(rows.T, dims=("member", "x")).chunk(member=7, x=4).ng.diagnose(NAMES)
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(lazy)).compute(), result)
    assert diagnose(rows[:0]).dip.shape == (0,)


def test_all_share_one_sort(monkeypatch):
    sorts, sort = [], np.sort
    monkeypatch.setattr(np, "sort", lambda a, **axis: sorts.append(a.shape) or sort(a, **axis))
    diagnose(shapes(20), [*NAMES, "kind"])
    assert sorts.count((16, 20)) == 1


def test_beyond_the_tables_a_p_value_is_refused():
    rows = np.random.default_rng(0).standard_normal((1, 10_001))
    assert diagnose(rows, ["shapiro", "dip_p_value", "kind"]).to_dataarray().notnull().all()
    for name in ("shapiro_p_value", "kl_p_value"):
        with pytest.raises(NgdiagError, match=f"{name} is calibrated for at most 10,000"):
            diagnose(rows, name)
