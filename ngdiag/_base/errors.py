"""The error and the warning that ngdiag raises on purpose."""

import difflib
import inspect
import warnings
from collections.abc import Hashable, Iterable
from pathlib import Path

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


def missing_extra(extra: str, purpose: str) -> NgdiagError:
    """The error for an optional dependency that is not installed."""
    return NgdiagError(
        f"{purpose} needs the {extra!r} extra. In your clone of ngdiag, run: "
        f'pip install ".[{extra}]"'
    )
