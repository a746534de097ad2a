"""Where the variables of a NetCDF-3 file lie, from its header (CDF-1, CDF-2 and CDF-5).

The NetCDF library does not tell, and it reads the missing part of a truncated file as zeros.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeVar

import numpy as np

Item = TypeVar("Item")
_CODES = ["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"]
_TYPES = {number: np.dtype(f">{code}") for number, code in enumerate(_CODES, 1)}
_SHORT_HEADER = "the file ends within its header"


class _Declaration(NamedTuple):
    name: str
    shape: tuple[int, ...]  # the record dimension has length 0
    dtype: np.dtype
    begin: int

    @property
    def has_records(self) -> bool:
        return self.shape[:1] == (0,)


class Extent(NamedTuple):
    """The bytes of one variable."""

    dtype: np.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    begin: int


def locate_all(path: str | Path) -> dict[str, Extent] | None:
    """None if the file is not NetCDF-3. Raises EOFError if it is too short for its variables."""
    with Path(path).open("rb") as file:
        if not file.peek(3).startswith(b"CDF"):
            return None
        try:
            records, variables = _HeaderParser(file).parse()
        except (LookupError, ValueError, OverflowError, MemoryError) as error:
            raise OSError("its header makes no sense") from error
    sizes = [c_strides(v.shape, v.dtype)[0] for v in variables if v.has_records]
    # A lone record variable is the one thing that the format does not pad to four bytes.
    record_size = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
    extents, needed = {}, 0
    for variable in variables:
        shape, strides = variable.shape, c_strides(variable.shape, variable.dtype)
        if variable.has_records:
            shape, strides = (records, *shape[1:]), (record_size, *strides[1:])
        extents[variable.name] = Extent(variable.dtype, shape, strides, variable.begin)
        if math.prod(shape):
            last = sum((size - 1) * step for size, step in zip(shape, strides, strict=True))
            needed = max(needed, variable.begin + last + variable.dtype.itemsize)
    if (size := Path(path).stat().st_size) < needed:
        raise EOFError(f"it has {size:,} bytes, but its header promises {needed:,}")
    return extents


def _padded(size: int) -> int:
    return size + -size % 4


class _HeaderParser:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        version = self._bytes(4)[3]
        self._count_size = 8 if version == 5 else 4
        self._offset_size = 4 if version == 1 else 8

    def parse(self) -> tuple[int, list[_Declaration]]:
        records = self._count()
        lengths = self._list(self._dimension)
        self._list(self._attribute)
        return records, self._list(lambda: self._variable(lengths))

    def _bytes(self, size: int) -> bytes:
        data = self._file.read(_padded(size))
        if len(data) < size:
            raise EOFError(_SHORT_HEADER)
        return data[:size]

    def _integer(self, size: int) -> int:
        data = self._file.read(size)
        if len(data) < size:
            raise EOFError(_SHORT_HEADER)
        return int.from_bytes(data, "big")

    def _count(self) -> int:
        return self._integer(self._count_size)

    def _name(self) -> str:
        return self._bytes(self._count()).decode()

    def _dtype(self) -> np.dtype:
        return _TYPES[self._integer(4)]

    def _list(self, item: Callable[[], Item]) -> list[Item]:
        self._integer(4)  # a tag that says what the list holds
        return [item() for _ in range(self._count())]

    def _dimension(self) -> int:
        self._name()
        return self._count()

    def _attribute(self) -> bytes:
        self._name()
        return self._bytes(self._dtype().itemsize * self._count())

    def _variable(self, lengths: list[int]) -> _Declaration:
        name = self._name()
        shape = tuple(lengths[self._count()] for _ in range(self._count()))
        self._list(self._attribute)
        dtype = self._dtype()
        self._count()  # the variable's size, which is wrong above 4 GiB
        return _Declaration(name, shape, dtype, self._integer(self._offset_size))


def c_strides(shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape)))
