"""The noise in the difference of two ensembles' mean K², from swapping and dropping members.

Member i of one ensemble always goes with member i of the other, which is right if they are
paired, as a background and its analysis are, and does no harm if they are independent.
"""

import numpy as np

from ngdiag._kernels.resampling.rotation import k2_of_shape

_VALUES_AT_ONCE = 2**16


def swapped_k2(
    pair: np.ndarray, weights: np.ndarray, replicates: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted sums of K² over the points of `pair`, which is (2, members, points).

    The first result, (2, sums, 1 + replicates), is as observed and then with a random half of the
    members swapped. The second, (2, sums, members), is without each member in turn.
    """
    _, members, points = pair.shape
    swaps = np.random.default_rng(seed).integers(0, 2, (1 + replicates, members)).astype(float)
    swaps[0] = 0
    swapped = np.zeros((2, len(weights), 1 + replicates))
    dropped = np.zeros((2, len(weights), members))
    step = max(1, _VALUES_AT_ONCE // max(replicates, members))
    for start in range(0, points, step):
        tile = slice(start, start + step)
        first, second = map(_powers, pair[:, :, tile])
        moved = swaps @ (second - first)
        for side, (powers, change) in enumerate(((first, moved), (second, -moved))):
            total = powers.sum(axis=1, keepdims=True)
            observed = _k2(total, members, np.nan)
            swapped[side] += weights[:, tile] @ _k2(total + change, members, observed).T
            dropped[side] += weights[:, tile] @ _k2(total - powers, members - 1, observed).T
    return swapped, dropped


def _powers(values: np.ndarray) -> np.ndarray:
    # Scaling by the standard deviation would shrink just those samples that have a long tail, and
    # make the swaps vary too little.
    x = values - values.mean(axis=0)
    x /= np.abs(x).mean(axis=0)
    square = x * x
    return np.stack([x, square, square * x, square * square])


def _k2(sums: np.ndarray, members: int, if_constant: np.ndarray | float) -> np.ndarray:
    mean, second, third, fourth = sums / members
    square = mean * mean
    varies = second - square > 1e-6
    variance = np.where(varies, second - square, 1.0)
    skewness = (third - mean * (3 * second - 2 * square)) / (variance * np.sqrt(variance))
    kurtosis = (fourth - 4 * mean * third + square * (6 * second - 3 * square)) / variance**2 - 3
    return np.where(varies, k2_of_shape(skewness, kurtosis, members), if_constant)
