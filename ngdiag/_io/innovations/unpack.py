"""Undo compression and text encodings, so that readers see plain bytes or UTF-8."""

import codecs
import gzip
import re
import shutil
import zlib
from pathlib import Path

from ngdiag._base.errors import NgdiagError, warn
from ngdiag._base.text import marked_encoding

_BLOCK = 2**22
_LONE_RETURN = re.compile(rb"\r[^\n]")


def first_bytes(path: Path) -> bytes:
    """Enough of a file to tell its format."""
    with path.open("rb") as file:
        return file.read(1024)


def decompressed(path: Path, scratch: Path) -> Path:
    """The file itself, or if it is gzipped, its content in `scratch`."""
    if not first_bytes(path).startswith(b"\x1f\x8b"):
        return path
    target = scratch / path.name
    try:
        with gzip.open(path) as source, target.open("wb") as copy:
            shutil.copyfileobj(source, copy)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise NgdiagError(
            f"The gzip file is cut short or damaged ({error}). Copy it again."
        ) from error
    return target


def _is_utf8(path: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        try:
            while block := file.read(_BLOCK):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return False
    return True


def _detect_encoding(path: Path) -> str:
    start = first_bytes(path)
    if marked := marked_encoding(start):
        return marked
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[high::2].count(0) > len(start) / 3 and 0 not in start[low::2]:
            return encoding
    if 0 in start or start.startswith(b"PK\x03\x04"):
        raise NgdiagError(
            "It holds NUL bytes, so it is not text, and it is not NetCDF, ODB-2 or binary DART. "
            "Save a spreadsheet as CSV, unpack an archive, or have GSI write netcdf_diag=.true."
        )
    if _is_utf8(path):
        return "utf-8"
    warn(
        f"{path.name} is not UTF-8, and was read as Windows-1252. The numbers are unaffected; if "
        "labels look wrong, pass encoding= (--encoding)."
    )
    return "cp1252"


def as_utf8(path: Path, encoding: str | None, scratch: Path) -> Path:
    """The file itself if it is plain UTF-8 with usual line ends, or else such a copy."""
    chosen = encoding or _detect_encoding(path)
    if chosen == "utf-8" and encoding is None and not _LONE_RETURN.search(first_bytes(path)):
        return path
    target = scratch / f"{path.name}.utf8"
    errors = "replace" if chosen == "cp1252" else "strict"
    try:
        with (
            path.open(encoding=chosen, errors=errors) as text,
            target.open("w", encoding="utf-8") as copy,
        ):
            copy.write(text.read(1).removeprefix("\ufeff"))
            shutil.copyfileobj(text, copy)
    except (UnicodeError, LookupError) as error:
        raise NgdiagError(
            f"The text cannot be read as {chosen} ({error}). If the file is whole, pass its "
            "encoding= (--encoding)."
        ) from error
    return target
