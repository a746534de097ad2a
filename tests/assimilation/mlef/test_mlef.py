import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse

from ngdiag import NgdiagError
from ngdiag.assimilation import Localisation, Operator, SquareRoot, mlef, var3d, var4d


def kalman(x, P, y, R, H):
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    return x + gain @ (y - H @ x), P - gain @ H @ P


@pytest.mark.parametrize("count", [4, 15])
@pytest.mark.parametrize("as_function", [False, True])
def test_cycled_linear_gaussian_case_is_the_kalman_filter(count, as_function):
    rng = np.random.default_rng(0)
    M, H = np.eye(6) + 0.2 * rng.standard_normal((6, 6)), rng.standard_normal((3, 6))
    members, R = rng.standard_normal((count, 6)), np.eye(3) + 0.4
    control = x = members.mean(axis=0)
    P = np.cov(members.T)
    for y in rng.standard_normal((5, 3)):
        x, P = kalman(M @ x, 1.1**2 * M @ P @ M.T, y, R, H)
        h = (lambda state: H @ state) if as_function else H
        result = mlef(M @ control, members @ M.T, y, R, h, inflation=1.1)
        control, members = result.x, result.members
        assert result.converged
        assert result.iterations <= 2  # the preconditioner is the exact Hessian
        assert_allclose(control, x, rtol=0, atol=1e-8)
        assert_allclose(members.mean(axis=0), x, rtol=0, atol=1e-8)
        assert_allclose(np.cov(members.T), P, rtol=0, atol=1e-8)


@pytest.mark.parametrize("estimator", ["median", "mode", "fletcher"])
def test_lognormal_scalar_table(reference, estimator):
    column = "published_cost" if estimator == "fletcher" else estimator
    for row in reference("lognormal_scalar").itertuples():
        members = row.x_b * np.exp(np.sqrt(row.b) * np.array([-1, 0, 1]))
        y, h = np.full(row.n_obs, row.y), np.ones((row.n_obs, 1))
        result = mlef(row.x_b, members, y, row.r, h, True, True, estimator)
        assert_allclose(result.x, getattr(row, column), rtol=1e-6)
        assert_allclose(np.log(result.members).var(ddof=1), row.a, rtol=1e-6)


def test_very_precise_observations_leave_the_other_directions_accurate():
    members = np.random.default_rng(5).standard_normal((20, 6))
    xb, y, R, H = members.mean(axis=0), np.ones(3), np.diag([1e-12, 1e-6, 1]), np.eye(3, 6)
    result, (x, P) = mlef(xb, members, y, R, H), kalman(xb, np.cov(members.T), y, R, H)
    assert result.converged
    assert_allclose(result.x, x, rtol=0, atol=1e-8)
    assert_allclose(np.cov(result.members.T), P, rtol=0, atol=1e-8)


def test_published_hessian_adds_one_to_the_precision_of_lognormal_observations():
    rng, mask = np.random.default_rng(1), np.array([True, False])
    z, R = rng.standard_normal((8, 2)), np.array([[0.5, 0.2], [0.2, 0.4]])
    members, xb = (np.where(mask, np.exp(a), a) for a in (z, z.mean(axis=0)))
    plain, published = (
        mlef(xb, members, [2.0, 1.0], R, np.eye(2), mask, mask, hessian=hessian)
        for hessian in ("gauss_newton", "fletcher")
    )
    precision = np.linalg.inv(np.cov(z.T)) + np.linalg.inv(R) + np.diag(mask)
    found = np.cov(np.log(published.members[:, 0]), published.members[:, 1])
    assert_allclose(found, np.linalg.inv(precision), atol=1e-10)
    assert_allclose(published.x, plain.x, atol=1e-8)


@pytest.mark.parametrize("estimator", ["median", "mode", "fletcher"])
@pytest.mark.parametrize("count", [3, 12])
def test_nonlinear_function_without_adjoint_finds_the_variational_minimum(estimator, count):
    rng, mask = np.random.default_rng(2), np.arange(5) < 3
    units = np.array([1e-6, 1, 1e4, 1e-5, 1e3])
    xb, spread = units * rng.uniform(1, 2, 5), 0.3 * rng.standard_normal((count, 5))
    spread[:, ~mask] *= units[~mask]
    members = np.where(mask, xb * np.exp(spread * mask), xb + spread)
    h = Operator(lambda x: 1 + (x / units) ** 2, adjoint=lambda x, w: 2 * x * w / units**2)
    y, errors = rng.uniform(2, 6, 5), (mask, ~mask, estimator)
    expected = var3d(xb, SquareRoot(spread.T / np.sqrt(count - 1)), y, 0.1, h, *errors)
    result = mlef(xb, members, y, 0.1, h.__call__, *errors)
    assert result.converged
    assert_allclose(result.x, expected.x, rtol=1e-6)


def test_update_takes_differences_at_the_analysis():
    spread = np.array([-0.4, 0.1, 0.3])
    result = mlef(2.0, 2 + spread, 3.0, 0.05, 1.0, None, True)
    Y = np.log1p(spread / np.sqrt(2) / result.x)
    P = spread @ np.linalg.inv(np.eye(3) + np.outer(Y, Y) / 0.05) @ spread / 2
    assert_allclose(np.sum((result.members - result.x) ** 2) / 2, P)


def test_a_member_with_no_logarithm_falls_back_on_the_tangent():
    result = mlef(1.0, [-2.0, 4.0], 1.0, 0.1, 1.0, None, True)
    assert result.converged
    assert np.ptp(result.members) < 6


def test_labelled_ensemble_keeps_its_layout():
    values = np.random.default_rng(3).lognormal(size=(2, 9, 3))
    members = xr.DataArray(values, {"number": np.arange(9)}, ("y", "number", "x"))
    xb = members.median("number").T
    result = mlef(xb, members, [1.0], 0.1, np.eye(1, 6, 1), True, True)
    rows = values.transpose(1, 2, 0).reshape(9, 6)
    flat = mlef(xb.values.ravel(), rows, [1.0], 0.1, np.eye(1, 6, 1), True, True)
    assert result.members.dims == members.dims
    assert_allclose(result.members.transpose("number", "x", "y"), flat.members.reshape(9, 3, 2))


def test_100000_values():
    rng, n = np.random.default_rng(4), 100_000
    members = rng.lognormal(0, 0.3, (6, n))
    xb, truth = np.ones(n), np.sqrt(members[0] / members[1])
    result = mlef(xb, members, truth[::10], 1e-4, sparse.eye(n, format="csr")[::10], True, True)
    assert result.converged
    assert_allclose(result.x, truth, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"members": [[1, 2], [1, 0]], "lognormal_state": True}, r"members\[1, 1\] is 0"),
        ({"members": [[1, np.nan], [1, 1]]}, r"members\[0, 1\] is nan"),
        ({"members": np.ones((2, 5))}, r"members has shape \(2, 5\)"),
        ({"members": np.ones((1, 2))}, "at least 2 members"),
        ({"inflation": 0}, "inflation must be a positive number"),
        ({"hessian": "exact"}, "Unknown hessian"),
    ],
)
def test_bad_input(change, message):
    good = {"xb": [1, 2], "members": [[1, 2], [2, 1]], "y": [1, 1], "R": 1, "h": np.eye(2)}
    with pytest.raises(NgdiagError, match=message):
        mlef(**good | change)


def rain(x):
    return np.maximum(x, 0)


RAIN = Operator(rain, adjoint=lambda x, w: (x > 0) * w)


@pytest.mark.parametrize("h", [rain, RAIN])
@pytest.mark.parametrize(("count", "unobserved"), [(50, 0), (100, 300)])
def test_a_dry_control_does_not_hide_observed_rain(h, count, unobserved):
    members = np.random.default_rng(6).normal(-0.3, 1, (count, 1 + unobserved))
    xb, first = np.full(1 + unobserved, -0.3), np.eye(1, 1 + unobserved)[0]
    of_first = Operator(lambda x: rain(x[:1]), adjoint=lambda x, w: (x > 0) * w * first)
    result = mlef(xb, members, 1.5, 0.04, of_first if h is RAIN else of_first.__call__)
    variance = np.sum((members[:, 0] + 0.3) ** 2) / (count - 1)
    assert result.converged
    assert_allclose(result.x[0], -0.3 + 1.8 * variance / (variance + 0.04))
    assert_allclose(result.cost, 1.8**2 / (variance + 0.04) / 2)


@pytest.mark.parametrize("localisation", [None, Localisation(1, 0, 0)])
@pytest.mark.parametrize(
    ("h", "y"),
    [
        (lambda x: np.minimum(x, -0.5), -1.5),
        (lambda x: x**2, 3.0),
        (lambda x: np.sin(3 * x) + x, 2.0),
        (lambda x: np.exp(-20 * (x - 1) ** 2), 0.9),
        (lambda x: 1.0 * (x > 1), 1.0),
    ],
)
@pytest.mark.filterwarnings("ignore:The minimisation did not converge")
def test_never_converged_above_a_members_cost(h, y, localisation):
    members = np.random.default_rng(7).standard_normal(50)
    result = mlef(0.0, members, y, 0.04, h, localisation=localisation)
    costs = members**2 / (members @ members / 49) / 2 + (y - h(members)) ** 2 / 0.08
    assert not result.converged or result.cost <= costs.min() + 1e-6
    assert localisation is not None or result.cost <= costs.min() + 1e-6


def test_variational_solvers_leave_a_dry_background_too():
    y = np.where(np.arange(40) % 2, 1.5, 0.0)
    expected = np.where(y > 0, -0.3 + 1.8 / 1.04, -0.3)
    assert_allclose(var3d(np.full(40, -0.3), 1, y, 0.04, RAIN).x, expected)
    assert_allclose(var4d(np.full(40, -0.3), 1, [None, y], 0.04, RAIN, np.eye(40)).x, expected)
