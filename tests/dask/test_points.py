"""Shapes and labels of results, laziness, and writing."""

import tracemalloc

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import ngdiag
from ngdiag._statistics.registry import PLAIN

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    attrs = {"units": "K", "standard_name": "air_temperature", "grid_mapping": "crs"}
    return xr.Dataset(
        {
            "t": (("y", "member", "x"), rng.normal(280, 1, (12, 90, 10)), attrs),
            "rain": (("member", "y"), rng.gamma(2, size=(90, 12))),
            "orography": (("y", "x"), rng.random((12, 10))),
            "label": ("member", [f"run {i}" for i in range(90)]),
            "edges": (("member", "side"), np.zeros((90, 2))),
            "y_bnds": (("y", "side"), np.zeros((12, 2))),
            "crs": ((), 0, {"grid_mapping_name": "mercator"}),
        },
        {
            "member": ("member", np.arange(90), {"bounds": "edges"}),
            "y": ("y", np.arange(12.0), {"units": "km", "bounds": "y_bnds"}),
            "lat": (("y", "x"), rng.random((12, 10))),
            "height": 2.0,
        },
    )


def test_one_result_keeps_type_and_names(data):
    result = data.ng.k2()
    assert list(result) == ["t", "rain"]
    assert set(result.coords) == {"y", "lat", "height", "crs"}
    assert result.t.dims == ("y", "x")
    assert (result.t.units, result.t.grid_mapping, result.y.attrs) == ("1", "crs", {"units": "km"})
    assert "standard_name" not in result.t.attrs
    assert data.y.bounds == "y_bnds"
    xr.testing.assert_identical(data.t.ng.k2(), result.t.drop_vars("crs"))
    assert data.t.rename(None).ng.k2().name is None


def test_several_results_are_named_by_variable_and_statistic(data):
    assert list(data.t.ng.skew_kurt()) == ["skewness", "excess_kurtosis"]
    result = data.ng.diagnose(["std", "k2", "std"])
    assert list(result) == ["t_std", "t_k2", "rain_std", "rain_k2"]
    assert result.t_std.units == "K"
    fit = data.ng.maxent()
    assert fit.t_multipliers.dims == ("y", "x", "order")
    assert fit.order.values.tolist() == [1, 2, 3, 4]
    assert "ddof 0" in fit.t_std.long_name


def test_unusable_input_is_refused(data):
    with pytest.raises(ngdiag.NgdiagError, match="Nothing to diagnose"):
        data[["label", "orography"]].ng.k2()
    with pytest.raises(ngdiag.NgdiagError, match="real numbers"):
        (data.t * 1j).ng.k2()
    with pytest.raises(ngdiag.NgdiagError, match="two things named 't_z_skewness'"):
        data.rename(rain="t_z").ng.diagnose(["skewness", "z_skewness"])


def test_stacked_points_keep_their_index(data):
    result = data.t.stack(point=("y", "x")).ng.k2().unstack()
    assert_allclose(result, data.t.ng.k2())


@pytest.mark.parametrize("chunks", [{"y": 5}, {"member": 1}, {"member": (50, 40), "x": (3, 7)}])
def test_lazy_input_gives_the_same_result_lazily(data, chunks, no_compute):
    chunked = data.chunk(chunks)
    for call in (lambda d: d.ng.diagnose(PLAIN), lambda d: d.ng.maxent()):
        with no_compute():
            lazy = call(chunked)
        computed = lazy.compute()
        xr.testing.assert_allclose(computed, call(data), rtol=1e-7, atol=1e-9)
        assert lazy.dtypes == computed.dtypes


def test_all_statistics_come_from_one_read(data):
    reads = []

    def counted(block):
        reads.append(block.shape)
        return block

    array = data.t.chunk(member=30, y=6)
    array = array.copy(data=array.data.map_blocks(counted, meta=np.empty((0, 0, 0))))
    array.ng.diagnose(PLAIN).compute()
    assert len(reads) == 6


def test_threads_over_data_in_memory_change_nothing():
    x = np.random.default_rng(0).standard_normal((20, 3, 50_001), np.float32)
    with dask.config.set(num_workers=3):
        result = xr.DataArray(x, dims=("member", "y", "x")).ng.k2()
    assert_allclose(result, stats.normaltest(x.astype(float)).statistic, rtol=1e-6, atol=1e-12)


def test_a_file_opened_without_dask_is_not_loaded(data, tmp_path):
    data.to_netcdf(tmp_path / "in.nc")
    with xr.open_dataset(tmp_path / "in.nc") as opened:
        result = opened.ng.k2()
        assert result.t.chunks is not None
        xr.testing.assert_allclose(result.compute(), data.ng.k2())
        assert not opened.t.variable._in_memory


def file_sized_member(member):
    return np.full((1, 20, 500, 500), member[0] ** 2, np.float32)


def test_file_sized_member_chunks_are_never_all_held():
    members = dask.array.arange(90, chunks=1)
    sizes = {"z": 20, "y": 500, "x": 500}
    meta = np.empty((0,) * 4, np.float32)
    array = dask.array.blockwise(file_sized_member, "mzyx", members, "m", new_axes=sizes, meta=meta)
    lazy = xr.DataArray(array, dims=("member", *sizes)).ng.k2()
    tracemalloc.start()
    try:
        result = lazy.compute(num_workers=2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < array.nbytes / 2
    assert_allclose([result.min(), result.max()], stats.normaltest(np.arange(90.0) ** 2).statistic)


def test_an_order_statistic_warns_when_a_large_join_is_too_costly_to_repeat():
    array = dask.array.zeros((90, 20, 750, 720), dtype="f4", chunks=(1, -1, -1, -1))
    array = array - array.mean(axis=0)
    with pytest.warns(ngdiag.NgdiagWarning, match="3.9 GB"):
        xr.DataArray(array, dims=("member", "z", "y", "x")).ng.diagnose("anderson")


@pytest.mark.parametrize(("write", "engine"), [("to_netcdf", "netcdf4"), ("to_zarr", "zarr")])
def test_diagnostics_of_packed_input_read_back_unchanged(data, tmp_path, write, engine):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280, "_FillValue": -32767}
    data.to_netcdf(tmp_path / "in.nc", encoding={"t": packing | {"zlib": True}})
    with xr.open_dataset(tmp_path / "in.nc", chunks={}) as packed:
        result = xr.merge([packed.ng.diagnose(["mean", "status"]), packed.ng.k2()], compat="equals")
        getattr(result, write)(tmp_path / "out")
        with xr.open_dataset(tmp_path / "out", engine=engine) as read:
            xr.testing.assert_equal(read, result.compute())


def test_a_format_2_store_sliced_off_its_chunks_writes_as_format_3(data, tmp_path):
    data.drop_vars("label").chunk(y=4, x=4).to_zarr(tmp_path / "in", zarr_format=2)
    result = xr.open_zarr(tmp_path / "in").isel(y=slice(1, 11), x=slice(3, None)).ng.maxent()
    result.to_zarr(tmp_path / "out", zarr_format=3)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out"), result)
