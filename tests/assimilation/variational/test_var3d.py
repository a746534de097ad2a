import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ngdiag import NgdiagError, NgdiagWarning
from ngdiag.assimilation import Operator, SquareRoot, var3d

COLUMNS = {"median": "median", "mode": "mode", "fletcher": "published_cost"}


def covariance(rng, size):
    root = rng.standard_normal((size, size + 2))
    return root @ root.T / size


def kalman(xb, B, y, R, H):
    return xb + B @ H.T @ np.linalg.solve(H @ B @ H.T + R, y - H @ xb)


FORMS = {
    "dense": lambda matrix: matrix,
    "nested lists": lambda matrix: matrix.tolist(),
    "sparse": sparse.csr_matrix,
    "root": lambda matrix: SquareRoot(np.linalg.cholesky(matrix)),
    "sparse root": lambda matrix: SquareRoot(sparse.csr_array(np.linalg.cholesky(matrix))),
    "operator root": lambda matrix: SquareRoot(aslinearoperator(np.linalg.cholesky(matrix))),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(
    "as_h",
    [
        np.asarray,
        sparse.csr_array,
        aslinearoperator,
        lambda H: Operator(lambda x: H @ x, adjoint=lambda x, w: H.T @ w),
    ],
)
def test_linear_gaussian_case_is_the_kalman_analysis(form, as_h):
    rng = np.random.default_rng(1)
    xb, y, H = rng.standard_normal(12), rng.standard_normal(7), rng.standard_normal((7, 12))
    B, R = covariance(rng, 12), covariance(rng, 7)
    result = var3d(xb, form(B), y, form(R), as_h(H))
    assert result.converged
    assert_allclose(result.x, kalman(xb, B, y, R, H), rtol=0, atol=1e-8)


@pytest.mark.parametrize("smallest", [1e-4, 1e-8, 1e-12])
def test_precise_observations_do_not_hide_the_rough_ones(smallest):
    rng = np.random.default_rng(2)
    xb, y, B = rng.standard_normal(30), rng.standard_normal(10), covariance(rng, 30)
    H, R = np.eye(30)[::3], np.geomspace(smallest, 1, 10)
    result = var3d(xb, B, y, R, H)
    assert result.converged
    assert_allclose(result.x, kalman(xb, B, y, np.diag(R), H), rtol=0, atol=1e-8)


def test_units_and_offsets_do_not_matter():
    rng = np.random.default_rng(3)
    xb, y, B = rng.standard_normal(4), rng.standard_normal(4), covariance(rng, 4)
    units, offset = np.array([1e-12, 1.0, 0.5, 1e8]), np.array([0, 0, 101325.0, 0])
    result = var3d(
        xb * units + offset, B * np.outer(units, units), y * units + offset, units**2, np.eye(4)
    )
    assert result.converged
    assert_allclose((result.x - offset) / units, kalman(xb, B, y, *[np.eye(4)] * 2), atol=1e-8)


@pytest.mark.parametrize("estimator", COLUMNS)
def test_lognormal_scalar_table(reference, estimator):
    for row in reference("lognormal_scalar").itertuples():
        y, h = np.full(row.n_obs, row.y), np.ones((row.n_obs, 1))
        result = var3d([row.x_b], row.b, y, row.r, h, True, True, estimator)
        assert result.converged
        assert_allclose(result.x, getattr(row, COLUMNS[estimator]), rtol=1e-6)


def test_hybrid_scalar_table(reference):
    for row in reference("hybrid_scalar").itertuples():
        expected = {"fletcher": row.published_cost} | dict.fromkeys(
            ["mode", "median"], row.posterior_mode
        )
        for estimator, x in expected.items():
            result = var3d(row.x_b, row.B, row.y, row.r, 1.0, None, [True], estimator)
            assert result.converged
            assert_allclose(result.x, x, rtol=1e-6)


def test_lognormal_twin_table(reference):
    """Independent scalar experiments, solved together as one diagonal problem."""
    draws, rng = 20_000, np.random.default_rng(4)
    table = reference("lognormal_twin").set_index("estimator")
    for (design, b, r, n), rows in table.groupby(["design", "b", "r", "n_obs"]):
        drawn, ones = rng.lognormal(0, b**0.5, draws), np.ones(draws)
        truth, xb = (drawn, ones) if design == "truth_from_prior" else (ones, drawn)
        h = sparse.vstack([sparse.eye(draws)] * n)
        y = h @ truth * rng.lognormal(0, r**0.5, n * draws)
        found = {COLUMNS[e]: var3d(xb, b, y, r, h, True, True, e).x for e in COLUMNS}
        found["mean"] = found["median"] * np.sqrt(found["median"] / found["mode"])
        allowed = 4 * np.sqrt(4e6 / draws)
        for name, x in found.items():
            row, log_error = rows.loc[name], np.log(x / truth)
            assert abs(log_error.mean() - row.log_bias) < allowed * row.mc_log_bias_se
            assert abs(np.mean(log_error**2) - row.log_mse) < 4 * stats.sem(log_error**2)
            if b < 1:  # beyond, errors in x itself are too heavy-tailed
                assert abs(np.mean(x - truth) - row.bias) < allowed * row.mc_bias_se
                assert abs(np.mean((x - truth) ** 2) - row.mse) < allowed * row.mc_mse_se


def test_correlated_lognormal_vector_has_the_closed_form():
    rng = np.random.default_rng(5)
    xb, y, H = rng.lognormal(size=6), rng.lognormal(size=3), rng.random((3, 6))
    B, R = covariance(rng, 6) / 4, covariance(rng, 3) / 4

    def powers(x):
        return np.exp(H @ np.log(x))

    h = Operator(powers, adjoint=lambda x, w: H.T @ (w * powers(x)) / x)
    m = kalman(np.log(xb), B, np.log(y), R, H)
    A = np.linalg.inv(np.linalg.inv(B) + H.T @ np.linalg.inv(R) @ H)
    expected = {"median": m, "mode": m - A.sum(1), "fletcher": m + A @ (H.sum(0) - 1)}
    for estimator, log_x in expected.items():
        result = var3d(xb, B, y, R, h, True, True, estimator)
        assert result.converged
        assert_allclose(np.log(result.x), log_x, atol=1e-8)


def test_mode_maximises_the_posterior_density_with_cross_covariances():
    xb, y, H = np.array([0.5, 2.0]), np.array([3.5, 1.0]), np.array([[0.3, 1.0], [1.0, 0.2]])
    B, R = np.array([[1.0, 0.3], [0.3, 0.25]]), np.array([[0.1, -0.1], [-0.1, 0.5]])

    def minus_log_posterior(x):
        hx = H @ x
        prior = stats.multivariate_normal([xb[0], np.log(xb[1])], B).pdf([x[0], np.log(x[1])])
        noise = stats.multivariate_normal(cov=R).pdf([np.log(y[0] / hx[0]), y[1] - hx[1]])
        return -np.log(prior / x[1] * noise / y[0])

    best = optimize.minimize(minus_log_posterior, xb, method="Nelder-Mead", tol=1e-9)
    assert_allclose(var3d(xb, B, y, R, H, [False, True], [True, False], "mode").x, best.x, 1e-6)


def test_analysis_stays_positive_where_a_gaussian_one_does_not():
    assert var3d([0.1], 1.0, [-5.0], 0.01, [[1.0]]).x < 0
    result = var3d([0.1], 1.0, [-5.0], 0.01, [[1.0]], [True])
    assert result.converged
    assert_allclose(np.log(result.x / 0.1), result.x * (-5 - result.x) / 0.01)


def test_search_steps_back_from_a_negative_prediction():
    result = var3d([1.0], 4.0, [1e-3], 0.01, [[1.0]], None, [True])
    root = optimize.brentq(lambda x: x * (x - 1) / 4 - np.log(1e-3 / x) / 0.01, 1e-5, 1, xtol=1e-15)
    assert result.converged
    assert_allclose(result.x, root, rtol=1e-6)


def test_thousands_of_values_near_zero_converge_in_few_iterations():
    y = np.random.default_rng(9).lognormal(0, 1.4, 5000)
    result = var3d(np.ones(5000), 1.0, y, 1.0, sparse.eye(5000), None, True)
    assert result.converged
    assert result.iterations < 50
    assert_allclose(result.x * (result.x - 1), np.log(y / result.x), atol=1e-7)


def test_100000_values_need_no_dense_matrix():
    n, rng = 100_000, np.random.default_rng(6)

    def smooth(v):
        return 0.4 * v + 0.1 * (np.roll(v, 1) + np.roll(v, -1))

    root = LinearOperator((n, n), smooth, smooth, dtype=float)
    xb, y = rng.lognormal(size=(2, n))
    tracemalloc.start()
    result = var3d(xb, SquareRoot(root), y, 0.2, sparse.eye(n), True, True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    spectrum = (0.4 + 0.2 * np.cos(2 * np.pi * np.fft.rfftfreq(n))) ** 2
    increment = np.fft.irfft(np.fft.rfft(np.log(y / xb)) * spectrum / (spectrum + 0.2))
    assert result.converged
    assert_allclose(np.log(result.x / xb), increment, atol=1e-8)
    assert peak < 100 * n * 8


def test_large_observation_covariance_as_an_operator():
    n, rng = 600, np.random.default_rng(7)
    units = np.geomspace(1e-6, 1e3, n)
    root = sparse.diags(units) @ sparse.diags([1.0, 0.5], [0, 1], shape=(n, n))
    y, R = units * rng.standard_normal(n), (root @ root.T).toarray()
    result = var3d(np.zeros(n), units**2, y, SquareRoot(aslinearoperator(root)), sparse.eye(n))
    expected = np.linalg.solve(np.eye(n) + R / np.outer(units, units), y / units)
    assert result.converged
    assert_allclose(result.x / units, expected, atol=1e-8)


def test_labelled_fields_are_matched_by_dimension_name():
    xb = xr.DataArray(np.arange(1.0, 7).reshape(2, 3), {"y": [0, 1], "x": [5, 6, 7]}, name="q")
    mask, variances, y = xb > 2.5, xb / 10, np.full(6, 2.0)
    result = var3d(xb, variances.T, y, 0.1, np.eye(6), mask.T)
    xb_flat, B_flat, mask_flat = (a.values.ravel() for a in (xb, variances, mask))
    flat = var3d(xb_flat, B_flat, y, 0.1, np.eye(6), mask_flat)
    xr.testing.assert_identical(result.x, xb.copy(data=flat.x.reshape(2, 3)))
    with pytest.raises(NgdiagError, match=r"lognormal_state differs .* 'x'"):
        var3d(xb, 1.0, y, 0.1, np.eye(6), mask.assign_coords(x=[7, 6, 5]))


def test_operator_may_work_in_place():
    def double(x):
        x *= 2
        return x

    xb = np.ones(3)
    result = var3d(xb, 1.0, np.full(3, 7.0), 1.0, Operator(double, adjoint=lambda x, w: double(w)))
    assert_allclose(result.x, 3.0)
    assert_allclose(xb, 1.0)


def test_iteration_limit_is_reported():
    with pytest.warns(NgdiagWarning, match="max_iterations = 2"):
        result = var3d([1.0], 4.0, [1e-3], 0.01, [[1.0]], None, [True], max_iterations=2)
    assert (result.converged, result.iterations) == (False, 2)
    assert result.gradient_norm > 1


@pytest.mark.parametrize("wrong", [0.0, 0.5, 2.0, -1.0, np.nan, "not transposed"])
def test_wrong_adjoint_is_never_called_converged(wrong):
    H = np.random.default_rng(8).standard_normal((5, 5))
    matrix = H if wrong == "not transposed" else wrong * H.T
    h = Operator(lambda x: H @ x, adjoint=lambda x, w: matrix @ w)
    with pytest.warns(NgdiagWarning, match="did not converge"):
        assert not var3d(np.zeros(5), 1.0, np.ones(5), 1.0, h).converged


def test_a_maximum_is_not_called_converged():
    h = Operator(np.square, adjoint=lambda x, w: 2 * x * w)
    with pytest.warns(NgdiagWarning, match="not a minimum"):
        assert not var3d([0.0], 1.0, [4.0], 0.1, h).converged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"xb": [1, 0, -1], "lognormal_state": True}, r"xb\[1\] is 0 \(the first of 2\).*positive"),
        ({"y": [1, -2], "lognormal_obs": [False, True]}, r"y\[1\] is -2.*positive"),
        ({"h": -np.eye(2, 3), "lognormal_obs": True}, r"h\(xb\)\[0\] is -1.*positive"),
        ({"y": [1, np.nan]}, r"y\[1\] is nan"),
        ({"y": np.ma.array([1, 2], mask=[1, 0])}, r"y\[0\] is nan"),
        ({"xb": "state"}, "xb must be an array of real numbers"),
        ({"xb": []}, "xb is empty"),
        ({"B": [1, 1, 0]}, r"B\[2\] is 0.*not positive definite"),
        ({"R": -1}, "R is -1.*not positive definite"),
        ({"B": [[1, 0, 0], [0, 1, 2], [0, 2, 1]]}, "B is not positive definite: at index 2"),
        ({"R": np.outer([0.1, 0.3], [0.1, 0.3])}, "R is not positive definite: at index 1"),
        ({"R": [[1, 0.5], [0, 1]]}, r"R is not symmetric: R\[0, 1\]"),
        ({"R": SquareRoot(np.ones((2, 1)))}, "R is not positive definite.*1 columns"),
        ({"B": np.eye(2)}, r"B has shape \(2, 2\), but xb has 3"),
        ({"B": SquareRoot(np.eye(2))}, r"root of B has shape \(2, 2\)"),
        ({"B": aslinearoperator(np.eye(3))}, "SquareRoot"),
        ({"h": np.eye(3, 2)}, r"h has shape \(3, 2\)"),
        ({"h": np.eye(3)}, "h gives 3 values, but y has 2"),
        ({"h": sparse.csr_array([[1, 0, 0], [0, 0, np.inf]])}, r"h\[1, 2\] is inf"),
        ({"h": lambda x: x[:2]}, "without an adjoint"),
        ({"h": LinearOperator((2, 3), lambda x: x[:2])}, "rmatvec"),
        ({"h": Operator(lambda x: x[:2], adjoint=lambda x, w: w)}, "adjoint returned 2 values"),
        ({"lognormal_state": [0, 1, 2]}, "lognormal_state must be boolean"),
        ({"lognormal_state": xr.Dataset({"lognormal": True})}, "pass the `lognormal` variable"),
        ({"lognormal_obs": [True]}, r"lognormal_obs has shape \(1,\)"),
        ({"estimator": "Mode"}, "Did you mean 'mode'"),
    ],
)
def test_bad_input_names_argument_and_index(change, message):
    good = {"xb": [1, 2, 3], "B": 1.0, "y": [2, 2], "R": 1.0, "h": np.eye(2, 3)}
    with pytest.raises(NgdiagError, match=message):
        var3d(**good | change)
