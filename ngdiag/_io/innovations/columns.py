"""Which column of a file plays which role."""

import re
import shlex
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from ngdiag._base.errors import NgdiagError, unknown_name

# The names a role goes by, best first, compared through `key`.
MEASUREMENTS = {
    "departure": "departure innovation fg_depar fg_dep omb ombg omf o-b o-f obs_minus_background "
    "obs_minus_forecast_adjusted obs_minus_forecast omf_adjusted first_guess_departure "
    "background_departure departures innovations innov",
    "observation": "observation obsvalue obs observed observations",
    "background": "background prior_ensemble_mean hofx first_guess fg forecast prior_mean prior hx",
    "analysis_departure": "analysis_departure an_depar an_dep oma oman o-a obs_minus_analysis",
    "analysis": "analysis posterior_ensemble_mean posterior_mean",
    "sigma_o": "sigma_o final_obs_error obs_error observation_error sigma_so obs_err obs_std",
    "prescribed_sigma_o": "obs_error",  # stands in where the final error is missing
    "variance_o": "variance_o obs_err_var obs_error_variance observation_error_variance",
    "inverse_sigma_o": "inverse_sigma_o errinv_final inverse_observation_error",
    "sigma_b": "sigma_b fg_error background_error sigma_sb prior_ensemble_spread prior_spread",
    "variance_b": "variance_b background_error_variance",
}
FLAGS = {
    "used": "used analysis_use_flag use_flag active assimilated",
    "qc": "dart_quality_control datum_status status@body effectiveqc qc qc_flag quality_control",
}
LABELS = {
    "type": "type obs_type variable",
    "report_type": "report_type reportype observation_type",
    "varno": "varno",
    "instrument": "instrument sensor satellite_sensor instrument_identifier",
    "platform": "platform satellite satellite_identifier satid",
    "channel": "channel sensor_channel sensor_channel_number channel_number chan",
    "pressure": "pressure air_pressure pres",
    "height": "height",
    "surface": "surface surface_type",
    "latitude": "latitude lat",
    "longitude": "longitude lon",
    "time": "time datetime",
}
# Columns from which labels are worked out, and which do not reach the result themselves.
INGREDIENTS = {
    "vertco_type": "vertco_type",
    "vertco_value": "vertco_reference_1",
    "land_fraction": "land_fraction land_area_fraction lsm",
    "ice_fraction": "ice_fraction ice_area_fraction seaice",
    "snow_fraction": "snow_fraction surface_snow_area_fraction",
}
ODB_BITS = {"active": 1, "passive": 2, "rejected": 4, "blacklisted": 8}
# ODB's status of the whole report, and either status as a query splits it, with a column per bit.
# The @ keeps these roles apart from the columns, which also stay as labels.
STATUS_PARTS = {"@report_status": "report_status status@hdr"} | {
    f"@{level}_status.{bit}": f"{level}_status.{bit} status.{bit}@{table}"
    for level, table in (("datum", "body"), ("report", "hdr"))
    for bit in ODB_BITS
}
COLUMN_ROLES = MEASUREMENTS | FLAGS | LABELS
_ALIASES = COLUMN_ROLES | INGREDIENTS | STATUS_PARTS
_ALTERNATIVES = (
    ("sigma_o", "variance_o", "inverse_sigma_o"),
    ("sigma_b", "variance_b"),
    ("analysis_departure", "analysis"),
)
_ALSO_LABELS = {"analysis_departure", "prescribed_sigma_o", "instrument", "platform", *STATUS_PARTS}
_MAIN_TABLES = ("body", "hdr", "errstat", "sat")
_WIDE_BRACKETS = {ord(bracket) + 0xFEE0: bracket for bracket in "()[]"}
_UNITS = re.compile(r"\s+[(\[]([^()\[\]]*)[)\]]\s*$|\[([^\[\]]*)\]\s*$")


@dataclass(frozen=True)
class Request:
    """The options of `open_innovations` that a reader needs."""

    columns: Mapping[str, str]
    labels: Sequence[str]
    encoding: str | None
    decimal: str | None


@dataclass
class Table:
    """What a reader found: one array per role or further label, all of one length."""

    format: str
    names: Sequence[str]  # every column of the file
    sources: dict[str, str]  # the column behind each role
    values: dict[str, np.ndarray]
    units: dict[str, str] = field(default_factory=dict)
    constants: dict[str, str] = field(default_factory=dict)  # labels of the whole table
    weightless: np.ndarray | None = None  # rows to which the system's own error gives no weight
    tidy: Collection[str] = ()  # labels that the reader made itself, and that need no cleaning


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A name without case, punctuation, units, IODA group or ODB table."""
    name = _UNITS.sub("", unicodedata.normalize("NFKC", name))
    return re.sub(r"[\W_]", "", name.split("@")[0].removeprefix("MetaData/").casefold())


def units_in(name: str) -> str:
    """The units in a heading such as `pressure (hPa)`."""
    found = _UNITS.search(name.translate(_WIDE_BRACKETS))
    return (found[1] or found[2] or "").strip() if found else ""


def _table_of(name: str) -> str:
    return _UNITS.sub("", name).partition("@")[2].strip().casefold()


def _matches(wanted: str, names: Collection[str], table: str = "") -> list[str]:
    """The columns that a name could mean. Of ODB's tables, `table` wins, then a main one."""
    if wanted in names:
        return [wanted]
    wanted_key = key(wanted)
    matches = [name for name in names if key(name) == wanted_key]
    for preferred in filter(None, (_table_of(wanted), table, *_MAIN_TABLES)):
        if in_table := [name for name in matches if _table_of(name) == preferred]:
            return in_table
    return matches


def _earliest(candidates: Iterable[str], names: Collection[str], table: str = "") -> list[str]:
    keys = set(map(key, names))
    for candidate in candidates:
        if key(candidate) in keys:
            matches = _matches(candidate, names, table)
            if "@" not in candidate or _table_of(matches[0]) == _table_of(candidate):
                return matches
    return []


def first_of(candidates: Iterable[str], names: Collection[str]) -> str | None:
    """The column that matches the earliest candidate."""
    return next(iter(_earliest(candidates, names)), None)


def _single(matches: Mapping[str, list[str]]) -> dict[str, str]:
    """The one column of each role, or an error that covers every role with several."""
    if ambiguous := {role: names for role, names in matches.items() if len(names) > 1}:
        causes = [
            f"{', '.join(map(repr, n))} could all be {role!r}" for role, n in ambiguous.items()
        ]
        choice = {role: names[0] for role, names in ambiguous.items() if role in COLUMN_ROLES}
        flags = " ".join(f"--column {shlex.quote(f'{r}={name}')}" for r, name in choice.items())
        remedy = f", as in columns={choice} ({flags})" if choice else ", or rename the others"
        raise NgdiagError(f"The columns {'; '.join(causes)}. Name one exactly{remedy}.")
    return {role: names[0] for role, names in matches.items()}


def holds_departures(names: Iterable[str], request: Request) -> bool:
    """Whether these names could be the heading of a table of innovations."""
    keys = set(map(key, names))

    def has(role: str) -> bool:
        aliases = [request.columns[role]] if role in request.columns else COLUMN_ROLES[role].split()
        return not keys.isdisjoint(map(key, aliases))

    return has("departure") or (has("observation") and has("background"))


def count_recognised(names: Iterable[str], request: Request) -> int:
    """How many of these names could play a role."""
    known = [*" ".join(_ALIASES.values()).split(), *request.columns.values()]
    return len(set(map(key, names)).intersection(map(key, known)))


def _overruled(given: Collection[str]) -> set[str]:
    """Roles that must not be detected, because the user's own choice replaces them."""
    roles = set(given)
    for alternatives in (*_ALTERNATIVES, FLAGS):
        if roles.intersection(alternatives):
            roles.update(alternatives)
    if "background" in given:
        roles.add("departure")
    if "sigma_o" in roles:
        roles.add("prescribed_sigma_o")
    if "qc" in roles:
        roles.update(STATUS_PARTS)
    return roles


def no_departures(names: Sequence[str]) -> NgdiagError:
    """The error for a file in which no departure can be recognised."""
    return NgdiagError(
        "Found no departure, nor an observation with its background, among "
        f"{', '.join(map(repr, names[:40]))}{' and more' if len(names) > 40 else ''}. Name them "
        "with columns={'departure': NAME} (--column departure=NAME), or likewise 'observation' "
        "and 'background'."
    )


def choose(
    names: Sequence[str], request: Request, own: Mapping[str, Sequence[str]] | None = None
) -> dict[str, str]:
    """The column for each role and requested label; `own` replaces a role's usual names."""
    found = {role: _matches(wanted, names) for role, wanted in request.columns.items()}
    for role, matches in found.items():
        if not matches:
            raise unknown_name("column", request.columns[role], names)
    free = [name for name in names if [name] not in found.values()]
    candidates = {role: aliases.split() for role, aliases in _ALIASES.items()} | dict(own or {})
    overruled = _overruled(request.columns)
    for role in [role for role in candidates if role not in overruled]:
        table = _table_of(found.get("departure", [""])[0])
        if matches := _earliest(candidates[role], free, table):
            found[role] = matches
    if "analysis" not in request.columns and not {"observation", "background"} <= found.keys():
        found.pop("analysis", None)  # with no background beside it, this may be a cycle's name
    if "departure" in found:
        found.pop("background", None)
    elif not {"observation", "background"} <= found.keys():
        raise no_departures(names)
    if "observation" not in found and "analysis" in found:
        raise NgdiagError(
            "An analysis needs its observation. Name that too, or name 'analysis_departure'."
        )
    if found.get("prescribed_sigma_o") == found.get("sigma_o"):
        found.pop("prescribed_sigma_o", None)
    for alternatives in _ALTERNATIVES:
        for role in [role for role in alternatives if role in found][1:]:
            del found[role]
    for label in request.labels:
        if label not in COLUMN_ROLES and (matches := _matches(label, names)):
            found[label] = matches
    return _single(found)


def with_other_columns(chosen: dict[str, str], names: Iterable[str]) -> dict[str, str]:
    """Also keep, under their own names, the columns that no variable of the result replaces."""
    replaced = [n for role, n in chosen.items() if role not in _ALSO_LABELS]
    taken = {*replaced, *_ALIASES, "obs"}
    return {name: name for name in names if name not in taken} | chosen
