"""The maximum-entropy density on [-support, support] with a given skewness and excess kurtosis."""

import math
from enum import IntEnum
from functools import lru_cache

import numpy as np

from ngdiag._kernels.jit import inlined, kernel
from ngdiag._kernels.maxent import newton
from ngdiag._kernels.maxent.newton import Vector
from ngdiag._kernels.maxent.quadrature import MAX_NODES, value

DEFAULT_SUPPORT = 20.0
GAUSSIAN_ENTROPY = 0.5 * math.log(2 * math.pi * math.e)
LOG_EDGE_DENSITY = math.log(1e-14)  # above this at an end, the answer depends on the support


class MaxentStatus(IntEnum):
    """What became of a point. Only the first two have a density."""

    SOLVED = 0
    SUPPORT_DEPENDENT = 1
    TWO_POINT = 2
    IMPOSSIBLE = 3
    CONSTANT = 4
    TOO_FEW = 5
    NOT_CONVERGED = 6
    INFINITE = 7


# Starting values lie on a grid that is even in asinh(s / _S_SCALE) and in
# asinh(ln(eta / 2) / _ETA_SCALE), and so finest around the Gaussian, where they change fastest.
_S_SCALE, _ETA_SCALE, _SPACING = 0.25, 0.1, 0.03
_COLUMNS, _ROWS, _GAUSSIAN_ROW = 160, 328, 170


@inlined
def _obstacle(s: float, eta: float, support: float) -> int:
    """Why these moments have no density, or SOLVED if they have one."""
    if math.isinf(s) or math.isinf(eta):
        return MaxentStatus.IMPOSSIBLE.value
    if math.isnan(s) or math.isnan(eta):
        return MaxentStatus.TOO_FEW.value
    fourth_moment = eta + s * s + 1.0
    largest = support * support - s * s / (support * support - 1.0)
    if eta < -1e-9 * (1.0 + s * s):
        return MaxentStatus.IMPOSSIBLE.value
    # Closer to the bound than this, float64 multipliers cannot hold the moments to 1e-6.
    if eta < 1e-9 * min(1.0 + s * s, support * support) ** 2:
        return MaxentStatus.TWO_POINT.value
    return MaxentStatus.SOLVED.value if fourth_moment < largest else MaxentStatus.IMPOSSIBLE.value


@kernel
def _fill_table(support: float, table: np.ndarray) -> None:
    nodes, weights = np.empty(MAX_NODES), np.empty(MAX_NODES)
    for column in range(_COLUMNS):
        s = _S_SCALE * math.sinh(column * _SPACING)
        for row in range(_ROWS):
            eta = 2.0 * math.exp(_ETA_SCALE * math.sinh((row - _GAUSSIAN_ROW) * _SPACING))
            if _obstacle(s, eta, support) != MaxentStatus.SOLVED.value:
                continue
            start = newton.two_peak_guess(s, eta)
            if row > _GAUSSIAN_ROW // 2 and not math.isnan(table[column, row - 1, 0]):
                last = table[column, row - 1]
                start = (last[0], last[1], last[2], last[3] / last[4])
            c, entropy = newton.minimise(start, s, eta, support, nodes, weights)
            if not math.isnan(entropy):
                cell = table[column, row]
                cell[0], cell[1], cell[2], cell[3], cell[4] = c[0], c[1], c[2], c[3] * eta, eta


@lru_cache(maxsize=8)
def _start_table(support: float) -> np.ndarray:
    """Solutions for s >= 0, the last coefficient times eta so that it stays finite; then eta."""
    table = np.full((_COLUMNS, _ROWS, 5), np.nan)
    _fill_table(support, table)
    return table


@inlined
def _asinh(x: float) -> float:
    return math.copysign(math.log(abs(x) + math.sqrt(x * x + 1.0)), x)


@inlined
def _cubic_weights(position: float, size: int) -> tuple[int, Vector]:
    """The first of the four grid lines around a position, and their Lagrange weights."""
    position = min(max(position, 0.0), size - 1.0)
    first = min(max(int(position) - 1, 0), size - 4)
    a = position - first
    b, c, d = a - 1.0, a - 2.0, a - 3.0
    return first, (b * c * d * (-1 / 6), a * c * d * 0.5, a * b * d * -0.5, a * b * c * (1 / 6))


@inlined
def _interpolate(table: np.ndarray, s: float, eta: float) -> Vector:
    """A start so close that, at most points, the first evaluation already meets the tolerance."""
    column, across = _cubic_weights(_asinh(s / _S_SCALE) / _SPACING, _COLUMNS)
    height = _asinh(math.log(eta / 2.0) / _ETA_SCALE) / _SPACING + _GAUSSIAN_ROW
    row, along = _cubic_weights(height, _ROWS)
    c0 = c1 = c2 = c3 = 0.0
    for i in range(4):
        for j in range(4):
            x, y, weight = np.uint64(column + i), np.uint64(row + j), across[i] * along[j]
            c0, c1 = c0 + weight * table[x, y, 0], c1 + weight * table[x, y, 1]
            c2, c3 = c2 + weight * table[x, y, 2], c3 + weight * table[x, y, 3]
    return c0, c1, c2, c3 / eta


@kernel
def _solve_all(
    skewness: np.ndarray,
    excess_kurtosis: np.ndarray,
    support: float,
    table: np.ndarray,
    multipliers: np.ndarray,
    log_partition: np.ndarray,
    entropies: np.ndarray,
    status: np.ndarray,
) -> None:
    nodes, weights = np.empty(MAX_NODES), np.empty(MAX_NODES)
    for i in range(skewness.size):
        s, mirror = abs(skewness[i]), math.copysign(1.0, skewness[i])
        eta = excess_kurtosis[i] - s * s + 2.0
        status[i] = _obstacle(s, eta, support)
        if status[i] != MaxentStatus.SOLVED.value:
            continue
        c, entropy = _interpolate(table, s, eta), math.nan
        if not math.isnan(c[0]):
            c, entropy = newton.minimise(c, s, eta, support, nodes, weights)
        if math.isnan(entropy):
            c, entropy = newton.minimise(
                newton.two_peak_guess(s, eta), s, eta, support, nodes, weights
            )
        if math.isnan(entropy):
            status[i] = MaxentStatus.NOT_CONVERGED.value
            continue
        q = newton.to_quartic(c, s)
        multipliers[i, 0], multipliers[i, 1] = mirror * q[0], q[1]
        multipliers[i, 2], multipliers[i, 3] = mirror * q[2], q[3]
        entropies[i], log_partition[i] = entropy, entropy - newton.constant_term(c, eta)
        if max(value(q, -support), value(q, support)) - log_partition[i] > LOG_EDGE_DENSITY:
            status[i] = MaxentStatus.SUPPORT_DEPENDENT.value


def solve(
    skewness: np.ndarray, excess_kurtosis: np.ndarray, support: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The multipliers (points, 4), log partition, entropy and status for 1-D arrays of moments.

    Points without a density are NaN. A NaN input has the status TOO_FEW.
    """
    size, support = skewness.size, float(support)
    multipliers = np.full((size, 4), np.nan)
    log_partition, entropy = np.full(size, np.nan), np.full(size, np.nan)
    status = np.empty(size, np.int8)
    moments = (np.array(skewness, np.float64), np.array(excess_kurtosis, np.float64))
    table = _start_table(support)
    _solve_all(*moments, support, table, multipliers, log_partition, entropy, status)
    return multipliers, log_partition, entropy, status
