import json
import shutil
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from ngdiag import NgdiagError, open_result
from ngdiag._io.store.result import FORMAT_KEY
from ngdiag._io.store.work import WorkFolder
from ngdiag._run import scheduling


@pytest.fixture
def version_1(tmp_path):
    """Results that ngdiag 1.0 wrote for a tiny synthetic ensemble. Never regenerate them."""
    shutil.unpack_archive(Path(__file__).parent / "fixtures" / "synthetic_result_v1.zip", tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", ["result.zarr", "result.nc"])
def test_format_version_1_still_opens(version_1, name):
    with open_result(version_1 / name) as result:
        assert (result.attrs[FORMAT_KEY], result.attrs["member_count"]) == (1, 20)
        assert json.loads(result.attrs["ngdiag_config"])["statistics"] == ["k2", "status"]
        k2 = result["q_k2"].sel(lead_time=np.timedelta64(6, "h"), level=1000)
        assert k2.chunks is not None
        assert (k2.source_variable, k2.statistic) == ("q", "k2")
        scipy_values = [1.16217122341, 13.3512739163, 0.773746623488, 3.75244445522]
        assert_allclose(k2[0], scipy_values, rtol=1e-10)
        mean = result["profiles/q_k2"].sel(summary="mean", stratum="clear")[1, 0]
        assert_allclose(mean, k2.mean())
        assert result["cloud_mask"].dtype == bool
        assert result["q_status"].flag_meanings.split()[:2] == ["ok", "constant"]


def test_what_is_no_readable_result_is_named(version_1):
    attributes = version_1 / "result.zarr" / ".zattrs"
    attributes.write_text(json.dumps({FORMAT_KEY: 2}))
    xr.Dataset({"t": ("member", [1.0])}).to_netcdf(version_1 / "ensemble.nc")
    for name, message in {
        "result.zarr": "format 2.*Upgrade",
        "ensemble.nc": "not an ngdiag result",
        "missing.zarr": "There is no result",
    }.items():
        with pytest.raises(NgdiagError, match=message):
            open_result(version_1 / name)


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
@pytest.mark.parametrize(
    "chunks",
    [(7, 5, 4), (3, 2, 3), ((1, 4, 2), (1, 3, 1), 4), ((2, 4, 1), 5, (1, 3))],
)
def test_blocks_of_any_shape_and_type_read_back(tmp_path, name, chunks):
    values = np.asfortranarray(np.random.default_rng(0).standard_normal((7, 5, 4)))
    values[:3] = np.nan
    dims, lazy = ("level", "y", "x"), da.from_array(values, chunks)
    fields = xr.Dataset(
        {
            "float": (dims, lazy),
            "flag": (dims, (lazy > 0).astype(np.int8)),
            "mask": (dims, lazy > 0),
            "scalar": ((), lazy[5, 0, 0]),
            "loaded": (dims, values),
        },
        {"height": (dims, da.from_array(values + 1, 2))},
    )
    work = WorkFolder(tmp_path / name, "test")
    writes, stored = scheduling.schedule(scheduling.LazyFields("", fields), work)
    with work.locked():
        work.start({"": stored.assign_attrs({FORMAT_KEY: 1})}, {})
        for wave in scheduling.in_graphs(writes, set()):
            dask.get(*scheduling.graph_of(wave))
        xr.testing.assert_equal(stored, fields)
        work.publish()
    with open_result(tmp_path / name) as result:
        xr.testing.assert_equal(result.to_dataset(), fields)
        assert result.to_dataset().dtypes == fields.dtypes
