"""Synthetic ensembles made from real models' files, from `inspect` to a stored profile."""

import json
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from click.testing import CliRunner

from ngdiag import NgdiagError, open_ensemble, open_result
from ngdiag._cli import main

# A variable, the roles of its dimensions, and the shape of its profile.
MODELS = {
    "wrf": ("T", "member time level horizontal horizontal", {"Time": 4, "bottom_top": 14}),
    "wrf_by_time": ("T", "member time level horizontal horizontal", {"Time": 4, "bottom_top": 14}),
    "fv3": ("u", "member horizontal time level horizontal horizontal", {"Time": 1, "zaxis_1": 63}),
    "geos": ("T", "member time level horizontal horizontal horizontal", {"time": 1, "lev": 48}),
    "mpas": ("timeMonthly_avg_ssh", "member time horizontal", {"Time": 2}),
}


def invoke(*arguments):
    done = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def read_members(pattern, variable):
    def read(path):
        with netCDF4.Dataset(path) as file:
            return file[variable][:].filled(np.nan)

    folders = sorted(Path(pattern).parents[1].glob("mem*"))
    return np.array([[read(path) for path in sorted(folder.iterdir())] for folder in folders])


@pytest.mark.parametrize("name", MODELS)
def test_roles_k2_and_profile(model_ensemble, name):
    variable, roles, profile = MODELS[name]
    pattern, options = model_ensemble(name)
    summary = json.loads(invoke("inspect", pattern, "--json"))
    dims = summary["variables"][variable]["sizes"]
    assert [summary["dimensions"][dim]["role"] for dim in dims] == roles.split()
    assert summary["members"]["labels"] == list(range(1, 21))

    k2 = open_ensemble(pattern, variable, **options)[variable].ng.k2().compute()
    members = read_members(pattern, variable).reshape(20, -1)[:, ::50].astype(float)
    expected = scipy.stats.normaltest(members).statistic
    np.testing.assert_allclose(k2.values.ravel()[::50], expected, rtol=1e-5)
    assert dict(k2.ng.profile().sel(summary="mean").sizes) == profile


def test_a_moving_nest_from_a_file_for_each_time(model_ensemble):
    whole, by_time = (open_ensemble(model_ensemble(n)[0], "U") for n in ("wrf", "wrf_by_time"))
    xr.testing.assert_equal(by_time.coords.to_dataset(), whole.coords.to_dataset())


def test_mpas_times_and_positions(model_ensemble, real_data):
    pattern, options = model_ensemble("mpas")
    opened = open_ensemble(pattern, **options)
    assert [str(time)[:10] for time in opened.Time.values] == ["0002-01-01", "0002-02-01"]
    with netCDF4.Dataset(options["grid_file"]) as grid:
        np.testing.assert_allclose(opened.latitude, np.degrees(grid["latCell"][:]))
        np.testing.assert_allclose(opened.longitude, np.degrees(grid["lonCell"][:]))
    with pytest.raises(NgdiagError, match=r"data lie on nCells \(7153\)"):
        open_ensemble(pattern, grid_file=real_data / "models" / "geos_c12.nc4")


def test_a_grid_file_for_each_tile(model_ensemble, tmp_path):
    positions = np.random.default_rng(0).uniform(0, 90, (6, 12, 12))
    for tile, values in enumerate(positions, 1):
        grid = dict.fromkeys(("grid_latt", "grid_lont"), (("grid_yt", "grid_xt"), values))
        xr.Dataset(grid).to_netcdf(tmp_path / f"grid_spec.tile{tile}.nc")
    opened = open_ensemble(model_ensemble("fv3")[0], "T", grid_file=tmp_path / "*.tile{tile}.nc")
    assert opened.latitude.dims == ("tile", "yaxis_2", "xaxis_1")
    np.testing.assert_array_equal(opened.latitude, positions)


@pytest.mark.filterwarnings("ignore::ngdiag.NgdiagWarning")
@pytest.mark.parametrize("output", ["out.zarr", "out.nc"])
def test_darts_copies_reach_a_readable_result(model_ensemble, tmp_path, output):
    path, _ = model_ensemble("dart")
    invoke("diagnose", path, "-o", tmp_path / output)
    with netCDF4.Dataset(path) as file, open_result(tmp_path / output) as result:
        expected = scipy.stats.normaltest(file["state"][1:, 2:].filled(), axis=1).statistic
        np.testing.assert_allclose(result.state_k2[1:], expected, rtol=1e-5)
        np.testing.assert_array_equal(result.time, file["time"][:])
