"""Sums down model columns, skipping NaN. Blocks have the axes (members, levels, ...)."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np

from ngdiag._kernels.jit import inlined, kernel, read_only

# One array a member: the allocator reuses small arrays, where a large one costs page faults.
ColumnSums = list[np.ndarray]

_ROWS_AT_ONCE = 4  # so that the totals pass through the cache once for several levels


@inlined
def _or_zero(value: float) -> float:
    return value if value == value else np.float32(0.0)  # type: ignore[return-value]


@kernel
def _add_rows(before: np.ndarray, rows: tuple[np.ndarray, ...], after: np.ndarray) -> None:
    """A total stays NaN until it meets its first value."""
    a, b, c, d = rows
    for p in range(after.size):
        t, w, x, y, z = before[p], a[p], b[p], c[p], d[p]
        total = _or_zero(t) + _or_zero(w) + _or_zero(x) + _or_zero(y) + _or_zero(z)
        after[p] = total if (w == w) | (x == x) | (y == y) | (z == z) else t


@kernel
def _tally(totals: np.ndarray, limit: float, above: np.ndarray, present: np.ndarray) -> None:
    for p in range(totals.size):
        above[p] += totals[p] > limit
        present[p] += totals[p] == totals[p]


def _member_totals(
    blocks: Sequence[np.ndarray], earlier: ColumnSums | None, members: slice
) -> Iterator[np.ndarray]:
    """The sums of each of these members in turn."""
    blocks = [block[members] for block in blocks]
    shape = blocks[0].shape[2:]
    dtype = np.float32 if all(block.dtype == np.float32 for block in blocks) else np.float64
    unstarted = np.full(shape, np.nan)
    blank = read_only(unstarted, dtype).ravel()
    for member in range(len(blocks[0])):
        totals = unstarted if earlier is None else earlier[member]
        levels = (read_only(level, dtype).ravel() for block in blocks for level in block[member])
        for rows in zip_longest(*[levels] * _ROWS_AT_ONCE, fillvalue=blank):
            before, totals = read_only(totals, np.float64).ravel(), np.empty(shape)
            _add_rows(before, rows, totals.reshape(-1))
        yield totals


def column_sums(
    blocks: Sequence[np.ndarray], earlier: ColumnSums | None = None, *, members: slice
) -> ColumnSums:
    """Each member's float64 sums over the levels of all `blocks`, added to `earlier` ones."""
    return list(_member_totals(blocks, earlier, members))


def count_above(
    blocks: Sequence[np.ndarray],
    earlier: ColumnSums | None = None,
    *,
    limit: float,
    members: slice = slice(None),
) -> np.ndarray:
    """How many members' `column_sums` exceed `limit` and how many exist, as (1, 2, ...)."""
    counts = np.zeros((1, 2, *blocks[0].shape[2:]), np.int32)
    above, present = counts.reshape(2, counts.size // 2)
    for totals in _member_totals(blocks, earlier, members):
        _tally(totals.reshape(-1), limit, above, present)
    return counts
