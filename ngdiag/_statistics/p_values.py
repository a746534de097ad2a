"""Tell p-values from other fields, so that nothing else is tested by mistake."""

from typing import Any

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._conventions.dimensions import MEMBER, candidates
from ngdiag._dask.planes import numeric_fields
from ngdiag._statistics.registry import P_VALUES

_REMEDY = "Get p-values from .ng.diagnose(['p_value'])."


def check_range(values: np.ndarray) -> None:
    if ((values < 0) | (values > 1)).any():
        raise NgdiagError(f"These are not p-values: some lie outside [0, 1]. {_REMEDY}")


def p_value_fields(data: xr.DataArray | xr.Dataset) -> dict[Any, xr.DataArray]:
    """The fields that hold p-values. Unlabelled ones count only if nothing speaks against it."""
    fields = {data.name: data} if isinstance(data, xr.DataArray) else numeric_fields(data)
    if "summary" in {*data.dims, *data.coords}:
        raise NgdiagError("A summary of p-values is not a p-value. Test the pointwise field.")
    if labelled := {name: field for name, field in fields.items() if _is_labelled(field)}:
        return labelled
    if not fields:
        raise NgdiagError(f"There are no p-values here. {_REMEDY}")
    for name, field in fields.items():
        if objection := _objection(field):
            subject = "This field" if name is None else repr(name)
            raise NgdiagError(f"{subject} does not hold p-values: {objection}. {_REMEDY}")
    return fields


def _is_labelled(field: xr.DataArray) -> bool:
    if "statistic" in field.attrs:
        return field.attrs["statistic"] in P_VALUES and field.dtype.kind == "f"
    return str(field.name).endswith(P_VALUES) and field.dtype.kind == "f"


def _objection(field: xr.DataArray) -> str | None:
    if field.dtype.kind != "f":
        return f"its type is {field.dtype}"
    if "statistic" in field.attrs:
        return f"its attribute `statistic` is {field.attrs['statistic']!r}"
    if field.attrs.get("units", "1") not in ("1", "", 1):
        return f"its units are {field.attrs['units']!r}"
    if members := candidates(field, MEMBER):
        return f"it has the member dimension {members[0]!r}"
    return None
