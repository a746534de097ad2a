"""Catch stated errors and pressures that cannot be meant as they stand, in any format."""

import numpy as np
import pandas as pd

from ngdiag._base.errors import warn

# Errors are judged against their type's departures, since no size is wrong in every unit.
_TOO_LARGE, _TOO_SMALL = 1e3, 1e-6
_LEAST_PLACEHOLDER = 100.0
_SURE_PLACEHOLDER = 1e9**0.5
_FEWEST_ROWS, _MOST_ROWS = 8, 50_000
_MOST_PASCALS = 120_000
_SURFACE_HPA = (700, 1100)


def _typical_departure(departure: np.ndarray, types: np.ndarray | None, rows: np.ndarray) -> tuple:
    """For each of `rows`: the median size of its type's departures, and how many those are."""
    index, names = (
        (0, [None]) if types is None else pd.factorize(types[rows], use_na_sentinel=False)
    )
    found = []
    for name in names:
        values = departure if types is None else departure[types == name]
        sizes = np.abs(values[:: 1 + values.size // _MOST_ROWS])
        sizes = sizes[sizes > 0]
        found.append((np.median(sizes) if sizes.size else np.nan, sizes.size))
    return tuple(np.array(found)[index].T)


def errors(
    name: str, sigma: np.ndarray, departure: np.ndarray, types: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The errors with NaN for those that are none, and where one is too large to give weight."""
    too_large = sigma > 1e29
    invalid = too_large | (sigma < 0 if name == "sigma_b" else sigma <= 0)
    rows = np.flatnonzero((sigma > _LEAST_PLACEHOLDER) & ~too_large)
    rows = rows[~(sigma[rows] <= _TOO_LARGE * np.abs(departure[rows]))]
    if rows.size:
        typical, count = _typical_departure(departure, types, rows)
        can_tell = (count >= _FEWEST_ROWS) | (sigma[rows] > _SURE_PLACEHOLDER)
        rows = rows[can_tell & (sigma[rows] > _TOO_LARGE * typical)]
        too_large[rows] = invalid[rows] = True
    if name == "sigma_o" and sigma.size:
        widest = max(np.fmax.reduce(departure), -np.fmin.reduce(departure))
        rows = np.flatnonzero((sigma < _TOO_SMALL * widest) & ~invalid)
        rows = rows[sigma[rows] < _TOO_SMALL * np.abs(departure[rows])]
        if rows.size:
            rows = rows[sigma[rows] < _TOO_SMALL * _typical_departure(departure, types, rows)[0]]
        if rows.size:
            invalid[rows] = True
            warn(
                f"{rows.size:,} observation errors, such as {sigma[rows[0]]:.3g}, are below a "
                "millionth of the usual departure, and are taken as missing. If the column holds "
                "variances or inverses, name it as 'variance_o' or 'inverse_sigma_o' (--column)."
            )
    return (np.where(invalid, np.nan, sigma) if invalid.any() else sigma), too_large


def pressures(pressure: np.ndarray, units: str | None, used: np.ndarray) -> np.ndarray:
    """NaN for pressures that no atmosphere has, with a warning if their rows are used."""
    if pressure.dtype.kind not in "iuf" or not pressure.size:
        return pressure
    lowest, highest = np.fmin.reduce(pressure), np.fmax.reduce(pressure)
    if units == "Pa" and _SURFACE_HPA[0] <= highest <= _SURFACE_HPA[1]:
        warn(
            f"No pressure is above {highest:g} Pa, so they may be in hPa. If so, correct the "
            "units in the file, or the default layers will be wrong."
        )
    if not (lowest < 0 or highest > _MOST_PASCALS) or units not in ("Pa", "", None):
        return pressure
    too_high = pressure > _MOST_PASCALS
    if 2 * np.count_nonzero(too_high) > np.count_nonzero(pressure >= 0) and highest < 2e8:
        warn(
            f"Most pressures are above 1,200 hPa, up to {highest:g} Pa. Unless they are the "
            "ocean's, correct the units in the file."
        )
        return pressure
    wrong = too_high | (pressure < 0)
    if (counted := wrong & used).any():
        warn(
            f"{np.count_nonzero(counted):,} pressures, such as {pressure[counted][0]:g}, lie "
            "outside 0 to 1,200 hPa and are taken as missing. If that value marks a missing one, "
            "pass it as missing= (--missing)."
        )
    return np.where(wrong, np.nan, pressure)
