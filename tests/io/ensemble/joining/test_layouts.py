"""However an ensemble is spread over files, the same Dataset comes back, or a clear error."""

import re

import numpy as np
import pytest
import xarray as xr

from ngdiag import NgdiagError, NgdiagWarning, open_ensemble
from ngdiag._io.files.paths import input_files

START = np.datetime64("2024-05-01", "ns")
HOUR = np.timedelta64(1, "h")


def assert_same(opened, truth):
    xr.testing.assert_equal(opened.transpose(*truth.t.dims, ...), truth)


def write_by_step(truth, folder, name, change=lambda one: one.drop_vars("member")):
    for member, hours in np.ndindex(10, 3):
        path = folder / name.format(member=member + 1, hour=6 * hours)
        path.parent.mkdir(exist_ok=True)
        change(truth.isel(member=member, step=hours)).to_netcdf(path)


@pytest.mark.parametrize("name", ["number", "realization", "Member", "ENS"])
@pytest.mark.parametrize("position", [0, 2, 4])
def test_member_dimension_is_found_by_name_in_any_position(truth, tmp_path, name, position):
    dims = ["step", "level", "lat", "lon"]
    dims.insert(position, name)
    stored = truth.drop_vars("member").rename(member=name).transpose(*dims)
    stored.to_netcdf(tmp_path / "all.nc")
    opened = open_ensemble(tmp_path / "all.nc")
    xr.testing.assert_equal(opened.drop_vars(name), stored)


def test_member_dimension_is_found_by_standard_name(truth, tmp_path):
    stored = truth.rename(member="M")
    stored.M.attrs["standard_name"] = "realization"
    stored.to_netcdf(tmp_path / "all.nc")
    xr.testing.assert_identical(open_ensemble(tmp_path / "all.nc"), stored)


def test_an_unrecognised_member_dimension_is_listed_and_can_be_named(truth, tmp_path):
    truth.rename(member="run").to_netcdf(tmp_path / "all.nc")
    with pytest.raises(NgdiagError, match=r"no member dimension.*run \(10\), step.*member_dim="):
        open_ensemble(tmp_path / "all.nc")
    with pytest.raises(NgdiagError, match="Did you mean 'run'"):
        open_ensemble(tmp_path / "all.nc", member_dim="runs")
    result = open_ensemble(tmp_path / "all.nc", member_dim="run").ng.skew_kurt()
    assert result.t_skewness.dims == ("step", "level", "lat", "lon")


def test_several_member_dimensions_are_listed(truth, tmp_path):
    truth.rename(level="ens").to_netcdf(tmp_path / "all.nc")
    with pytest.raises(NgdiagError, match=r"Several.*member, ens.*lat \(4\)"):
        open_ensemble(tmp_path / "all.nc")


def test_a_file_for_each_member_in_natural_order(truth, write_members, tmp_path, no_compute):
    pattern = write_members(truth)
    with no_compute():
        opened = open_ensemble(pattern)
    assert_same(opened, truth)
    assert opened.t.attrs == {"units": "K"}
    shuffled = sorted(tmp_path.iterdir(), reverse=True)
    assert_same(open_ensemble([*shuffled, shuffled[0]]), truth)
    assert open_ensemble(pattern, member_dim="run").t.dims[0] == "run"


def test_files_of_one_name_in_different_folders(truth, tmp_path):
    for member in range(10):
        (tmp_path / f"run{member + 1}").mkdir()
        truth.isel(member=member, drop=True).to_netcdf(tmp_path / f"run{member + 1}" / "out")
    assert_same(open_ensemble(tmp_path / "*" / "out"), truth)


@pytest.mark.parametrize("as_dimension", [False, True])
def test_labels_inside_the_files_outrank_their_names(truth, tmp_path, as_dimension):
    for member, letter in enumerate("jihgfedcba"):
        truth.isel(member=[member] if as_dimension else member).to_netcdf(tmp_path / f"{letter}.nc")
    assert_same(open_ensemble(tmp_path / "*.nc"), truth)


def test_one_label_in_every_file_is_no_label(truth, write_members):
    assert_same(open_ensemble(write_members(truth, lambda d, _: d.assign_coords(member=0))), truth)


def test_a_member_given_twice_is_refused(truth, write_members):
    pattern = write_members(truth, lambda one, n: one.assign_coords(member=3 if n == 7 else n))
    with pytest.raises(NgdiagError, match=r"mem3.nc and .*mem7.nc both hold member 3"):
        open_ensemble(pattern)


def test_a_control_file_joins_a_file_of_perturbed_members(truth, tmp_path):
    truth.isel(member=0).to_netcdf(tmp_path / "z_control.nc")
    truth.isel(member=slice(1, None)).to_netcdf(tmp_path / "perturbed.nc")
    assert_same(open_ensemble(tmp_path / "*.nc"), truth)


@pytest.mark.parametrize("name", ["mem{member}_f{hour}.nc", "f{hour:03}/m{member}.nc"])
@pytest.mark.parametrize(
    "change",
    [
        lambda one: one,
        lambda one: one.drop_vars("member"),
        lambda one: one.drop_vars("member").expand_dims("step"),
    ],
    ids=["labelled", "scalar step", "step dimension"],
)
def test_a_file_for_each_member_and_lead_time(truth, tmp_path, name, change):
    write_by_step(truth, tmp_path, name, change)
    assert_same(open_ensemble(tmp_path / "**" / "*.nc"), truth)
    missing = tmp_path / name.format(member=3, hour=6)
    missing.unlink()
    with pytest.raises(NgdiagError, match=f"step 6 h.*Is {re.escape(str(missing))} missing"):
        open_ensemble(tmp_path / "**" / "*.nc")


def test_gaps_that_balance_each_other_do_not_shift_the_members(truth, tmp_path):
    write_by_step(truth, tmp_path, "mem{member}_f{hour}.nc")
    for name in ("mem1_f0.nc", "mem2_f6.nc", "mem3_f12.nc"):
        (tmp_path / name).unlink()
    with pytest.raises(NgdiagError, match="No file holds"):
        open_ensemble(tmp_path / "*.nc")


def test_valid_times_follow_the_lead_times(truth, tmp_path):
    truth = truth.assign_coords(valid_time=START + truth.step)
    write_by_step(truth, tmp_path, "mem{member}_f{hour}.nc")
    assert_same(open_ensemble(tmp_path / "*.nc"), truth)


def test_files_that_hold_all_members_at_uneven_stretches_of_time(truth, tmp_path):
    truth["orography"] = truth.t.isel(member=0, step=0, level=0, drop=True)
    truth.isel(step=[0, 1]).to_netcdf(tmp_path / "b.nc")
    truth.isel(step=[2]).to_netcdf(tmp_path / "a.nc")
    assert_same(open_ensemble(tmp_path / "*.nc"), truth)


def test_a_file_for_each_member_variable_and_level(truth, tmp_path):
    truth = truth.isel(member=slice(3)).sortby("level")
    for name in truth:
        for member, level in np.ndindex(3, 2):
            one = truth[[name]].isel(member=member, level=level).drop_vars("member")
            one.to_netcdf(tmp_path / f"{name}_m{member + 1}_l{level}.nc")
    assert_same(open_ensemble(tmp_path / "*.nc"), truth)
    assert_same(open_ensemble(tmp_path / "*.nc", "t"), truth[["t"]])
    for path in tmp_path.glob("q_m3*"):
        path.unlink()
    with pytest.raises(NgdiagError, match=r"files of q .* differ in 'member'"):
        open_ensemble(tmp_path / "*.nc")


def test_lagged_members_are_joined_by_valid_time(truth, write_members):
    def lag(one, number):
        lead = (12 + 6 * (number % 2)) * HOUR
        times = {"time": START, "forecast_period": lead, "forecast_reference_time": START - lead}
        return one.assign_coords(times)

    truth = truth.isel(step=0, drop=True)
    opened = open_ensemble(write_members(truth, lag))
    assert_same(opened.reset_coords(drop=True), truth)
    assert opened.time == START
    np.testing.assert_array_equal(opened.forecast_period / HOUR, [18, 12] * 5)


@pytest.mark.parametrize("labelled", [False, True])
def test_a_member_at_another_time_is_named(truth, write_members, labelled):
    def stamp(one, number):
        one = one.assign_coords(time=START + HOUR * (number == 7))
        return one.assign_coords(member=number) if labelled else one

    with pytest.raises(NgdiagError, match=r"mem7\.nc") as caught:
        open_ensemble(write_members(truth, stamp))
    assert "time 2024-05-01 01:00:00" in str(caught.value)


def test_a_number_missing_from_the_file_names_gives_a_warning(truth, write_members):
    truth = truth.drop_sel(member=7)
    with pytest.warns(NgdiagWarning, match="from 1 to 10, but there is none for 7"):
        assert_same(open_ensemble(write_members(truth)), truth)


def test_members_labelled_in_words(truth, write_members):
    pattern = write_members(truth, lambda one, number: one.assign_coords(member=f"r{number}"))
    opened = open_ensemble(pattern)
    assert_same(opened, truth.assign_coords(member=[f"r{number}" for number in range(1, 11)]))


@pytest.mark.filterwarnings("ignore:Duplicate dimension names")
def test_scalar_empty_and_square_variables(truth, tmp_path):
    truth = truth.assign(constant=9.81, nothing=(("member", "track"), np.empty((10, 0))))
    truth.assign(matrix=(("level", "level"), np.eye(2))).to_netcdf(tmp_path / "all.nc")
    with pytest.warns(NgdiagWarning, match="Left out 'matrix'"):
        assert_same(open_ensemble(tmp_path / "all.nc"), truth)


def test_the_times_of_one_run_are_not_members(truth, tmp_path):
    for step in range(3):
        truth.isel(step=step, member=0).drop_vars("member").to_netcdf(tmp_path / f"{step}.nc")
    with pytest.raises(NgdiagError, match="differ in step, so they are one member"):
        open_ensemble(tmp_path / "*.nc")


@pytest.mark.parametrize("name", ["m{member}_f{hour:03}.nc", "run{member}/fc+{hour}.nc"])
def test_lead_times_known_only_by_file_name(truth, tmp_path, name):
    write_by_step(truth, tmp_path, name, lambda d: d.drop_vars(["member", "step"]))
    opened = open_ensemble(tmp_path / "**" / "*.nc")
    assert opened.lead_time.values.tolist() == [0, 6, 12]
    np.testing.assert_array_equal(opened.t, truth.t)
    (tmp_path / name.format(member=3, hour=6)).unlink()
    with pytest.raises(NgdiagError, match="No file holds"):
        open_ensemble(tmp_path / "**" / "*.nc")


def test_members_that_can_only_be_guessed_are_refused(truth, tmp_path):
    for count, (member, step) in enumerate(np.ndindex(10, 3)):
        truth.isel(member=member, step=step).drop_vars("member").to_netcdf(tmp_path / f"{count}.nc")
    with pytest.raises(NgdiagError, match="do not pair them into members"):
        open_ensemble(tmp_path / "*.nc")


@pytest.mark.parametrize(("units", "per_hour"), [("hours", 1), ("h", 1), ("minutes", 60)])
def test_lead_times_as_integers_get_the_labels_of_timedeltas(truth, write_members, units, per_hour):
    integers = xr.Variable("step", np.array([0, 6, 12], "i4") * per_hour, {"units": units})
    pattern = write_members(truth, lambda d, n: d.assign_coords(step=integers) if n % 2 else d)
    assert_same(open_ensemble(pattern), truth)


def with_2d_grid(data):
    latitude, longitude = xr.broadcast(data.lat + 0.1 * data.lon, data.lon)
    curved = data.assign_coords(latitude=latitude, longitude=longitude)
    return curved.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")


def with_mesh(data):
    return data.stack(cell=["lat", "lon"]).reset_index("cell").rename(lat="latitude")


GRIDS = pytest.mark.parametrize(
    "regrid",
    [lambda d: d.rename(lat="latitude"), with_2d_grid, with_mesh],
    ids=["1d", "2d", "mesh"],
)


def shift_member_7(by):
    return lambda one, number: one.assign_coords(latitude=one.latitude + by * (number == 7))


@GRIDS
def test_rounding_in_a_coordinate_is_snapped(truth, write_members, regrid):
    truth = regrid(truth)
    assert_same(open_ensemble(write_members(truth, shift_member_7(1e-7))), truth)


@GRIDS
def test_another_grid_is_named(truth, write_members, regrid):
    with pytest.raises(NgdiagError, match=r"mem7.nc differs .* coordinate 'latitude'"):
        open_ensemble(write_members(regrid(truth), shift_member_7(0.01)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda one: one.isel(lon=slice(3)), "3 points along 'lon'"),
        (lambda one: one.isel(lat=slice(None, None, -1)), "coordinate 'lat'"),
        (lambda one: one.drop_vars("lat"), "lacks coordinate 'lat'"),
        (lambda one: one.assign_coords(level=[850.0, 700.0]), "'level' 850.0 to 700.0"),
        (lambda one: one.isel(step=[0, 1]), "'step' 0 h to 6 h"),
        (lambda one: one.isel(step=[]), "empty along 'step'"),
        (lambda one: one.isel(level=0), "dimensions of 't'"),
        (lambda one: one.assign(t=one.t.assign_attrs(units="degC")), "units of 't'"),
        (lambda one: one.drop_vars("q"), "lacks 'q'"),
    ],
)
def test_an_odd_member_is_named_with_the_cause(truth, write_members, change, message):
    pattern = write_members(truth, lambda one, number: change(one) if number == 7 else one)
    with pytest.raises(NgdiagError, match=rf"mem7\.nc.*{message}"):
        open_ensemble(pattern)


def test_another_projection_is_named(truth, write_members):
    def project(one, number):
        attrs = {"grid_mapping_name": "rotated", "grid_north_pole_latitude": 40.0 + (number == 7)}
        return one.assign(crs=((), number, attrs))

    with pytest.raises(NgdiagError, match=r"mem7.nc.*grid_north_pole_latitude"):
        open_ensemble(write_members(truth, project))


def test_a_member_stored_in_another_order(truth, write_members):
    assert_same(
        open_ensemble(write_members(truth, lambda d, n: d.transpose() if n == 7 else d)), truth
    )


def test_variables_can_be_chosen(truth, write_members):
    pattern = write_members(truth, lambda one, n: one.drop_vars("q") if n == 7 else one)
    assert_same(open_ensemble(pattern, "t"), truth[["t"]])
    with pytest.raises(NgdiagError, match=r"mem7.nc lacks 'q'"):
        open_ensemble(pattern, ["q"])
    with pytest.raises(NgdiagError, match="Did you mean 't'"):
        open_ensemble(pattern, ["T"])
    with pytest.raises(NgdiagError, match="empty"):
        open_ensemble(pattern, [])


def test_metadata_variables_do_not_gain_members(truth, write_members):
    truth = with_2d_grid(truth).reset_coords()
    truth["crs"] = ((), 0, {"grid_mapping_name": "latitude_longitude"})
    truth["level_bnds"] = (("level", "nv"), [[900.0, 800], [550, 450]])
    truth["model"] = "synthetic"
    truth.t.attrs["grid_mapping"], truth.level.attrs["bounds"] = "crs", "level_bnds"
    opened = open_ensemble(write_members(truth), "t")
    assert_same(opened, truth.drop_vars("q").set_coords(set(truth) - {"t", "q"}))
    assert opened.t.attrs["grid_mapping"] == "crs"


def test_a_large_coordinate_stays_on_disk(tmp_path):
    height = xr.Variable(("level", "y", "x"), np.arange(2 * 10**6, dtype="f4").reshape(2, 1000, -1))
    for member in range(2):
        one = xr.Dataset({"t": height + member}, {"altitude": height})
        one.to_netcdf(tmp_path / f"{member}.nc")
    altitude = open_ensemble(tmp_path / "*.nc").coords["altitude"]
    assert altitude.chunks is not None
    xr.testing.assert_equal(altitude.variable, height)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent.nc", "There is no file .*absent.nc"),
        ("*.grb", r"No file matches .*\*\.grb"),
        ("empty.nc", "empty.nc is empty"),
        ("notes.txt", "notes.txt is not NetCDF, zarr or GRIB"),
        (".", "is a folder"),
    ],
)
def test_a_bad_path_is_named(truth, write_members, tmp_path, name, message):
    (tmp_path / "empty.nc").touch()
    (tmp_path / "notes.txt").write_text("GRIB and CDF are formats")
    with pytest.raises(NgdiagError, match=message):
        open_ensemble([write_members(truth.isel(member=[0, 1])), tmp_path / name])


@pytest.mark.parametrize("paths", [[], None, 3, [3], xr.Dataset()])
def test_things_that_are_not_paths_are_refused(paths):
    with pytest.raises(NgdiagError, match="glob"):
        open_ensemble(paths)


def test_input_files_are_absolute_and_taken_literally_first(tmp_path, monkeypatch):
    for name in ("m10", "m2", "m2.5b7b6.idx", "run[1]"):
        (tmp_path / name).touch()
    monkeypatch.chdir(tmp_path)
    files = input_files(["m*", "run[1]"])
    assert files == [str(tmp_path / name) for name in ("m2", "m10", "run[1]")]
    assert input_files(files) == files
