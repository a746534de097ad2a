"""Berre's (2000) sequential vertical regressions, from sums of products, and their skill.

`edges` holds the first row of each block of the state, and the number of rows.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ngdiag._base.errors import NgdiagError

# A direction with less than this share of a variable's variance is rounding, not signal.
_NEGLIGIBLE = 1e-11


def regress(
    sums: np.ndarray, count: int, left_out: np.ndarray, edges: Sequence[int], members: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each block's coefficients on the residuals before it, and each row's explained variance:
    in the fit, and in members that are left out of it.

    `sums` covers all members, and `left_out` holds the sums of those to leave out in turn.
    """
    if count * (members - 1) / members <= edges[-2]:
        raise NgdiagError(
            f"Only {count} columns of all members have every variable at every level, too few to "
            f"fit {edges[-2]} predictors. Drop the levels that are missing or below ground, or use "
            "a larger domain."
        )
    variance = np.diag(sums)
    scale = np.sqrt(np.where(variance > 0, variance, 1.0))
    scales = np.outer(scale, scale)
    coefficients, to_residuals = _fit(sums / scales, edges)
    left = _variances(to_residuals, sums / scales)
    explained = np.where(left > _NEGLIGIBLE, np.maximum(1 - left, 0), 1.0)
    explained[variance <= 0] = np.nan
    skill = explained - _optimism(sums / scales, left_out / scales, to_residuals, edges, members)
    return coefficients * np.outer(scale, 1 / scale), explained, skill


def _fit(correlation: np.ndarray, edges: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and the matrix that takes a state to its residuals."""
    coefficients, to_residuals = np.zeros_like(correlation), np.eye(len(correlation))
    usable = np.ones(len(correlation), bool)
    for start, stop in pairwise(edges[1:]):
        predictors, rows = to_residuals[:start] * usable[:start, None], slice(start, stop)
        cross = correlation @ predictors.T
        coefficients[rows, :start] = cross[rows] @ _pseudo_inverse(predictors @ cross)
        to_residuals[rows] -= coefficients[rows, :start] @ predictors
        usable[rows] = _variances(to_residuals[rows], correlation) > _NEGLIGIBLE
    return coefficients, to_residuals


def _variances(operator: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return (operator @ covariance * operator).sum(axis=1)


def _optimism(
    whole: np.ndarray,
    left_out: np.ndarray,
    to_residuals: np.ndarray,
    edges: Sequence[int],
    members: int,
) -> np.ndarray:
    """The share of variance by which members' residuals grow when the fit does not see them.

    A member leaves the mean too: the others' sums about their own mean are S - N/(N - 1) x xᵀ.
    """
    if members < 3:  # one member has no perturbation to fit
        return np.full(len(whole), np.nan)
    growth = np.zeros(len(whole))
    for own in left_out:
        _, without = _fit(whole - members / (members - 1) * own, edges)
        growth += _variances(without, own) - _variances(to_residuals, own)
    return growth * members / len(left_out)


def _pseudo_inverse(covariance: np.ndarray) -> np.ndarray:
    """The cut is absolute, since a residual may be nothing but rounding at every level."""
    eigenvalues, vectors = np.linalg.eigh(covariance)
    kept = eigenvalues > _NEGLIGIBLE
    return vectors[:, kept] / eigenvalues[kept] @ vectors[:, kept].T
