"""Members that repeat or mirror each other. `values` is (points, members), NaN if absent."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ngdiag._members.anomalies import standardised
from ngdiag._members.gap_tests import rank_sum_p_value, tail_gap_p_value

_FEWEST_POINTS = 8
_CLOSER_FACTOR = 1.5  # by which a pair's squared distance undercuts that of every sound pair
_IN_ORDER_FACTOR = 2.0  # likewise for the median pair, if all members are paired in a usual order
_MOST_COPIES = 4  # more members that are alike, but not equal, are a group
_BOUNDED_SHARE = 0.25  # of values; beyond it only exact copies count
_ROUNDING = 1e-12
_SIGNS = {"duplicate": 1, "mirrored": -1}


class Pair(NamedTuple):
    kind: str
    first: int
    second: int
    correlation: float


def dependent_pairs(values: np.ndarray, step: float, alpha: float) -> list[Pair]:
    """The pairs that are far closer than the rest, or far closer to opposite.

    `step` is that of the values' packing, within which members may agree by chance.
    """
    anomalies, spread = standardised(values)
    if len(anomalies) < _FEWEST_POINTS:
        return []
    # Members that share a bound, as dry ones do, are no copies, and nor are nearly dry ones.
    at_bound = _at_bound(anomalies)
    squares, products = _moments_of_pairs(anomalies, ~(at_bound | np.isnan(anomalies)))
    floor = _ROUNDING + np.mean(np.square(step / spread)) / 6
    distances = {
        kind: np.maximum(squares + squares.T - 2 * sign * products, floor)
        for kind, sign in _SIGNS.items()
    }
    found, kept = [], np.arange(values.shape[1])
    # Pairs of one kind repeat every distance of the other, so take the clearer kind out first.
    while distances:
        tests = {
            kind: _clearest(d[np.ix_(kept, kept)], floor, alpha / 8)
            for kind, d in distances.items()
        }
        kind = min(tests, key=lambda kind: tests[kind][0])
        p_value, pairs = tests[kind]
        is_exact = (distances[kind][*kept[pairs].T] <= floor).all()
        if p_value > alpha / 8 or (at_bound.mean() > _BOUNDED_SHARE and not is_exact):
            break
        for i, j in kept[pairs].tolist():
            scale = np.sqrt(squares[i, j] * squares[j, i])
            found.append(Pair(kind, i, j, products[i, j] / scale if scale else _SIGNS[kind]))
        kept = np.delete(kept, pairs[:, 1])
        del distances[kind]
    return found


def _at_bound(anomalies: np.ndarray) -> np.ndarray:
    ends = [anomalies == f.reduce(anomalies, axis=1, keepdims=True) for f in (np.fmin, np.fmax)]
    return np.logical_or(*(end & (end.sum(axis=1, keepdims=True) > 1) for end in ends))


def _moments_of_pairs(anomalies: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's first mean square and its mean product, over the points that both have."""
    filled, weights = np.where(counted, anomalies, 0), counted.astype(float)
    shared = weights.T @ weights
    # A pair with far fewer points than most would be close by chance.
    shared[shared < max(_FEWEST_POINTS, np.median(shared) / 2)] = np.nan
    return np.square(filled).T @ weights / shared, filled.T @ filled / shared


def _clearest(distances: np.ndarray, floor: float, alpha: float) -> tuple[float, np.ndarray]:
    closest = _closest(distances, floor)
    return closest if closest[0] < alpha else min(_in_order(distances), key=lambda found: found[0])


def _in_order(distances: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """The usual pairings, each with the chance that it is so much closer than one beside it."""
    members = np.arange(len(distances) % 2, len(distances))  # an odd one first is the control
    for first, second in (members.reshape(2, -1), members.reshape(-1, 2).T):
        own, beside = distances[first, second], distances[np.roll(first, -1), second]
        is_close = np.isfinite(own + beside).all() and _IN_ORDER_FACTOR * np.median(
            own
        ) < np.median(beside)
        yield rank_sum_p_value(own, beside) if is_close else 1.0, np.column_stack([first, second])


def _closest(distances: np.ndarray, floor: float) -> tuple[float, np.ndarray]:
    """The chance of the clearest gap above the closest pairs, and those pairs."""
    pairs = np.transpose(np.nonzero(np.triu(np.isfinite(distances), 1)))
    pairs = pairs[np.argsort(distances[*pairs.T])]
    rising = distances[*pairs.T]
    best = (1.0, pairs[:0])
    for count in np.flatnonzero(rising[1:] > _CLOSER_FACTOR * rising[:-1]) + 1:
        partners = np.bincount(pairs[:count].ravel()).max()
        if partners < _MOST_COPIES or rising[count - 1] <= floor:
            p_value = tail_gap_p_value(-np.log(rising) / 2, int(count))
            best = min(best, (p_value, pairs[:count]), key=lambda found: found[0])
    by_second = best[1][np.lexsort(best[1].T)]
    return best[0], by_second[np.unique(by_second[:, 1], return_index=True)[1]]
