"""Checks of the arguments that many calls take: counts, seeds and significance levels."""

from numbers import Integral, Real
from typing import Any

from ngdiag._base.errors import NgdiagError

LARGEST_SEED = 2**128 - 1  # as much as numpy's own seeds hold
LARGEST_STORED_SEED = 2**63 - 1  # of a seed that goes into a file, which has no longer integers


def check_count(name: str, value: Any, least: int, most: int) -> int:
    """Refuse what is no whole number, or lies outside its stated limits."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        is_endless = isinstance(value, int) and value.bit_length() > 200
        raise NgdiagError(
            f"{name} must be a whole number, at least {least} and at most {most:,}; "
            f"got {'far more' if is_endless else repr(value)}."
        )
    return int(value)


def check_seed(seed: Any, *, stored: bool = False) -> int:
    return check_count("seed", seed, 0, LARGEST_STORED_SEED if stored else LARGEST_SEED)


def check_probability(name: str, value: Any, example: float) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise NgdiagError(f"{name} must lie between 0 and 1, such as {example}; got {value!r}.")
    return float(value)


def check_alpha(alpha: Any) -> float:
    return check_probability("alpha", alpha, 0.05)


def check_enough_members(count: int, dim: str, what: str, least: int, otherwise: str = "") -> None:
    if count < least:
        raise NgdiagError(
            f"Too few members: {what} at least {least}, but {dim!r} has {count}. "
            f"Add members{otherwise}."
        )
