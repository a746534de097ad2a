"""Chunk sizes that keep a task's memory bounded."""

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import xarray as xr

from ngdiag._base import budgets
from ngdiag._base.errors import NgdiagError
from ngdiag._conventions.labels import Chunked

Region = tuple[Any, ...]  # a slice with start and stop for each dimension


def shrink(shape: Sequence[int], limit: int, units: Sequence[int] | None = None) -> tuple[int, ...]:
    """Cut the leading axes of `shape`, in whole `units`, until it has at most `limit` elements."""
    sizes = [max(size, 1) for size in shape]
    for axis, unit in enumerate(units or [1] * len(sizes)):
        fitting = max(1, limit // (math.prod(sizes) // sizes[axis]) // unit)
        available = math.ceil(sizes[axis] / unit)
        even = math.ceil(available / math.ceil(available / fitting))
        sizes[axis] = min(sizes[axis], even * unit)
    return tuple(sizes)


def split(sizes: Sequence[int], longest: int) -> tuple[int, ...]:
    """Cut each chunk on its own, so that no new chunk needs two old ones."""
    cut = (min(longest, size - start) for size in sizes for start in range(0, size, longest))
    return tuple(cut) or (0,)


def require_task_graphs() -> None:
    """Refuse dask's experimental array expressions, which lack much that ngdiag uses."""
    import dask.array

    if dask.array.array_expr_enabled():
        raise NgdiagError(
            "ngdiag builds its own task graphs, which dask's experimental `array.query-planning` "
            "does not allow. Set it to false in dask's config, or start Python with "
            "DASK_ARRAY__QUERY_PLANNING=False."
        )


def is_unread(data: xr.Variable | xr.DataArray) -> bool:
    """Whether the values are still in a file that was opened without dask."""
    return data.chunks is None and not data._in_memory  # xarray has no public test for this


def chunk_if_unread(data: Chunked, dim: Hashable | None = None) -> Chunked:
    """Put dask behind a file opened without it, in slabs that hold whole stored chunks.

    A slab has all members, which lie along `dim`, unless the stored chunks are too large for that.
    """
    if data.chunks is not None or is_unread(data):
        require_task_graphs()
    if not is_unread(data):
        return data
    stored = data.encoding.get("preferred_chunks", {})
    dims = sorted(data.dims, key=lambda name: name == dim)
    units = [stored.get(name, 1) for name in dims]
    sizes = shrink(
        [data.sizes[name] for name in dims], budgets.CHUNK_BYTES // data.dtype.itemsize, units
    )
    return data.chunk(dict(zip(dims, sizes, strict=True)))


def overlaps(
    region: Region, edges: Sequence[Sequence[int]]
) -> Iterator[tuple[tuple[int, ...], Region, Region]]:
    """For each cell of a grid that `region` touches: its index, and the shared box counted
    from the cell's corner and from the region's."""
    along_axes = []
    for span, bounds in zip(region, edges, strict=True):
        cells = []
        for cell in range(bisect_right(bounds, span.start) - 1, bisect_left(bounds, span.stop)):
            corner = bounds[cell]
            start, stop = max(span.start, corner), min(span.stop, bounds[cell + 1])
            in_region = slice(start - span.start, stop - span.start)
            cells.append((cell, slice(start - corner, stop - corner), in_region))
        along_axes.append(cells)
    for box in itertools.product(*along_axes):
        yield tuple(zip(*box, strict=True)) or ((), (), ())  # type: ignore[misc]
