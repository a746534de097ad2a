"""Why a result is missing or needs care."""

from enum import IntEnum

import numpy as np

from ngdiag._kernels.maxent.solver import MaxentStatus


class Status(IntEnum):
    """Results have values up to `AT_SUPPORT_END`."""

    OK = 0
    SUPPORT_DEPENDENT = 1
    SAMPLE_MISFIT = 2
    AT_SUPPORT_END = 3
    NOT_CONVERGED = 4
    BEYOND_SUPPORT = 5
    IMPOSSIBLE = 6
    MISSING = 7
    TOO_FEW = 8
    CONSTANT = 9


def density_status(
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
