"""The few units that masks and derivatives need to read."""

import re

import xarray as xr

_MASS = {"kg": 1000.0, "g": 1.0, "mg": 0.001}
_PRESSURE = {"pa": 1.0, "hpa": 100.0, "mb": 100.0, "mbar": 100.0, "millibar": 100.0, "kpa": 1000.0}
_LENGTH = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1000.0, "kilometer": 1e3, "kilometre": 1e3}
_SPEED = {"m/s": 1.0, "m/sec": 1.0, "cm/s": 0.01, "km/h": 1 / 3.6, "knot": 1852 / 3600}


def _ratio(units: object) -> str:
    """Spell 'kg kg-1', 'kg kg**-1', 'kg.kg^-1' and the like as 'kg/kg'."""
    text = re.sub(
        r"[\s.*]+([a-z]+)\s*(\*\*|\^)?\s*[{(]?(-1|⁻¹)[})]?$", r"/\1", str(units).lower().strip()
    )
    return text.replace(" ", "")


def grams_per_kilogram(units: object) -> float | None:
    """What one unit of a mixing ratio is in g/kg. CF writes kg/kg as '1'."""
    text = _ratio(units)
    if text == "1":
        return 1000.0
    water, _, air = text.partition("/")
    return 1000 * _MASS[water] / _MASS[air] if water in _MASS and air in _MASS else None


def pascals(array: xr.DataArray) -> float | None:
    return _PRESSURE.get(str(array.attrs.get("units")).lower().removesuffix("s"))


def metres(array: xr.DataArray) -> float | None:
    return _LENGTH.get(str(array.attrs.get("units")).lower().removesuffix("s"))


def metres_per_second(units: object) -> float | None:
    text = _ratio(units)
    return _SPEED.get({"ms-1": "m/s", "knots": "knot", "kt": "knot"}.get(text, text))
