"""GSI NetCDF diagnostic files: conventional, wind, radiance and ozone."""

import netCDF4
import numpy as np
import pandas as pd

from ngdiag._base.errors import NgdiagError
from ngdiag._io.innovations.columns import Request, Table, choose
from ngdiag._io.innovations.labels import repeated
from ngdiag._io.innovations.netcdf import dimensions, read_values
from ngdiag._io.innovations.quality import MONITORED

_DEPARTURES = ("Obs_Minus_Forecast_adjusted", "Obs_Minus_Forecast_unadjusted")
_COMPONENTS = ("", "u_", "v_")
_FINAL_ERRORS = ("Errinv_Final", "Inverse_Observation_Error")
_LEAST_INVERSE_ERROR = 1e9**-0.5  # `errorlimit` in GSI's EnKF readers
_MOST_HPA = 1200


def _apply_channel_table(file: netCDF4.Dataset, table: Table) -> None:
    """`Channel_Index` counts from 1 into the per-channel variables."""
    index, channels = read_values(file["Channel_Index"]) - 1, read_values(file["sensor_chan"])
    if not ((index >= 0) & (index < channels.size)).all():
        raise NgdiagError(
            f"Channel_Index points outside the {channels.size} channels of sensor_chan. "
            "Join the diagnostic files again."
        )
    table.values.setdefault("channel", channels[index])
    if table.sources.get("qc") == "QC_Flag" and "use_flag" in file.variables:
        codes = table.values["qc"]
        monitored = (read_values(file["use_flag"]) < 1)[index] & (codes >= 0)
        table.values["qc"] = np.where(monitored, np.minimum(-codes, MONITORED), codes)


def _pressure_units(variable: netCDF4.Variable, values: np.ndarray) -> str:
    """`Pressure` is in hPa, unless GSI was built to feed JEDI. Only its values tell."""
    if units := getattr(variable, "units", ""):
        return str(units)
    if variable.name != "Pressure":
        return "Pa"
    possible = np.count_nonzero((values > 0) & (values <= 100 * _MOST_HPA))
    beyond_hpa = np.count_nonzero((values > _MOST_HPA) & (values <= 100 * _MOST_HPA))
    return "Pa" if beyond_hpa > 0.1 * possible else "hPa"


def _instrument(file: netCDF4.Dataset) -> dict[str, str]:
    def text(name: str) -> str:
        return str(getattr(file, name, "")).strip()

    instrument, _, platform = text("Satellite_Sensor").partition("_")
    labels = {
        "instrument": instrument or text("Observation_type"),
        "platform": platform or text("Satellite"),
    }
    return {name: value for name, value in labels.items() if value}


def _times(file: netCDF4.Dataset, hours: np.ndarray) -> np.ndarray:
    cycle = pd.to_datetime(str(getattr(file, "date_time", "")), format="%Y%m%d%H", errors="coerce")
    seconds = np.where(np.abs(hours) < 1e3, np.round(hours * 3600.0), np.nan)
    return cycle.to_datetime64().astype("datetime64[s]") + seconds.astype("timedelta64[s]")


def _read_component(file: netCDF4.Dataset, component: str, request: Request) -> Table:
    # A wind file is two tables that share every column without a prefix.
    others = tuple(prefix for prefix in _COMPONENTS if prefix not in ("", component))
    variables = {
        name.removeprefix(component): variable
        for name, variable in file.variables.items()
        if dimensions(variable) == ("nobs",) and not (component and name.startswith(others))
    }
    own = {
        "departure": _DEPARTURES,
        "type": ["Observation_Class"],
        "pressure": ["Pressure", "Reference_Pressure"],
        "time": (),
        "hours": ["Time", "Obs_Time"],
    }
    sources = choose(list(variables), request, own)
    values = {role: read_values(variables[name]) for role, name in sources.items()}
    table = Table("GSI", list(variables), sources, values, {"height": "m"}, _instrument(file))
    if pressure := sources.get("pressure"):
        table.units["pressure"] = _pressure_units(variables[pressure], values["pressure"])
    if final := next((name for name in _FINAL_ERRORS if name in variables), None):
        is_read = sources.get("inverse_sigma_o") == final
        inverse = values["inverse_sigma_o"] if is_read else read_values(variables[final])
        table.weightless = ~(inverse >= _LEAST_INVERSE_ERROR)
        if is_read:
            values["inverse_sigma_o"] = np.where(table.weightless, 0, inverse)
    if component and "type" not in request.columns:
        values["type"] = repeated(component[0], len(file.dimensions["nobs"]))
    if "hours" in values:
        values.setdefault("time", _times(file, values.pop("hours")))
    if {"Channel_Index", "sensor_chan"} <= file.variables.keys():
        _apply_channel_table(file, table)
    return table


def read_gsi(file: netCDF4.Dataset, request: Request) -> list[Table]:
    """One table, or one for each wind component; none unless the file has GSI's departures."""
    if "nobs" not in file.dimensions:
        return []
    present = [c for c in _COMPONENTS if any(c + name in file.variables for name in _DEPARTURES)]
    return [_read_component(file, component, request) for component in present]
