"""The Shapiro-Wilk test of normality, with the weights of Royston (1992), as in scipy."""

from functools import lru_cache

import numpy as np

from ngdiag._kernels.jit import summing_kernel
from ngdiag._kernels.moments.sample import Sample
from ngdiag._kernels.normality import null
from ngdiag._kernels.normality.ordered import in_order

# What is added to the second largest and the largest weight, as polynomials in 1/√N.
_CORRECTIONS = np.array(
    [
        [0.0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633],
        [0.0, 0.221157, -0.147981, -2.071190, 4.434685, -2.706056],
    ]
)


@lru_cache(maxsize=256)
def _weights(count: int) -> np.ndarray:
    """Antisymmetric, with unit sum of squares."""
    from scipy.special import ndtri

    scores = ndtri((np.arange(1, count + 1) - 0.375) / (count + 0.25))
    outer = scores[-2:] / np.linalg.norm(scores) + _CORRECTIONS @ count ** (-np.arange(6) / 2)
    inner = scores[2:-2] / np.linalg.norm(scores[2:-2]) * np.sqrt(1 - 2 * outer @ outer)
    return np.concatenate([-outer[::-1], inner, outer])


@summing_kernel
def _weighted_sums(values: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = np.empty(rows.size)
    for p in range(rows.size):
        x = values[rows[p]]
        middle, total = x[weights.size // 2], 0.0
        for i in range(weights.size):
            total += weights[i] * (x[i] - middle)
        sums[p] = total
    return sums


def shapiro_statistic(sample: Sample) -> np.ndarray:
    """W = (Σ a_i x_i)² / Σ (x_i - mean)² over the sorted members."""
    values, counts = in_order(sample)
    sums = np.full(counts.size, np.nan)
    for count in np.flatnonzero(np.bincount(counts)[1:]) + 1:
        rows = np.flatnonzero(counts == count)
        sums[rows] = _weighted_sums(values, rows, _weights(int(count)))
    return np.minimum((sums / sample.spread) ** 2 / sample.count, 1.0)


def scaled_shapiro(statistic: np.ndarray, count: np.ndarray) -> np.ndarray:
    """What the table holds: it grows with the misfit, and varies little with the count."""
    return -count * np.log(statistic)


def shapiro_p_value(statistic: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The chance that `count` Gaussian members give a smaller W."""
    return null.p_value("shapiro", scaled_shapiro(statistic, count), count)
