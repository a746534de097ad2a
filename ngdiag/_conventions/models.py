"""What is known of each model's conventions, where they go beyond CF. To add a model, add a row.

Names are regular expressions, matched whole and in any letter case. A row applies wherever its
names occur, so they must be distinctive.
"""

import re
from functools import lru_cache
from typing import NamedTuple


class ModelNames(NamedTuple):
    name: str
    # Dimensions
    levels: str = ""
    lead_times: str = ""
    times: str = ""
    horizontal: str = ""
    tiles: str = ""  # the faces of a cubed sphere
    # Variables
    stamps: str = ""  # dates as text
    replaced: str = ""  # those that are dropped once they have become a coordinate
    stamp_ends: str = ""  # the ends of the windows that begin at those dates
    copies: str = ""  # text that says which entries of a dimension are members
    positions: str = ""  # latitudes and longitudes
    in_radians: str = ""  # those that are in radians unless they have units
    repeated: str = ""  # positions that are written again at every time
    accumulated: str = ""  # sums since the start of the run
    # Global attributes
    calendar: str = ""
    grid_identity: str = ""  # equal in all files of one grid
    descriptive: str = ""  # lists the variables that describe the grid and are not data
    # Attributes of the file or of a variable
    valid: str = ""  # the date for which the fields hold
    vague_time: str = ""  # perhaps that, and perhaps the date on which the file was written
    start: str = ""  # the date on which the run began
    lead: str = ""  # the number of hours or steps since then
    meaning: str = ""  # equal in all members


MODELS = (
    ModelNames(
        "WRF",
        levels=r"soil_layers(_stag)?|snow_layers(_stag)?|num_(metgrid|st|sm)_(levels|layers)",
        stamps="Times",
        replaced="Times",
        positions=r"X(LAT|LONG)(_[UVMC])?",
        repeated=r"X(LAT|LONG)(_[UVMC])?",
        accumulated=r"RAIN(C|NC|SH)|(SNOW|GRAUPEL|HAIL)NC",
        start="SIMULATION_START_DATE",
        grid_identity="DX|DY|MAP_PROJ",
    ),
    ModelNames(
        "MPAS",
        levels=r"nVertLevels(P1)?|nSoilLevels|nIsoLevels\w*",
        horizontal="nEdges|nVertices",
        stamps=r"xtime(_start\w+)?",
        stamp_ends=r"xtime_end\w+",
        positions="(lat|lon)(Cell|Edge|Vertex)",
        in_radians="(lat|lon)(Cell|Edge|Vertex)",
        calendar="config_calendar_type",
    ),
    ModelNames(
        "ICON",
        levels="alt",
        horizontal="edge|vertex",
        positions="[cev](lat|lon)",
        in_radians="[cev](lat|lon)",
        grid_identity="uuidOfHGrid",
    ),
    ModelNames(
        "FV3",
        levels="zaxis|pfull|phalf",
        horizontal="[xy]axis|grid_[xy]t?",
        tiles="tiles?",
        positions="grid_(lat|lon)t?|geo(lat|lon)",
    ),
    ModelNames("GEOS", horizontal="[XY]C?dim", tiles="nf|n?faces?", descriptive="additional_vars"),
    ModelNames("DART", horizontal="StateVariable", copies="CopyMetaData|MemberMetadata"),
    ModelNames("COSMO", levels="soil1?", horizontal="sr(lat|lon)"),
    ModelNames(
        "CESM", levels="levgrnd|levsoi|z_t|z_w(_top|_bot)?", horizontal="lndgrid|s(lat|lon)"
    ),
    ModelNames("MOM", levels="z_?[li]|s[tw]_ocean", horizontal="[xy][hq]|[xy][tu]_ocean"),
    ModelNames("NEMO", levels="depth[tuvw]|nav_lev|olevel", times="time_counter"),
    ModelNames("ROMS", levels="s_(rho|w)", times="ocean_time", horizontal="(eta|xi)_(rho|u|v|psi)"),
    ModelNames(
        "NCL",
        levels=r"lv_[a-z]+\d+|lv_[a-z]+\d+_\w+",
        times=r"initial_time\d+(_hours)?",
        horizontal=r"[xy]grid|g\d+_(lat|lon|x|y)",
        meaning="level|forecast_time_units|statistical_process_duration",
    ),
    ModelNames("THREDDS", levels=r"(height|depth|altitude)_(above|below)_\w+"),
    ModelNames("MET", meaning="accum_time(_sec)?|level"),
    ModelNames("ACDD", vague_time="time_coverage_start"),
    ModelNames(
        "many others",
        valid="(model_output_)?valid(ity)?_?(time|date|datetime)",
        vague_time="(current_|model_)?(time|date|date_?time)",
        start="(init(ial|ialization)?|analysis|reference|forecast_reference|base)_?(time|date)",
        lead="lead_?time|f_?hour|fhr|forecast_?(hour|period|time|step)",
    ),
    ModelNames("cfgrib", meaning="GRIB_(stepType|typeOfLevel)"),
)


def pattern_of(column: str) -> str:
    """One regular expression for what any model has in a column."""
    return "|".join(f"(?:{text})" for model in MODELS if (text := getattr(model, column)))


@lru_cache(maxsize=2**14)
def is_in(column: str, name: str) -> bool:
    """Whether any model has this name in a column."""
    return re.fullmatch(pattern_of(column), name, re.IGNORECASE) is not None
