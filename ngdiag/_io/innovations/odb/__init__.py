"""ODB-2 feedback files, through pyodc."""

import struct
import warnings
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd

from ngdiag._base.errors import NgdiagError, missing_extra
from ngdiag._io.innovations.columns import Request, Table, choose

MAGIC = b"\xff\xffODA"
# Marker, byte order, version, checksum; then the lengths of the rest of the header and of the data.
_FRAME_START = "5si8x36xiq"
# `type@desc` is the archive's kind of file, and `time` lacks its date.
_OWN = {"type": (), "time": (), "day": ["date"], "clock": ["time"]}


def _decoder() -> ModuleType:
    try:
        import pyodc
    except ImportError as error:
        raise missing_extra("odb", "Reading ODB-2") from error
    try:
        import codc  # pyodc's compiled twin, which needs ECMWF's library
    except Exception:
        return pyodc
    return codc


def _check_frames(path: Path) -> None:
    """Follow the frame lengths first, since pyodc makes up values for bytes that are absent."""
    size, start_size = path.stat().st_size, struct.calcsize("<" + _FRAME_START)
    position = frame = 0
    with path.open("rb") as file:
        while position < size:
            file.seek(position)
            start, frame = file.read(start_size), frame + 1
            sound = len(start) == start_size and start.startswith(MAGIC)
            if sound:
                order = "<" if start[len(MAGIC)] == 1 else ">"
                _, _, header, data = struct.unpack(order + _FRAME_START, start)
                position += start_size - 8 + header + data
            if not sound or position > size or min(header, data) < 0:
                raise NgdiagError(
                    f"Frame {frame} of the ODB-2 file is cut short or damaged. Copy the file again."
                )


def _times(day: np.ndarray, clock: np.ndarray) -> np.ndarray:
    index, days = pd.factorize(day, use_na_sentinel=False)
    dates = pd.to_datetime([f"{d:.0f}" for d in days], format="%Y%m%d", errors="coerce")
    seconds = clock // 10000 * 3600 + clock // 100 % 100 * 60 + clock % 100
    return dates.to_numpy("datetime64[s]")[index] + seconds.astype("timedelta64[s]")


def _table(frames: list, names: list[str], request: Request) -> Table:
    sources = choose(names, request, _OWN)
    wanted = list(dict.fromkeys(sources.values()))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # pyodc's own use of pandas
            rows = pd.concat([frame.dataframe(wanted) for frame in frames], ignore_index=True)
    except Exception as error:  # the decoders raise anything from AssertionError to their own
        raise NgdiagError(
            f"The ODB-2 data are damaged ({error!r}). Copy the file again."
        ) from error
    # pyodc gives None for what is missing in a column of numbers.
    values = {
        role: (rows[name] if rows[name].notna().any() else rows[name].astype(float)).to_numpy()
        for role, name in sources.items()
    }
    day, clock = values.pop("day", None), values.pop("clock", None)
    if day is not None and clock is not None:
        values.setdefault("time", _times(day, clock))
    return Table("ODB-2", names, sources, values)


def read_odb(path: Path, request: Request) -> list[Table]:
    """One table for each set of columns that the file's frames have."""
    decoder = _decoder()
    _check_frames(path)
    with path.open("rb") as file:
        layouts: dict[tuple[str, ...], list] = {}
        reader = decoder.Reader(file if decoder.__name__ == "pyodc" else str(path))
        for frame in reader.frames:
            layouts.setdefault(tuple(column.name for column in frame.columns), []).append(frame)
        return [_table(frames, list(names), request) for names, frames in layouts.items()]
