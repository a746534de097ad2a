"""Turn lazy fields into write tasks, and hand them to a scheduler a few at a time.

A *piece* is one block of some fields that draw on the same input. Pieces that share an input block
always share a graph, so the block is read once; apart from that, graphs are kept small.
"""

import uuid
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate, chain
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull

from ngdiag._base import budgets
from ngdiag._base.errors import NgdiagError
from ngdiag._conventions.dimensions import horizontal_dims
from ngdiag._conventions.labels import regular
from ngdiag._dask.fusion import fused
from ngdiag._io.store.pieces import Blocks, Bundle
from ngdiag._io.store.work import WorkFolder

SCRATCH = "scratch"  # the attribute of a field that later stages read, but the result omits
_FEW_TASKS = 8  # for one piece, which then draws on too few chunks for their order to matter
_PATHS = 5  # more than the tasks that a sample adds to each chunk


class LazyFields(NamedTuple):
    """Lazy fields for one group of the store, and the lazy inputs that they share."""

    group: str
    fields: xr.Dataset
    sources: Sequence[xr.DataArray] = ()
    coupled_dims: Collection[Hashable] = ()  # along which a block draws on other blocks


class Write(NamedTuple):
    """The task that writes one piece: one block of the lazy array `writer`."""

    piece: str
    writer: da.Array
    block: tuple[int, ...]
    tasks: float  # its share of its fields' graph
    is_scratch: bool


def merged(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Fields that are known to share their coordinates, in one Dataset."""
    names = Counter(name for part in parts for name in part.data_vars)
    if repeated := [name for name, count in names.items() if count > 1]:
        raise NgdiagError(
            f"The result would hold two fields named {repeated[0]!r}. Leave the input variable "
            "that leads to this name out of `variables`."
        )
    return xr.merge(parts, compat="override", join="exact", combine_attrs="override")


def schedule(lazy: LazyFields, work: WorkFolder) -> tuple[list[list[Write]], xr.Dataset]:
    """The writes, and the fields as later stages see them: read back, not computed again.

    The writes come in the smallest sets that share no input block with each other.
    """
    horizontal = horizontal_dims(lazy.fields)
    fields = {name: _storable(lazy.fields.variables[name], horizontal) for name in lazy.fields}
    coupled = {*horizontal, *lazy.coupled_dims}
    cuts = _shared_cuts([*fields.values(), *(source.variable for source in lazy.sources)], coupled)
    bundles = _bundles(fields)
    tasks = len(HighLevelGraph.merge(*(field.data.dask for field in fields.values())))
    share = 1 + tasks / sum(fields[names[0]].data.npartitions for names in bundles)

    by_position, stored = defaultdict(list), {}
    for names in bundles:
        first = fields[names[0]]
        paths = {f"{lazy.group}/{name}".removeprefix("/"): fields[name].dtype for name in names}
        is_scratch = SCRATCH in first.attrs
        folder = work.scratch if is_scratch else work.data
        bundle = Bundle(folder, work.done, paths, Blocks.of(first.data.chunks))
        arrays = [fields[name].data for name in names]
        writer = _each_block(bundle.write, arrays, (1,) * first.ndim, np.dtype(bool))
        for name, (path, dtype) in zip(names, paths.items(), strict=True):
            stored[name] = _each_block(partial(bundle.read, path), [], first.data.chunks, dtype)
        for index in np.ndindex(*writer.numblocks):
            bounds = dict(zip(first.dims, bundle.blocks.bounds(index), strict=True))
            position = tuple(bisect_right(cuts[dim], bounds[dim][0]) for dim in cuts)
            by_position[position].append(
                Write(bundle.piece(index), writer, index, share, is_scratch)
            )
    return [by_position[key] for key in sorted(by_position)], lazy.fields.copy(data=stored)


def in_graphs(stage: Iterable[list[Write]], finished: set[str]) -> Iterator[list[list[Write]]]:
    """The unfinished writes of a stage, packed into graphs of bounded size."""
    together: list[list[Write]] = []
    tasks = 0.0
    for writes in stage:
        if pending := [write for write in writes if write.piece not in finished]:
            more = sum(write.tasks for write in pending)
            if together and tasks + more > budgets.TASKS_PER_GRAPH:
                yield together
                together, tasks = [], 0.0
            together.append(pending)
            tasks += more
    if together:
        yield together


def graph_of(together: list[list[Write]]) -> tuple[dict, list]:
    """One optimised graph for these writes, and the keys to ask of it.

    Writes that share input end in one task. That makes dask follow their longest chain first, such
    as a cloud mask's sum down the levels. Given separate ends, it may read the levels in any order
    and hold them all.
    """
    writers = {write.writer.name: write.writer for writes in together for write in writes}
    layers = HighLevelGraph.merge(*(writer.dask for writer in writers.values()))
    keys = [[(write.writer.name, *write.block) for write in writes] for writes in together]
    name = f"finish-{uuid.uuid4().hex}"
    ends = {(name, number): (len, list(related)) for number, related in enumerate(keys)}
    leads: dict[Any, Any] = {}
    for (end, (_, related)), writes in zip(ends.items(), together, strict=True):
        if lead := _results_first(end, writes):
            leads |= lead
            related.append(next(iter(lead)))
    wanted = [*chain(*keys)]
    # dask's culling by layers keeps whole every layer that it reaches after the last needed one.
    needed, _ = cull(dict(da.optimize(layers, wanted)), wanted)
    return fused(needed, wanted, _reads_the_store) | leads | ends, list(ends)


def _results_first(end: tuple, writes: list[Write]) -> dict:
    """Idle tasks, the first of which makes the results seem to need more than the samples do.

    dask starts with what has most dependencies, counted along every path. A sample can take its
    chunks in any order, so if it led, they would all be held for the sum over the members.
    """
    results = [(write.writer.name, *write.block) for write in writes if not write.is_scratch]
    if len(results) in (0, len(writes)) or writes[0].tasks < _FEW_TASKS:
        return {}
    paths = {(f"path-{end[0]}", end[1], number): (len, results) for number in range(_PATHS)}
    return {(f"lead-{end[0]}", end[1]): (len, list(paths))} | paths


def _reads_the_store(key: Any) -> bool:
    return isinstance(key, tuple) and key[0].startswith("read-")


def _storable(field: xr.Variable, horizontal: Collection[Hashable]) -> xr.Variable:
    """Lazy, and with regular blocks in the horizontal, where small chunks would be too many."""
    return regular(field if field.chunks is not None else field.chunk(), horizontal)


def _bundles(fields: dict[Hashable, xr.Variable]) -> list[list[Hashable]]:
    """Fields that one task can write together: those of one variable, in the same blocks."""
    bundles = defaultdict(list)
    for name, field in fields.items():
        bundles[field.attrs.get("source_variable", name), field.dims, field.chunks].append(name)
    return [sorted(names, key=str) for names in bundles.values()]


def _shared_cuts(arrays: list[xr.Variable], coupled: set[Hashable]) -> dict[Hashable, list[int]]:
    """Block edges that no computation crosses. A dimension that one array lacks was reduced."""
    return {
        dim: sorted(set.intersection(*(set(accumulate(a.chunksizes.get(dim, ()))) for a in arrays)))
        for dim in arrays[0].dims
        if dim not in coupled and all(dim in array.dims for array in arrays)
    }


def _each_block(function: Any, arrays: list[da.Array], chunks: Any, dtype: np.dtype) -> da.Array:
    # The store changes under these tasks, so a scheduler must never take one for an earlier run's.
    name = f"{'write' if arrays else 'read'}-{uuid.uuid4().hex}"
    meta = np.empty((0,) * len(chunks), dtype)
    return da.map_blocks(function, *arrays, chunks=chunks, dtype=dtype, meta=meta, name=name)
