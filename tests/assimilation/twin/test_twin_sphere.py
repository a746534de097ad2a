import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

from ngdiag import NgdiagError, innovations, open_result, plot
from ngdiag._base.toml import validate
from ngdiag._cli import main
from ngdiag.assimilation import adjoint_test, twin
from ngdiag.assimilation._twin.globe import Globe
from ngdiag.assimilation._twin.settings import TwinSettings

SHIPPED = tomllib.loads((Path(__file__).parents[3] / "configs/twin_sphere.toml").read_text("utf-8"))
SMALL = SHIPPED | {"cycles": 3, "burn_in": 1, "seeds": 1}
SMALL["model"] = {"name": "sphere", "truncation": 12, "wavenumbers": [3, 4], "steps": 6}


@pytest.fixture(scope="module")
def result():
    papers = [SHIPPED["experiments"][k] for k in (0, 2, 3)]
    return twin(SMALL | {"experiments": papers, "keep_analysis": True})


def test_every_treatment_improves_on_its_background_on_every_wave(result):
    winds = result.score.sel(field=["u", "v"])
    assert (winds.sel(metric="analysis_rmse") < winds.sel(metric="background_rmse")).all()
    assert not (result.failed | result.diverged | result.unconverged).any()
    strongest = np.abs(np.fft.rfft(result.truth.sel(field="v"))).sum(axis=(1, 2, 3)).argmax(axis=-1)
    assert strongest.tolist() == result.wave.values.tolist() == [3, 4]


def test_scores_are_weighted_by_area(result):
    weights = xr.DataArray(np.polynomial.legendre.leggauss(20)[1], dims="latitude")
    squares = ((result.analysis - result.truth) ** 2).weighted(weights)
    rmse = (squares.mean(["latitude", "longitude"]) ** 0.5).isel(cycle=slice(1, None)).mean("cycle")
    assert_allclose(result.score.sel(metric="analysis_rmse"), rmse)


def test_observations_lie_where_they_are_said_to(result):
    one = result.sel(wave=4, experiment="hybrid", seed=0)
    where = {"latitude": one.obs_latitude, "longitude": one.obs_longitude}
    at_obs = one[["truth", "background"]].sel(cycle=one.obs_cycle, field=one.type, **where)
    errors = (one.departure + np.log(abs(at_obs.background / at_obs.truth)))[one.type == "h"]
    assert_allclose(errors.std(), 0.05, rtol=0.1)
    assert innovations.statistics(result, by=["wave", "experiment", "type"]).sizes["group"] == 18


def test_vorticity_maps_and_the_report_work_on_the_ensembles(result, tmp_path):
    members = result[["h", "u", "v"]].sel(wave=4, experiment="hybrid", seed=0, stage="analysis")
    zonal = members.ng.vorticity().mean(["member", "snapshot", "longitude"])
    assert_allclose(zonal, 2 * 7.848e-6 * np.sin(np.radians(zonal.latitude)), atol=3e-6)
    assert "latitude" in plot.field_map(members.h.ng.k2().isel(snapshot=0)).get_ylabel()
    plt.close("all")
    result.to_netcdf(tmp_path / "twin.nc")
    arguments = [str(tmp_path / "twin.nc"), "-v", "h", "-o", str(tmp_path / "out.zarr"), "--report"]
    done = CliRunner().invoke(main, ["diagnose", *arguments])
    assert done.exit_code == 0, done.output
    assert "data:image" in (tmp_path / "out.html").read_text("utf-8")
    assert_allclose(open_result(tmp_path / "out.zarr")["h_k2"], result.h.ng.k2(), rtol=1e-5)


def test_variational_solvers_run_on_the_sphere():
    experiments = [
        {"name": "3D", "solver": "var3d", "lognormal_state": ["h"]},
        {"name": "4D", "solver": "var4d", "window": 2, "constraint": "weak"},
        {"name": "many", "solver": "perturbed_var3d", "members": 3},
    ]
    model = {"name": "sphere", "truncation": 6, "wavenumbers": [2]}
    changes = {"model": model, "experiments": experiments, "cycles": 2, "burn_in": 0}
    found = twin(SMALL | changes | {"initial_spread": 0.3})
    winds = found.score.sel(field=["u", "v"]).sum("field")
    assert (winds.sel(metric="analysis_rmse") < winds.sel(metric="background_rmse")).all()
    assert not found.unconverged.any()


def test_random_errors_have_the_stated_size_everywhere_and_are_in_balance():
    error = {"sigma": {"h": 0.01, "u": 2.0, "v": 3.0}, "correlation_length": 800.0}
    settings = validate(SMALL | {"model_error": error}, TwinSettings, source="")
    world = Globe(settings, settings.model.build(), 4)
    model, root = world.model, world.error_root
    deviations = np.linalg.norm(root @ np.eye(root.shape[1]), axis=1)
    assert_allclose(deviations, np.repeat([0.01, 2, 3], world.points))
    root = world.climate_root(world.mask_of([]))
    white = np.random.default_rng(0).standard_normal(root.shape[1])
    assert adjoint_test(root, white)
    tendency = model._tendency(model._project(1e-6 * (root @ white)))
    assert np.abs(tendency[model._divergent]).max() < 1e-4 * np.abs(tendency[model._wind]).max()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": {"name": "sphere", "wavenumbers": [4, 12]}}, "wavenumber.*at most 9"),
        ({"model": {"name": "sphere", "points": 32}}, "points does not apply to sphere"),
        ({"model": {"name": "sphere", "dt": 9000.0, "steps": 20}}, "blows up"),
        ({"observations": [{"field": "h", "sigma": 1, "latitudes": [30, -30]}]}, "No observation"),
    ],
)
def test_bad_settings(change, message):
    with pytest.raises(NgdiagError, match=message):
        twin(SMALL | change)
