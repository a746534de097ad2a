import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats

from ngdiag import NgdiagError
from ngdiag.assimilation import Cost, mlef, var3d, var4d

REVERSE = {"reverse_lognormal_state": True, "upper_bound": 1.0}


@pytest.mark.parametrize("estimator", ["median", "mode"])
def test_scalar_analysis_maximises_the_posterior(estimator):
    def minus_log_posterior(x):
        prior = stats.lognorm.logpdf(1 - x, 0.5, scale=0.1)
        jacobian = np.log(1 - x) if estimator == "median" else 0
        return -(prior + jacobian + stats.norm.logpdf(1.2, x, 0.1))

    search = {"bounds": (0, 1 - 1e-9), "options": {"xatol": 1e-10}}
    expected = optimize.minimize_scalar(minus_log_posterior, **search).x
    members = 1 - 0.1 * np.exp(0.5 * np.array([-1, 0, 1]))
    given = 1.2, 0.01, 1.0, None, None, estimator
    assert_allclose(var3d(0.9, 0.25, *given, **REVERSE).x, expected, atol=1e-7)
    assert_allclose(mlef(0.9, members, *given, **REVERSE).x, expected, atol=1e-7)


@pytest.mark.parametrize("Q", [None, 0.05])
def test_4dvar_is_the_lognormal_analysis_of_the_deficit(Q):
    M, xb, y = np.array([[0.7, 0.3], [0.2, 0.8]]), np.array([0.9, 0.6]), np.array([1.1, 0.5])
    B, h = [[0.3, 0.1], [0.1, 0.2]], np.eye(2)
    found = var4d(xb, B, [None, y], 0.02, h, M, estimator="mode", Q=Q, **REVERSE)
    deficit = var4d(1 - xb, B, [None, 1 - y], 0.02, h, M, True, estimator="mode", Q=Q)
    assert_allclose(found.trajectory, 1 - deficit.trajectory)


def test_exact_hessian_is_the_derivative_of_the_gradient():
    cost = Cost([0.9, 0.5], 0.3, [0.7], 0.02, [[1, 1]], None, True, **REVERSE)
    v, steps = cost.control([0.8, 0.6]), 1e-6 * np.eye(2)
    differences = [(cost.gradient(v + step) - cost.gradient(v - step)) / 2e-6 for step in steps]
    assert_allclose(cost.hessian(v, exact=True) @ np.eye(2), differences, rtol=1e-6)
    assert_allclose(cost.state(v), [0.8, 0.6])


def test_masks_and_bound_come_straight_from_best_fit():
    z = np.random.default_rng(0).standard_normal((3, 400, 2))
    bound = xr.DataArray([10.0, 20.0], dims="level")
    values = [z[0], 0.3 * np.exp(0.6 * z[1]), bound.values - np.exp(0.6 * z[2])]
    members = xr.DataArray(values, dims=("x", "member", "level"))
    fit, xb = members.ng.best_fit(upper_bound=bound), members.median("member").T
    assert fit.reverse_lognormal[2].all()
    options = {"reverse_lognormal_state": fit.reverse_lognormal, "upper_bound": bound}
    result = mlef(xb, members, [11, 21], 0.1, np.eye(6)[[2, 5]], fit.lognormal, **options)
    assert result.converged
    assert (xb[:, 2] < result.x[:, 2]).all()
    assert (result.members[2] < bound).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"upper_bound": None}, "go together"),
        ({"reverse_lognormal_state": None}, "go together"),
        ({"upper_bound": 0.5}, r"xb\[1\] is 0.5.*below upper_bound"),
        ({"upper_bound": 0.6}, r"members\[1, 1\] is 0.7.*below upper_bound"),
        ({"upper_bound": [1, np.nan]}, r"upper_bound\[1\] is nan"),
        ({"upper_bound": [1, 1, 1]}, r"upper_bound has shape \(3,\)"),
        ({"lognormal_state": [False, True]}, "Component 1 of xb is marked both"),
        ({"reverse_lognormal_state": [0, 3]}, "pass the `reverse_lognormal` variable"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(NgdiagError, match=message):
        mlef([0.2, 0.5], [[0.1, 0.3], [0.3, 0.7]], [1], 1, [[1, 0]], **REVERSE | change)
