"""The error and the warning that ngdiag raises on purpose."""

import difflib
import inspect
import warnings
from collections.abc import Hashable, Iterable
from numbers import Integral
from pathlib import Path

LARGEST_SEED = 2**128 - 1  # as much as numpy's own seeds hold
_PACKAGE_FOLDER = str(Path(__file__).parents[1])


class NgdiagError(ValueError):
    """Input that ngdiag cannot use. The message names the cause and the remedy."""


class NgdiagWarning(UserWarning):
    """A result that is valid but needs care."""


def warn(message: str) -> None:
    """Issue an `NgdiagWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NgdiagWarning, stacklevel=level)


def unknown_name(kind: str, name: Hashable, known: Iterable[Hashable]) -> NgdiagError:
    """The error for a name that is not among `known`, with its nearest match."""
    choices = [str(choice) for choice in known]
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return NgdiagError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}.")


def check_count(name: str, value: object, least: int, most: int) -> None:
    """Refuse a size that is no whole number, or lies outside its stated limits."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        is_endless = isinstance(value, int) and value.bit_length() > 200
        raise NgdiagError(
            f"{name} must be a whole number, at least {least} and at most {most:,}; "
            f"got {'far more' if is_endless else repr(value)}."
        )


def first_few(names: list[str], most: int = 40) -> str:
    """A list for a message, cut short if it is long."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def missing_extra(extra: str, purpose: str) -> NgdiagError:
    """The error for an optional dependency that is not installed."""
    return NgdiagError(
        f"{purpose} needs the {extra!r} extra. In your clone of ngdiag, run: "
        f'pip install ".[{extra}]"'
    )
