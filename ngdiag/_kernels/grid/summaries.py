"""Order statistics of one horizontal slab: summaries, and false-discovery control."""

import numpy as np

from ngdiag._kernels.jit import kernel

_QUANTILES = np.array([0.5, 0.05, 0.95])
_SKETCH = 4096  # values drawn to guess where the quantiles lie
SUMMARIES = ("mean", "median", "p05", "p95", "range", "count")


@kernel
def _gather_between(
    values: np.ndarray, low: float, high: float, near: np.ndarray
) -> tuple[np.intp, np.intp]:
    """Put the values from `low` to `high` first in `near`; count them, and those below."""
    found = reached = np.uint64(0)
    for value in values:  # without branches, which would be mispredicted
        near[found] = value
        found += np.uint64((value >= low) & (value <= high))
        reached += np.uint64(value >= low)
    return np.intp(found), values.size - np.intp(reached)


def _candidates(
    values: np.ndarray, sketch: np.ndarray, ranks: np.ndarray
) -> tuple[np.ndarray, int | np.intp]:
    """A few values that include those of these ranks, and how many lie below them all."""
    share = ranks[0] / values.size
    margin = 4 * np.sqrt(share * (1 - share) / sketch.size)
    low, high = sketch[
        (np.clip([share - margin, share + margin], 0, 1) * (sketch.size - 1)).astype(int)
    ]
    near = np.empty(values.size)
    found, below = _gather_between(values, low, high, near)
    # The sketch only saves time: if it misleads, all values are searched.
    return (near[:found], below) if below <= ranks[0] and ranks[1] < below + found else (values, 0)


def _quantiles(values: np.ndarray) -> np.ndarray:
    """By the linear rule. Exact, without sorting a whole plane."""
    positions = _QUANTILES * (values.size - 1)
    ranks = np.stack([np.floor(positions), np.ceil(positions)], axis=1).astype(np.intp)
    if values.size <= 4 * _SKETCH:
        neighbours = np.sort(values)[ranks]
    else:
        sketch = np.sort(values[np.random.default_rng(0).integers(values.size, size=_SKETCH)])
        neighbours = np.empty(ranks.shape)
        for index, pair in enumerate(ranks):
            near, below = _candidates(values, sketch, pair)
            neighbours[index] = np.partition(near, pair - below)[pair - below]
    return neighbours[:, 0] + (neighbours[:, 1] - neighbours[:, 0]) * (positions % 1)


def _weighted_quantiles(ordered: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Akinshin's (2023) weighted form of the linear rule, which equal weights reduce to.

    It is the mean of the weighted empirical quantile function over a window of width 1/n, where
    n is the effective sample size.
    """
    width = np.square(shares).sum()
    upper_edges = np.cumsum(shares)
    quantiles = np.empty(_QUANTILES.size)
    for index, start in enumerate(_QUANTILES * (1 - width)):
        first, last = np.searchsorted(upper_edges, [start, start + width])
        window = ordered[min(first, ordered.size - 1) : last + 1]
        beyond = (start + width - upper_edges[first:last][: window.size - 1]) / width
        quantiles[index] = window[0] + (np.diff(window) * beyond).sum()
    return quantiles


def summaries_of(values: np.ndarray, weights: np.ndarray | None) -> list[float]:
    """The `SUMMARIES` of finite 1-D values with positive weights."""
    if not values.size:
        return [np.nan] * (len(SUMMARIES) - 1) + [0]
    if weights is None:
        mean = values.mean()
        median, low, high = _quantiles(values)
    else:
        shares, order = weights / weights.sum(), np.argsort(values)
        mean = (values * shares).sum()
        median, low, high = _weighted_quantiles(values[order], shares[order])
    return [mean, median, low, high, high - low, values.size]


def discovery_threshold(p_values: np.ndarray, alpha: float) -> float:
    """The largest p-value that Benjamini and Hochberg (1995) reject, or -1 if they reject none."""
    tests = np.count_nonzero(~np.isnan(p_values))
    candidates = np.sort(p_values[p_values <= alpha])
    rejected = candidates[candidates * (tests / np.arange(1, candidates.size + 1)) <= alpha]
    return float(rejected[-1]) if rejected.size else -1.0
