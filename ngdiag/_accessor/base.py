"""What every group of accessor methods shares."""

import html
from collections.abc import Hashable
from typing import Generic

import xarray as xr

from ngdiag._base.text import listed
from ngdiag._conventions import dimensions
from ngdiag._conventions.alignment import Data
from ngdiag._dask.chunks import require_task_graphs


class AccessorBase(Generic[Data]):
    def __init__(self, data: Data) -> None:
        self._data: Data = data
        arrays = data.data_vars.values() if isinstance(data, xr.Dataset) else [data]
        if any(array.chunks is not None for array in arrays):
            require_task_graphs()

    def __repr__(self) -> str:
        lines = "".join(f"\n  {key + ':':<12}{text}" for key, text in self._detected().items())
        return f"<ngdiag accessor of a {type(self._data).__name__}>{lines}"

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{key}</th><td {left}>{html.escape(text)}</td></tr>"
            for key, text in self._detected().items()
        )
        return f"<p>ngdiag accessor of a {type(self._data).__name__}</p><table>{rows}</table>"

    def _detected(self) -> dict[str, str]:
        data = self._data
        lead = dimensions.find_lead_dim(data)
        roles: dict[str, list[Hashable]] = {
            "members": dimensions.candidates(data, dimensions.MEMBER)
            or dimensions.candidates(data, dimensions.LAST_RESORT_MEMBER),
            "levels": dimensions.candidates(data, dimensions.LEVEL),
            "lead times": [] if lead is None else [lead],
            "horizontal": list(dimensions.horizontal_dims(data)),
        }
        found = {
            role: ", ".join(f"{dim} ({data.sizes[dim]})" for dim in dims)
            for role, dims in roles.items()
        }
        member = dimensions.find_member_dim(data)
        if isinstance(data, xr.Dataset) and member is not None:
            found["variables"] = listed(dimensions.ensemble_variables(data, member))
        return {key: text or "not found" for key, text in found.items()}
