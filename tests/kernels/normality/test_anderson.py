import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ngdiag  # noqa: F401
from ngdiag._kernels.normality.anderson import anderson_p_value

# scipy announces a change to the critical values, which are not used here.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def anderson_statistic(rows):
    return xr.DataArray(rows, dims=("x", "member")).ng.diagnose("anderson").anderson


def by_scipy(rows):
    return [stats.anderson(row[~np.isnan(row)].astype(float)).statistic for row in rows]


@pytest.mark.parametrize("members", [8, 18, 90, 3000])
def test_statistic_equals_scipys(members):
    rng = np.random.default_rng(members)
    noise = rng.standard_normal((12, members))
    one_outlier = np.eye(1, members)
    rows = np.vstack([noise, np.exp(2 * noise), noise.round(), noise.clip(0), one_outlier])
    np.testing.assert_allclose(anderson_statistic(rows), by_scipy(rows), rtol=1e-9)


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (-1, 2**30)])
def test_units_and_offset_do_not_matter(scale, offset):
    rows = np.random.default_rng(0).integers(0, 1000, (5, 90)).astype(float)
    np.testing.assert_allclose(anderson_statistic(rows * scale + offset), by_scipy(rows), 1e-11)


@pytest.mark.parametrize("chunks", [None, {"member": 7, "x": 4}])
def test_each_point_uses_its_own_members(chunks):
    rows = np.random.default_rng(1).gamma(2, size=(8, 30)).astype(np.float32)
    rows[1, 0] = rows[2, 8:] = rows[3, 7:] = rows[4] = np.nan
    rows[5], rows[6, 3], rows[7, 3] = 1.01, np.inf, -np.inf
    rows.flags.writeable = False
    data = xr.DataArray(rows, dims=("x", "member"))
    result = (data.chunk(chunks) if chunks else data).ng.diagnose(["anderson", "anderson_p_value"])
    expected = np.array(by_scipy(rows[:3]) + [np.nan] * 5)
    np.testing.assert_allclose(result.anderson, expected)
    p_values = [anderson_p_value(a2, n) for a2, n in zip(expected, [30, 29, 8], strict=False)]
    np.testing.assert_allclose(result.anderson_p_value, p_values + [np.nan] * 5)


def test_p_value_agrees_with_the_published_percentage_points():
    """D'Agostino and Stephens (1986), table 4.7, for large samples."""
    p_values = anderson_p_value(np.array([0.631, 0.752, 0.873, 1.035]), np.array(10_000))
    np.testing.assert_allclose(p_values, [0.10, 0.05, 0.025, 0.01], rtol=0.03)
