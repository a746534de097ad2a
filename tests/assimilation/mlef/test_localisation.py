import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.spatial import KDTree

from ngdiag import NgdiagError, NgdiagWarning
from ngdiag.assimilation import Localisation, Operator, SquareRoot, mlef


def taper(r):
    """Gaspari and Cohn's eq. 4.10, unfactored."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.select([r <= 1, r < 2], [near, far])


def local_kalman(members, y, R, H, weights):
    """One component at a time, in observation space, with R divided by the taper."""
    mean, P = members.mean(axis=0), np.cov(members.T)
    x, variance = mean.copy(), np.diag(P).copy()
    for i, row in enumerate(weights):
        near = row > 0
        local_R = R[np.ix_(near, near)] / np.sqrt(np.outer(row[near], row[near]))
        cross = H[near] @ P[i]
        gain = np.linalg.solve(H[near] @ P @ H[near].T + local_R, cross)
        x[i] += gain @ (y - H @ mean)[near]
        variance[i] -= gain @ cross
    return x, variance


def assert_is_local_kalman(localisation, weights, R=None, as_given=lambda R: R, h=lambda H: H):
    rng, (size, count) = np.random.default_rng(0), weights.shape
    members, y = rng.standard_normal((8, size)), rng.standard_normal(count)
    H, R = rng.standard_normal((count, size)) / size**0.5, np.eye(count) / 2 if R is None else R
    result = mlef(members.mean(axis=0), members, y, as_given(R), h(H), localisation=localisation)
    x, variance = local_kalman(members, y, R, H, weights)
    assert result.converged
    assert_allclose(result.x, x, rtol=0, atol=1e-8)
    assert_allclose(result.members.mean(axis=0), x, rtol=0, atol=1e-8)
    assert_allclose(result.members.var(axis=0, ddof=1), variance, rtol=0, atol=1e-8)


# Two fields on a ring, one of them shorter, and observations in pairs that leave a gap.
STATE, OBS = np.r_[0:30, 0:10], np.repeat([-1.5, 0, 2, 3, 7.2, 8], 2)
APART = np.abs((STATE[:, None] - OBS + 15) % 30 - 15)


@pytest.mark.parametrize("h", [np.asarray, sparse.csr_array, lambda H: H.__matmul__])
@pytest.mark.parametrize(
    ("R", "as_given"),
    [
        (np.diag(np.linspace(0.1, 2, 12)), np.diag),
        (np.diag(np.r_[1e-9, np.ones(11)]), np.diag),
        (np.kron(np.eye(6), [[1, 0.6], [0.6, 2]]), np.asarray),
        (linalg.toeplitz(0.6 ** np.arange(12)), np.asarray),
        (linalg.toeplitz(0.6 ** np.arange(12)), lambda R: SquareRoot(linalg.sqrtm(R))),
    ],
    ids=["variances", "precise", "linked at a position", "correlated", "square root"],
)
def test_linear_case_is_a_kalman_filter_at_each_component(R, as_given, h):
    localisation = Localisation(2.5, STATE, OBS, period=30)
    assert_is_local_kalman(localisation, taper(APART / 2.5), R, as_given, h)


def test_a_plane_with_one_periodic_coordinate_by_positions_and_by_distances():
    state, obs = np.split(np.random.default_rng(1).uniform(-5, 5, (700, 2)), [650])
    gaps = np.abs(state[:, None] - obs)
    distances = np.hypot(np.minimum(gaps[..., 0], 10 - gaps[..., 0]), gaps[..., 1])
    by_position = pickle.loads(pickle.dumps(Localisation(2, state, obs, period=[10, 0])))
    assert_is_local_kalman(by_position, taper(distances / 2))
    assert_is_local_kalman(Localisation.from_distances(2, distances), taper(distances / 2))


def test_sparse_distances_keep_their_stored_zeros():
    points = np.arange(12.0)[:, None]
    pairs = KDTree(points).sparse_distance_matrix(KDTree(points[::2]), 4, output_type="coo_matrix")
    weights = taper(np.abs(points - points[::2].T) / 2)
    assert_is_local_kalman(Localisation.from_distances(2, pairs.tocsr()), weights)


@pytest.mark.parametrize("half_width", [3000, 15_000])
def test_great_circles_cross_the_poles_and_the_date_line(half_width):
    places = np.random.default_rng(2).uniform([-90, -180], [90, 360], (90, 2))
    (lat, lon), (obs_lat, obs_lon) = np.radians(places[:50].T[..., None]), np.radians(places[50:].T)
    cosine = np.sin(lat) * np.sin(obs_lat) + np.cos(lat) * np.cos(obs_lat) * np.cos(lon - obs_lon)
    localisation = Localisation.on_sphere(half_width, places[:50], places[50:])
    assert_is_local_kalman(localisation, taper(6371.22 * np.arccos(cosine) / half_width))


@pytest.mark.parametrize("half_width", [1e9, np.inf])
@pytest.mark.parametrize("estimator", ["median", "mode", "fletcher"])
@pytest.mark.parametrize("form", ["matrix", "function", "operator"])
def test_without_a_taper_it_is_the_global_filter(half_width, estimator, form):
    rng, family = np.random.default_rng(3), np.arange(12) % 3
    members, H = 2 * rng.lognormal(0, 0.25, (9, 12)), rng.dirichlet(np.full(12, 0.3), 7)
    squared = Operator(lambda x: H @ x**2 / 2, adjoint=lambda x, w: x * (w @ H))
    h = {"matrix": H, "function": squared.__call__, "operator": squared}[form]
    given = (members.mean(axis=0), members, rng.uniform(1.5, 3, 7), 0.05 * np.eye(7) + 0.02, h)
    given += (family == 1, np.arange(7) < 4, estimator)
    options = {"inflation": 1.1, "reverse_lognormal_state": family == 2, "upper_bound": 6}
    options["hessian"] = "fletcher" if estimator == "fletcher" else "gauss_newton"
    local = mlef(*given, **options, localisation=Localisation(half_width, np.r_[:12], np.r_[:7]))
    expected = mlef(*given, **options)
    assert local.converged
    assert_allclose(local.x, expected.x, rtol=1e-6)
    assert_allclose(local.members, expected.members, rtol=1e-6)
    assert_allclose(local.cost, expected.cost, rtol=1e-6)


@pytest.mark.parametrize("estimator", ["median", "mode", "fletcher"])
@pytest.mark.parametrize("lognormal", [(True, False), (False, True), (True, True)])
def test_points_out_of_reach_of_each_other_get_their_scalar_analyses(estimator, lognormal):
    rng, at = np.random.default_rng(4), np.arange(12)
    members, y = rng.lognormal(0, 0.6, (15, 12)), np.geomspace(0.02, 8, 12)
    xb, errors, h = np.ones(12), (*lognormal, estimator), np.eye(12)
    distances = np.abs(at[:, None] - at)
    localisation = Localisation.from_distances(0.4, distances, distances)
    result = mlef(xb, members, y, 0.1, h, *errors, localisation=localisation)
    alone = [mlef(1.0, members[:, i], y[i], 0.1, 1.0, *errors) for i in at]
    assert result.converged
    assert_allclose(result.x, [a.x[0] for a in alone], rtol=1e-6)
    assert_allclose(result.members.T, [a.members[:, 0] for a in alone], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_strongly_nonlinear_mix_converges_and_beats_the_background(seed):
    rng, at = np.random.default_rng(seed), np.arange(200)
    smooth = linalg.circulant(np.exp(-((np.minimum(at, 200 - at) / 4) ** 2)))
    truth, *members = np.exp(0.25 * rng.standard_normal((21, 200)) @ smooth)
    y, xb, h = truth[::2] * rng.lognormal(0, 0.2, 100), np.ones(200), np.eye(200)[::2]
    masks, localisation = (at % 3 == 0, at[::2] % 8 > 0), Localisation(6, at, at[::2], period=200)
    result = mlef(xb, members, y, 0.04, h, *masks, localisation=localisation)
    assert result.converged
    assert np.std(result.x - truth) < 0.5 * np.std(xb - truth)


def test_rain_is_found_wherever_it_is_observed_though_the_control_is_dry():
    members, at = np.random.default_rng(5).normal(-0.3, 1, (50, 60)), np.arange(60)
    y, xb = np.where(at % 2, 1.5, 0.0), np.full(60, -0.3)
    localisation = Localisation(0.4, at, at)
    result = mlef(xb, members, y, 0.04, lambda x: np.maximum(x, 0), localisation=localisation)
    variance = np.sum((members - xb) ** 2, axis=0) / 49
    assert result.converged
    assert_allclose(result.x, np.where(y > 0, xb + 1.8 * variance / (variance + 0.04), xb))


def test_labels_are_kept_and_no_observations_leave_the_inflated_ensemble():
    members = xr.DataArray(np.random.default_rng(6).normal(size=(4, 5)), dims=("x", "member"))
    xb, localisation = members.mean("member"), Localisation(1, np.arange(4), [])
    result = mlef(xb, members, [], 1, np.empty((0, 4)), inflation=2, localisation=localisation)
    xr.testing.assert_allclose(result.members, members + (members - xb))


def test_observations_that_are_all_out_of_reach_are_warned_of():
    with pytest.warns(NgdiagWarning, match="share their units"):
        far = Localisation(1, [0], [5000])
    assert_allclose(mlef(1.0, [0.5, 2.0], 3.0, 0.1, 1.0, True, localisation=far).x, 1)


def test_running_out_of_iterations_is_reported():
    given = [1.0], [[0.5], [2.0]], [3.0], 0.1, [[1.0]], True
    with pytest.warns(NgdiagWarning, match="max_iterations = 1"):
        assert not mlef(*given, localisation=Localisation(1, 0, 0), max_iterations=1).converged


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: 7.3, "needs positions"),
        (lambda: Localisation(0, [0, 1], [0]), "half_width must be a positive"),
        (lambda: Localisation(np.nan, [0, 1], [0]), "half_width must be a positive"),
        (lambda: Localisation(1, [0, 1, 2], [0]), "places 3 values"),
        (lambda: Localisation(1, [0, np.nan], [0]), r"state\[1\] is nan"),
        (lambda: Localisation(1, np.eye(2), [0]), "2 coordinates"),
        (lambda: Localisation(1, [0, 1], [0], period=-1), "period must be"),
        (lambda: Localisation(1e9, np.arange(20_000), np.arange(20_000)), "limit is 200,000,000"),
        (lambda: Localisation.on_sphere(1, [[0, 0], [120, 0]], [[0, 0]]), "in that order"),
        (lambda: Localisation.from_distances(1, [[0], [-1]]), r"distances\[1, 0\] is -1"),
        (lambda: Localisation.from_distances(1, [[0], [1]]), "state_distances too"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(NgdiagError, match=message):
        mlef([1, 2], [[1, 2], [2, 1]], [1], 1, [[1, 0]], True, None, "mode", localisation=build())
