import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from ngdiag import NgdiagError
from ngdiag.assimilation import Lorenz96, var3d, var4d


def rauch_tung_striebel(x, P, ys, Rs, Hs, Ms, Q):
    filtered, forecasts = [], []
    for time, (y, R, H) in enumerate(zip(ys, Rs, Hs, strict=True)):
        if time:
            M = Ms[time - 1]
            x, P = M @ x, M @ P @ M.T + Q
        forecasts.append((x, P))
        if y is not None:
            gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
            x, P = x + gain @ (y - H @ x), P - gain @ H @ P
        filtered.append((x, P))
    smoothed = [x]
    for time in reversed(range(len(Ms))):
        (x, P), (x_next, P_next) = filtered[time], forecasts[time + 1]
        smoothed.insert(0, x + P @ Ms[time].T @ np.linalg.solve(P_next, smoothed[0] - x_next))
    return np.array(smoothed)


@pytest.mark.parametrize("weak", [False, True])
def test_linear_gaussian_case_is_the_kalman_smoother(weak):
    rng = np.random.default_rng(0)
    B, Q = (np.cov(rng.standard_normal((5, 20))) for _ in range(2))
    xb, sizes = rng.standard_normal(5), [2, 0, 3, 1, 4]
    Ms = [np.eye(5) + 0.2 * rng.standard_normal((5, 5)) for _ in sizes[1:]]
    ys = [rng.standard_normal(size) if size else None for size in sizes]
    Hs = [rng.standard_normal((size, 5)) if size else None for size in sizes]
    Rs = [np.eye(size) + 0.3 if size else None for size in sizes]
    result = var4d(xb, B, ys, Rs, Hs, Ms, Q=Q if weak else None)
    expected = rauch_tung_striebel(xb, B, ys, Rs, Hs, Ms, Q * weak)
    assert result.converged
    assert_allclose(result.trajectory, expected, rtol=0, atol=1e-8)
    assert_allclose(result.x, expected[0], rtol=0, atol=1e-8)


@pytest.mark.parametrize("estimator", ["median", "mode", "fletcher"])
def test_a_still_model_is_3dvar_with_all_observations(estimator):
    y = np.array([[3.0], [2.5], [4.0]])
    window = var4d([2.0], 0.25, y, 0.1, [[1.0]], [[1.0]], True, True, estimator)
    at_once = var3d([2.0], 0.25, y.ravel(), 0.1, np.ones((3, 1)), True, True, estimator)
    assert_allclose(window.trajectory, np.tile(at_once.x, (3, 1)), rtol=1e-9)


def test_weak_mode_maximises_the_joint_density_of_the_trajectory():
    ys = [3.0, 2.0, 1.0]

    def minus_log_posterior(x):
        prior = stats.lognorm.logpdf(x, [0.5, 0.3, 0.3], scale=[2.0, *(0.9 * x[:2])])
        return -np.sum(prior + stats.lognorm.logpdf(ys, 0.4, scale=x))

    best = optimize.minimize(minus_log_posterior, ys, method="Nelder-Mead", tol=1e-9)
    result = var4d(2.0, 0.25, ys, 0.16, 1.0, 0.9, True, True, "mode", Q=0.09)
    assert_allclose(result.trajectory.ravel(), best.x, rtol=1e-6)


def test_recovers_a_lorenz96_trajectory_from_half_its_points():
    rng, model = np.random.default_rng(1), Lorenz96(points=20)
    truth = [Lorenz96(points=20, steps=200)(rng.standard_normal(20))]
    for _ in range(8):
        truth.append(model(truth[-1]))
    H = np.eye(20)[::2]
    result = var4d(truth[0] + rng.standard_normal(20), 1.0, truth @ H.T, 1e-6, H, model)
    assert result.converged
    assert_allclose(result.trajectory, truth, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [[1, 1], [1, -1]], "lognormal_obs": True}, r"y\[1\]\[1\] is -1"),
        ({"y": [[1, 1], [1]]}, r"h\[1\] gives 2 values, but y\[1\] has 1"),
        ({"y": []}, "y must list the observations of each time"),
        ({"R": [np.eye(2)] * 3}, "R has 3 entries, but this window needs 2"),
        ({"model": np.eye(3, 2)}, "model gives 3 values"),
        ({"model": None}, "needs a model"),
        ({"model": -np.eye(2), "lognormal_state": True}, r"model\(x\[0\]\)\[0\] is -1"),
        ({"Q": [1.0, 0.0]}, r"Q\[1\] is 0"),
        ({"tolerance": 0}, "tolerance must be a positive number"),
        ({"max_iterations": 0}, "max_iterations must be a positive integer"),
    ],
)
def test_bad_input_names_argument_and_time(change, message):
    good = {"xb": [1, 2], "B": 1, "y": np.ones((2, 2)), "R": 1, "h": np.eye(2), "model": np.eye(2)}
    with pytest.raises(NgdiagError, match=message):
        var4d(**good | change)
