"""One GRIB variable as an array: where each of its fields lies, and how to read a block of them."""

import math
from typing import BinaryIO, NamedTuple

import numpy as np

from ngdiag._dask.chunks import Region
from ngdiag._io.ensemble.grib import grid_section, sections, unpack
from ngdiag._io.ensemble.grib.sections import Message
from ngdiag._io.files.paths import Snapshot, naming_file

# Compact, because every worker gets a copy.
PLACE = np.dtype([("file", "i4"), ("offset", "i8"), ("part", "i4"), ("scanning", "u1")])


class FieldsReader(NamedTuple):
    files: dict[int, Snapshot]
    places: np.ndarray  # of the fields, by member, time and level
    shape: tuple[int, ...]  # of one field
    raster: tuple[int, int] | None

    @property
    def path(self) -> str:
        return next(iter(self.files.values())).path

    def read(self, region: Region, out: np.ndarray) -> None:
        places, box = self.places[(*region[: self.places.ndim], ...)], region[self.places.ndim :]
        for cell in np.ndindex(places.shape):
            index, offset, part, scanning = places[cell].item()
            snapshot = self.files[index]
            with naming_file(snapshot.path), sections.opened(snapshot.path) as file:
                snapshot.check()
                message = sections.fields_at(file, offset, snapshot.size)[part]
                self._read_field(file, message, scanning, box, out[cell])

    def _read_field(
        self, file: BinaryIO, message: Message, scanning: int, box: Region, out: np.ndarray
    ) -> None:
        points, row = math.prod(self.shape), self.shape[1:]
        if scanning and self.raster:
            values = np.empty(points, np.float32)
            unpack.decode(file, message, points, 0, values)
            out[...] = grid_section.in_rows(values, self.raster, scanning).reshape(self.shape)[box]
            return
        is_direct = out.shape[1:] == row and out.flags.c_contiguous
        rows = out if is_direct else np.empty((len(out), *row), np.float32)
        unpack.decode(file, message, points, box[0].start * math.prod(row), rows.reshape(-1))
        if not is_direct:
            out[...] = rows[(slice(None), *box[1:])]
