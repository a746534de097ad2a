"""The MSESS that Gaussian members reach by chance, by simulation."""

import math
from functools import lru_cache

import numpy as np

from ngdiag._kernels.maxent.skill import gaussian_observation_skill, members_skill
from ngdiag._kernels.maxent.solver import solve
from ngdiag._kernels.moments.sample import MIN_FOR_SHAPE, MIN_FOR_TESTS, Sample

_SIMULATIONS = 2000
LEAST_ALPHA = 10 / _SIMULATIONS
_SEED = 0
# The noise level is simulated at these ratios and member counts, and interpolated in logarithms.
_RATIOS = {"moments": 2.0 ** np.arange(-6, 6.5, 0.5), "members": 2.0 ** np.arange(-14, 6.5, 0.5)}
_COUNTS = np.unique(np.round(MIN_FOR_SHAPE * 2 ** np.arange(0, 22, 1 / 3)))
_LARGEST_SIMULATED = 2048
_MOST_MEMBERS = 512  # larger ensembles get this size's level for the members' estimate: too high


def _gaussian_sample(size: int) -> Sample:
    return Sample.of(np.random.default_rng(_SEED).standard_normal((_SIMULATIONS, size)))


@lru_cache(maxsize=64)
def _gaussian_fits(count: int, support: float) -> np.ndarray:
    """The multipliers fitted to simulated Gaussian ensembles."""
    size = min(count, _LARGEST_SIMULATED)
    sample = _gaussian_sample(size)
    shrink = math.sqrt(size / count)  # how both moments fall in large samples
    return solve(shrink * sample.skewness, shrink * sample.excess_kurtosis, support)[0]


def _trend(ratio: np.ndarray) -> np.ndarray:
    """How the skill of a slightly skewed background varies with σ_o/σ_b."""
    return (1 / (ratio + 1 / ratio)) ** 2 / (1 + ratio**2)


@lru_cache(maxsize=4096)
def _log_level(count: int, ratio: float, alpha: float, support: float, estimate: str) -> float:
    ratios = np.full(_SIMULATIONS, ratio)
    if estimate == "members":
        skill = members_skill(_gaussian_sample(max(count, MIN_FOR_TESTS)), ratios)
    else:
        skill = gaussian_observation_skill(_gaussian_fits(count, support), ratios, support)
    # The members' estimate is often exactly 0, which has no logarithm.
    return math.log(max(np.nanquantile(skill, 1 - alpha), 1e-30) / _trend(ratios[0]))


def _bracket(values: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    position = np.interp(np.log(values), np.log(nodes), np.arange(nodes.size))
    index = np.minimum(position.astype(int), nodes.size - 2)
    return index, position - index


def noise_level(
    count: np.ndarray, ratio: np.ndarray, alpha: float, support: float, estimate: str
) -> np.ndarray:
    """The skill that Gaussian members exceed by chance with probability `alpha`.

    Their shape is independent of their spread, so the ratio can be held fixed.
    """
    ratios = _RATIOS[estimate]
    if estimate == "members":
        count, ratio = np.minimum(count, _MOST_MEMBERS), np.maximum(ratio, ratios[0])
    (row, down), (column, across) = _bracket(count, _COUNTS), _bracket(ratio, ratios)
    needed = np.zeros((_COUNTS.size, ratios.size), dtype=bool)
    corners = [(0, 0), (0, 1), (1, 0), (1, 1)]
    for i, j in corners:
        needed[row + i, column + j] = True
    table = np.zeros(needed.shape)
    for i, j in np.argwhere(needed):
        table[i, j] = _log_level(int(_COUNTS[i]), float(ratios[j]), alpha, support, estimate)
    log_level = sum(
        table[row + i, column + j] * (down if i else 1 - down) * (across if j else 1 - across)
        for i, j in corners
    )
    return np.minimum(np.exp(log_level) * _trend(ratio), 1.0)
