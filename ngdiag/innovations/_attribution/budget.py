"""How two independent errors add up to the innovations' third and fourth moments (eq. 19-23).

Moments are arrays of shape (points, 2): skewness and excess kurtosis. Those of the background
error are of the error divided by its own standard deviation, unless they are called pooled.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

OBSERVATION, BACKGROUND = 0, 1
_ROUNDING = 1e-12


def pair(skewness: np.ndarray, excess_kurtosis: np.ndarray) -> np.ndarray:
    return np.stack([skewness, excess_kurtosis], axis=-1)


def eta(moments: np.ndarray) -> np.ndarray:
    """k - s² + 2, which is positive for every density (eq. 3)."""
    return moments[..., 1] - moments[..., 0] ** 2 + 2


def have_densities(moments: np.ndarray) -> np.ndarray:
    """Whether both errors lie inside that bound by more than rounding."""
    return eta(moments).min(axis=-1) > _ROUNDING


def pool(moments: np.ndarray, h3: np.ndarray, h4: np.ndarray) -> np.ndarray:
    """The background error's moments over a sample in which its variance varies (eq. 19)."""
    return pair(h3 * moments[:, 0], h4 * moments[:, 1] + 3 * (h4 - 1))


def unpool(pooled: np.ndarray, h3: np.ndarray, h4: np.ndarray) -> np.ndarray:
    return pair(pooled[:, 0] / h3, (pooled[:, 1] - 3 * (h4 - 1)) / h4)


def valid_split(beta_o: np.ndarray, h3: np.ndarray, h4: np.ndarray) -> np.ndarray:
    """Whether both errors have variance, and the h-terms obey Jensen's inequality."""
    at_least_one = np.minimum(h3, h4) >= 1 - _ROUNDING
    return (beta_o > 0) & (beta_o < 1) & at_least_one & np.isfinite(h3 + h4)


class Budget(NamedTuple):
    """The constraint `(weights * moments).sum(axis=1) == total` on (points, error, 2) moments."""

    weights: np.ndarray
    total: np.ndarray

    @classmethod
    def of(cls, inputs: Mapping[str, np.ndarray]) -> "Budget":
        """From the innovations' `skewness` and `excess_kurtosis`, `beta_o`, `h3` and `h4`."""
        beta_o, h3, h4 = inputs["beta_o"], inputs["h3"], inputs["h4"]
        beta_o = np.where(valid_split(beta_o, h3, h4), beta_o, np.nan)
        beta_b = 1 - beta_o
        weights = [pair(beta_o**1.5, beta_o**2), pair(-(beta_b**1.5) * h3, beta_b**2 * h4)]
        total = pair(inputs["skewness"], inputs["excess_kurtosis"] - 3 * beta_b**2 * (h4 - 1))
        return cls(np.stack(weights, axis=1), total)

    def at(self, points: np.ndarray) -> "Budget":
        return Budget(self.weights[points], self.total[points])

    def given(self, error: int, moments: np.ndarray) -> np.ndarray:
        """Both errors' moments, from those of one."""
        rest = (self.total - self.weights[:, error] * moments) / self.weights[:, 1 - error]
        both = [np.broadcast_to(moments, rest.shape), rest + 0.0]  # adding 0.0 turns -0.0 into 0.0
        return np.stack(both if error == OBSERVATION else both[::-1], axis=1)

    def nearest_gaussian(self) -> np.ndarray:
        """The moments with the least sum of approximate negentropies (eq. 37)."""
        return self.weights * (self.total / (self.weights**2).sum(axis=1))[:, None]

    def centre(self) -> np.ndarray:
        """The middle of the admissible region. Both errors have one eta: positive, or none fit."""
        third, fourth = self.weights[..., 0], self.weights[..., 1]
        skewness = third / fourth * (self.total[:, 0] / (third**2 / fourth).sum(axis=1))[:, None]
        spare = self.total[:, 1] - (fourth * (skewness**2 - 2)).sum(axis=1)
        return pair(skewness, skewness**2 - 2 + (spare / fourth.sum(axis=1))[:, None])

    def cross_section(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both errors' skewness and largest eta, from one tip of the region (-1) to the other (1).

        They are NaN where the region is empty.
        """
        third, fourth = self.weights[..., 0], self.weights[..., 1]
        centre = self.centre()
        spare = (fourth * eta(centre)).sum(axis=1)
        spare = np.where(spare > 0, spare, np.nan)
        shift = position * np.sqrt(spare / (fourth / third**2).sum(axis=1))
        skewness = centre[..., 0] + shift[:, None] / np.abs(third)
        return skewness, (spare * (1 - position**2))[:, None] / fourth
