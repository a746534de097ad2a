import numpy as np
import pytest
import xarray as xr

import ngdiag
from ngdiag._conventions import dimensions
from ngdiag._conventions.alignment import snap_to_grid


def zeros(*dims, **coords):
    return xr.DataArray(np.zeros((2,) * len(dims)), dims=dims, coords=coords)


@pytest.mark.parametrize("name", ["number", "Realization", "MEMBER", "ens", "ensemble_member"])
@pytest.mark.parametrize("position", range(3))
def test_the_member_dimension_is_found_by_name(name, position):
    dims = ["y", "x"]
    dims.insert(position, name)
    assert dimensions.member_dim(zeros(*dims)) == name


@pytest.mark.parametrize("coordinate", ["M", "label"])
def test_the_member_dimension_is_found_by_standard_name(coordinate):
    data = zeros("S", "M", **{coordinate: ("M", [1, 2], {"standard_name": "realization"})})
    assert dimensions.member_dim(data) == "M"


def test_none_several_and_unknown_are_different_errors_that_list_the_dimensions():
    with pytest.raises(ngdiag.NgdiagError, match=r"no member dimension among: a \(2\), b \(2\)"):
        zeros("a", "b").ng.k2()
    with pytest.raises(ngdiag.NgdiagError, match=r"Several.*number, ens"):
        zeros("number", "ens").ng.k2()
    with pytest.raises(ngdiag.NgdiagError, match="Did you mean 'member'"):
        zeros("member", "x").ng.k2("members")


def test_lead_time_is_preferred_to_start_time():
    assert dimensions.find_lead_dim(zeros("time", "step")) == "step"
    assert dimensions.find_lead_dim(zeros("time", "x")) == "time"
    assert dimensions.find_lead_dim(zeros("time", "f", f=np.array([0, 6], "m8[h]"))) == "f"


def test_the_horizontal_of_meshes_and_unnamed_grids():
    mesh = zeros("level", "i", lat=("i", [0.0, 1.0]), height=("i", [5.0, 9.0]))
    assert dimensions.horizontal_dims(mesh) == ("i",)
    assert dimensions.find_level_dim(mesh.isel(level=0)) is None
    assert dimensions.horizontal_dims(zeros("member", "time", "a", "b")) == ("a", "b")


@pytest.mark.parametrize(
    ("time", "level", "points"),
    [
        ("ocean_time", "s_rho", ("eta_rho", "xi_rho")),
        ("initial_time0_hours", "lv_ISBL1", ("lat_0", "lon_0")),
        ("Time", "nVertLevels", ("nEdges",)),
        ("Time", "soil_layers_stag", ("south_north", "west_east")),
        ("Time", "all_zaxis_1", ("tile", "yaxis_2", "xaxis_1")),
    ],
)
def test_the_models_names_are_known(time, level, points):
    data = zeros(time, level, *points)
    assert dimensions.find_lead_dim(data) == time
    assert dimensions.find_level_dim(data) == level
    assert dimensions.horizontal_dims(data) == points


def test_a_rarer_name_yields_to_a_usual_one_and_both_to_a_statement():
    data = zeros("level", "layer", "a").to_dataset(name="t")
    assert dimensions.find_level_dim(data) == "level"
    stated = dimensions.with_stated_role(data, "a", dimensions.LEVEL, "level_dim")
    assert dimensions.find_level_dim(stated) == "a"


def test_an_unknown_dimension_is_kept_or_pooled_with_a_warning():
    assert zeros("a", "y", "x").ng.profile().dims == ("a", "summary")
    with pytest.warns(ngdiag.NgdiagWarning, match="role of 'a', 'b'.*over="):
        zeros("a", "b").ng.profile()


def test_the_repr_shows_what_was_found(real_data):
    with xr.open_dataset(real_data / "ensembles/ukmo_um_18mem_16lev.nc") as data:
        text = repr(data.ng)
    for found in ("realization (18)", "pressure (16)", "time (25)", "grid_latitude_0", "x_wind"):
        assert found in text
    assert "bnds" not in text
    assert "members:    not found" in repr(zeros("x").ng)


def test_grids_are_snapped_within_rounding_and_refused_beyond():
    grid = zeros("lat", lat=[45.0, 45.1])
    assert snap_to_grid(zeros("lat", lat=[45.0 + 1e-7, 45.1]), grid, "It").lat.equals(grid.lat)
    with pytest.raises(ngdiag.NgdiagError, match=r"The mask differs.*'lat'"):
        snap_to_grid(zeros("lat", lat=[45.1, 45.0]), grid, "The mask")
    with pytest.raises(ngdiag.NgdiagError, match="'x'"):
        snap_to_grid(zeros("x", x=[5e6 + 1, 5e6 + 2]), zeros("x", x=[5e6, 5e6 + 1]), "It")
