"""Files are members only where something shows it. All data are synthetic."""

import re

import cftime
import numpy as np
import pytest
import xarray as xr

from ngdiag import NgdiagError, NgdiagWarning, open_ensemble

HOUR = np.timedelta64(1, "h")
TIMES = np.array(["2024-12-31T18", "2025-01-01T00"], "M8[ns]")
VALUES = np.random.default_rng(0).normal(size=(6, 2, 3))  # member, time, x


def field(member, time=0, **attrs):
    return xr.Dataset({"t": (("time", "x"), VALUES[member, [time]], attrs)})


def text(index, form):
    return TIMES[index].astype("M8[s]").item().strftime(form)


def in_units(units, *values):
    return lambda one, n: one.assign_coords(time=("time", [values[n]], {"units": units}))


@pytest.mark.parametrize(
    ("stamp", "form"),
    [
        (in_units("day as %Y%m%d.%f", 20241231.75, 20250101.0), "%j"),
        (in_units("months since 2024-12-01", 30.75 / 31, 1), "%j"),
        (lambda d, n: d.assign(xtime=("time", [text(n, "%Y-%m-%d_%H:%M:%S").encode()])), "%j"),
        (lambda d, n: d.assign_attrs(valid_time=text(n, "%Y-%m-%dT%H:%MZ")), "%j"),
        (lambda d, n: d.assign_attrs(date=text(n, "%Y%m%d%H")), "%j"),
        (lambda d, n: d, "%Y%m%dT%H%M%SZ"),
        (lambda d, n: d, "%Y-%m-%d_%H:%M:%S"),
    ],
    ids=["ICON", "months", "MPAS", "attribute", "vague attribute", "name", "WRF's name"],
)
def test_time_is_read_wherever_it_is_kept(tmp_path, stamp, form):
    for member, time in np.ndindex(3, 2):
        stamp(field(member, time), time).to_netcdf(tmp_path / f"m{member}_{text(time, form)}.nc")
    opened = open_ensemble(tmp_path / "*.nc").squeeze()
    np.testing.assert_array_equal(opened.t, VALUES[:3])
    assert abs(opened[opened.t.dims[1]].values - TIMES).max() <= np.timedelta64(1, "s")


def test_times_without_units_are_compared_exactly(tmp_path):
    for member, time in np.ndindex(3, 2):
        one = field(member, time).assign_coords(time=[2024050118.0 + time])
        one.to_netcdf(tmp_path / f"m{member}_{time}.nc")
    np.testing.assert_array_equal(open_ensemble(tmp_path / "*.nc").t, VALUES[:3])


def test_dates_of_writing_do_not_part_the_members(tmp_path):
    for member in range(3):
        one = field(member).assign_attrs(date=f"2025-02-0{member + 1}")
        one.to_netcdf(tmp_path / f"m{member}_2025020{member + 1}.nc")
    np.testing.assert_array_equal(open_ensemble(tmp_path / "*.nc").t, VALUES[:3, :1])


@pytest.mark.parametrize(
    "name", ["out_2024050{}.nc", "out_2024-0{}.nc", "out_f00{}.nc", "core.tile{}.nc"]
)
def test_the_times_or_tiles_of_one_run_are_not_members(tmp_path, name):
    for index in range(3):
        field(index).to_netcdf(tmp_path / name.format(index + 1))
    with pytest.raises(NgdiagError, match=r"one member.*\{member\}"):
        open_ensemble(tmp_path / "*.nc")
    assert open_ensemble(tmp_path / name.format("{member}")).sizes["member"] == 3


@pytest.mark.parametrize("name", ["m{}_{}.nc", "run{}/part{}.nc"])
@pytest.mark.parametrize("lacking", [0, 1])
def test_unclear_names_are_refused_with_templates_that_work(tmp_path, name, lacking):
    for member, time in list(np.ndindex(4, 2))[lacking:]:
        path = tmp_path / name.format(member, time)
        path.parent.mkdir(exist_ok=True)
        field(member, time).to_netcdf(path)
    with pytest.raises(NgdiagError, match="more than one way") as caught:
        open_ensemble(tmp_path / "**" / "*.nc")
    by_time, all_members = re.findall("'(/[^']*)'", str(caught.value))
    assert open_ensemble(all_members).sizes["member"] == 8 - lacking
    if not lacking:
        np.testing.assert_array_equal(open_ensemble(by_time).t.squeeze(), VALUES[:4])


def test_a_mean_and_a_spread_among_the_members_are_left_out(tmp_path):
    for index, name in enumerate(["member_0001", "member_0002", "member_0003", "mean", "sd"]):
        field(index).to_netcdf(tmp_path / f"preassim_{name}.nc")
    with pytest.warns(NgdiagWarning, match=r"preassim_mean.nc, .*preassim_sd.nc"):
        opened = open_ensemble(tmp_path / "preassim_*.nc")
    assert opened.member.values.tolist() == [1, 2, 3]


def test_a_summary_of_time_is_another_variable(tmp_path):
    for member, name in np.ndindex(2, 3):
        name = ["u", "v", "t_max"][name]
        field(member).rename(t=name).to_netcdf(tmp_path / f"{name}_m{member}.nc")
    assert set(open_ensemble(tmp_path / "*.nc")) == {"u", "v", "t_max"}


def test_a_stray_name_is_pointed_out_but_a_control_is_not(tmp_path):
    for name in [*range(8), "ctl"]:
        field(0).to_netcdf(tmp_path / f"mem_{name}.nc")
    assert open_ensemble(tmp_path / "*.nc").sizes["member"] == 9
    field(0).to_netcdf(tmp_path / "mem_inflation.nc")
    with pytest.warns(NgdiagWarning, match="mem_inflation.nc: counted among the members"):
        open_ensemble(tmp_path / "*.nc")
    assert open_ensemble(tmp_path / "mem_{member}.nc").sizes["member"] == 10


def test_members_named_like_lead_times_in_files_with_times(tmp_path):
    for member, time in np.ndindex(3, 2):
        one = field(member, time).assign_coords(time=TIMES[[time]])
        one.to_netcdf(tmp_path / f"fc{member:03}_{time}.nc")
    np.testing.assert_array_equal(open_ensemble(tmp_path / "*.nc").t, VALUES[:3])


def test_cycles_along_steps_are_matched_by_valid_time(tmp_path):
    for cycle, hours in enumerate([12, 6]):
        start = TIMES[0] - hours * HOUR
        coords = {"number": [0, 1, 2], "step": TIMES - start, "valid_time": ("step", TIMES)}
        coords["time"] = (), start, {"standard_name": "forecast_reference_time"}
        values = VALUES[3 * cycle : 3 * cycle + 3]
        xr.Dataset({"t": (("number", "step", "x"), values)}, coords).to_netcdf(
            tmp_path / f"{cycle}"
        )
    opened = open_ensemble(tmp_path / "*")
    assert opened.t.dims == ("number", "valid_time", "x")
    np.testing.assert_array_equal(opened.t, VALUES)


def test_files_split_along_an_unknown_dimension(tmp_path):
    for member, index in np.ndindex(3, 2):
        one = field(member, index).rename(time="a").assign_coords(a=[index])
        one.to_netcdf(tmp_path / f"m{member}_{index}.nc")
    with pytest.raises(NgdiagError, match="level_dim='a'"):
        open_ensemble(tmp_path / "*.nc")
    np.testing.assert_array_equal(open_ensemble(tmp_path / "*.nc", level_dim="a").t, VALUES[:3])


def test_a_control_with_a_name_of_its_own(tmp_path):
    for member, time in np.ndindex(3, 2):
        name = f"pert_{member}" if member else "control"
        field(member, time).assign_coords(time=TIMES[[time]]).to_netcdf(tmp_path / f"{name}_{time}")
    np.testing.assert_array_equal(open_ensemble(tmp_path / "*").t, VALUES[:3])


def test_members_stamped_a_day_later_are_named(tmp_path):
    for member in range(4):
        times = TIMES + 24 * HOUR * (member > 1)
        one = xr.Dataset({"t": (("time", "x"), VALUES[member])}, {"time": times})
        one.to_netcdf(tmp_path / f"mem{member}.nc")
    with pytest.raises(NgdiagError, match=r"mem0\.nc.*mem2\.nc"):
        open_ensemble(tmp_path / "*.nc")


def test_a_linked_file_and_a_skipped_number_are_named(tmp_path):
    for member in (0, 1, 2, 4, 5):
        field(member).assign_coords(number=member).to_netcdf(tmp_path / f"{'abcdef'[member]}.nc")
    with pytest.warns(NgdiagWarning, match="none for 3"):
        open_ensemble(tmp_path / "*.nc")
    field(0).to_netcdf(tmp_path / "control")
    (tmp_path / "mem0").symlink_to("control")
    with pytest.warns(NgdiagWarning, match="control and .*mem0 are one file"):
        open_ensemble([tmp_path / "control", tmp_path / "mem0"])


def lagged(one, hours):
    start = TIMES[0] - hours * HOUR
    coords = {"time": TIMES[:1], "forecast_reference_time": start, "forecast_period": hours * HOUR}
    return one.assign_coords(coords)


@pytest.mark.parametrize("numbers", [[0, 1, 2, 0, 1, 2], [0, 1, 2, 0, 3, 4]])
@pytest.mark.parametrize("layout", ["by cycle", "by member", "by name"])
def test_cycles_that_repeat_a_number(tmp_path, numbers, layout):
    for cycle, (hours, date) in enumerate([(12, "2024123106"), (6, "2024123112")]):
        members = {numbers[n]: field(n) for n in range(3 * cycle, 3 * cycle + 3)}
        labelled = [one.assign_coords(realization=n) for n, one in members.items()]
        if layout == "by cycle":
            lagged(xr.concat(labelled, "realization"), hours).to_netcdf(tmp_path / f"{cycle}.nc")
            continue
        for (number, one), own in zip(members.items(), labelled, strict=True):
            one = lagged(own, hours) if layout == "by member" else one.assign_coords(time=TIMES[:1])
            one.to_netcdf(tmp_path / f"{date}_mem{number}_f{hours:03}.nc")
    opened = open_ensemble(tmp_path / "*.nc")
    np.testing.assert_array_equal(opened.t, VALUES[:, :1])
    assert opened.member_number.values.tolist() == numbers
    starts = opened["start_time" if layout == "by name" else "forecast_reference_time"]
    np.testing.assert_array_equal((TIMES[0] - starts) / HOUR, [12] * 3 + [6] * 3)
    assert "lead times: time (1)" in repr(opened.ng)


@pytest.mark.parametrize(
    ("bounded", "late_start", "message"),
    [
        ("time", False, "12:00:00 to .*18:00:00 in .*2.nc, but .*06:00:00 to"),
        ("time", True, "12:00:00 to .*18:00:00 in .*2.nc, but .*06:00:00 to"),
        ("forecast_period", False, "6 h to 12 h in .*2.nc, but 0 h to 12 h"),
        ("forecast_period", True, "0 h to 6 h in .*2.nc, but 0 h to 12 h"),
        (None, True, "summed over one window.*2.nc"),
    ],
)
@pytest.mark.filterwarnings("ignore:Variable .* has datetime type and a bounds")
def test_different_windows_are_named(tmp_path, bounded, late_start, message):
    for member, hours in enumerate([12, 12, 6, 6]):
        one = lagged(field(member), hours if late_start else 12).isel(time=0)
        one["rain"] = (one.t * 0 + hours).assign_attrs(cell_methods="time: sum")
        if bounded:
            one[f"{bounded}_bnds"] = "bnds", one[bounded].values - np.array([hours, 0]) * HOUR
        one.to_netcdf(tmp_path / f"{member}.nc")
    with pytest.raises(NgdiagError, match=message):
        open_ensemble(tmp_path / "*.nc")
    np.testing.assert_array_equal(open_ensemble(tmp_path / "*.nc", "t").t, VALUES[:4, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda n: field(n).assign_attrs(uuidOfHGrid="ab"[n]), "another grid.*uuidOfHGrid"),
        (lambda n: field(n, level=["500 mb", "850 mb"][n]), "850 mb"),
        (lambda n: field(n, cell_methods=["time: mean", "time: maximum"][n]), "maximum"),
    ],
)
def test_attributes_that_show_a_difference(tmp_path, change, message):
    for member in range(2):
        change(member).to_netcdf(tmp_path / f"{member}.nc")
    with pytest.raises(NgdiagError, match=message):
        open_ensemble(tmp_path / "*.nc")


def test_two_calendars_open_where_the_dates_agree(tmp_path):
    def write(member, kind, day):
        times = [kind(2023, 2, 1), kind(2023, 2, day)]
        one = xr.Dataset({"t": (("time", "x"), VALUES[member])}, {"time": times})
        one.to_netcdf(tmp_path / f"{member}.nc")

    for member, kind in enumerate([cftime.DatetimeNoLeap, cftime.DatetimeGregorian]):
        write(member, kind, 28)
    opened = open_ensemble(tmp_path / "*.nc")
    np.testing.assert_array_equal(opened.t, VALUES[:2])
    assert opened.time.dt.day.values.tolist() == [1, 28]
    write(2, cftime.Datetime360Day, 30)
    with pytest.raises(NgdiagError, match="calendar"):
        open_ensemble(tmp_path / "*.nc")


def test_sample_is_the_members_only_if_nothing_else_is(tmp_path):
    data = xr.Dataset({"t": (("sample", "time", "x"), VALUES)})
    for name in ("m1.nc", "m2.nc"):
        data.to_netcdf(tmp_path / name)
    assert "members:    sample (6)" in repr(open_ensemble(tmp_path / "m1.nc").ng)
    assert "members:    member (2)" in repr(open_ensemble(tmp_path / "m*.nc").ng)
