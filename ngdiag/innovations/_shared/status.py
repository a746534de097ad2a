"""Why a result is missing or needs care."""

from enum import IntEnum


class Status(IntEnum):
    """Results have values up to `AT_SUPPORT_END`."""

    OK = 0
    SUPPORT_DEPENDENT = 1
    SAMPLE_MISFIT = 2
    AT_SUPPORT_END = 3
    NOT_CONVERGED = 4
    BEYOND_SUPPORT = 5
    IMPOSSIBLE = 6
    MISSING = 7
    TOO_FEW = 8
    CONSTANT = 9
