"""Whether a sample looks like a Gaussian whose tails were cut off, as a gross-error check does."""

from typing import NamedTuple

import numpy as np

# In standard deviations from the mean. Nearer than this, any flat sample would pass for a cut one.
_NEAREST_SEEN, _NEAREST_UNSEEN = 1.0, 1.5


class Cut(NamedTuple):
    sigmas: float  # how far from the mean the nearer end lies
    is_seen: bool  # rejected rows lie beyond it
    restored: np.ndarray  # the sample, which is Gaussian if it was a cut Gaussian


def fit_cut(values: np.ndarray, rejected: np.ndarray) -> Cut | None:
    """Fit a Gaussian that is cut at the sample's extremes, by maximum likelihood."""
    from scipy.optimize import minimize
    from scipy.special import ndtr, ndtri

    z = (values - values.mean()) / values.std()
    ends = np.array([z.min(), z.max()])

    def misfit(parameters: np.ndarray) -> float:
        mean, sigma = parameters
        low, high = ndtr((ends - mean) / sigma)
        return float(np.log(sigma * max(high - low, 1e-300)) + (1 + mean**2) / (2 * sigma**2))

    mean, sigma = minimize(misfit, [0.0, 1.0], bounds=[(-3, 3), (0.5, 10)]).x
    low, high = (ends - mean) / sigma
    beyond = np.count_nonzero((rejected < values.min()) | (rejected > values.max()))
    share = ndtr(high) - ndtr(low)
    is_seen = bool(beyond and beyond >= 0.25 * values.size * (1 / share - 1))
    if min(-low, high) < (_NEAREST_SEEN if is_seen else _NEAREST_UNSEEN):
        return None
    level = (ndtr((z - mean) / sigma) - ndtr(low)) / share
    return Cut(min(-low, high), is_seen, ndtri((1 + (z.size - 1) * level) / (z.size + 1)))
