import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import xarray as xr

from ngdiag import NgdiagError, open_ensemble

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata is currently not part")


@pytest.fixture
def served(tmp_path):
    """The URL of `tmp_path`, on a web server of this test's own."""
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("consolidated", [False, True])
def test_a_store_reads_as_with_xarray(truth, tmp_path, zarr_format, consolidated, recwarn):
    truth.t[0, 0, 0, 0, 0] = np.nan
    truth.q[:3] = np.nan  # zarr stores nothing for these chunks
    truth["wet"], truth["gravity"] = truth.q > 1, 9.81
    encoding = {"t": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280, "_FillValue": -999}}
    options = {"zarr_format": zarr_format, "consolidated": consolidated, "encoding": encoding}
    truth.chunk(member=3, lat=3).to_zarr(tmp_path / "store", **options)
    expected = xr.open_zarr(tmp_path / "store", consolidated=consolidated, decode_timedelta=True)
    recwarn.clear()
    opened = open_ensemble(tmp_path / "store")
    assert not recwarn.list
    xr.testing.assert_identical(opened, expected)
    assert opened.dtypes == expected.dtypes
    assert opened.chunksizes["member"] == (10,)


def test_a_store_for_each_member_by_url_and_glob(truth, tmp_path):
    truth = truth.sel(member=[1, 2, 10])
    for number in truth.member.values:
        truth.sel(member=number, drop=True).to_zarr(f"memory://{tmp_path.name}/mem{number}.zarr")
    xr.testing.assert_equal(open_ensemble(f"memory://{tmp_path.name}/mem*.zarr"), truth)


def test_a_store_over_http(truth, tmp_path, served):
    truth.to_zarr(tmp_path / "all.zarr")
    truth.to_netcdf(tmp_path / "all.nc")
    xr.testing.assert_equal(open_ensemble(f"{served}/all.zarr"), truth)
    xr.testing.assert_equal(open_ensemble((tmp_path / "all.zarr").as_uri()), truth)
    with pytest.raises(NgdiagError, match=r"all.nc.*download NetCDF and GRIB"):
        open_ensemble(f"{served}/all.nc")


def test_a_rewritten_chunk_gives_a_new_dask_name(truth, tmp_path):
    truth.to_zarr(tmp_path / "all.zarr")
    before = open_ensemble(tmp_path / "all.zarr").t.data.name
    (truth + 1).to_zarr(tmp_path / "all.zarr", mode="r+")
    assert open_ensemble(tmp_path / "all.zarr").t.data.name != before


def test_a_damaged_chunk_names_the_store(truth, tmp_path):
    truth.to_zarr(tmp_path / "all.zarr", zarr_format=2)
    (tmp_path / "all.zarr" / "t" / "0.0.0.0.0").write_bytes(b"damage")
    with pytest.raises(NgdiagError, match=r"Cannot read .*all.zarr"):
        open_ensemble(tmp_path / "all.zarr").compute()


@pytest.mark.filterwarnings("ignore::ngdiag.NgdiagWarning")
def test_results_of_a_sliced_format_2_store_write_as_format_3(truth, tmp_path):
    truth = truth.assign_coords(latitude=truth.lat + 0 * truth.lon)
    truth.chunk(lat=2, lon=2).to_zarr(tmp_path / "in.zarr", zarr_format=2)
    cut = {"lat": slice(1, None), "lon": slice(1, None)}
    open_ensemble(tmp_path / "in.zarr").isel(cut).ng.k2().to_zarr(tmp_path / "out", zarr_format=3)
    written = xr.open_zarr(tmp_path / "out", decode_timedelta=True)
    xr.testing.assert_allclose(written, truth.isel(cut).ng.k2(), rtol=1e-10)
