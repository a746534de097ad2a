"""Gather the members at a seeded sample of points, from the chunks that are read anyway."""

import math
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from ngdiag._conventions.dimensions import horizontal_dims
from ngdiag._dask.chunks import chunk_if_unread

POINT = "sampled_point"


class Points(NamedTuple):
    """Points of a grid in random order, so that the first few are a fair sample too."""

    sizes: Mapping[Hashable, int]
    flat: np.ndarray  # positions in the flattened grid

    @classmethod
    def draw(cls, sizes: Mapping[Hashable, int], count: int, seed: int = 0) -> Self:
        """At most `count` points, all different. Equal sizes give equal points."""
        total = math.prod(sizes.values())
        flat = np.random.default_rng(seed).choice(total, min(count, total), replace=False)
        return cls(dict(sizes), flat)

    @property
    def indices(self) -> dict[Hashable, np.ndarray]:
        """The points' positions along each dimension."""
        along = np.unravel_index(self.flat, tuple(self.sizes.values())) if self.sizes else ()
        return dict(zip(self.sizes, along, strict=True))

    def gather(self, array: xr.DataArray, dim: Hashable | None = None) -> xr.DataArray:
        """`array` with `POINT` last, in place of the grid's dimensions, of which it may lack any.

        A lazy array stays lazy, with all points and all of `dim` in each chunk.
        """
        indices = {name: index for name, index in self.indices.items() if name in array.dims}
        variable = chunk_if_unread(array.variable, dim).to_base_variable()
        kept = [name for name in array.dims if name not in indices]
        axes = tuple(array.dims.index(name) for name in indices)
        if not indices:
            data = variable.data[..., None].repeat(self.flat.size, axis=-1)
        elif variable.chunks is None or not variable.size:
            data = _take(variable.values, axes, tuple(indices.values()))
        else:
            data = _take_lazily(variable.data, axes, tuple(indices.values()))
        coords = {
            name: coordinate.variable
            for name, coordinate in array.coords.items()
            if set(coordinate.dims) <= set(kept)
        }
        sample = xr.DataArray(data, coords, (*kept, POINT), array.name, array.attrs)
        return sample.chunk({dim: -1}) if dim in kept and sample.chunks else sample


def sample_points(array: xr.DataArray, dim: Hashable, count: int) -> xr.DataArray:
    """The members along `dim` at up to `count` points of each horizontal plane."""
    sizes = {name: array.sizes[name] for name in horizontal_dims(array) if name != dim}
    return Points.draw(sizes, count).gather(array, dim)


def _take(block: np.ndarray, axes: tuple[int, ...], indices: tuple[np.ndarray, ...]) -> np.ndarray:
    points: tuple[Any, ...] = (..., *indices)
    return np.moveaxis(block, axes, range(-len(axes), 0))[points]


def _take_lazily(array: Any, axes: tuple[int, ...], indices: tuple[np.ndarray, ...]) -> Any:
    """Each chunk gives up its own points, so that no task holds two chunks of the input."""
    import dask.array

    starts = [np.cumsum((0, *array.chunks[axis][:-1])) for axis in axes]
    blocks = [np.searchsorted(s, i, side="right") - 1 for s, i in zip(starts, indices, strict=True)]
    counts = tuple(array.numblocks[axis] for axis in axes)
    owner = np.ravel_multi_index(blocks, counts)
    order = np.argsort(owner, kind="stable")
    local = np.stack([i - s[b] for i, s, b in zip(indices, starts, blocks, strict=True)])[:, order]
    edges = np.searchsorted(owner[order], np.arange(math.prod(counts) + 1))
    numbers = dask.array.from_array(np.arange(math.prod(counts)).reshape(counts), chunks=1)

    every = tuple(range(array.ndim))
    kept = tuple(axis for axis in every if axis not in axes)
    parts = dask.array.blockwise(
        partial(_own_points, axes=axes, local=local, edges=edges),
        every,
        *(array, every, numbers, axes),
        align_arrays=False,
        meta=np.empty((0,) * array.ndim, array.dtype),
    )
    return dask.array.blockwise(
        partial(_in_order, axes=axes, places=np.argsort(order)),
        (*kept, array.ndim),
        *(parts, every),
        new_axes={array.ndim: owner.size},
        meta=np.empty((0,) * (len(kept) + 1), array.dtype),
    )


def _own_points(
    block: np.ndarray, number: np.ndarray, axes: tuple, local: np.ndarray, edges: np.ndarray
) -> tuple[int, np.ndarray]:
    at = number.item()
    return at, _take(block, axes, tuple(local[:, edges[at] : edges[at + 1]]))


def _in_order(parts: list, axes: tuple[int, ...], places: np.ndarray) -> np.ndarray:
    for _ in axes[1:]:  # one list within another for each axis
        parts = [part for row in parts for part in row]
    taken = [values for _, values in sorted(parts, key=lambda part: part[0])]
    return np.concatenate(taken, axis=-1)[..., places]
