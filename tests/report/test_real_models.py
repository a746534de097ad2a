"""Real models' files, copied and perturbed into synthetic ensembles, from a run to its maps."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import ngdiag
from ngdiag import NgdiagError
from ngdiag._base.toml import validate
from ngdiag._report.html.panels import Panels
from ngdiag._results.reader import Result
from ngdiag._results.verdict import verdict_on
from ngdiag._run.config import RunConfig
from ngdiag._run.runner import run

pytestmark = pytest.mark.filterwarnings("ignore::ngdiag.NgdiagWarning")


def study(folder, inputs, **table):
    own = {"inputs": str(inputs), "output": str(folder / "out.zarr"), "statistics": ["k2"]}
    run(validate(own | table, RunConfig, source="test"))
    return ngdiag.open_result(folder / "out.zarr")


def first_map(result, variable):
    """The axes of the variable's first map in the report, and the share of it that has a value."""
    panel = next(Panels(read := Result(result), verdict_on(read)).maps(variable))
    ax = panel(ax=Figure().add_subplot())
    return ax, 1 - np.ma.getmaskarray(ax.collections[0].get_array()).mean()


def test_wrf_with_its_cloud_mask_winds_and_vorticity(model_ensemble, tmp_path):
    result = study(
        tmp_path,
        model_ensemble("wrf")[0],
        variables=["U", "V"],
        masks={"cloud": {"variable": "QCLOUD"}},
        control={"unbalanced": False},
    )
    for name, points in {"U": 48 * 49, "V": 49 * 48, "vorticity": 48 * 48}.items():
        profile = result[f"profiles/{name}_k2"].load()
        counts = profile.sel(summary="count", stratum=["cloudy", "clear"])
        assert (counts > 0).all() and (counts.sum("stratum") == points).all()
        assert abs(profile.sel(summary="mean", stratum="all").mean() - 1.97) < 0.05
        assert first_map(result, name)[1] == 1


@pytest.mark.parametrize(
    ("name", "variable", "covered"),
    [("geos", "T", (1, 1)), ("mpas", "timeMonthly_avg_ssh", (0.65, 0.8))],
)
def test_a_cube_and_an_ocean_mesh_get_maps(model_ensemble, tmp_path, name, variable, covered):
    inputs, options = model_ensemble(name)
    ax, share = first_map(study(tmp_path, inputs, variables=variable, **options), variable)
    assert covered[0] <= share <= covered[1]
    assert ax.get_xlabel() == "longitude (°E)"
    with pytest.raises(NgdiagError, match="Regrid"):
        ngdiag.open_ensemble(inputs, **options)[variable].ng.gradient()


def test_fv3_says_what_its_restart_files_lack(model_ensemble, tmp_path):
    inputs = model_ensemble("fv3")[0]
    with pytest.raises(NgdiagError, match="--grid-file"):
        first_map(study(tmp_path, inputs, variables="T"), "T")
    with pytest.raises(NgdiagError, match="same points"):
        ngdiag.open_ensemble(inputs).ng.vorticity()


def grib_ensemble(real_data, name, folder, keep):
    from tests.grib_files import perturbed_copies

    return perturbed_copies(real_data / "models" / name, folder, members=8, keep=keep)


def test_gfs_with_its_cloud_mask_and_against_its_own_vorticity(real_data, tmp_path):
    inputs = grib_ensemble(real_data, "gfs_2p5.grib2", tmp_path, ["u", "v", "absv", "clwmr"])
    result = study(
        tmp_path,
        inputs,
        variables="absv",
        statistics=["k2", "mean"],
        select={"isobaricInhPa": [500]},
        masks={"cloud": {"variable": "clwmr"}},
        control={"unbalanced": False, "u": "u_isobaricInhPa", "v": "v_isobaricInhPa"},
    )
    assert 0.1 < result["cloud_mask"].mean() < 0.6
    # The model's own has finer scales than this grid resolves.
    own = result["absv_mean"] - 2 * 7.292e-5 * np.sin(np.radians(result["latitude"]))
    assert xr.corr(result["vorticity_mean"], own) > 0.75
    assert first_map(result, "vorticity")[1] == pytest.approx(71 / 73)  # all but the poles


def test_aromes_vorticity_against_its_grid_length(real_data, tmp_path):
    data = ngdiag.open_ensemble(grib_ensemble(real_data, "arome_arctic.grib", tmp_path, ["u", "v"]))
    u, v = (data[f"{name}_isobaricInhPa"][0].values.astype(float) for name in "uv")
    with pytest.raises(NgdiagError, match="Several variables could be u"):
        data.ng.vorticity()
    plain = np.gradient(v, 2500, axis=-1, edge_order=2) - np.gradient(
        u, 2500, axis=-2, edge_order=2
    )
    result = data.ng.vorticity(u="u_isobaricInhPa", v="v_isobaricInhPa")[0]
    np.testing.assert_allclose(result, plain, atol=0.02 * abs(plain).max())  # the map factor
