"""K² of members that are rotated at random, the same way at every point.

Independent Gaussian members keep their joint law under any orthogonal map of the member axis that
preserves their mean, whatever their covariance in space. So they do under any group of such maps,
such as those that mix the members only within blocks.
"""

import threading
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ngdiag._kernels.jit import kernel
from ngdiag._kernels.normality.dagostino import normal_scores

LARGEST_BLOCK = 128  # keeps the cost of a point linear in the number of members
_BATCH = 50  # rotations that are drawn, and applied, at once
_TILE = 128  # points
_drawing = threading.Lock()


def blocks_of(groups: np.ndarray, seed: int) -> list[np.ndarray]:
    """The members that are mixed with each other: each group, split at random if it is large."""
    shuffled = np.random.default_rng(seed).permutation(groups.size)
    members = (shuffled[groups[shuffled] == group] for group in np.unique(groups))
    parts = (np.array_split(each, -(-each.size // LARGEST_BLOCK)) for each in members)
    return [np.sort(block) for part in parts for block in part]


@lru_cache(maxsize=64)
def rotations(size: int, seed: int, batch: int) -> np.ndarray:
    """Maps drawn uniformly among the orthogonal ones that preserve the mean of `size` members."""
    noise = np.random.default_rng([seed, size, batch]).standard_normal((_BATCH, size - 1, size - 1))
    q, r = np.linalg.qr(noise)
    q *= np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None, :]  # QR alone is not uniform
    order = np.arange(1, size)[:, None]
    helmert = np.tri(size - 1, size) - order * np.eye(size - 1, size, 1)
    helmert /= np.sqrt(order * (order + 1))
    return (helmert.T @ q @ helmert + 1 / size).astype(np.float32)


def k2_of_shape(skewness: np.ndarray, kurtosis: np.ndarray, members: int) -> np.ndarray:
    """K² from the skewness and the excess kurtosis, in arrays of any shape."""
    count = np.broadcast_to(float(members), skewness.size)
    f3, f4 = normal_scores(skewness.ravel(), kurtosis.ravel(), count)
    return (f3 * f3 + f4 * f4).reshape(skewness.shape)


def rotated_k2(
    standard: np.ndarray,
    weights: np.ndarray,
    blocks: Sequence[np.ndarray],
    replicates: int,
    seed: int,
) -> np.ndarray:
    """Weighted sums of K² over the points: as observed, and then for each rotation.

    `standard` is (members, points), with mean 0 and variance 1 at each point, and `weights` is
    (sums, points). The result is (sums, 1 + replicates).
    """
    members, points = standard.shape
    squares = standard * standard
    observed = k2_of_shape((squares * standard).mean(0), (squares * squares).mean(0) - 3, members)
    sums = np.zeros((len(weights), 1 + replicates))
    sums[:, 0] = weights @ observed
    parts = [standard[block].astype(np.float32) for block in blocks]
    for batch, first in enumerate(range(0, replicates, _BATCH)):
        count = min(_BATCH, replicates - first)
        with _drawing:  # or every thread would draw the same ones
            maps = [rotations(len(part), seed, batch)[:count] for part in parts]
        for start in range(0, points, _TILE):
            tile = slice(start, start + _TILE)
            powers = np.zeros((2, count, min(_TILE, points - start)), np.float32)
            for part, own in zip(parts, maps, strict=True):
                rotated = own.reshape(-1, len(part)) @ part[:, tile]
                _add_powers(rotated.reshape(count, len(part), -1), powers[0], powers[1])
            third, fourth = powers.astype(np.float64) / members
            k2 = k2_of_shape(third, fourth - 3, members)
            sums[:, 1 + first : 1 + first + count] += weights[:, tile] @ k2.T
    return sums


@kernel
def _add_powers(rotated: np.ndarray, third: np.ndarray, fourth: np.ndarray) -> None:
    for replicate in range(rotated.shape[0]):
        cubes, fourths = third[replicate], fourth[replicate]
        for member in range(rotated.shape[1]):
            row = rotated[replicate, member]
            for p in range(row.size):
                square = row[p] * row[p]
                cubes[p] += square * row[p]
                fourths[p] += square * square
