"""Step through the sections of GRIB 1 and 2 (WMO Manual on Codes, FM 92), reading no values."""

import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

_START = re.compile(rb"GRIB...[\x01\x02]|GRIB.{0,3}\Z", re.DOTALL)
_SEARCH_BYTES = 2**16
_END = b"7777"
_EARLIER_BITMAP, _NO_BITMAP = 254, 255
_BUFFER_BYTES = 2048  # most headers in one read, with the end of the message before

Span = tuple[int, int]  # offset and length in the file


class Message(NamedTuple):
    """One field. A GRIB 2 message may hold several, which share some of their sections."""

    offset: int
    length: int
    part: int
    header: tuple[bytes, ...]  # sections 0 to 4, or 0 to 2 in GRIB 1; the total length is zero
    packing: bytes  # section 5, or the first 11 bytes of GRIB 1's section 4
    bitmap: Span | None  # the whole section
    data: Span  # the packed values alone

    @property
    def edition(self) -> int:
        return self.header[0][7]

    @property
    def is_simply_packed(self) -> bool:
        if self.edition == 1:
            return not self.packing[3] & 0b1101_0000
        return self.packing[9:11] == b"\0\0"

    @property
    def allows_partial_reads(self) -> bool:
        return self.bitmap is None and self.is_simply_packed

    def whole(self, file: BinaryIO) -> bytes:
        """The field as a message of its own."""
        if self.edition == 1:
            return read(file, (self.offset, self.length))
        bitmap = read(file, self.bitmap) if self.bitmap else b"\0\0\0\6\6\xff"
        data = read(file, (self.data[0] - 5, self.data[1] + 5))
        body = [*self.header[1:], self.packing, bitmap, data, _END]
        return b"".join([self.header[0][:8], (16 + sum(map(len, body))).to_bytes(8), *body])


def opened(path: str) -> BinaryIO:
    return open(path, "rb", buffering=_BUFFER_BYTES)  # noqa: PTH123 (called for every field)


def read(file: BinaryIO, span: Span) -> bytes:
    file.seek(span[0])
    content = file.read(span[1])
    if len(content) < span[1]:
        raise EOFError("the file ends within a message")
    return content


def messages(file: BinaryIO, size: int) -> Iterator[Message]:
    """Every field of a file. Padding and bulletin headers between the messages are passed over."""
    offset = 0
    while (offset := _next_start(file, offset)) >= 0:
        fields = fields_at(file, offset, size)
        yield from fields
        offset += fields[0].length


def fields_at(file: BinaryIO, offset: int, size: int) -> list[Message]:
    """The fields of the message that starts at `offset`, in a file of `size` bytes."""
    start = read(file, (offset, 16))
    fields = (_edition_1 if start[7] == 1 else _edition_2)(file, offset, start, size)
    if not fields or read(file, (offset + fields[0].length - 4, 4)) != _END:
        raise _broken(offset)
    return fields


def _next_start(file: BinaryIO, offset: int) -> int:
    length = 16
    while True:
        file.seek(offset)
        content = file.read(length)
        is_last = len(content) < length
        if (found := _START.search(content)) and (is_last or len(found[0]) == 8):
            return offset + found.start()
        if is_last:
            return -1
        offset, length = offset + length - 7, min(8 * length, _SEARCH_BYTES)


def _broken(offset: int) -> ValueError:
    return ValueError(f"the sections of the message at byte {offset} do not add up")


def _edition_2(file: BinaryIO, offset: int, start: bytes, size: int) -> list[Message]:
    total = int.from_bytes(start[8:])
    if offset + total > size:
        raise EOFError("the file ends within a message")
    sections = [start[:8] + bytes(8), b"", b"", b"", b"", b""]
    fields: list[Message] = []
    bitmap = defined = None
    position, end = offset + 16, offset + total - 4
    while position < end:
        file.seek(position)
        head = file.read(6)
        length, number = int.from_bytes(head[:4]), head[4]
        if not (5 <= length <= end - position and 1 <= number <= 7):
            raise _broken(offset)
        if number < 6:
            sections[number] = head + file.read(length - 6) if length > 5 else head[:5]
        elif number == 7:
            if not (sections[1] and sections[3] and sections[4] and sections[5]):
                raise _broken(offset)
            header, data = tuple(sections[:5]), (position + 5, length - 5)
            fields.append(Message(offset, total, len(fields), header, sections[5], bitmap, data))
        elif head[5] == _NO_BITMAP:
            bitmap = None
        elif head[5] != _EARLIER_BITMAP:
            bitmap = defined = (position, length)
        elif (bitmap := defined) is None:
            raise _broken(offset)
        position += length
    return fields


def _edition_1(file: BinaryIO, offset: int, start: bytes, size: int) -> list[Message]:
    def span(position: int) -> Span:
        return position, int.from_bytes(read(file, (position, 3)))

    total, flags = int.from_bytes(start[4:7]), start[15]
    product = read(file, (offset + 8, int.from_bytes(start[8:11])))
    position = offset + 8 + len(product)
    grid = read(file, span(position)) if flags & 128 else b""
    position += len(grid)
    bitmap = span(position) if flags & 64 else None
    position += bitmap[1] if bitmap else 0
    packing = read(file, (position, 11))
    length = int.from_bytes(packing[:3])
    if total >> 23 and length < 120:  # ECMWF counts a message of over 8 MB in units of 120 bytes
        total = (total & 0x7FFFFF) * 120 - length + 4
        length = offset + total - 4 - position
    if offset + total > size:
        raise EOFError("the file ends within a message")
    if len(product) < 28 or length < 11 or position + length > offset + total - 4:
        raise _broken(offset)
    header = (b"GRIB\0\0\0\1", product, grid)
    return [Message(offset, total, 0, header, packing, bitmap, (position + 11, length - 11))]
