"""Which dimensions hold the faces of the cells of another, as those of a model's winds may."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

WRF_FACES = "_stag"
# A dimension of cells, how that of their faces ends, and how many more points it may have.
_STAGGERINGS = (
    (r"(.+)", WRF_FACES, (1,)),  # WRF
    (r"([xy]axis)_\d", r"_\d", (1,)),  # FV3
    (r"(xi|eta)_rho", "_(u|v|psi)", (0, -1)),  # ROMS
)


def onto_faces(other: xr.DataArray, dim: Hashable, field: xr.DataArray) -> xr.DataArray:
    """If `field` is staggered along `dim`, give each face the value of the cell of its index.

    Unlike a rule such as "both neighbours", this puts every face in exactly one stratum.
    """
    for centres, faces, surpluses in _STAGGERINGS:
        if not (found := re.fullmatch(centres, str(dim))):
            continue
        for target in (d for d in field.dims if d not in other.dims):
            is_pair = re.fullmatch(re.escape(found[1]) + faces, str(target))
            if is_pair and (surplus := field.sizes[target] - other.sizes[dim]) in surpluses:
                cells = other.drop_vars([n for n, c in other.coords.items() if dim in c.dims])
                index = np.arange(other.sizes[dim] + surplus).clip(max=other.sizes[dim] - 1)
                return cells.isel({dim: index}).rename({dim: target})
    return other


def at_cell_centres(wind: xr.Variable, dim: Hashable) -> xr.Variable:
    """The mean of each cell's two faces along one of WRF's staggered dimensions."""
    centres = (wind.isel({dim: slice(1, None)}) + wind.isel({dim: slice(-1)})) / 2
    dims = [str(name).removesuffix(WRF_FACES) if name == dim else name for name in wind.dims]
    return xr.Variable(dims, centres.data)
