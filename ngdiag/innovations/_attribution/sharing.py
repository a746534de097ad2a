"""Share non-Gaussianity so that the two errors' entropies have the largest sum (eq. 34-36).

The sum is concave in the errors' moments, its gradient is minus their third and fourth
multipliers, and its Hessian is minus the inverse of `moment_response`. So Newton's method runs
around the solver for one density, and never leaves the admissible region.
"""

from typing import NamedTuple

import numpy as np

from ngdiag._kernels.maxent.posterior import moment_response
from ngdiag._kernels.maxent.solver import MaxentStatus, solve
from ngdiag.innovations._attribution.budget import Budget, eta
from ngdiag.innovations._shared.names import Status

_MAX_STEPS = 200
_MAX_HALVINGS = 40
_TOLERANCE = 1e-8  # on a Newton step in the moments, whose error is then about its square
_ENTROPY_NOISE = 1e-11
_STARTS = (0.0, 0.01, 0.1, 0.3, 0.6, 0.9, 1.0)  # from eq. 37 to the region's centre


class Densities(NamedTuple):
    """The maximum-entropy densities of both errors at each point."""

    multipliers: np.ndarray
    log_partition: np.ndarray
    entropy: np.ndarray
    status: np.ndarray


def _density_status(
    skewness: np.ndarray, excess_kurtosis: np.ndarray, solver_status: np.ndarray
) -> np.ndarray:
    """The status of a maximum-entropy fit, telling impossible moments from too narrow a support."""
    cases = {
        Status.MISSING: np.isnan(skewness + excess_kurtosis),
        Status.OK: solver_status == MaxentStatus.SOLVED,
        Status.SUPPORT_DEPENDENT: solver_status == MaxentStatus.SUPPORT_DEPENDENT,
        Status.NOT_CONVERGED: solver_status == MaxentStatus.NOT_CONVERGED,
        Status.IMPOSSIBLE: (solver_status == MaxentStatus.TWO_POINT)
        | (excess_kurtosis <= skewness**2 - 2),
    }
    return np.select(list(cases.values()), list(cases), Status.BEYOND_SUPPORT).astype(np.int8)


def fit_errors(moments: np.ndarray, support: float) -> Densities:
    """Fit moments of shape (points, error, 2). Entropy and status are those of the pair."""
    skewness, kurtosis = moments[..., 0].flatten(), moments[..., 1].flatten()
    multipliers, log_partition, entropy, solver_status = solve(skewness, kurtosis, support)
    status = _density_status(skewness, kurtosis, solver_status).reshape(-1, 2).max(axis=1)
    return Densities(
        multipliers.reshape(-1, 2, 4),
        log_partition.reshape(-1, 2).sum(axis=1),
        np.where(status <= Status.SUPPORT_DEPENDENT, entropy.reshape(-1, 2).sum(axis=1), np.nan),
        status,
    )


def _start(budget: Budget, support: float) -> tuple[np.ndarray, np.ndarray]:
    """The best of a few admissible points, and its entropy. The centre where none has one."""
    centre, guess = budget.centre(), budget.nearest_gaussian()
    best, best_entropy = centre.copy(), np.full(len(centre), -np.inf)
    for share in _STARTS:
        moments = guess + share * (centre - guess)
        entropy = fit_errors(moments, support).entropy
        better = entropy > best_entropy
        best[better], best_entropy[better] = moments[better], entropy[better]
    return best, best_entropy


def _newton_step(budget: Budget, moments: np.ndarray, support: float) -> np.ndarray:
    """The change that brings both errors' multipliers to `weights` times one shared pair."""
    multipliers = fit_errors(moments, support).multipliers
    response = moment_response(multipliers.reshape(-1, 4), support).reshape(-1, 2, 2, 2)
    weights, own = budget.weights, multipliers[..., 2:]
    matrix = np.einsum("pei,peij,pej->pij", weights, response, weights)
    drift = budget.total - (weights * moments).sum(axis=1)
    target = np.einsum("pei,peij,pej->pi", weights, response, own) + drift
    shared = np.linalg.solve(matrix, target[..., None])[..., 0]
    step = np.einsum("peij,pej->pei", response, weights * shared[:, None] - own)
    # The error with more variance takes up the rounding, so that the constraint holds exactly.
    points, major = np.arange(len(step)), weights[..., 1].argmax(axis=1)
    step[points, major] += (drift - (weights * step).sum(axis=1)) / weights[points, major]
    return step


def _climb(
    moments: np.ndarray, entropy: np.ndarray, step: np.ndarray, support: float
) -> tuple[np.ndarray, np.ndarray]:
    """Halve each step until it loses no entropy."""
    waiting = np.arange(len(moments))
    for halvings in range(_MAX_HALVINGS):
        trial = moments[waiting] + step[waiting] / 2**halvings
        reached = fit_errors(trial, support).entropy
        good = reached >= entropy[waiting] - _ENTROPY_NOISE
        moments[waiting[good]], entropy[waiting[good]] = trial[good], reached[good]
        waiting = waiting[~good]
        if not waiting.size:
            break
    return moments, entropy


def share_by_entropy(budget: Budget, support: float) -> tuple[np.ndarray, np.ndarray]:
    """Both errors' moments, and the points at which the iteration failed to settle."""
    moments, entropy = _start(budget, support)
    active = np.flatnonzero(np.isfinite(entropy))
    for _ in range(_MAX_STEPS):
        if not active.size:
            break
        step = _newton_step(budget.at(active), moments[active], support)
        scale = 1 + np.abs(moments[active])
        moments[active], entropy[active] = _climb(moments[active], entropy[active], step, support)
        small = np.abs(step) <= _TOLERANCE * scale
        # Beside a bound the entropy is so steep that steps are small long before the maximum.
        near_bound = np.abs(step).max(axis=2) > 1e-3 * eta(moments[active])
        active = active[~small.all(axis=(1, 2)) | near_bound.any(axis=1)]
    return moments, active
