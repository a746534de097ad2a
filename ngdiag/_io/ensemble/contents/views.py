"""A file's share of an ensemble under other names, or only a stretch of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from ngdiag._io.ensemble.contents.arrays import Piece, Reader, Region
from ngdiag._io.ensemble.contents.file_contents import Field, Part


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


def cut(part: Part, dim: str, start: int, stop: int) -> Part:
    """The stretch from `start` to `stop` along a dimension."""

    def cut_piece(piece: Piece) -> Piece:
        axis = piece.dims.index(dim)
        shape = (*piece.shape[:axis], stop - start, *piece.shape[axis + 1 :])
        return piece._replace(shape=shape, reader=_Shifted(piece.reader, axis, start))

    return _changed(part, dim, cut_piece, lambda c: c.isel({dim: slice(start, stop)}))


def renamed(part: Part, old: str, new: str) -> Part:
    """With a dimension renamed. Its coordinate keeps the old name."""

    def names(dims: tuple) -> tuple[str, ...]:
        return tuple(new if dim == old else dim for dim in dims)

    return _changed(
        part,
        old,
        lambda piece: piece._replace(dims=names(piece.dims)),
        lambda c: xr.Variable(names(c.dims), c.data, c.attrs, c.encoding),
    )


def with_coordinate(part: Part, name: str, coordinate: xr.Variable, note: str = "") -> Part:
    """With one more coordinate, and a note of where it came from."""
    notes = part.notes | {name: note} if note else part.notes
    return part._replace(coords=part.coords | {name: coordinate}, notes=notes)


def _changed(
    part: Part,
    dim: str,
    piece: Callable[[Piece], Piece],
    coordinate: Callable[[xr.Variable], xr.Variable],
) -> Part:
    def changed(fields: dict[str, Field]) -> dict[str, Field]:
        return {
            name: field._replace(piece=piece(field.piece)) if dim in field.piece.dims else field
            for name, field in fields.items()
        }

    coords = {name: coordinate(c) if dim in c.dims else c for name, c in part.coords.items()}
    return part._replace(
        fields=changed(part.fields), coords=coords, large_coords=changed(part.large_coords)
    )
