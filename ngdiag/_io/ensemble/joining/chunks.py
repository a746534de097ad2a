"""An assembled ensemble as a Dataset, in chunks that suit both its files and the kernels."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import xarray as xr

from ngdiag._base import budgets
from ngdiag._dask.arrays import from_reader
from ngdiag._io.ensemble.contents.arrays import JoinedArray


def _as_dask(arrays: dict[str, JoinedArray], member: str, *, split_members: bool) -> dict[str, Any]:
    """Lazy arrays with one task for each chunk, chunked alike wherever their storage allows."""
    agreed: dict[str, int] = {}
    lazy = {}
    for name in sorted(arrays, key=lambda name: -_bytes(arrays[name], _sizes(arrays[name]))):
        array = arrays[name]
        chunk = _plan(array, member, split_members, agreed)
        agreed = chunk | agreed
        lazy[name] = from_reader(array, tuple(chunk.values()))
    return lazy


def _sizes(array: JoinedArray) -> dict[str, int]:
    return {dim: max(size, 1) for dim, size in zip(array.dims, array.shape, strict=True)}


def _bytes(array: JoinedArray, chunk: dict[str, int]) -> int:
    return math.prod(chunk.values()) * array.dtype.itemsize


def _plan(
    array: JoinedArray, member: str, split_members: bool, agreed: dict[str, int]
) -> dict[str, int]:
    sizes, read_unit = _sizes(array), array.read_unit
    others = [dim for dim in array.dims if dim != member]
    chunk = sizes | {dim: read_unit[dim] for dim in others}

    def fit(dim: str, budget: float, unit: int) -> None:
        """Cut `dim` evenly into the longest multiples of `unit` that stay within the budget."""
        units = math.ceil(sizes[dim] / unit)
        affordable = max(int(budget // _bytes(array, chunk | {dim: unit})), 1)
        chunk[dim] = min(math.ceil(units / math.ceil(units / affordable)) * unit, sizes[dim])

    if _bytes(array, chunk) > budgets.GROUP_BYTES and member in sizes:
        if split_members:
            fit(member, budgets.CHUNK_BYTES, read_unit[member])
            return chunk
        for dim in others:
            if _bytes(array, chunk) > budgets.GROUP_BYTES:
                fit(dim, budgets.GROUP_BYTES, 1)
        return chunk

    shared = {
        dim: agreed[dim]
        for dim in others
        if dim in agreed and (agreed[dim] % read_unit[dim] == 0 or agreed[dim] == sizes[dim])
    }
    if _bytes(array, chunk | shared) > budgets.GROUP_BYTES:
        shared = {}
    chunk |= shared
    for depth, dim in enumerate(reversed(others)):  # innermost first, for long contiguous reads
        if dim not in shared:
            fit(dim, budgets.CHUNK_BYTES if depth < 2 else budgets.MERGED_BYTES, read_unit[dim])
    return chunk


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
        lazy = _as_dask(arrays, self.member, split_members=split_members)
        variables = {name: (a.dims, lazy[name], attrs) for name, (a, attrs) in stored.items()}
        return xr.Dataset(variables, self.coords, self.attrs).set_coords(list(self.large_coords))
