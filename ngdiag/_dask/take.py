"""Take single points of an array, from the chunks that are read anyway."""

import math
from functools import partial
from typing import Any

import numpy as np

from ngdiag._dask.mapping import blockwise


def take_points(array: Any, axes: tuple[int, ...], indices: tuple[np.ndarray, ...]) -> Any:
    """The array with one last axis of these points in place of `axes`. It stays lazy if it is."""
    if not hasattr(array, "dask") or not array.size:
        return _take(np.asarray(array), axes, indices)
    return _take_lazily(array, axes, indices)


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
    own = partial(_own_points, axes=axes, local=local, edges=edges)
    parts = blockwise(own, every, array, every, numbers, axes, align_arrays=False)
    join, taken = partial(_in_order, axes=axes, places=np.argsort(order)), {array.ndim: owner.size}
    return blockwise(join, (*kept, *taken), parts, every, dtype=array.dtype, new_axes=taken)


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
