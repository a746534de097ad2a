"""An ensemble whose arrays are laid out but not yet chunked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import xarray as xr

from ngdiag._io.ensemble.contents.arrays import JoinedArray
from ngdiag._io.ensemble.joining.chunks import as_dask


class StoredVariable(NamedTuple):
    array: JoinedArray
    attrs: dict[str, Any]


class Assembly(NamedTuple):
    member: str
    variables: dict[str, StoredVariable]
    coords: dict[str, xr.Variable]
    large_coords: dict[str, StoredVariable]
    attrs: dict[str, Any]
    evidence: Mapping[str, str] = {}  # by dimension, how its labels were found

    def to_dataset(self, *, split_members: bool) -> xr.Dataset:
        stored = self.variables | self.large_coords
        arrays = {name: variable.array for name, variable in stored.items()}
        lazy = as_dask(arrays, self.member, split_members=split_members)
        dataset = xr.Dataset(
            {name: (array.dims, lazy[name], attrs) for name, (array, attrs) in stored.items()},
            self.coords,
            self.attrs,
        )
        return dataset.set_coords(list(self.large_coords))
