"""Recognise the files of systems that have no reader here, so that none is read on a guess."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ngdiag._base.errors import NgdiagError
from ngdiag._io.innovations import columns
from ngdiag._io.innovations.columns import FLAGS, INGREDIENTS, MEASUREMENTS, Request


class _System(NamedTuple):
    name: str
    signatures: tuple[set[str], ...]  # any one of these sets of variables
    advice: str
    needs_flag: bool = False


_SYSTEMS = (
    _System(
        "ROMS 4D-Var",
        ({"obs_scale", "obs_error"}, {"obs_provenance", "obs_value"}, {"NLmodel_value"}),
        "Its obs_error is a variance, and rows with obs_scale 0 were rejected. Name the columns, "
        "as in columns={'departure': 'innovation', 'variance_o': 'obs_error', 'used': 'obs_scale'}",
        needs_flag=True,
    ),
    _System(
        "NEMO feedback",
        ({"JULD_REFERENCE", "JULD"}, {"JULD", "OBSERVATION_QC"}),
        "Name the columns and the good QC codes, as in columns={'observation': 'POTM_OBS', "
        "'background': 'POTM_Hx', 'qc': 'POTM_LEVEL_QC'}, accept=[1]",
    ),
    _System(
        "DWD feedback",
        ({"veri_data"},),
        "Its veri_data holds several runs. Save the first guess's departures as a table of their "
        "own, or name the columns with columns=",
    ),
    _System(
        "WRFDA radiance",
        ({"tb_inv", "tb_obs"}, {"tb_inv", "tb_qc"}),
        "Name the departure, error and QC with columns=, and the good QC codes with accept=",
    ),
)
# A kind of report and their number, then the first one's number of levels.
_WRFDA_TEXT = re.compile(
    r"\s*(synop|metar|ships|buoy|sound|sonde_sfc|airep|pilot|geoamv|polaramv|gpspw|gpsre?f|"
    r"profiler|qscat|satem|bogus|airsr|tamdar|mtgirs) +\d+ *\n *\d+( +\d+)? *\n"
)


def refuse_text(lines: Sequence[str]) -> None:
    """Stop at a text file that is no table, but a known system's own listing."""
    if _WRFDA_TEXT.match("".join(lines[:2])):
        raise NgdiagError(
            "This is WRFDA's gts_omb_oma listing, which ngdiag has no reader for. Save one "
            "variable's departures, errors and QC as a table with a heading."
        )


def choose_if_known(names: Sequence[str], request: Request) -> dict[str, str]:
    """As `columns.choose`, but in an unknown system's file only labels are detected."""
    present, given = set(names), request.columns.keys()
    system = next((s for s in _SYSTEMS if any(map(present.issuperset, s.signatures))), None)
    if system is None:
        return columns.choose(names, request)
    has_departure = "departure" in given or {"observation", "background"} <= given
    if not has_departure or (system.needs_flag and not FLAGS.keys() & given):
        raise NgdiagError(
            f"This is a {system.name} file, which ngdiag has no reader for. {system.advice} "
            "(--column ROLE=NAME for each)."
        )
    return columns.choose(names, request, dict.fromkeys(MEASUREMENTS | FLAGS | INGREDIENTS, ()))
