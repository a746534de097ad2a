"""Over the options that producers use, values equal those of netCDF4 and xarray."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from packaging.version import Version

from ngdiag import NgdiagError, NgdiagWarning, open_ensemble

pytestmark = pytest.mark.filterwarnings(
    "ignore:variable 'a' has",
    "ignore:Consolidated metadata",
    "error::ngdiag.NgdiagWarning",
)
DIMS, SHAPE = ("member", "time", "x"), (4, 3, 5)
OLD_NETCDF4 = Version(netCDF4.__version__) < Version("1.7.6")


def random_variable(random, dtypes):
    """Stored values and attributes."""
    dtype = np.dtype(random.choice(dtypes))
    raw = random.integers(-20 if dtype.kind != "u" else 0, 40, SHAPE).astype(dtype)
    real = random.choice([np.float32, np.float64])
    choices = {
        "_FillValue": raw.flat[0],
        "missing_value": raw.flat[1 : random.integers(2, 4)],
        "scale_factor": real(random.choice([0.25, -0.5])),
        "add_offset": real(100),
        "valid_range": np.array([2, 30], dtype),
        "valid_min": dtype.type(1),
        "valid_max": dtype.type(35),
    } | ({"_Unsigned": "true"} if dtype.kind == "i" else {})
    return raw, {key: value for key, value in choices.items() if random.random() < 0.4}


@pytest.mark.parametrize("seed", range(80))
def test_netcdf_masks_what_either_library_masks(tmp_path, seed):
    random, path = np.random.default_rng(seed), tmp_path / "all.nc"
    form = random.choice(["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4", "NETCDF4"])
    unsigned = [] if form == "NETCDF3_CLASSIC" else ["u1", "u2"]
    raw, attrs = random_variable(random, ["i1", "i2", "i4", "f4", "f8", *unsigned])
    if OLD_NETCDF4 and (raw.itemsize == 1 or "_Unsigned" in attrs):
        pytest.skip("netCDF4 before 1.7.6 masks the default fill in bytes, and not if _Unsigned")
    unlimited = random.choice([None, "member", *(["time", "x"] if form == "NETCDF4" else [])])
    options = {"zlib": random.random() < 0.5, "fletcher32": random.random() < 0.3}
    with netCDF4.Dataset(path, "w", format=form) as file:
        for dim, size in zip(DIMS, SHAPE, strict=True):
            file.createDimension(dim, None if dim == unlimited else size)
        fill = attrs.pop("_FillValue", None)
        variable = file.createVariable("a", raw.dtype, DIMS, fill_value=fill, **options)
        written = 4 if unlimited == "member" else random.choice([3, 4])
        variable[:written] = raw[:written]
        variable.setncatts(attrs)
    with netCDF4.Dataset(path) as file:
        file["a"].set_auto_scale("_Unsigned" in attrs)
        masked = np.ma.getmaskarray(file["a"][:])
    theirs = xr.load_dataset(path).a.values
    ours = open_ensemble(path).a.values
    np.testing.assert_array_equal(ours, np.where(masked, np.nan, theirs))
    assert ours.dtype == theirs.dtype or theirs.dtype.kind != "f"


@pytest.mark.parametrize("seed", range(16))
def test_zarr_equals_xarray(tmp_path, seed):
    random = np.random.default_rng(seed)
    raw, attrs = random_variable(random, ["i1", "i2", "u2", "f4", "f8"])
    attrs = {key: value for key, value in attrs.items() if not key.startswith("valid")}
    if "_FillValue" in attrs:
        attrs["_FillValue"] = raw.dtype.type(7)
    encoding = {"a": {"chunks": tuple(random.integers(2, 5, 3).tolist())}}
    options = {"zarr_format": int(random.choice([2, 3])), "encoding": encoding}
    xr.Dataset({"a": (DIMS, raw, attrs)}).to_zarr(tmp_path / "all", **options)
    expected = xr.open_zarr(tmp_path / "all").a.values
    np.testing.assert_array_equal(open_ensemble(tmp_path / "all").a, expected)


def test_a_valid_range_in_physical_units(tmp_path):
    attrs = {"scale_factor": 0.01, "add_offset": 202.66, "valid_range": [-125.0, 160.0]}
    raw = np.array([-20266, -19266, 0], "i2")
    xr.Dataset({"a": ("member", raw, attrs)}).to_netcdf(tmp_path / "all.nc")
    np.testing.assert_allclose(open_ensemble(tmp_path / "all.nc").a, [0, 10, np.nan], atol=1e-9)


@pytest.mark.parametrize("dims", [("member", "time", "x"), ("member", "x", "time")])
def test_fewer_records_than_the_unlimited_dimension(tmp_path, dims):
    values = np.random.default_rng(0).normal(size=(4, 2, 2))
    with netCDF4.Dataset(tmp_path / "all.nc", "w") as file:
        for dim, size in {"member": 4, "time": None, "x": 2}.items():
            file.createDimension(dim, size)
        file.createVariable("a", "f8", dims)[:, :2, :2] = values
        file.createVariable("time", "f8", "time")[:] = np.arange(5)
    opened = open_ensemble(tmp_path / "all.nc").a.compute()
    np.testing.assert_array_equal(opened.isel(time=slice(2)), values)
    assert opened.isel(time=slice(2, None)).isnull().all()


def plain_zarr(path, zarr_format, values, chunk):
    """As zarr writes it without xarray, with its default fill value of 0."""
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    for name, dims, data in [("a", ["member", "x"], values), ("member", ["member"], np.arange(6))]:
        names = {"dimension_names": dims} if zarr_format == 3 else {}
        shape = (6, *data.shape[1:])
        chunks = (chunk, *shape[1:])
        array = group.create_array(name, shape=shape, chunks=chunks, dtype=data.dtype, **names)
        array.attrs.update({} if names else {"_ARRAY_DIMENSIONS": dims})
        array[: len(data)] = data


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("chunk", [1, 6])
def test_an_unwritten_member_of_a_zarr_store(tmp_path, zarr_format, chunk):
    plain_zarr(tmp_path / "all", zarr_format, np.ones((5, 8)), chunk)
    with pytest.warns(NgdiagWarning, match="never have been written.*fill_value, 0"):
        open_ensemble(tmp_path / "all")


def test_booleans_stored_as_bytes_may_lack_chunks(tmp_path):
    wet = np.arange(48).reshape(6, 8) > 20
    plain_zarr(tmp_path / "all", 3, wet.astype("i1"), 1)
    zarr.open_array(tmp_path / "all/a").attrs["dtype"] = "bool"
    np.testing.assert_array_equal(open_ensemble(tmp_path / "all").a, wet, strict=True)


def test_true_zeros_in_zarr_are_data(tmp_path):
    rain = np.maximum(np.random.default_rng(0).normal(size=(6, 30)), 0)
    plain_zarr(tmp_path / "3", 3, rain, 1)
    np.testing.assert_array_equal(open_ensemble(tmp_path / "3").a, rain)
    plain_zarr(tmp_path / "2", 2, rain, 1)
    with pytest.warns(NgdiagWarning, match="zeros are read as data"):
        opened = open_ensemble(tmp_path / "2")
    np.testing.assert_array_equal(opened.a, rain)
    assert opened.member.values.tolist() == list(range(6))


def test_a_format_that_is_not_read_is_named(real_data):
    with pytest.raises(NgdiagError, match=r"PP format.*iris\.save"):
        open_ensemble(real_data / "models" / "glosea_000.pp")
