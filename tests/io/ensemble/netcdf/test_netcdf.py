"""Values read by position must equal what the NetCDF library reads."""

import os
import pickle
import subprocess
import sys

import dask
import netCDF4
import numpy as np
import psutil
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis.extra.numpy import basic_indices

from ngdiag import NgdiagError, open_ensemble
from ngdiag._io.ensemble.netcdf import hdf5
from ngdiag._io.files.paths import Snapshot

DIMS = ("time", "member", "y", "x")
SHAPE = (3, 4, 7, 5)
# Format, options of the variable, and whether it can be read without the library.
STORAGES = {
    "classic": ("NETCDF3_CLASSIC", {}, True),
    "64-bit offset": ("NETCDF3_64BIT_OFFSET", {}, True),
    "64-bit data": ("NETCDF3_64BIT_DATA", {}, True),
    "plain": ("NETCDF4", {}, True),
    "big-endian": ("NETCDF4", {"endian": "big"}, True),
    "chunked": ("NETCDF4_CLASSIC", {"chunksizes": (2, 3, 4, 2)}, True),
    "deflated": ("NETCDF4", {"zlib": True, "shuffle": False, "chunksizes": (1, 1, 7, 5)}, True),
    "shuffled": ("NETCDF4", {"zlib": True, "chunksizes": (2, 3, 4, 2)}, True),
    "checksummed": ("NETCDF4", {"fletcher32": True}, False),
    "tiny chunks": ("NETCDF4", {"chunksizes": (1, 1, 1, 1)}, False),
}


def write(path, storage, dtype="f4", records=False, names=("a", "b"), shape=SHAPE):
    file_format, options, _ = STORAGES[storage]
    dtype = np.dtype(dtype).newbyteorder(">" if options.get("endian") else "=")
    random = np.random.default_rng(1)
    values = {name: random.uniform(0, 100, shape).astype(dtype) for name in names}
    with netCDF4.Dataset(path, "w", format=file_format) as file:
        file.title = "synthetic"
        for dim, size in zip(DIMS, shape, strict=True):
            file.createDimension(dim, None if records and dim == "time" else size)
        for name in names:
            file.createVariable(name, dtype, DIMS, **options)[:] = values[name]
    return values


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("records", [False, True])
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_every_storage_reads_back(tmp_path, storage, records, dtype):
    path = tmp_path / "all.nc"
    values = write(path, storage, dtype, records)
    opened = open_ensemble(path)
    for name, expected in values.items():
        np.testing.assert_array_equal(opened[name], expected)
        np.testing.assert_array_equal(opened[name][1:, 2, 3:6, 1:4], expected[1:, 2, 3:6, 1:4])
    if STORAGES[storage][0].startswith("NETCDF4"):
        is_direct = hdf5.locate(Snapshot.of(str(path)), "a", SHAPE) is not None
        assert is_direct == STORAGES[storage][2]


@pytest.mark.parametrize("names", [("a",), ("a", "b")])
def test_records_whose_size_is_not_a_multiple_of_four(tmp_path, names):
    values = write(tmp_path / "all.nc", "classic", "i1", True, names, shape=(4, 3, 3, 1))
    np.testing.assert_array_equal(open_ensemble(tmp_path / "all.nc")[names[-1]], values[names[-1]])


@pytest.mark.parametrize("storage", ["classic", "plain", "shuffled"])
def test_any_selection_equals_numpy(tmp_path, storage):
    expected = write(tmp_path / "all.nc", storage, records=storage == "classic")["a"]
    array = open_ensemble(tmp_path / "all.nc").a.data

    @settings(max_examples=40)
    @given(basic_indices(SHAPE))
    def check(index):
        # Not numpy itself, from which dask differs on reversed slices that start out of range.
        reference = dask.array.from_array(expected, chunks=-1)[index].compute(scheduler="sync")
        np.testing.assert_array_equal(array[index].compute(scheduler="sync"), reference)

    check()
    np.testing.assert_array_equal(array[:, [3, 0, -1]], expected[:, [3, 0, -1]])


def test_a_scattered_selection_of_a_large_variable(tmp_path):
    expected = write(tmp_path / "all.nc", "plain", names=("a",), shape=(2, 3, 300, 400))["a"]
    opened = open_ensemble(tmp_path / "all.nc").a
    np.testing.assert_array_equal(opened[:, :, 5:9, 7], expected[:, :, 5:9, 7])


@pytest.mark.parametrize("file_format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_each_member_is_unpacked_with_its_own_scale(truth, write_members, tmp_path, file_format):
    def pack(one, number):
        one.t.encoding = {"dtype": "i2", "_FillValue": -32767 + number}
        one.t.encoding |= {"scale_factor": 1e-3 * number, "add_offset": 275.0 + number}
        return one

    truth.t[3, 0, 0, 0, 0] = np.nan
    opened = open_ensemble(
        write_members(truth[["t"]].drop_vars("step"), pack, format=file_format)
    ).t
    for number in truth.member.values:
        with xr.open_dataset(tmp_path / f"mem{number}.nc") as one:
            np.testing.assert_array_equal(opened.sel(member=number), one.t, strict=True)
    np.testing.assert_allclose(opened, truth.t, atol=0.0051)
    assert opened.encoding == {}
    assert opened.attrs == {"units": "K"}


@pytest.mark.filterwarnings("ignore:variable 'a' has multiple fill values")
@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [
        ("f4", {"_FillValue": np.float32(-5)}),
        ("f4", {"_FillValue": np.float32(-5), "missing_value": np.float32(3)}),
        ("f8", {"missing_value": [-5.0, 3.0], "scale_factor": 2.0}),
        ("i2", {"_FillValue": np.int16(-5)}),
        ("i2", {"scale_factor": np.float32(0.1), "add_offset": np.float32(7)}),
        ("i4", {"scale_factor": np.float32(0.1), "add_offset": np.float32(7)}),
        ("i1", {"_Unsigned": "true", "_FillValue": np.int8(-5), "scale_factor": 0.5}),
    ],
)
@pytest.mark.parametrize("file_format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_missing_values_and_packing_agree_with_xarray(tmp_path, dtype, attrs, file_format):
    with netCDF4.Dataset(tmp_path / "all.nc", "w", format=file_format) as file:
        file.createDimension("member", 20)
        variable = file.createVariable("a", dtype, "member", fill_value=attrs.get("_FillValue"))
        variable[:] = np.arange(-10, 10)
        variable.setncatts({key: attrs[key] for key in attrs if key != "_FillValue"})
    expected = xr.load_dataset(tmp_path / "all.nc").a.values
    np.testing.assert_array_equal(open_ensemble(tmp_path / "all.nc").a, expected, strict=True)


@pytest.mark.parametrize("storage", ["classic", "plain", "chunked", "shuffled"])
def test_values_that_were_never_written_are_missing(tmp_path, storage):
    file_format, options, _ = STORAGES[storage]
    with netCDF4.Dataset(tmp_path / "all.nc", "w", format=file_format) as file:
        for dim, size in zip(DIMS, SHAPE, strict=True):
            file.createDimension(dim, size)
        file.createVariable("partly", "f4", DIMS, **options)[0] = 1
        file.createVariable("never", "f8", DIMS, **options)
    opened = open_ensemble(tmp_path / "all.nc").compute()
    assert (opened.partly[0] == 1).all()
    assert opened.partly[1:].isnull().all()
    assert opened.never.isnull().all()


@pytest.mark.parametrize("file_format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("unlimited", [[], ["step"]])
@pytest.mark.parametrize("kept", [0.02, 0.5, 0.995])
def test_a_truncated_file_is_named(truth, write_members, tmp_path, file_format, unlimited, kept):
    few = truth.sel(member=[6, 7, 8]).drop_vars("step")
    pattern = write_members(few, format=file_format, unlimited_dims=unlimited)
    path = tmp_path / "mem7.nc"
    os.truncate(path, int(kept * path.stat().st_size))
    with pytest.raises(NgdiagError, match=r"Cannot read .*mem7\.nc.*truncated"):
        open_ensemble(pattern)


def test_a_damaged_compressed_chunk_is_named(tmp_path):
    path = tmp_path / "all.nc"
    write(path, "deflated")
    with path.open("r+b") as file:
        file.seek(hdf5.locate(Snapshot.of(str(path)), "a", SHAPE).offsets.flat[3] + 40)
        file.write(b"damage")
    with pytest.raises(NgdiagError, match=r"Cannot read .*all\.nc"):
        open_ensemble(path).a.compute()


def test_a_changed_file_gets_a_new_name_and_is_not_read_by_the_old(truth, write_members, tmp_path):
    pattern = write_members(truth)
    before = open_ensemble(pattern).t
    assert open_ensemble(pattern).t.data.name == before.data.name
    (truth.sel(member=7, drop=True) + 1).to_netcdf(tmp_path / "mem7.nc")
    after = open_ensemble(pattern).t
    assert after.data.name != before.data.name
    np.testing.assert_array_equal(after.sel(member=7), truth.t.sel(member=7) + 1)
    with pytest.raises(NgdiagError, match=r"mem7.nc has changed"):
        before.compute()
    (tmp_path / "mem8.nc").unlink()
    with pytest.raises(NgdiagError, match=r"mem8.nc: No such file"):
        after.compute()


def test_no_file_stays_open(truth, write_members, tmp_path):
    opened = open_ensemble(write_members(truth, encoding={"q": {"fletcher32": True}}))
    xr.testing.assert_equal(pickle.loads(pickle.dumps(opened)).compute(), truth)
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]


UNDER_THREADS = """
import sys, dask, numpy as np, xarray as xr, ngdiag
from ngdiag._base import budgets
budgets.CHUNK_BYTES = 90 * 8 * 30 * 4  # many tasks, each of which reads every file
files = sys.argv[1] + "/*.nc"
theirs = xr.open_dataset(sys.argv[1] + "/00.nc").chunk(y=1)
for _ in range(3):
    ours, _ = dask.compute(ngdiag.open_ensemble(files), theirs, num_workers=8)
    np.testing.assert_array_equal(ours.direct, ours.library)
"""


def test_90_files_under_threads_beside_xarray(tmp_path):
    random = np.random.default_rng(2)
    encoding = {"direct": {"zlib": True}, "library": {"fletcher32": True, "chunksizes": (2, 30)}}
    for member in range(90):
        fields = dict.fromkeys(encoding, (("y", "x"), random.normal(size=(20, 30))))
        xr.Dataset(fields).to_netcdf(tmp_path / f"{member:02}.nc", encoding=encoding)
    done = subprocess.run([sys.executable, "-c", UNDER_THREADS, tmp_path], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def write_wrf(path, stamps, wind, latitude):
    """A file with the structure of WRF's own output."""
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        sizes = {"Time": None, "DateStrLen": 19, "bottom_top": 2, "south_north": 3}
        for dim, size in (sizes | {"west_east": 4, "west_east_stag": 5}).items():
            file.createDimension(dim, size)
        times = file.createVariable("Times", "S1", ("Time", "DateStrLen"))
        times[:] = np.array([list(stamp) for stamp in stamps], "S1")
        elapsed = file.createVariable("XTIME", "f4", "Time")
        elapsed.units = "minutes since simulation start"
        elapsed[:] = [60 * int(stamp[11:13]) for stamp in stamps]
        for name, suffix, columns in [("T", "", "west_east"), ("U", "_U", "west_east_stag")]:
            plane, width = ("south_north", columns), len(file.dimensions[columns])
            for grid in ("XLAT", "XLONG"):
                coordinate = file.createVariable(grid + suffix, "f4", ("Time", *plane))
                coordinate[: len(stamps)] = latitude + np.arange(3 * width).reshape(3, width)
            field = file.createVariable(name, "f4", ("Time", "bottom_top", *plane))
            field.coordinates = f"XLONG{suffix} XLAT{suffix} XTIME"
            field[:] = wind[..., :width]


@pytest.mark.parametrize("times_per_file", [1, 2, 4])
def test_raw_wrf_output(tmp_path, times_per_file):
    wind = np.random.default_rng(3).normal(size=(3, 4, 2, 3, 5)).astype("f4")
    stamps = [f"2024-05-01_{hour:02}:00:00" for hour in (0, 6, 12, 18)]
    for member in range(3):
        (tmp_path / f"mem{member}").mkdir()
        for start in range(0, 4, times_per_file):
            held = slice(start, start + times_per_file)
            path = tmp_path / f"mem{member}" / f"wrfout_d01_{stamps[start]}"
            write_wrf(path, stamps[held], wind[member, held], latitude=40)
    opened = open_ensemble(tmp_path / "*" / "wrfout*")
    assert set(opened) == {"T", "U"}
    assert opened.U.dims == ("member", "Time", "bottom_top", "south_north", "west_east_stag")
    assert opened.XLAT_U.dims == ("south_north", "west_east_stag")
    np.testing.assert_array_equal(opened.U, wind)
    np.testing.assert_array_equal(opened["T"], wind[..., :4])
    np.testing.assert_array_equal(opened.Time.dt.hour, [0, 6, 12, 18])
    np.testing.assert_array_equal(opened.XTIME, [0, 360, 720, 1080])
    write_wrf(path, stamps[held], wind[member, held], latitude=41)
    with pytest.raises(NgdiagError, match=r"mem2.*coordinate 'XLAT'"):
        open_ensemble(tmp_path / "*" / "wrfout*")
