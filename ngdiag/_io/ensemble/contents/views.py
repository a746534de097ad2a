"""A file's share of an ensemble under other names, or only a stretch of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from ngdiag._dask.chunks import Region
from ngdiag._io.ensemble.contents.arrays import FileArray, Reader
from ngdiag._io.ensemble.contents.file_contents import FileContents, FileVariable


class _Shifted(NamedTuple):
    reader: Reader
    axis: int
    start: int

    @property
    def path(self) -> str:
        return self.reader.path

    def read(self, region: Region, out: np.ndarray) -> None:
        spans, span = list(region), region[self.axis]
        spans[self.axis] = slice(span.start + self.start, span.stop + self.start)
        self.reader.read(tuple(spans), out)


def cut(file: FileContents, dim: str, start: int, stop: int) -> FileContents:
    """The stretch from `start` to `stop` along a dimension."""

    def cut_array(array: FileArray) -> FileArray:
        axis = array.dims.index(dim)
        shape = (*array.shape[:axis], stop - start, *array.shape[axis + 1 :])
        return array._replace(shape=shape, reader=_Shifted(array.reader, axis, start))

    return _changed(file, dim, cut_array, lambda c: c.isel({dim: slice(start, stop)}))


def renamed(file: FileContents, old: str, new: str) -> FileContents:
    """With a dimension renamed. Its coordinate keeps the old name."""

    def names(dims: tuple) -> tuple[str, ...]:
        return tuple(new if dim == old else dim for dim in dims)

    return _changed(
        file,
        old,
        lambda array: array._replace(dims=names(array.dims)),
        lambda c: xr.Variable(names(c.dims), c.data, c.attrs, c.encoding),
    )


def with_coordinate(
    file: FileContents, name: str, coordinate: xr.Variable, note: str = ""
) -> FileContents:
    """With one more coordinate, and a note of where it came from."""
    notes = file.notes | {name: note} if note else file.notes
    return file._replace(coords=file.coords | {name: coordinate}, notes=notes)


def _changed(
    file: FileContents,
    dim: str,
    array: Callable[[FileArray], FileArray],
    coordinate: Callable[[xr.Variable], xr.Variable],
) -> FileContents:
    def changed(fields: dict[str, FileVariable]) -> dict[str, FileVariable]:
        return {
            name: field._replace(array=array(field.array)) if dim in field.array.dims else field
            for name, field in fields.items()
        }

    coords = {name: coordinate(c) if dim in c.dims else c for name, c in file.coords.items()}
    return file._replace(
        fields=changed(file.fields), coords=coords, large_coords=changed(file.large_coords)
    )
