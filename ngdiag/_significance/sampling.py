"""Gather the members at a seeded sample of points, from the chunks that are read anyway."""

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from ngdiag._conventions.dimensions import horizontal_dims
from ngdiag._dask.chunks import chunk_if_unread
from ngdiag._dask.take import take_points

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
        if indices:
            data = take_points(variable.data, axes, tuple(indices.values()))
        else:
            data = variable.data[..., None].repeat(self.flat.size, axis=-1)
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
