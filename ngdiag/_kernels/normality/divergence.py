"""The Kullback-Leibler divergence of the members' histogram from their Gaussian.

The measure is that of Kondo and Miyoshi (2019). The bins are numpy's for Scott's rule: equal, from
the lowest member to the highest, and at most (24 √π / N)^(1/3) spreads wide.
"""

import math

import numpy as np

from ngdiag._kernels.jit import kernel
from ngdiag._kernels.moments.sample import Sample
from ngdiag._kernels.normality import null
from ngdiag._kernels.normality.ordered import in_order, reaches
from ngdiag._kernels.simd.normal_tails import log_tails
from ngdiag._kernels.simd.vector_math import exp, log

_SCOTT = (24 * math.sqrt(math.pi)) ** (1 / 3)
_ON_EDGE = 1e-9  # of a bin: packed members lie on edges, where rounding must not choose the side


@kernel
def _histograms(
    values: np.ndarray, counts: np.ndarray, bins: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The edges of all points, end to end, and the share of members below each edge."""
    size = 0
    for p in range(bins.size):
        size += bins[p] + 1
    edges, below, start = np.empty(size), np.empty(size), 0
    for p in range(bins.size):
        x, count, last = values[p], counts[p], bins[p]
        width, step = (x[count - 1] - x[0]) / last, (high[p] - low[p]) / last
        for edge in range(last + 1):
            edges[start + edge] = low[p] + edge * step
        for edge in range(1, last):
            limit, found, span = (edge - _ON_EDGE) * width, 0, count
            while span > 1:  # bisection without branches
                half = span >> 1
                found += half * (x[np.uint64(found + half)] - x[0] < limit)
                span -= half
            below[start + edge] = (found + 1) / count
        below[start + last], below[start] = 1.0, 0.0
        start += last + 1
    return edges, below


@kernel
def _terms(below: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """p ln(p/q) for the bin above each edge; 0 for empty bins, and between two points."""
    terms = np.zeros(below.size)
    for i in range(below.size - 1):
        # q is the difference of two tails, on the side where they are small.
        on_left = lower[i + 1] < upper[i]
        near, far = min(lower[i + 1], upper[i]), lower[i] if on_left else upper[i + 1]
        share = below[i + 1] - below[i]
        term = share * (log(share / (1.0 - exp(far - near))) - near)
        terms[i] = term if share > 0.0 else 0.0
    return terms


@np.errstate(invalid="ignore", divide="ignore")
def kl_divergence(sample: Sample) -> np.ndarray:
    """Σ p ln(p/q): p is a bin's share of members, and q that of the Gaussian fit (ddof 1)."""
    values, counts = in_order(sample)
    below, above = (reach / sample.spread for reach in reaches(sample))
    bins = np.ceil((below + above) * np.cbrt(counts) / _SCOTT)
    bins = np.where(counts > 0, bins, 0).astype(np.int64)
    to_ddof_1 = np.sqrt(1 - 1 / sample.count)
    edges, shares = _histograms(values, counts, bins, -below * to_ddof_1, above * to_ddof_1)
    lower, upper = np.empty((2, edges.size))
    log_tails(edges, lower, upper)
    sums = np.add.reduceat(_terms(shares, lower, upper), np.cumsum(bins + 1) - (bins + 1))
    return np.where(counts > 0, sums, np.nan)


def scaled_kl(statistic: np.ndarray, count: np.ndarray) -> np.ndarray:
    """What the table holds: it varies little with the count."""
    return statistic * np.cbrt(count) ** 2


def kl_p_value(statistic: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The chance that `count` Gaussian members give a larger divergence."""
    return null.p_value("kl", scaled_kl(statistic, count), count)
