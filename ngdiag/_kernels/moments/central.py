"""The first four moments of each point's members, and how to merge those of two sets of members.

The moments are a (ROWS, points) array: the count, a shift taken from the sample, the mean's offset
from that shift, the spread (divisor N), the skewness and the excess kurtosis. A constant point has
spread 0, and one with an infinite member or no member NaN. The shape of such points is NaN.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ngdiag._kernels.jit import inlined, kernel
from ngdiag._kernels.moments.power_sums import STRIP, sum_across_rows, sum_along_rows
from ngdiag._kernels.simd.lanes import LANES

ROWS = 6
COUNT, SHIFT, OFFSET, SPREAD, SKEWNESS, KURTOSIS = range(ROWS)
# A sum of fourth powers outside this range has lost digits to underflow, or has overflowed.
_SMALLEST_SUM, _LARGEST_SUM = 1e-270, 1e270


def moments_of(values: np.ndarray) -> np.ndarray:
    """The moments of a (members, points) array of any real type and layout."""
    moments = _power_sums(values)
    if _standardise(*moments):
        _redo_rescaled(values, moments)
    return moments


def row_offsets(blocks: Sequence[np.ndarray]) -> np.ndarray | None:
    """Where each member of some (members, points) arrays starts, in values after the first.

    None unless the kernel can read them all in place.
    """
    first = blocks[0]
    if not all(
        _is_native(block) and block.dtype == first.dtype and block.strides[1] == first.itemsize
        for block in blocks
    ):
        return None
    starts = [block.ctypes.data + block.strides[0] * np.arange(len(block)) for block in blocks]
    return (np.concatenate(starts) - first.ctypes.data) // first.itemsize


def moments_in_place(first_row: np.ndarray, offsets: np.ndarray) -> np.ndarray | None:
    """The moments of a stretch of the first member, and of the same stretch of the others.

    The caller keeps the arrays behind `offsets` alive. None if the stretch needs `moments_of`.
    """
    if first_row.size < STRIP:
        return None
    moments = _empty_moments(first_row.size)
    sum_across_rows(_flat(first_row, first_row.size), offsets, moments)
    return None if _standardise(*moments) else moments


def _empty_moments(points: int) -> np.ndarray:
    """It starts on a cache line, so that no vector straddles two."""
    memory = np.empty(ROWS * points + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + ROWS * points].reshape(ROWS, points)


def _is_native(values: np.ndarray) -> bool:
    return values.dtype in (np.float32, np.float64) and values.flags.aligned


def _flat(values: np.ndarray, extent: int) -> np.ndarray:
    """Always read-only, so that each kernel compiles once for each type."""
    return as_strided(values, (extent,), (values.itemsize,), writeable=False)


def _power_sums(values: np.ndarray) -> np.ndarray:
    members, points = values.shape
    if not _is_native(values):
        values = values.astype(np.float32 if np.can_cast(values.dtype, np.float32) else np.float64)
    if not values.size:
        return np.zeros((ROWS, points))
    member_step, point_step = (stride // values.itemsize for stride in values.strides)
    sums = _empty_moments(points)
    if point_step == 1 and points >= STRIP:
        sum_across_rows(_flat(values, points), np.arange(members) * member_step, sums)
    elif member_step == 1 and point_step >= 0 and members >= LANES:
        extent = (points - 1) * point_step + members
        sum_along_rows(_flat(values, extent), members, point_step, sums)
    elif points >= STRIP:
        return _power_sums(values.copy(order="C"))
    elif members >= LANES:
        return _power_sums(values.T.copy(order="C").T)
    else:
        padded = np.zeros((members, STRIP), values.dtype)
        padded[:, :points] = values
        return _power_sums(padded)[:, :points].copy()
    return sums


@kernel
def _standardise(
    count: np.ndarray,
    shift: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    third: np.ndarray,
    fourth: np.ndarray,
) -> int:
    """Turn power sums into moments in place, and count the points whose sums are out of range."""
    unusable = 0
    for p in range(count.size):
        n, s1, s2, s3, s4 = count[p], first[p], second[p], third[p], fourth[p]
        offset = s1 / n
        m2 = s2 - offset * s1
        m3 = s3 - offset * (3.0 * s2 - 2.0 * offset * s1)
        m4 = s4 - offset * (4.0 * s3 - offset * (6.0 * s2 - 3.0 * offset * s1))
        per_m2 = 1.0 / m2
        spread = math.sqrt(m2 / n)
        in_range = (s4 > _SMALLEST_SUM) & (s4 < _LARGEST_SUM)
        usable = in_range | ((s1 == 0.0) & (s2 == 0.0))
        unusable += not usable
        first[p] = offset if usable else math.nan
        second[p] = spread if usable else math.nan
        third[p] = (m3 * per_m2) * (spread * per_m2) * n if in_range else math.nan
        fourth[p] = (m4 * per_m2) * per_m2 * n - 3.0 if in_range else math.nan
    return unusable


def _redo_rescaled(values: np.ndarray, moments: np.ndarray) -> None:
    """Reduce points of extreme magnitude again, divided by a power of two."""
    points = np.flatnonzero(np.isnan(moments[SPREAD]) & (moments[COUNT] > 0))
    largest = np.nanmax(np.abs(values[:, points]), axis=0).astype(np.float64)
    points, exponent = points[np.isfinite(largest)], np.frexp(largest[np.isfinite(largest)])[1]
    rescaled = _power_sums(np.ldexp(values[:, points].astype(np.float64), -exponent))
    _standardise(*rescaled)
    rescaled[SHIFT : SPREAD + 1] = np.ldexp(rescaled[SHIFT : SPREAD + 1], exponent)
    moments[:, points] = rescaled


@inlined
def _moments_about(
    moments: np.ndarray, p: int, distance: float, scale: float
) -> tuple[float, float, float]:
    """A part's second to fourth moments about a point `distance` below its mean, in `scale`s."""
    d, s = distance / scale, moments[SPREAD, p] / scale
    m3 = moments[SKEWNESS, p] * s**3 if s > 0.0 else 0.0
    m4 = (moments[KURTOSIS, p] + 3.0) * s**4 if s > 0.0 else 0.0
    return s * s + d * d, m3 + 3.0 * d * s * s + d**3, m4 + 4.0 * d * m3 + 6.0 * (d * s) ** 2 + d**4


@kernel
def merge_into(moments: np.ndarray, other: np.ndarray) -> None:
    """Update `moments` so that they also cover the members behind `other`."""
    for p in range(moments.shape[1]):
        if other[COUNT, p] == 0.0:
            continue
        if moments[COUNT, p] == 0.0:
            for row in range(ROWS):
                moments[row, p] = other[row, p]
            continue
        count = moments[COUNT, p] + other[COUNT, p]
        ours, theirs = moments[COUNT, p] / count, other[COUNT, p] / count
        gap = (other[SHIFT, p] - moments[SHIFT, p]) + (other[OFFSET, p] - moments[OFFSET, p])
        scale = abs(gap) + moments[SPREAD, p] + other[SPREAD, p]
        moments[COUNT, p] = count
        if scale == 0.0:
            continue
        a2, a3, a4 = _moments_about(moments, p, -theirs * gap, scale)
        b2, b3, b4 = _moments_about(other, p, ours * gap, scale)
        m2 = ours * a2 + theirs * b2
        moments[OFFSET, p] += theirs * gap
        moments[SPREAD, p] = scale * math.sqrt(m2)
        moments[SKEWNESS, p] = (ours * a3 + theirs * b3) / (m2 * math.sqrt(m2))
        moments[KURTOSIS, p] = (ours * a4 + theirs * b4) / (m2 * m2) - 3.0
