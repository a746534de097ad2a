"""Regenerate the null distributions behind the calibrated p-values.

    python scripts/null_tables.py [k2 anderson shapiro dip kl]

takes some minutes of one core for each table, and rewrites its null_<test>.csv among the kernels.

The body of each distribution comes from plain simulation. The tail, down to 1e-12 for K² and A²
and to 1e-7 for the others, comes from subset simulation (Au and Beck 2001): keep the larger half
of a population of samples, double it, shake it with moves that leave the Gaussian law above the
cut unchanged, and repeat. Each round halves the tail probability.
"""

import argparse
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
from scipy.special import ndtr

from ngdiag._kernels.moments.sample import Sample
from ngdiag._kernels.normality import anderson, dagostino, dip, divergence, shapiro

Statistic = Callable[[np.ndarray], np.ndarray]

TESTS = ("k2", "anderson", "shapiro", "dip", "kl")
# -ln p: dense where the distribution bends, then even steps to p = 1e-12.
SURPRISES = np.r_[0.001, 0.003, 0.01, 0.02, 0.04, 0.07, 0.1:0.95:0.1, 1:5:0.25, 5:28.5:0.5]
SHORT_SURPRISES = SURPRISES[SURPRISES <= 16]
LOG_EDGES = np.linspace(-12, 8, 20_001)  # of the histograms of ln(statistic)
SPLICE_EVENTS = 1000  # plain simulation is trusted while this many samples lie beyond
MOVES = 6
BATCH_VALUES = 2**20


class Group(NamedTuple):
    """Member counts that are simulated together, as the first columns of the same samples."""

    counts: Sequence[int]
    samples: int
    population: int


K2_GROUPS = [
    Group([*range(8, 21), 22, 24, 26, 29, 32, 36, 40, 45, 50], 30_000_000, 30_000),
    Group([56, 63, 71, 80, 90, 100, 115, 135, 160, 200], 20_000_000, 20_000),
    Group([260, 350, 500, 700], 6_000_000, 6_000),
    Group([1100, 1800, 3200], 2_000_000, 2_000),
]
ANDERSON_GROUPS = [
    Group([8, 9, 10, 12, 14, 17, 21, 28], 10_000_000, 20_000),
    Group([40, 64, 128], 5_000_000, 8_000),
    Group([500], 2_000_000, 3_000),
]
ORDER_GROUPS = [
    Group([*range(8, 17), 18, 20, 23, 27, 32], 1_000_000, 8_000),
    Group([40, 50, 64, 80, 100, 140, 200], 400_000, 2_500),
    Group([300, 500, 1000], 150_000, 800),
    Group([2000, 4500, 10_000], 40_000, 300),
]
# The number of bins moves in steps, so with few members the law is not smooth in their count.
KL_GAPS = Group([n for n in range(8, 40) if n not in ORDER_GROUPS[0].counts], 400_000, 1_500)


def k2_statistic(samples: np.ndarray) -> np.ndarray:
    return dagostino.k2(Sample.of(samples))


def anderson_statistic(samples: np.ndarray) -> np.ndarray:
    return anderson.anderson_statistic(Sample.of(samples))


def shapiro_statistic(samples: np.ndarray) -> np.ndarray:
    return shapiro.scaled_shapiro(shapiro.shapiro_statistic(Sample.of(samples)), samples.shape[1])


def kl_statistic(samples: np.ndarray) -> np.ndarray:
    return divergence.scaled_kl(divergence.kl_divergence(Sample.of(samples)), samples.shape[1])


def dip_statistic(samples: np.ndarray) -> np.ndarray:
    """Of the uniform members that Gaussian ones map to."""
    points, count = samples.shape
    uniform = ndtr(np.sort(samples, axis=1))
    return dip.scaled_dip(dip.dips(uniform, np.full(points, count)), count)


@numba.njit  # not cached: the cache would tie it to the name that this file was loaded under
def nudged(rng: np.random.Generator, samples: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Mix each row with fresh noise, which leaves the Gaussian law unchanged. Step 1 redraws it."""
    result = np.empty(samples.shape)
    for row in range(samples.shape[0]):
        kept = np.sqrt(1 - steps[row] ** 2)
        for column in range(samples.shape[1]):
            result[row, column] = kept * samples[row, column] + steps[row] * rng.standard_normal()
    return result


def gaussian(rng: np.random.Generator, rows: int, count: int) -> np.ndarray:
    return nudged(rng, np.zeros((rows, count)), np.ones(rows))


def plain_tails(statistic: Statistic, group: Group, rng: np.random.Generator) -> np.ndarray:
    """For each member count, how many samples lie beyond each of LOG_EDGES."""
    histograms = np.zeros((len(group.counts), LOG_EDGES.size), np.int64)
    rows = BATCH_VALUES // max(group.counts)
    for start in range(0, group.samples, rows):
        samples = gaussian(rng, min(rows, group.samples - start), max(group.counts))
        for histogram, count in zip(histograms, group.counts, strict=True):
            position = np.log(statistic(samples[:, :count])) - LOG_EDGES[0]
            bins = (position / (LOG_EDGES[1] - LOG_EDGES[0])).clip(0, LOG_EDGES.size - 1)
            histogram += np.bincount(bins.astype(np.intp), minlength=LOG_EDGES.size)
    return histograms[:, ::-1].cumsum(axis=1)[:, ::-1]


def halving_cuts(
    statistic: Statistic, count: int, population: int, rng: np.random.Generator
) -> Iterator[float]:
    """The quantiles with tail probability 1/2, 1/4, 1/8 and so on."""
    samples = gaussian(rng, population, count)
    values, step = statistic(samples), 0.5
    while True:
        order = np.argsort(values)
        cut = values[order[population // 2 - 1]]
        yield cut
        losers, winners = np.split(order, 2)
        samples[losers], values[losers] = samples[winners], values[winners]
        for _ in range(MOVES):
            # A range of steps, since flat samples need far smaller ones than those with outliers.
            steps = np.minimum(1, step * 3 ** rng.uniform(-1, 1, population))
            proposals = nudged(rng, samples, steps)
            proposed = statistic(proposals)
            accepted = proposed > cut
            samples[accepted], values[accepted] = proposals[accepted], proposed[accepted]
            step = min(1, step * np.exp(2 * (accepted.mean() - 0.4)))


def spliced_quantiles(tail: np.ndarray, cuts: Iterator[float], wanted: np.ndarray) -> np.ndarray:
    """The quantiles at `wanted`, with the halving cuts joined on where plain samples run out."""
    trusted = tail >= SPLICE_EVENTS
    logs, surprises = LOG_EDGES[trusted], np.log(tail[0] / tail[trusted])
    rounds = int(wanted[-1] / np.log(2)) + 3
    cut_logs = np.log([next(cuts) for _ in range(rounds)])
    cut_surprises = np.log(2) * np.arange(1, rounds + 1)
    cut_surprises += surprises[-1] - np.interp(logs[-1], cut_logs, cut_surprises)
    beyond = cut_logs > logs[-1]
    surprises, logs = np.append(surprises, cut_surprises[beyond]), np.append(logs, cut_logs[beyond])
    return np.interp(wanted, surprises, np.exp(logs))


def simulate(
    statistic: Statistic, groups: Sequence[Group], seed: int, surprises: np.ndarray = SURPRISES
) -> dict[float, np.ndarray]:
    """The quantiles at `surprises` for each member count."""
    rows: dict[float, np.ndarray] = {}
    for group in groups:
        print(f"{statistic.__name__}: {list(group.counts)}", file=sys.stderr)
        rng = np.random.Generator(np.random.SFC64([seed, *group.counts]))
        for count, tail in zip(group.counts, plain_tails(statistic, group, rng), strict=True):
            cuts = halving_cuts(statistic, count, group.population, rng)
            rows[count] = spliced_quantiles(tail, cuts, surprises)
    return rows


def table(test: str, seed: int) -> dict[float, np.ndarray]:
    """With a row for infinitely many members, where the statistic has a limit."""
    if test == "k2":  # chi-square with two degrees of freedom
        return simulate(k2_statistic, K2_GROUPS, seed) | {np.inf: 2 * SURPRISES}
    if test == "anderson":  # Stephens's correction for sample size
        rows = simulate(anderson_statistic, ANDERSON_GROUPS, seed)
        return rows | {np.inf: rows[max(rows)] * (1 + 0.75 / max(rows))}
    statistic = {"shapiro": shapiro_statistic, "dip": dip_statistic, "kl": kl_statistic}[test]
    groups = [*ORDER_GROUPS, KL_GAPS] if test == "kl" else ORDER_GROUPS
    rows = simulate(statistic, groups, seed, SHORT_SURPRISES)
    return rows | {np.inf: rows[max(rows)]} if test == "dip" else rows


def write(path: Path, rows: dict[float, np.ndarray]) -> None:
    surprises = SURPRISES[: rows[min(rows)].size]
    cells = [[np.nan, *surprises], *([count, *rows[count]] for count in sorted(rows))]
    header = "From scripts/null_tables.py. First row: -ln p. Others: member count, quantiles."
    np.savetxt(path, cells, fmt="%.7g", delimiter=",", header=header)


def main() -> None:
    parser = argparse.ArgumentParser(description="Regenerate the null distributions.")
    parser.add_argument("tests", nargs="*", help=f"any of {', '.join(TESTS)}; default: all")
    parser.add_argument(
        "--folder", type=Path, default=Path(__file__).parents[1] / "ngdiag/_kernels/normality"
    )
    parser.add_argument("--seed", type=int, default=2016)
    options = parser.parse_args()
    if unknown := set(options.tests) - set(TESTS):
        parser.error(f"unknown test {', '.join(unknown)}; choose from {', '.join(TESTS)}")
    for test in options.tests or TESTS:
        write(options.folder / f"null_{test}.csv", table(test, options.seed))


if __name__ == "__main__":
    main()
