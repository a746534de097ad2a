"""Strict TOML settings: every mistake is named, with its key, before any work starts."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pydantic
import xarray as xr

from ngdiag._base.errors import NgdiagError, unknown_name
from ngdiag._base.text import marked_encoding, printable

_LARGEST_FILE = 16_000_000
_MOST_PROBLEMS = 50  # that one message lists
_DEEPEST = 32  # tables and arrays, one inside another
_MOST_KEY_PARTS = 1000  # the parser's time grows with their square
_USUAL_SLIPS = {
    "[“”‘’]": "Use straight quotes.",
    r"\\": "Put text that holds a backslash in 'single quotes'.",
    "\N{NO-BREAK SPACE}": "Replace the non-breaking space by a plain one.",
    "^```": "Remove this Markdown fence.",
}
_TOML_WORDS = {"model_type": "Input should be a table", "dict_type": "Input should be a table"}


class _UnknownKeys(ValueError):
    def __init__(self, keys: list[str], known: list[str]) -> None:
        super().__init__(" ".join(str(unknown_name("key", key, known)) for key in keys))
        self.keys = keys


class Section(pydantic.BaseModel):
    """A TOML table with no unknown keys and no guessed types: "4" is not a number.

    Arrays are `list` fields. A validator may raise `ValueError` or `NgdiagError`.
    """

    model_config = pydantic.ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            if unknown := [key for key in table if key not in known]:
                raise _UnknownKeys(unknown[:_MOST_PROBLEMS], known)
        return table


_Model = TypeVar("_Model", bound=Section)


def validate(table: Mapping[str, Any], model: type[_Model], *, source: str) -> _Model:
    """Check plain values against `model`. `source` says where they came from."""
    if _is_too_deep(table, _DEEPEST):
        raise _too_deep(source)
    try:
        return model.model_validate(dict(table))
    except pydantic.ValidationError as error:
        problems = [_describe(problem, model) for problem in error.errors()[:_MOST_PROBLEMS]]
        separator = "\n  " if len(problems) > 1 else " "
        raise NgdiagError(separator.join([f"{source}:", *problems])) from None


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The contents of a TOML file, as Windows and Unix editors save it."""
    text = _read_text(Path(path))
    dots = re.sub(r"\.(?![ \t]*[\w\"'-])|[^.,=\n]+", "", text)
    if "." * _MOST_KEY_PARTS in dots:
        raise _too_deep(path)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise NgdiagError(f"{path} is not valid TOML: {error}.{_quote(text, error)}") from None
    except RecursionError:
        raise _too_deep(path) from None
    except ValueError:  # Python's own limit
        raise NgdiagError(f"{path} holds a number with thousands of digits. Shorten it.") from None
    if _is_too_deep(table, _DEEPEST):
        raise _too_deep(path)
    return table


def _is_too_deep(value: Any, allowed: int) -> bool:
    if not isinstance(value, Mapping | list | tuple):
        return False
    inner = value.values() if isinstance(value, Mapping) else value
    return not allowed or any(_is_too_deep(item, allowed - 1) for item in inner)


def _too_deep(source: object) -> NgdiagError:
    return NgdiagError(
        f"{source} nests tables or arrays more than {_DEEPEST} deep, which is the limit. "
        "No setting needs that: check its brackets and dots."
    )


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise NgdiagError(f"Cannot read the config file {path}: {error.strerror}.") from None
    encoding = marked_encoding(data) or "utf-8-sig"
    if len(data) > _LARGEST_FILE or (encoding == "utf-8-sig" and b"\0" in data):
        raise NgdiagError(
            f"{path} is not a config file. Give a TOML text file of at most 16 MB, saved as UTF-8."
        )
    try:
        return re.sub(r"\r\n?", "\n", data.decode(encoding))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise NgdiagError(f"{path}, line {line}, is not UTF-8 text. Save it as UTF-8.") from None


def _quote(text: str, error: tomllib.TOMLDecodeError) -> str:
    """The line that a syntax error points at, and the remedy for the usual slips."""
    found = re.search(r"at line (\d+)", str(error))
    if not found:
        return ""
    line = text.split("\n")[int(found[1]) - 1].strip()
    remedies = [remedy for pattern, remedy in _USUAL_SLIPS.items() if re.search(pattern, line)]
    return "\n".join([f"\n  {printable(line[:200])}", *remedies])


def _describe(problem: Any, model: type[Section]) -> str:
    key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in problem["loc"])
    key = key.removeprefix(".")
    if problem["type"] == "missing":
        return f"{key} is required."
    if problem["type"] == "value_error":
        cause = problem["ctx"]["error"]
        message = str(cause)
        # In TOML a key belongs to the table above it, however many blank lines come between.
        if isinstance(cause, _UnknownKeys) and cause.keys[0] in model.model_fields:
            message += f" For the top-level {cause.keys[0]!r}, move it above the first [table]."
    else:
        message = (
            f"{_TOML_WORDS.get(problem['type'], problem['msg'])}, not {_brief(problem['input'])}."
        )
    return f"{key}: {message}" if key else message


def _brief(value: Any) -> str:
    try:
        text = repr(value)
    except ValueError:  # an integer with too many digits to print
        return "a number that large"
    return text if len(text) <= 200 else f"{text[:200]}..."


def as_toml(value: Any, depth: int = 0) -> Any:
    """Paths, tuples and numpy's values as a config file would hold them."""
    if depth > _DEEPEST:
        raise _too_deep("The config")
    if isinstance(value, xr.Dataset | xr.DataArray):
        raise NgdiagError(
            "A config names files, and cannot hold data. Save the data and give their path, or "
            "call .ng.check_members() and .ng.field_test() on them."
        )
    if isinstance(value, Mapping):
        return {key: as_toml(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple) or np.ndim(value):
        return [as_toml(item, depth + 1) for item in value]
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
