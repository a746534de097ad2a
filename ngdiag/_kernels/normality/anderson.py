"""The Anderson-Darling test of normality, with mean and variance estimated from the sample."""

import math

import numpy as np

from ngdiag._kernels.jit import kernel, summing_kernel
from ngdiag._kernels.moments.sample import Sample
from ngdiag._kernels.normality import null
from ngdiag._kernels.normality.ordered import in_order
from ngdiag._kernels.simd.normal_tails import log_tails

_VALUES_AT_ONCE = 2**13  # so that the scratch arrays stay in the cache


@summing_kernel
def _mean(values: np.ndarray) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total / values.size


@kernel
def _standardise(values: np.ndarray, counts: np.ndarray, spread: np.ndarray, z: np.ndarray) -> None:
    for p in range(counts.size):
        count = counts[p]
        # About a member first, since the mean itself is rounded to the size of the values.
        middle, scale = values[p, count // 2], math.sqrt(1 - 1 / count) / spread[p]
        for i in range(count):
            z[p, i] = (values[p, i] - middle) * scale
        mean = _mean(z[p, :count])
        for i in range(count):
            z[p, i] -= mean


@summing_kernel
def _rank_sums(lower: np.ndarray, upper: np.ndarray, counts: np.ndarray, out: np.ndarray) -> None:
    for p in range(counts.size):
        count, total = counts[p], 0.0
        for i in range(count):
            weight = 2.0 * i + 1.0
            total += weight * lower[p, i] + (2.0 * count - weight) * upper[p, i]
        out[p] = -count - total / count if count else math.nan


def anderson_statistic(sample: Sample) -> np.ndarray:
    """A² = -N - Σ (2i - 1) [ln Φ(z_i) + ln Φ(-z_(N+1-i))] / N (Anderson and Darling 1954).

    The z are the sorted members, standardised with ddof 1.
    """
    values, counts = in_order(sample)
    points, size = values.shape
    result = np.empty(points)
    step = max(1, _VALUES_AT_ONCE // size)
    scratch = np.zeros((3, min(step, points), size))
    for start in range(0, points, step):
        rows = slice(start, start + step)
        z, lower, upper = scratch[:, : counts[rows].size]
        _standardise(values[rows], counts[rows], sample.spread[rows], z)
        log_tails(z, lower, upper)
        _rank_sums(lower, upper, counts[rows], result[rows])
    return result


def anderson_p_value(statistic: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The chance that `count` Gaussian members give a larger A²."""
    return null.p_value("anderson", statistic, count)
