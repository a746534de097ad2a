import numpy as np
import pytest
from numpy.testing import assert_allclose

from ngdiag._kernels.grid import differences
from ngdiag._kernels.grid.wind_rows import WindRows


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(("start", "stop"), [(0, 9), (0, 2), (3, 6), (7, 9)])
def test_a_band_has_the_derivatives_of_the_whole_plane(periodic, turned, start, stop):
    rng = np.random.default_rng(0)
    x, y = np.meshgrid(np.cumsum(rng.uniform(0.3, 0.5, 13)), -np.cumsum(rng.uniform(1, 2, 9)))
    u, v, u_mean, v_mean, scale_x, scale_y, turn = rng.uniform(1, 2, (7, 9, 13))
    scale_x[0], u[4, 0] = 0.0, np.nan
    metric = differences.Metric(x, y, scale_x, -scale_y, turn * turned)
    inner, outer = slice(start, stop), slice(max(start - 1, 0), stop + 1)
    vorticity, divergence = np.empty((2, stop - start, 13))
    planes = (plane[outer] for plane in (u, v, u_mean, v_mean))
    WindRows(metric, periodic, inner, outer)(*planes, vorticity=vorticity, divergence=divergence)
    arguments = (u - u_mean, v - v_mean, metric, periodic)
    assert_allclose(vorticity, differences.vorticity(*arguments)[inner], atol=1e-13)
    assert_allclose(divergence, differences.divergence(*arguments)[inner], atol=1e-13)
