"""NetCDF results against the IOOS Compliance Checker, which carries its own tables."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import ngdiag
from ngdiag._base.toml import validate
from ngdiag._run.config import RunConfig
from ngdiag._run.runner import run

suite = pytest.importorskip("compliance_checker.suite")
pytestmark = pytest.mark.filterwarnings("ignore::ngdiag.NgdiagWarning", "ignore:The ioos")


def with_descendants(group):
    yield group
    for child in group.groups.values():
        yield from with_descendants(child)


def violations(path):
    """What fails of CF 1.10's requirements. The checker reads only a root: make each group one."""
    checker, found = suite.CheckSuite(), set()
    checker.load_all_available_checkers()
    with netCDF4.Dataset(path) as root:
        for group in with_descendants(root):
            with netCDF4.Dataset(path.with_name("group.nc"), "w") as copy:
                copy.setncatts(root.__dict__)
                for name, variable in group.variables.items():
                    for dim in variable.get_dims():
                        if dim.name not in copy.dimensions:
                            copy.createDimension(dim.name, dim.size)
                    attrs = variable.__dict__
                    fill = attrs.pop("_FillValue", None)
                    new = copy.createVariable(
                        name, variable.dtype, variable.dimensions, fill_value=fill
                    )
                    new.setncatts(attrs)
                    variable.set_auto_chartostring(False)
                    new.set_auto_chartostring(False)
                    new[...] = variable[...]
                results, crashes = checker.run_all(copy, ["cf:1.10"], skip_checks=[])["cf:1.10"]
            assert not crashes
            failed = [r for r in results if r.weight == 3 and r.value[0] < r.value[1]]
            found |= {f"{group.path}: {r.name} {r.msgs}" for r in failed}
    return sorted(found)


def result(folder, **table):
    run(validate(table | {"output": str(folder / "out.nc")}, RunConfig, source="test"))
    return folder / "out.nc"


def test_a_study_with_masks_flags_and_groups(tmp_path):
    path = result(
        tmp_path,
        demo={"members": 20, "levels": 2, "lead_times": 2, "ny": 6, "nx": 6},
        variables=["q"],
        statistics=["k2", "p_value", "status"],
        significance=True,
        masks={"cloud": {"variable": "cloud_water"}},
    )
    assert violations(path) == []
    with ngdiag.open_result(path) as tree:
        assert tree["cloud_mask"].dtype == bool
        assert tree["profiles/q_k2"].sel(summary="mean", stratum="all").notnull().all()


def test_an_input_with_hybrid_levels_and_careless_attributes(tmp_path):
    hybrid = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "formula_terms": "a: hyam b: hybm p0: P0 ps: PS",
        "units": "level",
    }
    values = np.random.default_rng(0).random((20, 2, 3, 4))
    xr.Dataset(
        {
            "cc": (
                ("member", "nz", "lat", "lon"),
                values,
                {"units": "(0 - 1)", "grid_mapping": "no"},
            )
        },
        {
            "nz": ("nz", [0.5, 0.9], hybrid),
            "lat": ("lat", [1.0, 2, 3], {"units": "degrees_north", "actual_range": [0, 9]}),
            "lon": ("lon", [1.0, 2, 3, 4], {"units": "degrees_east", "standard_name": "unknown"}),
        },
    ).to_netcdf(tmp_path / "in.nc")
    path = result(tmp_path, inputs=str(tmp_path / "in.nc"), statistics=["k2", "mean"])
    assert violations(path) == []
    with ngdiag.open_result(path) as tree:
        assert tree["cc_k2"].ng.profile().dims == ("nz", "summary")


@pytest.mark.parametrize(
    ("name", "variable"), [("ens_storm.grib", "z"), ("era5_eda_packed_int16.nc", "t")]
)
def test_real_inputs(real_data, tmp_path, name, variable):
    inputs = str(real_data / "ensembles" / name)
    assert violations(result(tmp_path, inputs=inputs, variables=variable, statistics="mean")) == []
