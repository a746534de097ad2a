"""The readers, the maps and the derivatives take a position for the same thing."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import ngdiag

LATITUDE, LONGITUDE = np.array([48.0, 50, 52, 54]), np.array([1.0, 2, 5, 3])


@pytest.mark.parametrize("stored", [np.radians, np.asarray], ids=["radians", "degrees"])
@pytest.mark.parametrize("has_grid_file", [False, True])
def test_icons_positions_without_units(stored, has_grid_file, tmp_path):
    grid = xr.Dataset({"clat": ("ncells", stored(LATITUDE)), "clon": ("ncells", stored(LONGITUDE))})
    members = xr.Dataset({"t": (("member", "ncells"), np.ones((2, 4)))})
    grid.to_netcdf(tmp_path / "grid.nc")
    (members if has_grid_file else members.assign(grid)).to_netcdf(tmp_path / "in.nc")
    options = {"grid_file": tmp_path / "grid.nc"} if has_grid_file else {}
    field = ngdiag.open_ensemble(tmp_path / "in.nc", **options).t.isel(member=0)
    ax = ngdiag.plot.field_map(field, ax=Figure().add_subplot())
    expected = np.column_stack([LONGITUDE, LATITUDE])
    np.testing.assert_allclose(ax.collections[0].get_offsets(), expected)


@pytest.mark.parametrize("dims", [("x", "y"), ("i", "j"), ("grid_x", "grid_y")])
def test_maps_and_derivatives_agree_on_the_eastward_axis(dims):
    east, north = (
        xr.DataArray(np.arange(size) * 10.0, dims=dim, attrs={"units": "m"})
        for dim, size in zip(dims, (5, 4), strict=True)
    )
    field = (3 * east + 0 * north).assign_coords(dict(zip(dims, (east, north), strict=True)))
    np.testing.assert_allclose(field.drop_attrs(deep=False).ng.gradient().gradient_x, 3)
    assert ngdiag.plot.field_map(field, ax=Figure().add_subplot()).get_xlabel().startswith(dims[0])
