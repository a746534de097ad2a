import numpy as np
import pytest
import xarray as xr

from ngdiag import NgdiagError
from ngdiag._base import budgets

DIMS = ("member", "lead_time", "level", "y", "x")
LEVELS = np.array([1000.0, 850.0, 500.0, 300.0])


@pytest.fixture
def water():
    rng = np.random.default_rng(0)
    growth = np.array([0.5, 1.0, 2.0])[:, None, None, None]
    values = rng.exponential(2.5e-5, (10, 3, 4, 6, 5)) * growth
    coords = {"level": ("level", LEVELS, {"units": "hPa"}), "lead_time": [0, 6, 12]}
    return xr.DataArray(values, coords, DIMS, "qc", {"units": "kg kg-1"})


def columns(values, units="g/kg", dtype=float):
    """Single-level columns, each given as a list of members."""
    array = np.array(values, dtype).T[:, None]
    return xr.DataArray(array, dims=("member", "level", "x"), attrs={"units": units})


@pytest.mark.parametrize("chunks", [None, {"level": 1}, {"member": 3, "level": 3, "x": 2}])
def test_mask_equals_numpy_and_varies_with_lead_time(water, chunks, no_compute):
    with no_compute():
        mask = (water if chunks is None else water.chunk(chunks)).ng.cloud_mask()
    expected = (water.values.sum(axis=2) > 1e-4).sum(axis=0) > 5
    assert (mask.dims, mask.dtype, mask.name) == (("lead_time", "y", "x"), bool, "qc")
    np.testing.assert_array_equal(mask, expected)
    assert (np.diff(expected.mean(axis=(1, 2))) > 0).all()


def test_levels_too_large_to_hold_together_are_added_in_turn(water, monkeypatch):
    monkeypatch.setattr(budgets, "COLUMN_BYTES", 1)
    water[:3, :, :2] = np.nan
    xr.testing.assert_identical(
        water.chunk(level=1, member=4).ng.cloud_mask(), water.ng.cloud_mask()
    )


def test_majority_and_threshold_are_strict():
    half, more = [1.0] * 45 + [0.0] * 45, [1.0] * 46 + [0.0] * 44
    mask = columns([half, more, [0.1] * 90], dtype=np.float32).ng.cloud_mask()
    assert mask.values.tolist() == [False, True, False]
    # In floating point, 0.7 * 90 falls short of 63.
    counts = columns([[1.0] * count + [0.0] * (90 - count) for count in (63, 64)])
    assert counts.ng.cloud_mask(share=0.7).values.tolist() == [False, True]
    assert not counts.ng.cloud_mask(threshold=1).any()


@pytest.mark.parametrize(
    ("units", "factor"),
    [("kg/kg", 1), ("kg kg**-1", 1), ("kg.kg^-1", 1), ("1", 1), ("g/kg", 1e3), ("g kg-1", 1e3)],
)
def test_units_are_read(water, units, factor):
    converted = (water * factor).assign_attrs(units=units)
    xr.testing.assert_equal(converted.ng.cloud_mask(), water.ng.cloud_mask())


@pytest.mark.parametrize("attrs", [{}, {"units": "kg m-2"}, {"units": "%"}])
def test_unknown_units_are_an_error_unless_stated(water, attrs):
    unlabelled = water.copy()
    unlabelled.attrs = attrs
    with pytest.raises(NgdiagError, match="units='kg/kg'"):
        unlabelled.ng.cloud_mask()
    xr.testing.assert_equal(unlabelled.ng.cloud_mask(units="kg/kg"), water.ng.cloud_mask())


@pytest.mark.parametrize("chunks", [None, {"level": 1}])
def test_missing_levels_and_members_are_skipped(chunks):
    water = xr.DataArray(np.full((5, 2, 3), np.nan), dims=("member", "level", "x"))
    water[:, 1, 0] = 1  # the other level is below ground
    water[:3, :, 1] = [[1], [1], [0]]  # two of the three members that exist
    water = water if chunks is None else water.chunk(chunks)
    assert water.ng.cloud_mask(units="g/kg").values.tolist() == [True, True, False]


def test_mask_for_each_level_and_for_a_single_level(water):
    mask = water.ng.cloud_mask(method="level", threshold=0.02)
    np.testing.assert_array_equal(mask, (water.values > 2e-5).sum(axis=0) > 5)
    xr.testing.assert_equal(water.isel(level=1).ng.cloud_mask(threshold=0.02), mask.isel(level=1))


def test_path_is_the_trapezoid_rule_in_pressure(water, no_compute):
    path = -np.trapezoid(water.values, LEVELS * 100, axis=2) / 9.80665
    expected = (path > 0.15).sum(axis=0) > 5
    assert 0.2 < expected.mean() < 0.8
    np.testing.assert_array_equal(water.ng.cloud_mask(method="path", threshold=0.15), expected)

    model_levels = water.drop_vars("level").chunk(level=1)
    pressure = (xr.ones_like(model_levels) * LEVELS[:, None, None] * 100).assign_attrs(units="Pa")
    with no_compute():
        mask = model_levels.ng.cloud_mask(method="path", threshold=0.15, pressure=pressure)
    np.testing.assert_array_equal(mask, expected)
    with pytest.raises(NgdiagError, match="pressure="):
        model_levels.ng.cloud_mask(method="path")
    with pytest.raises(NgdiagError, match="sortby"):
        water.isel(level=[0, 2, 1, 3]).ng.cloud_mask(method="path")


def test_mask_keeps_its_meaning_through_a_file(water, tmp_path):
    water.to_netcdf(tmp_path / "water.nc")
    with xr.open_dataarray(tmp_path / "water.nc") as unread:
        unread.ng.cloud_mask().to_netcdf(tmp_path / "mask.nc")
    mask = xr.load_dataarray(tmp_path / "mask.nc")
    xr.testing.assert_equal(mask, water.ng.cloud_mask())
    assert list(water.ng.profile(by=mask).stratum) == ["all", "cloudy", "clear"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": 50}, "share must"),
        ({"threshold": np.nan}, "threshold must"),
        ({"method": "levels"}, "Did you mean 'level'"),
        ({"level_dim": "lev"}, "Unknown dimension"),
        ({"level_dim": "member"}, "both the members and the levels"),
        ({"pressure": xr.DataArray(1.0)}, "only with method='path'"),
    ],
)
def test_bad_options(water, options, message):
    with pytest.raises(NgdiagError, match=message):
        water.ng.cloud_mask(**options)


def test_unclear_input(water):
    with pytest.raises(NgdiagError, match="level_dim="):
        water.drop_vars("level").rename(level="slice").ng.cloud_mask()
    with pytest.raises(NgdiagError, match="cloud-water variable"):
        water.to_dataset().ng.cloud_mask()
