import numpy as np
import pytest
import xarray as xr
from distributed import Client
from scipy import stats

import ngdiag
from ngdiag._base import budgets
from ngdiag._statistics.registry import STATISTICS
from ngdiag._viewer.map_panel import shade
from ngdiag._viewer.point_panel import PointPanel
from ngdiag._viewer.reading import ViewedPlane, statistics_for, variables_of

VALUES = np.random.default_rng(0).standard_normal((7, 20, 3, 4))
MEMBERS = xr.DataArray(VALUES, dims=("level", "member", "y", "x"), name="t")


@pytest.mark.parametrize("opener", [ngdiag.open_ensemble, xr.open_dataset])
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("kept_bytes", [0, 10**6])
def test_a_plane_and_a_column_from_a_file(tmp_path, monkeypatch, opener, compressed, kept_bytes):
    monkeypatch.setattr(budgets, "GROUP_BYTES", kept_bytes)
    MEMBERS.to_netcdf(tmp_path / "a.nc", encoding={"t": {"zlib": compressed}})
    expected = stats.normaltest(VALUES, axis=1).statistic
    with opener(tmp_path / "a.nc") as ensemble:
        plane = ViewedPlane(variables_of(ensemble, None)["t"], {"level": 4})
        np.testing.assert_allclose(plane.statistic(*statistics_for(20)["k2"], {}), expected[4])
        np.testing.assert_array_equal(plane.members_at({"y": 2, "x": 1}), VALUES[4, :, 2, 1])
        steps = [k2.copy() for k2 in plane.k2_by_level({"y": 2, "x": 1})]
    assert (len(steps) == 1) == (opener is ngdiag.open_ensemble and not compressed)
    np.testing.assert_allclose(steps[-1], expected[:, 2, 1])


@pytest.mark.parametrize("change", [lambda a: a**2, lambda a: a[1:, ::2].T])
def test_a_column_follows_what_was_done_to_the_file(tmp_path, change):
    MEMBERS.to_netcdf(tmp_path / "a.nc")
    members, point = change(ngdiag.open_ensemble(tmp_path / "a.nc").t), {"y": 2, "x": 1}
    *_, k2 = ViewedPlane(variables_of(members, None)["t"], {"level": 0}).k2_by_level(point)
    column = change(MEMBERS).isel(point).transpose("member", "level")
    np.testing.assert_allclose(k2, stats.normaltest(column).statistic)


def test_it_reads_through_a_dask_cluster(tmp_path):
    MEMBERS.to_netcdf(tmp_path / "a.nc")
    variable, expected = (
        variables_of(ngdiag.open_ensemble(tmp_path / "a.nc"), None)["t"],
        stats.normaltest(VALUES, axis=1).statistic,
    )
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with Client(processes=False, host="127.0.0.1", protocol="tcp", n_workers=1, **quiet) as client:
        plane = ViewedPlane(variable, {"level": 4})
        np.testing.assert_allclose(plane.statistic(*statistics_for(20)["k2"], {}), expected[4])
        *_, k2 = plane.k2_by_level({"y": 2, "x": 1})
        assert any(client.has_what().values())
    np.testing.assert_allclose(k2, expected[:, 2, 1])


@pytest.mark.parametrize("scale", [1, 0, np.nan])
def test_every_row_of_the_table_makes_a_map(scale):
    plane, offered = ViewedPlane(variables_of(MEMBERS * scale, None)["t"], {}), statistics_for(20)
    assert {row.name for row, _ in offered.values()} == set(STATISTICS)
    for row, output in offered.values():
        if row.name != "impact" or output.name == "msess":  # its noise level is slow
            field = plane.statistic(row, output, {"obs_error": 1.0})
            shading = shade(field, 0.05)
            np.testing.assert_array_equal(shading.codes == 255, np.isnan(field.values).ravel())
            assert bool(shading.ticks) != ("flag_values" in field.attrs)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([1, 2], "needs 8 members"),
        ([1, 2, 4, 9, 3], "skewness"),
        ([1, 2, 3, *[np.nan] * 17], "3 of 20"),
        ([np.inf, *range(19)], "infinite"),
        ([0] * 19 + [1e-30], "at bound"),
        ([1e5] * 10 + [np.nextafter(1e5, 2e5)] * 10, "no test"),
    ],
)
def test_awkward_members_are_described(values, words):
    variable, panel = (
        variables_of(xr.DataArray(values, dims="member"), None)["values"],
        PointPanel(),
    )
    panel.show(variable, np.array(values, float), "", xr.DataArray(0.0), {})
    assert words in panel.layout.select_one({"name": "point-facts"}).text
