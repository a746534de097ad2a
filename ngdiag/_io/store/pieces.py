"""Write and read the chunk files of an unfinished store. Workers run this.

A chunk of zarr format 2 is its values in C order, compressed. Writing it here, and leaving only
the metadata to zarr, lets each file be flushed before it counts as done, and spares every small
block the milliseconds that opening an array takes.
"""

import errno
import hashlib
import itertools
import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numcodecs
import numpy as np

from ngdiag._base.errors import NgdiagError
from ngdiag._conventions.labels import is_regular
from ngdiag._dask.chunks import Region

# LZ4 keeps up with the kernels, and still shrinks masks, flags and fields that are mostly NaN.
CODEC = numcodecs.Blosc(cname="lz4", clevel=1, shuffle=numcodecs.Blosc.SHUFFLE)
DRAFT_SUFFIX = ".partial"

Cell = tuple[int, ...]


class Blocks(NamedTuple):
    """How an array is cut into dask blocks, and into stored chunks that no two blocks share."""

    edges: tuple[tuple[int, ...], ...]
    chunk_shape: tuple[int, ...]

    @classmethod
    def of(cls, block_sizes: Sequence[tuple[int, ...]]) -> Self:
        edges = tuple((0, *itertools.accumulate(sizes)) for sizes in block_sizes)
        chunk_shape = tuple(
            sizes[0] if is_regular(sizes) else math.gcd(*ends[:-1])
            for sizes, ends in zip(block_sizes, edges, strict=True)
        )
        return cls(edges, chunk_shape)

    def bounds(self, index: Cell) -> list[tuple[int, int]]:
        """Where a block starts and stops along each dimension."""
        return [(edges[i], edges[i + 1]) for edges, i in zip(self.edges, index, strict=True)]

    def chunks(self, index: Cell) -> Iterator[tuple[str, Region]]:
        """The file name of each chunk of a block, and its place in the block."""
        along = [
            [(at // size, slice(at - start, at - start + size)) for at in range(start, stop, size)]
            for (start, stop), size in zip(self.bounds(index), self.chunk_shape, strict=True)
        ]
        for chunk in itertools.product(*along):
            name = ".".join(str(number) for number, _ in chunk)
            # The ellipsis makes even a scalar's place a view.
            yield name or "0", (*(place for _, place in chunk), ...)


class Bundle(NamedTuple):
    """Arrays with the same blocks. One block of all of them is a *piece*, the unit of work."""

    data: Path
    done: Path
    arrays: dict[str, np.dtype]  # by their path below `data`
    blocks: Blocks

    def piece(self, index: Cell) -> str:
        """The name of a piece's marker file."""
        identity = (list(self.arrays), self.blocks.bounds(index))
        return hashlib.sha256(repr(identity).encode()).hexdigest()[:32]

    def write(self, *values: np.ndarray, block_id: Cell = ()) -> np.ndarray:
        """Write one block to each array, and only then mark the piece as done."""
        if not self.data.is_dir():
            raise NgdiagError(
                f"A worker cannot see {self.data}. The output must be on a file system that all "
                "workers share, under the same path."
            )
        shape = [stop - start for start, stop in self.blocks.bounds(block_id)]
        written = []
        for (name, dtype), block in zip(self.arrays.items(), values, strict=True):
            assert list(np.shape(block)) == shape, f"{name} has a block of the wrong shape"
            block = np.asarray(block, dtype)
            (self.data / name).mkdir(parents=True, exist_ok=True)  # scratch arrays have no layout
            for file, place in self.blocks.chunks(block_id):
                chunk = _padded(block[place], self.blocks.chunk_shape)
                written.append(self.data / name / file)
                write_atomically(written[-1], CODEC.encode(chunk.ravel()))
        write_receipt(self.done / self.piece(block_id), written, self.done.parent)
        return np.ones((1,) * len(shape), bool)

    def read(self, name: str, block_id: Cell = ()) -> np.ndarray:
        """One block of one array, which an earlier stage wrote."""
        shape = [stop - start for start, stop in self.blocks.bounds(block_id)]
        block = np.empty(shape, self.arrays[name])
        for file, place in self.blocks.chunks(block_id):
            stored = CODEC.decode((self.data / name / file).read_bytes())
            chunk = np.frombuffer(stored, block.dtype).reshape(self.blocks.chunk_shape)
            target = block[place]
            target[...] = chunk[tuple(map(slice, target.shape))]
        return block


def _padded(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A chunk at the array's edge is stored at full size."""
    if values.shape == shape:
        return values
    return np.pad(values, [(0, full - n) for full, n in zip(shape, values.shape, strict=True)])


def write_receipt(receipt: Path, files: Iterable[Path], folder: Path) -> None:
    """Note the sizes of finished files below `folder`. A receipt that is cut short is void."""
    sizes = {file.relative_to(folder).as_posix(): file.stat().st_size for file in files}
    receipt.write_text(json.dumps(sizes))


def is_intact(receipt: Path, folder: Path) -> bool:
    """Whether a receipt's files are all still there. zarr would read a lost chunk as NaN."""
    try:
        sizes = json.loads(receipt.read_bytes())
        return all((folder / name).stat().st_size == size for name, size in sizes.items())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return False


def write_atomically(path: Path, content: bytes) -> None:
    """Leave all of `content` on disk, or the file as it was. Two writers do no harm."""
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}{DRAFT_SUFFIX}")
    try:
        draft.write_bytes(content)
        flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Force a file to disk, so that neither a dying node nor a late "disk full" can lose it."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def flush_folder(folder: Path) -> None:
    """Force a folder's names to disk, where the system allows, so that renames in it last."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # as on Windows
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise
    finally:
        os.close(descriptor)
