"""Test each group, and look for a cause that is no property of a single error.

A sample can fail because its rows are dependent, because it pools unequal spreads, or because its
tails were cut. Each is undone in turn, and named if the sample then passes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ngdiag._kernels.moments.sample import MIN_FOR_TESTS, Sample
from ngdiag.innovations._shared.arrays import as_reals
from ngdiag.innovations._shared.names import Status
from ngdiag.innovations._testing.dependence import Neighbours
from ngdiag.innovations._testing.groups import Group, used_rows
from ngdiag.innovations._testing.significance import SHAPE_TESTS, adjusted, p_values
from ngdiag.innovations._testing.spreads import stated_errors, stated_spread

ADJUSTED_TEST = ("effective_count", "p_value", "p_value_adjusted", "kurtosis_explained")

_WORTH_NAMING = 0.1  # of the kurtosis
_LEAST_VARIATION = 0.01  # the excess kurtosis that the stated spreads would give
_MOSTLY = 0.95  # of the rows must state a spread, for it to speak for the group
_DEPENDENT = 0.8  # of the count
# A cut, in standard deviations from the mean. Nearer than this, any flat sample would pass for one.
_NEAREST_SEEN, _NEAREST_UNSEEN = 1.0, 1.5


@dataclass
class _Shape:
    """The moments of a sample, and once it is tested, what is significant in them."""

    count: int
    skewness: float
    kurtosis: float
    p_values: Any = (1.0, 1.0, 1.0, 1.0)
    traits: str = ""

    @classmethod
    def of(cls, values: np.ndarray, count: int) -> "_Shape":
        sample = Sample.of(values[None])
        return cls(count, sample.skewness[0], sample.excess_kurtosis[0])


class _Cut(NamedTuple):
    """Where the tails of a sample were cut off, as a gross-error check does."""

    sigmas: float  # how far from the mean the nearer end lies
    is_seen: bool  # rejected rows lie beyond it
    restored: _Shape  # of the sample, which is Gaussian if it was a cut Gaussian


def _fit_cut(values: np.ndarray, rejected: np.ndarray, count: int) -> _Cut | None:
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
    restored = ndtri((1 + (z.size - 1) * level) / (z.size + 1))
    return _Cut(min(-low, high), is_seen, _Shape.of(restored, count))


@dataclass
class _Case:
    rows: np.ndarray  # used or not
    plain: _Shape
    thinned: _Shape  # the same, at the effective count
    scaled: _Shape | None = None  # over the stated spread, if that varies
    expected_kurtosis: float = 0.0  # of Gaussian errors with the stated spreads
    cut: _Cut | None = None

    @property
    def is_cut(self) -> bool:
        return self.cut is not None and not self.cut.restored.traits

    @property
    def explained(self) -> float:
        if self.scaled is None or self.plain.kurtosis <= 0 or not self.plain.traits:
            return np.nan
        return float(np.clip(1 - self.scaled.kurtosis / self.plain.kurtosis, 0, 1))


def _test(shapes: Sequence[_Shape | None], alpha: float, replicates: int, seed: int) -> None:
    distinct = {id(s): s for s in shapes if s and s.count >= MIN_FOR_TESTS and s.kurtosis > -3}
    tested = list(distinct.values())
    moments = ([getattr(s, name) for s in tested] for name in ("count", "skewness", "kurtosis"))
    count, skewness, kurtosis = map(np.array, moments)
    results = p_values(count, skewness, kurtosis, replicates, seed)
    for shape, found in zip(tested, results.T, strict=True):
        skewed, tailed, jointly = (found[:3] <= alpha).tolist()
        traits = [f"skewed {'left' if shape.skewness < 0 else 'right'}"] * skewed
        traits += [f"{'light' if shape.kurtosis < 0 else 'heavy'} tails"] * tailed
        shape.p_values = found
        shape.traits = ", ".join(traits) or "skewness and kurtosis together" * jointly


class _Rows:
    """The innovations as plain arrays."""

    def __init__(self, innovations: xr.Dataset) -> None:
        self.departure = as_reals("departure", innovations.departure)
        self.used, self.errors = used_rows(innovations), stated_errors(innovations)
        self.neighbours = Neighbours(innovations)
        self.has_errors = any(name in innovations for name in self.errors)

    def scaled(self, rows: np.ndarray) -> tuple[np.ndarray, float]:
        """Departures less their bias over their spread, and the kurtosis that the spreads give."""
        spread = stated_spread(self.errors, rows, self.used)
        kept = self.used[rows] & ~np.isnan(spread)
        if np.count_nonzero(kept) < _MOSTLY * np.count_nonzero(self.used[rows]):
            return spread, 0.0
        variance, departure = (spread[kept] / spread[kept].max()) ** 2, self.departure[rows]
        bias = np.average(departure[kept], weights=1 / variance)
        return (departure - bias) / spread, 3 * variance.var() / variance.mean() ** 2

    def case(self, rows: np.ndarray, plain: _Shape) -> _Case:
        kept = rows[self.used[rows]]
        factor = self.neighbours.for_shape(kept, self.departure[kept])
        count = max(1, round(plain.count / factor))
        thinned = plain if factor == 1 else _Shape(count, plain.skewness, plain.kurtosis)
        case = _Case(rows, plain, thinned)
        if self.has_errors:
            scaled, case.expected_kurtosis = self.scaled(rows)
            if case.expected_kurtosis > _LEAST_VARIATION:
                scaled = scaled[self.used[rows] & ~np.isnan(scaled)]
                case.scaled = _Shape.of(scaled, min(count, scaled.size))
                if np.isnan(case.scaled.kurtosis):
                    case.scaled = None
        return case

    def look_for_cut(self, case: _Case) -> None:
        """Checks compare a departure with its stated spread, so look there if that varies."""
        shape = case.scaled or case.thinned
        if not (case.thinned.traits and shape.traits) or "heavy" in shape.traits:
            return
        values = self.scaled(case.rows)[0] if case.scaled else self.departure[case.rows]
        used, known = self.used[case.rows], np.isfinite(values)
        cut = _fit_cut(values[used & known], values[~used & known], shape.count)
        # A skewed sample passes for one with a tail cut off too easily, unless that tail is there.
        is_light = "light" in shape.traits or (shape.kurtosis < 0 and "skewed" not in shape.traits)
        if cut and (cut.is_seen or is_light):
            case.cut = cut


def _cause(case: _Case) -> str:
    """What to add to the traits of a sample that fails."""
    is_heavy = case.plain.kurtosis > 0 and case.scaled is not None
    if case.cut and case.is_cut:
        cut = f"cut at {case.cut.sigmas:.1f} standard deviations"
        cause = "the varying stated spread and " * is_heavy
        if case.cut.is_seen:
            return f"; {cause}the QC {cut} explain{'s' * (not is_heavy)} it"
        return f"; {cause}a QC {cut} would explain it"
    if not (is_heavy and case.scaled):
        return ""
    share = f"{case.explained:.0%} of the kurtosis"
    if not case.scaled.traits:
        return f"; the varying stated spread explains it ({share})"
    could_matter = case.expected_kurtosis >= _WORTH_NAMING * case.plain.kurtosis
    if "heavy" in case.thinned.traits and (could_matter or case.explained >= _WORTH_NAMING):
        return f"; the varying stated spread explains {share}"
    return ""


def _verdict(case: _Case) -> str:
    worth = f"{case.plain.count:,} values count as {case.thinned.count:,}"
    if case.plain.traits and not case.thinned.traits:
        cause = f"neighbours are too dependent for the test ({worth})"
        return f"inconclusive: {case.plain.traits}, but {cause}"
    is_dependent = case.thinned.count < _DEPENDENT * case.plain.count
    note = f"; neighbours are dependent ({worth})" * is_dependent
    if not (case.plain.traits and case.thinned.traits):
        return f"consistent with Gaussian{note}"
    traits = case.thinned.traits
    if case.scaled and (case.is_cut or not case.scaled.traits) and "heavy" in traits:
        traits = "heavy tails"  # which make a skewness by chance
    return f"not Gaussian: {traits}{_cause(case)}{note}"


def _untested(count: int, status: int, lacks_spread: bool) -> str:
    if not count:
        return f"not tested: every row was removed{' or has no spread' * lacks_spread}"
    if status == Status.TOO_FEW:
        return f"not tested: fewer than {MIN_FOR_TESTS} values"
    return "not tested: all values are equal"


def judge(
    innovations: xr.Dataset,
    groups: Sequence[Group],
    table: Mapping[str, np.ndarray],
    alpha: float,
    replicates: int,
    seed: int,
) -> dict[str, np.ndarray]:
    """`SHAPE_TESTS`, `ADJUSTED_TEST` and `verdict`, for groups whose moments are in `table`."""
    rows, cases = _Rows(innovations), {}
    for index in np.flatnonzero(table["status"] == Status.OK).tolist():
        moments = (table[name][index].item() for name in ("count", "skewness", "excess_kurtosis"))
        cases[index] = rows.case(groups[index].rows, _Shape(*moments))
    shapes = [shape for case in cases.values() for shape in (case.plain, case.thinned, case.scaled)]
    _test(shapes, alpha, replicates, seed)
    for case in cases.values():
        rows.look_for_cut(case)
    _test([case.cut.restored for case in cases.values() if case.cut], alpha, replicates, seed)
    columns = {name: np.full(len(groups), np.nan) for name in (*SHAPE_TESTS, *ADJUSTED_TEST)}
    is_scaled = "normalised_by" in innovations.departure.attrs
    verdicts = [
        _untested(*row, is_scaled) for row in zip(table["count"], table["status"], strict=True)
    ]
    for index, case in cases.items():
        found = dict(zip(SHAPE_TESTS, case.plain.p_values, strict=False))
        found |= {"effective_count": case.thinned.count, "p_value": case.thinned.p_values[3]}
        for name, value in (found | {"kurtosis_explained": case.explained}).items():
            columns[name][index] = value
        verdicts[index] = _verdict(case)
    columns["p_value_adjusted"] = adjusted(columns["p_value"])
    return columns | {"verdict": np.array(verdicts)}
