"""The distributions of the test statistics under their null hypotheses, from simulated tables.

A table has one row for each tabulated member count, the last for infinitely many if there is a
limit, and one column for each surprise -ln p. It holds the statistic's quantiles.
scripts/null_tables.py writes them.
"""

from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from ngdiag._base.errors import NgdiagError
from ngdiag._kernels.moments.sample import MIN_FOR_TESTS

_TAIL_COLUMNS = 10  # the extrapolation continues the trend of so many last columns


@cache
def _table(test: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Member counts, surprises, and the logarithms of the quantiles."""
    cells = np.loadtxt(Path(__file__).with_name(f"null_{test}.csv"), delimiter=",")
    return cells[1:, 0], cells[0, 1:], np.log(cells[1:, 1:])


@lru_cache(maxsize=1024)
def _curve(test: str, count: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Quantiles and their surprises from the origin on, and the exponent of the tail beyond."""
    counts, surprises, log_quantiles = _table(test)
    if count > counts[-1]:
        raise NgdiagError(
            f"{test}_p_value is calibrated for at most {counts[-1]:,.0f} members, not {count:,}. "
            "Use p_value or anderson_p_value, which have no limit."
        )
    position = np.interp(-1 / count, -1 / counts, np.arange(counts.size))
    row = min(int(position), counts.size - 2)
    logs = log_quantiles[row] + (position - row) * (log_quantiles[row + 1] - log_quantiles[row])
    exponent = np.log(surprises[-1] / surprises[-_TAIL_COLUMNS]) / (logs[-1] - logs[-_TAIL_COLUMNS])
    return np.append(0.0, np.exp(logs)), np.append(0.0, surprises), float(exponent)


def _p_value_of_one_count(test: str, statistic: np.ndarray, count: int) -> np.ndarray:
    quantiles, surprises, exponent = _curve(test, count)
    surprise = np.interp(statistic, quantiles, surprises)
    beyond = statistic > quantiles[-1]
    with np.errstate(over="ignore", under="ignore"):
        surprise[beyond] *= (statistic[beyond] / quantiles[-1]) ** exponent
        return np.exp(-surprise)


def p_value(test: str, statistic: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The chance of a larger statistic from `count` members under the null, point by point."""
    statistic, count = np.broadcast_arrays(np.asarray(statistic, np.float64), count)
    result = np.full(statistic.shape, np.nan)
    for members in np.unique(count[count >= MIN_FOR_TESTS]):
        chosen = count == members
        result[chosen] = _p_value_of_one_count(test, statistic[chosen], int(members))
    return result


def k2_p_value(k2: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The chance that `count` Gaussian members give a larger K²."""
    return p_value("k2", k2, count)


def critical_value(test: str, count: int, alpha: float) -> float:
    """The statistic whose p-value is `alpha`."""
    quantiles, surprises, exponent = _curve(test, count)
    surprise = -np.log(alpha)
    stretch = max(1.0, surprise / surprises[-1]) ** (1 / exponent)
    return float(np.interp(surprise, surprises, quantiles) * stretch)
