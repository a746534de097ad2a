"""The NetCDF library reads zeros beyond the end of a classic file, so every reader must check."""

import netCDF4
import numpy as np
import pytest

import ngdiag

READERS = [ngdiag.open_ensemble, ngdiag.open_innovations]


@pytest.fixture(params=["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
def path(request, tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w", format=request.param) as file:
        file.createDimension("member", 2000)
        file.createVariable("departure", "f8", ["member"])[:] = np.arange(2000.0)
    return tmp_path / "in.nc"


@pytest.mark.parametrize("read", READERS)
def test_a_whole_file_is_read_and_a_cut_one_refused(path, read):
    np.testing.assert_array_equal(read(path).departure, np.arange(2000.0))
    content = path.read_bytes()
    for kept in (len(content) - 1, len(content) * 7 // 10, 30):
        path.write_bytes(content[:kept])
        with pytest.raises(ngdiag.NgdiagError, match=r"in\.nc.*damaged"):
            read(path)


@pytest.mark.parametrize("read", READERS)
def test_a_damaged_header_is_refused(path, read):
    path.write_bytes(path.read_bytes().replace(b"\0\0\0\x06\0", b"\0\0\0\x63\0"))  # no such type
    with pytest.raises(ngdiag.NgdiagError, match=r"in\.nc.*damaged"):
        read(path)
