"""DART observation sequences (obs_seq.final), as text or as Fortran records."""

import itertools
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ngdiag._base import budgets
from ngdiag._base.errors import NgdiagError
from ngdiag._io.innovations.columns import Request, Table, choose, holds_departures, key
from ngdiag._io.innovations.dart.records import FIELDS, RADIANCE_BASES, scan_binary, scan_text
from ngdiag._io.innovations.labels import instruments, named

_CACHED_ROWS = 8192
_EPOCH = np.datetime64("1601-01-01", "s")
_VERTICAL = {"pressure": 2, "height": 3}
_VARIANCE = "observation error variance"
_REPEAT = re.compile(rb"(?<!\S)(\d\d?)\*([-+.\d]\S*)")
_Result = TypeVar("_Result")


class Header(NamedTuple):
    types: dict[int, str]
    names: list[str]
    records: int
    size: int
    order: str = ""  # the byte order of a binary file


class Batch(NamedTuple):
    """A run of records that can be read on its own."""

    position: int
    first: int
    rows: int


class _DamageError(NgdiagError):
    pass


def is_dart(start: bytes) -> bool:
    """Whether a file that starts with these bytes is an observation sequence, text or binary."""
    is_binary = start[4:16] == b"obs_sequence" and 0 in start[:4]
    return is_binary or start.lower().split()[:1] == [b"obs_sequence"]


def _text_header(file: BinaryIO) -> Header:
    lines = filter(
        None, (line.decode(errors="replace").strip() for line in iter(file.readline, b""))
    )
    _, _, type_count = itertools.islice(lines, 3)
    types = {int(n): name for n, name in map(str.split, itertools.islice(lines, int(type_count)))}
    copies, qcs, count, _ = map(int, re.findall(r"\d+", f"{next(lines)} {next(lines)}"))
    names = list(itertools.islice(lines, copies + qcs))
    if not next(lines).lower().startswith("first"):
        raise ValueError("the names of the copies do not match their number")
    return Header(types, names, count, file.tell())


def _fortran_records(file: BinaryIO, order: str) -> Iterator[bytes]:
    while True:
        (length,) = struct.unpack("<H2x" if order == "<" else ">2xH", file.read(4))
        yield struct.unpack(f"{length}s4x", file.read(length + 4))[0]


def _binary_header(file: BinaryIO, order: str) -> Header:
    records = _fortran_records(file, order)
    _, _, type_count = itertools.islice(records, 3)
    types = {
        struct.unpack(order + "i", record[:4])[0]: record[4:].decode().strip()
        for record in itertools.islice(records, struct.unpack(order + "i", type_count)[0])
    }
    copies, qcs, count, _ = struct.unpack(order + "4i", next(records))
    names = [
        record.decode(errors="replace").strip()
        for record in itertools.islice(records, copies + qcs)
    ]
    next(records)
    return Header(types, names, count, file.tell(), order)


def read_header(path: Path) -> Header:
    """The types, the names of the copies and the number of records."""
    with path.open("rb") as file:
        order = {b"\x0c\0\0\0": "<", b"\0\0\0\x0c": ">"}.get(file.peek(4)[:4])
        try:
            return _binary_header(file, order) if order else _text_header(file)
        except (ValueError, StopIteration, struct.error) as error:
            raise _DamageError(
                "The DART header is cut short or damaged, before the first record. "
                "Copy the file again, or rerun the job that wrote it."
            ) from error


def _scan_binary(
    slots: np.ndarray, order: str, data: np.ndarray, out: np.ndarray
) -> tuple[int, int]:
    def gather(dtype: str, offsets: np.ndarray) -> np.ndarray:
        count = data.size - np.dtype(dtype).itemsize + 1
        return np.ndarray(count, order + dtype, data, strides=1)[offsets]

    size = 4 if data[:4].tobytes() == struct.pack(order + "i", 4) else 8
    offsets = np.empty((len(out), 4), np.int64)
    rows, position = scan_binary(data, slots.size, size, order == ">", offsets)
    if rows < len(out):
        return rows, position
    (values, location, kind, time), real = offsets.T, f"f{size}"
    for index in np.flatnonzero(slots >= 0):
        out[:, slots[index]] = gather(real, values + index * (size + 8))
    fields = out[:, -len(FIELDS) :].T
    fields[:4] = np.nan
    if (gather("i4", location - 4) == 3 * size + 4).all():  # on the sphere, not a low-order model
        fields[:3] = [gather(real, location + axis * size) for axis in range(3)]
        fields[3] = gather("i4", location + 3 * size)
    fields[4:7] = [gather("i4", offset) for offset in (kind, time, time + 4)]
    fields[7], fields[8] = gather(real, time + 16), np.nan
    # RTTOV's lines: a word of 5 letters, the angles, then four integers.
    radiances = np.flatnonzero(time > kind + 12)
    radiances = radiances[gather("i4", kind[radiances] + 8) == 5]
    angles = kind[radiances] + 21
    numbers = angles + gather("i4", angles) + 12
    sound = gather("i4", numbers - 4) == 16
    packed = np.zeros(np.count_nonzero(sound))
    for place, base in enumerate(RADIANCE_BASES):
        packed = packed * base + gather("i4", numbers[sound] + 4 * place) % base
    fields[8, radiances[sound]] = packed
    return rows, position


def _bad_record(number: int, header: Header) -> NgdiagError:
    return _DamageError(
        f"Record {number} of {header.records} is cut short or damaged. "
        "Copy the file again, or rerun the job that wrote it."
    )


def read_batch(
    path: Path, header: Header, copies: Sequence[str], batch: Batch
) -> tuple[np.ndarray, int]:
    """The copies and `FIELDS` of each record, and the position after the last.

    The file is mapped afresh for each batch, which releases the pages of the one before.
    """
    if batch.position >= path.stat().st_size:
        raise _bad_record(batch.first + 1, header)
    slots = np.full(len(header.names), -1)
    slots[[header.names.index(name) for name in copies]] = range(len(copies))
    data = np.asarray(np.memmap(path, np.uint8, "r", batch.position))
    out = np.empty((batch.rows, len(copies) + len(FIELDS)))
    rows, passed = (
        _scan_binary(slots, header.order, data, out)
        if header.order
        else scan_text(data, slots, out)
    )
    if rows < batch.rows:
        raise _bad_record(batch.first + rows + 1, header)
    return out, batch.position + passed


def _records(path: Path, header: Header, copies: Sequence[str]) -> tuple[list, list[Batch]]:
    """An array for each copy and field, and where the batches lie."""
    position, size = header.size, path.stat().st_size
    # A record takes over 40 bytes, so a damaged count cannot claim more memory than that allows.
    capacity = min(header.records, size // 40)
    columns = [np.empty(capacity) for _ in range(len(copies) + len(FIELDS))]
    step, batches = max(1, budgets.DART_BYTES * header.records // size), []
    for first in range(0, header.records, step):
        batches.append(Batch(position, first, min(step, header.records - first, size // 40)))
        out, position = read_batch(path, header, copies, batches[-1])
        for start in range(0, len(out), _CACHED_ROWS):
            block = out[start : start + _CACHED_ROWS]
            for column, values in zip(columns, block.T, strict=True):
                column[first + start : first + start + len(block)] = values
    if position < size:
        raise NgdiagError(
            f"More follows the {header.records} records that the header announces. Joined "
            "observation sequences cannot be read: pass the separate files as a list."
        )
    if not header.order and header.records and _ends_inside_number(path):
        raise _bad_record(header.records, header)
    return columns, batches


def _ends_inside_number(path: Path) -> bool:
    """A last line without its end, and much shorter than the numbers that DART prints."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 400))
        *earlier, last = re.split(rb"\s+", file.read())
    return 0 < len(last) < 12 and max(map(len, earlier)) > 16


def _radiance_labels(packed: np.ndarray) -> dict[str, np.ndarray]:
    if np.isnan(packed).all():
        return {}
    _, satellites, sensors, channels = RADIANCE_BASES
    index, distinct = pd.factorize(packed, use_na_sentinel=False)
    channel, craft = distinct % channels, distinct // channels // sensors
    platforms = ["" if np.isnan(n) else f"{n // satellites:g}-{n % satellites:g}" for n in craft]
    return {
        "instrument": instruments(distinct // channels % sensors, channel)[index],
        "platform": np.array(platforms, object)[index],
        "channel": channel[index],
    }


def _labels(fields: dict[str, np.ndarray], header: Header) -> dict[str, np.ndarray]:
    seconds = (fields["days"] * 86400 + fields["seconds"]).astype("timedelta64[s]")
    # A negative type is an index into the state vector.
    kinds = np.maximum(fields["kind"], -1).astype(np.int32)
    labels = {"type": named(kinds, header.types | {-1: "IDENTITY"}, "type_")}
    if not np.isnan(fields["latitude"]).all():
        labels |= {name: np.degrees(fields[name]) for name in ("latitude", "longitude")}
    for name, code in _VERTICAL.items():
        if (rows := fields["which"] == code).any():
            labels[name] = np.where(rows, fields["vertical"], np.nan)
    return labels | _radiance_labels(fields["radiance"]) | {"time": _EPOCH + seconds}


def _choose(names: list[str], request: Request) -> dict[str, str]:
    # Each converter has its own name for the first copy, such as "NCEP BUFR observation".
    observed = [name for name in names if "observation" in key(name)][:1]
    if not request.columns and not holds_departures(["observation", *names], request):
        raise NgdiagError(
            "This observation sequence has no 'prior ensemble mean', only "
            f"{', '.join(map(repr, names))}. Pass the obs_seq.final that filter writes."
        )
    return choose(
        [*names, _VARIANCE], request, {"observation": observed, "qc": ["DART quality control"]}
    )


def read_table(path: Path, header: Header, request: Request) -> tuple[Table, list[Batch]]:
    """The chosen copies, with each record's type, place, time and error variance."""
    sources = _choose(header.names, request)
    copies = [name for name in dict.fromkeys(sources.values()) if name != _VARIANCE]
    records, batches = _records(path, header, copies)
    fields = dict(zip(FIELDS, records[len(copies) :], strict=True))
    columns = dict(zip(copies, records, strict=False)) | {_VARIANCE: fields["variance"]}
    values = _labels(fields, header) | {role: columns[name] for role, name in sources.items()}
    file_format = "DART binary" if header.order else "DART text"
    tidy = {"type", "instrument", "platform"} - sources.keys()
    units = {"pressure": "Pa", "height": "m"}
    return Table(file_format, header.names, sources, values, units, tidy=tidy), batches


def _spelled_out(path: Path, scratch: Path) -> Path | None:
    """A copy with blanks for commas and `-1 -1` for `2*-1`, or None if there are neither."""
    target, changed = scratch / f"{path.name}.plain", False
    with path.open("rb") as source, target.open("wb") as copy:
        while block := source.read(budgets.DART_BYTES) + source.readline():
            plain = block.replace(b",", b" ")
            if b"*" in plain:
                plain = _REPEAT.sub(lambda found: b" ".join([found[2]] * int(found[1])), plain)
            changed |= plain != block
            copy.write(plain)
    return target if changed else None


def in_any_dialect(read: Callable[[Path], _Result], path: Path, scratch: Path) -> _Result:
    """Fortran leaves the form of a list to the compiler: Cray's writes commas and repeat counts."""
    try:
        return read(path)
    except _DamageError:
        with path.open("rb") as file:
            is_binary = 0 in file.read(4)
        if is_binary or (plain := _spelled_out(path, scratch)) is None:
            raise
    return read(plain)


def read_dart(path: Path, request: Request, scratch: Path) -> list[Table]:
    """The one table of an observation sequence."""
    return [in_any_dialect(lambda p: read_table(p, read_header(p), request)[0], path, scratch)]
