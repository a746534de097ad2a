"""The order statistics on one thread: together, and each beside a loop over its peer."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import dask
import numpy as np
import xarray as xr
from scipy import optimize, stats

from benchmarks.harness import Row, best_seconds, best_seconds_in_turn
from ngdiag._statistics import order

MEMBERS = 90


def dip_by_isotonic_regression(members: np.ndarray) -> float:
    """Hartigan and Hartigan's (1985) steps for distinct values. scipy has no dip of its own."""
    x = np.sort(members)
    low, high, misfit = 0, x.size - 1, 0.0
    while high > low:
        ranks, part = np.arange(high - low + 1), x[low : high + 1]
        gaps = np.diff(part)
        feet, heads = (
            optimize.isotonic_regression(1 / gaps, weights=gaps, increasing=convex).blocks
            for convex in (True, False)
        )
        minorant, majorant = (np.interp(part, part[c], c) for c in (feet, heads))
        widest = np.argmax(majorant - minorant)
        if majorant[widest] - minorant[widest] <= misfit:
            break
        first, last = feet[feet <= widest][-1], heads[heads >= widest][0]
        outside = (ranks - minorant)[: first + 1].max(), (majorant - ranks)[last:].max()
        low, high, misfit = low + first, low + last, max(misfit, *outside)
    return (misfit + 1) / (2 * x.size)


def kl_by_histogram(members: np.ndarray) -> float:
    counts, edges = np.histogram(members, "scott")
    gaussian = np.diff(stats.norm.cdf(edges, members.mean(), members.std(ddof=1)))
    shares = counts[counts > 0] / members.size
    return float(shares @ np.log(shares / gaussian[counts > 0]))


def outlier_by_zscore(members: np.ndarray) -> tuple[float, int]:
    distances = np.abs(stats.zscore(members, ddof=1))
    return distances.max(), distances.argmax()


def tied_by_unique(members: np.ndarray) -> float:
    counts = np.unique(members, return_counts=True)[1]
    return counts[counts > 1].sum() / members.size


PEERS: list[tuple[list[str], str, Callable[[np.ndarray], object]]] = [
    (["anderson", "anderson_p_value"], "`scipy.stats.anderson`", stats.anderson),
    (["shapiro", "shapiro_p_value"], "`scipy.stats.shapiro`", stats.shapiro),
    (["dip", "dip_p_value"], "scipy's isotonic regression", dip_by_isotonic_regression),
    (["kl_divergence", "kl_p_value"], "`np.histogram` and `norm.cdf`", kl_by_histogram),
    (["outlier_score", "outlier_member"], "`scipy.stats.zscore`", outlier_by_zscore),
    (["tied_share"], "`np.unique`", tied_by_unique),
]


def run(smoke: bool) -> Iterator[Row]:
    points, looped = (200, 2) if smoke else (100_000, 500)
    values = np.random.default_rng(0).standard_normal((MEMBERS, points), np.float32)
    diagnose = xr.DataArray(values, dims=("member", "point")).ng.diagnose
    jobs = ["anderson", [row.name for row in order.OF_ORDER], "kind", *(peer[0] for peer in PEERS)]
    with dask.config.set(num_workers=1):
        times = best_seconds_in_turn(*(partial(diagnose, job) for job in jobs), repeats=5)
    alone, together, kind, *each = (seconds / points for seconds in times)
    for job, seconds in (("All order statistics and p-values", together), ("`classify`", kind)):
        yield Row(
            f"{job}, {MEMBERS} members, against `anderson` alone",
            f"{seconds / alone:.2f}× its time ({seconds * 1e6:.2f} µs a point)",
        )
    some = np.ascontiguousarray(values.T[:looped], float)
    for (names, label, peer), seconds in zip(PEERS, each, strict=True):
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            loop = best_seconds(lambda peer=peer: [peer(point) for point in some], 3) / looped
        yield Row(
            f"{' and '.join(f'`{name}`' for name in names)}, against a loop over {label}",
            f"{loop / seconds:.0f}× as fast ({seconds * 1e6:.2f} µs a point)",
        )
