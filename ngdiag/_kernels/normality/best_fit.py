"""Maximum-likelihood choice among the Gaussian, lognormal and reverse-lognormal families."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ngdiag._kernels.jit import inlined, kernel, summing_kernel
from ngdiag._kernels.moments.sample import PointStatus, Sample
from ngdiag._kernels.normality import ties
from ngdiag._kernels.normality.anderson import anderson_p_value, anderson_statistic
from ngdiag._kernels.normality.dagostino import k2_test
from ngdiag._kernels.simd.vector_math import log

FIT_ALPHA = 0.01  # shared between the two tests of the winner


class Family(IntEnum):
    UNDECIDED = 0
    GAUSSIAN = 1
    LOGNORMAL = 2
    REVERSE_LOGNORMAL = 3
    NO_FIT = 4
    NONE_FITS = 5


class FitStatus(IntEnum):
    """Why a point has no fit, or why a family could not compete there."""

    OK = 0
    CONSTANT = 1
    TOO_FEW = 2
    INFINITE = 3
    NOT_POSITIVE = 4
    REACHES_BOUND = 5
    NOT_POSITIVE_AND_REACHES_BOUND = 6


class _LogFit(NamedTuple):
    mu: np.ndarray
    sigma: np.ndarray
    gain: np.ndarray  # log-likelihood minus the Gaussian's; -inf where the family is ruled out


@inlined
def _log_ratio(value: float, mean: float, edge: float, scale: float) -> float:
    """ln((value - edge) scale), accurate even when the edge is very far from the sample."""
    ratio = (value - edge) * scale
    lost_to_rounding = (value - mean) * scale - (ratio - 1.0)
    return log(ratio) + (lost_to_rounding if 0.999 < ratio < 1.001 else 0.0)


@summing_kernel
def _log_sums(members: np.ndarray, mean: np.ndarray, edge: np.ndarray) -> np.ndarray:
    """Sums of y and y², y = ln((x - edge)/(mean - edge)); NaN if a member is past the edge."""
    sums = np.empty((2, mean.size))
    for point in range(mean.size):
        centre, limit = mean[point], edge[point]
        scale = 1.0 / (centre - limit)
        first = second = 0.0
        for member in range(members.shape[1]):
            value = members[point, member]
            y = _log_ratio(value, centre, limit, scale)
            y = y if value == value else 0.0
            first += y
            second += y * y
        sums[0, point], sums[1, point] = first, second
    return sums


def _fit_logarithm(sample: Sample, edge: np.ndarray, side: int) -> _LogFit:
    """Fit a Gaussian to ln(side (x - edge))."""
    mean, count = sample.mean, sample.count
    first, second = _log_sums(sample.members, mean, edge) / count
    sigma = np.sqrt(second - first**2)
    distance = side * (mean - edge)
    gain = -count * (np.log(sigma * distance / sample.spread) + first)
    fits = np.isfinite(gain)
    mu = np.where(fits, np.log(distance) + first, np.nan)
    return _LogFit(mu, np.where(fits, sigma, np.nan), np.where(fits, gain, -np.inf))


@kernel
def _take_logarithms(values: np.ndarray, mean: np.ndarray, edge: np.ndarray) -> None:
    """In place, in the rows that have an edge."""
    for point in range(mean.size):
        centre, limit, x = mean[point], edge[point], values[point]
        if limit == limit:
            for member in range(x.size):
                x[member] = _log_ratio(x[member], centre, limit, 1.0 / (centre - limit))


def _fails_test_of_fit(sample: Sample, edge: np.ndarray) -> np.ndarray:
    """Whether the members, or their log distances from `edge` if it is not NaN, are not Gaussian.

    K² sees tails and outliers, and Anderson-Darling the clusters that leave the moments Gaussian.
    """
    verdicts, values = sample.shared(ties.untie)
    values = values.copy()
    _take_logarithms(values, sample.mean, edge)
    fitted = Sample.of(values)
    p_value = np.fmin(k2_test(fitted), anderson_p_value(anderson_statistic(fitted), fitted.count))
    return (p_value <= FIT_ALPHA / 2) | (verdicts == ties.AT_BOUND)


def _status(sample: Sample, not_positive: np.ndarray, reaches_bound: np.ndarray) -> np.ndarray:
    status, of_sample = np.zeros(sample.count.size, np.int8), sample.status
    status[not_positive] = FitStatus.NOT_POSITIVE
    status[reaches_bound] = FitStatus.REACHES_BOUND
    status[not_positive & reaches_bound] = FitStatus.NOT_POSITIVE_AND_REACHES_BOUND
    status[of_sample == PointStatus.CONSTANT] = FitStatus.CONSTANT
    status[np.isin(of_sample, (PointStatus.TOO_FEW, PointStatus.TOO_FEW_FOR_TESTS))] = (
        FitStatus.TOO_FEW
    )
    status[of_sample == PointStatus.INFINITE] = FitStatus.INFINITE
    return status


def _choose(gains: np.ndarray, min_margin: float) -> tuple[np.ndarray, np.ndarray]:
    """The winner among rows in the order of `Family`, and its lead over the runner-up."""
    runner_up, best = np.sort(gains, axis=0)[-2:]
    margin = best - runner_up
    family = np.where(margin < min_margin, Family.UNDECIDED, Family.GAUSSIAN + gains.argmax(axis=0))
    return family.astype(np.int8), np.where(np.isfinite(margin), margin, np.nan)


@np.errstate(all="ignore")
def choose_family(sample: Sample, *, min_margin: float, bounded: bool) -> tuple[np.ndarray, ...]:
    """Family, margin and status, then for each log family its mask, then all mu and sigma.

    If `bounded`, the sample has the field `upper_bound`.
    """
    zeros = np.zeros(sample.count.size)
    fits, edges = [_fit_logarithm(sample, zeros, 1)], [zeros + np.nan, zeros]
    reaches_bound = zeros.astype(bool)
    if bounded:
        bound = np.array(sample.fields["upper_bound"])
        fits.append(_fit_logarithm(sample, bound, -1))
        edges.append(bound)
        reaches_bound = np.isinf(fits[1].gain) & (bound < np.inf)
    status = _status(sample, np.isinf(fits[0].gain), reaches_bound)
    gains = np.array([zeros, *(fit.gain for fit in fits)])
    family, margin = _choose(gains, min_margin)
    no_fit = np.isin(status, (FitStatus.CONSTANT, FitStatus.TOO_FEW, FitStatus.INFINITE))
    family[no_fit], margin[no_fit] = Family.NO_FIT, np.nan
    # A solver has to take one of the families, so the masks keep the best even if it fits badly.
    masks = [family == Family.LOGNORMAL + index for index in range(len(fits))]
    fails = _fails_test_of_fit(sample, np.choose(gains.argmax(axis=0), edges))
    family[fails & ~no_fit] = Family.NONE_FITS
    parameters = [sample.mean, sample.spread, *(a for fit in fits for a in (fit.mu, fit.sigma))]
    return family, margin, status, *masks, *(np.where(no_fit, np.nan, a) for a in parameters)
