"""Monte-Carlo tests of the innovations' skewness, kurtosis and negentropy.

Gaussian samples of each group's size are simulated (Pires, Talagrand and Bocquet 2010, §3.2).
Beyond `LARGEST_SIMULATED` values, that would cost thousands of times the data. Each simulated
statistic is then carried to the value with the same D'Agostino normal score at the group's size.
"""

import math
from collections.abc import Iterator

import numpy as np

from ngdiag._kernels.moments.sample import Sample
from ngdiag._kernels.normality.dagostino import normal_scores
from ngdiag._statistics.moments import approximate_negentropy

LARGEST_SIMULATED = 1000
SHAPE_TESTS = ("skewness_p_value", "excess_kurtosis_p_value", "negentropy_p_value")
MOST_SIMULATIONS = 1_000_000
_BATCH = 1000
_MOST_KEPT = 2**24  # simulated samples whose moments are in memory at once
_STANDARD_ERRORS = np.linspace(-8, 16, 2401)


def _simulate(sizes: np.ndarray, replicates: int, seed: int) -> np.ndarray:
    """Skewness and kurtosis, (sizes, 2, replicates). A group's do not depend on the others."""
    generator = np.random.default_rng(seed)
    moments = np.empty((sizes.size, 2, replicates))
    for start in range(0, replicates, _BATCH):
        batch = moments[..., start : start + _BATCH]
        draws = generator.standard_normal((batch.shape[-1], LARGEST_SIMULATED))
        for row, size in zip(batch, sizes, strict=True):
            sample = Sample.of(draws[:, :size])
            row[:] = sample.skewness, sample.excess_kurtosis
    return moments


def _scores(moments: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    return normal_scores(moments[0], moments[1], np.full(moments.shape[1], float(count)))


def _carry(simulated: np.ndarray, count: int) -> np.ndarray:
    grid = np.sqrt(np.array([[6], [24]]) / count) * _STANDARD_ERRORS
    columns = _scores(simulated, LARGEST_SIMULATED), _scores(grid, count), grid
    return np.array([np.interp(*row) for row in zip(*columns, strict=True)])


def _tail(simulated: np.ndarray, observed: float) -> float:
    """The observed sample counts as one more, so that no p-value is too small."""
    return (1 + np.count_nonzero(simulated >= observed)) / (1 + simulated.size)


def _k2(moments: np.ndarray, count: int) -> np.ndarray:
    skewness, kurtosis = _scores(moments, count)
    return skewness**2 + kurtosis**2


def _omnibus(simulated: np.ndarray, k2: float) -> float:
    """The p-value of K². Beyond every simulated one it goes on falling, by a bound: one of the two
    normal scores must have half of K². Otherwise one group among hundreds could never stand out."""
    p_value = _tail(simulated, k2)
    return min(p_value, 2 * math.erfc(math.sqrt(k2) / 2)) if k2 > simulated.max() else p_value


def _nulls(count: np.ndarray, replicates: int, seed: int) -> Iterator[tuple]:
    """Each group's position, and the moments and K² simulated for it."""
    sizes, which = np.unique(np.minimum(count, LARGEST_SIMULATED), return_inverse=True)
    step = max(1, _MOST_KEPT // replicates)
    for first in range(0, sizes.size, step):
        simulated = _simulate(sizes[first : first + step], replicates, seed)
        for index, null in enumerate(simulated, first):
            k2 = _k2(null, sizes[index])
            yield from ((group, null, k2) for group in np.flatnonzero(which == index))


def p_values(
    count: np.ndarray, skewness: np.ndarray, kurtosis: np.ndarray, replicates: int, seed: int
) -> np.ndarray:
    """The `SHAPE_TESTS` of each group in three rows, and that of K² in a fourth."""
    result = np.empty((len(SHAPE_TESTS) + 1, count.size))
    for group, null, null_k2 in _nulls(count, replicates, seed):
        n, s, k = count[group], skewness[group], kurtosis[group]
        null_s, null_k = _carry(null, n) if n > LARGEST_SIMULATED else null
        result[:, group] = (
            _tail(np.abs(null_s), abs(s)),
            min(1.0, 2 * _tail(null_k, k), 2 * _tail(-null_k, -k)),
            _tail(approximate_negentropy(null_s, null_k), approximate_negentropy(s, k)),
            _omnibus(null_k2, _k2(np.array([[s], [k]]), n)[0]),
        )
    return result


def adjusted(p_value: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's (1995) adjusted p-values, over those that are not NaN."""
    order = np.argsort(p_value)[: np.count_nonzero(~np.isnan(p_value))]
    scaled = p_value[order] * order.size / np.arange(1, order.size + 1)
    result = np.full(p_value.shape, np.nan)
    result[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return result
