"""Deflated chunks, read without the NetCDF library, against that library."""

import netCDF4
import numpy as np
import pytest

from ngdiag import NgdiagError, open_ensemble
from ngdiag._io.ensemble.netcdf import hdf5
from ngdiag._io.files.paths import Snapshot

SHAPE = (3, 37, 41)


def write(path, dtype, chunk, shuffle):
    """The file's values, as the library reads them, and where its chunks lie."""
    values = np.random.default_rng(0).uniform(0, 120, SHAPE).astype(dtype)
    endian = "big" if dtype.startswith(">") else "native"
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in zip(("member", "y", "x"), SHAPE, strict=True):
            file.createDimension(dim, size)
        options = {"shuffle": shuffle, "chunksizes": chunk, "endian": endian}
        file.createVariable("t", dtype, tuple(file.dimensions), "zlib", **options)[:] = values
    with netCDF4.Dataset(path) as file:
        return file["t"][:].data, hdf5.locate(Snapshot.of(str(path)), "t", SHAPE)


@pytest.mark.parametrize("dtype", ["i1", "i2", "f4", ">f4", "f8"])
@pytest.mark.parametrize(
    ("chunk", "shuffle"), [((1, 37, 41), True), ((2, 16, 9), True), (SHAPE, False)]
)
def test_values_equal_the_librarys(tmp_path, dtype, chunk, shuffle):
    expected, storage = write(tmp_path / "ens.nc", dtype, chunk, shuffle)
    assert storage.deflated_sizes is not None
    opened = open_ensemble(tmp_path / "ens.nc").t
    np.testing.assert_array_equal(opened, expected)
    np.testing.assert_array_equal(opened[1:, 5:20, 7:], expected[1:, 5:20, 7:])


def test_a_damaged_chunk_is_named(tmp_path):
    _, storage = write(tmp_path / "ens.nc", "f4", SHAPE, shuffle=True)
    with (tmp_path / "ens.nc").open("r+b") as file:
        file.seek(storage.offsets.item() + storage.deflated_sizes.item() // 2)
        file.write(b"harm")
    with pytest.raises(NgdiagError, match=r"Cannot read .*ens.nc.*damaged"):
        open_ensemble(tmp_path / "ens.nc").load()
