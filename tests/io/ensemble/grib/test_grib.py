"""GRIB files written here with ecCodes; their values are whole numbers, so packing is exact."""

import itertools
import os
import pickle
import sys

import numpy as np
import pytest

from ngdiag import NgdiagError, NgdiagWarning, open_ensemble

eccodes = pytest.importorskip("eccodes")
GRID = {
    "Ni": 4,
    "Nj": 3,
    "latitudeOfFirstGridPointInDegrees": 52,
    "latitudeOfLastGridPointInDegrees": 50,
    "longitudeOfFirstGridPointInDegrees": 0,
    "longitudeOfLastGridPointInDegrees": 3,
    "iDirectionIncrementInDegrees": 1,
    "jDirectionIncrementInDegrees": 1,
}
PATTERN = np.arange(12.0).reshape(3, 4)


def field(member, step=0, level=0):
    return PATTERN + 2000 * member + 20 * step + level


def handle(member, name="t", step=0, level=500, *, edition=2, numbered=True, values=None, **keys):
    new = eccodes.codes_grib_new_from_samples(f"regular_ll_pl_grib{edition}")
    settings = GRID | {"dataDate": 20240501, "dataTime": 0, "bitsPerValue": 16}
    if numbered:
        settings |= {"productDefinitionTemplateNumber": 1} if edition == 2 else {}
        settings |= {"numberOfForecastsInEnsemble": 4, "number": member}
        settings |= {"dataType": "pf" if member else "cf"}
    for key, value in (settings | keys | {"shortName": name, "step": step, "level": level}).items():
        eccodes.codes_set(new, key, value)
    eccodes.codes_set_values(
        new, (field(member, step, level) if values is None else values).ravel()
    )
    return new


def write(path, handles):
    with path.open("wb") as file:
        for message in handles:
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


def expected(members, steps, levels):
    fields = [field(*point) for point in itertools.product(members, steps, levels)]
    return np.reshape(fields, (len(members), len(steps), len(levels), 3, 4)).squeeze()


@pytest.mark.parametrize("edition", [1, 2])
def test_control_and_perturbed_members_with_variables_on_different_levels(tmp_path, edition):
    levels = {"t": [850, 500, 300], "q": [850, 700], "z": [500]}
    messages = [
        handle(member, name, step, level, edition=edition)
        for name in levels
        for member, step, level in itertools.product([2, 0, 3, 1], [6, 0], levels[name])
    ]
    path = write(tmp_path / "ens", messages)
    tmp_path.chmod(0o555)
    try:
        opened = pickle.loads(pickle.dumps(open_ensemble(path))).compute()
    finally:
        tmp_path.chmod(0o755)
    assert list(tmp_path.iterdir()) == [path]
    for name in levels:
        np.testing.assert_array_equal(opened[name], expected(range(4), [0, 6], levels[name]))
    assert opened.t.dims == ("number", "step", "isobaricInhPa", "latitude", "longitude")
    assert opened.t.attrs["units"] == "K"
    np.testing.assert_array_equal(opened.q.isobaricInhPa_q, levels["q"])
    assert opened.isobaricInhPa_z == 500
    np.testing.assert_array_equal(
        opened.valid_time, np.array(["2024-05-01T00", "2024-05-01T06"], "M8")
    )
    assert "isobaricInhPa" in open_ensemble(path, "q").dims
    with pytest.raises(NgdiagError, match="Did you mean 't'"):
        open_ensemble(path, "T")


def test_one_parameter_on_two_kinds_of_level(tmp_path):
    kinds = ["isobaricInhPa", "hybrid"]
    messages = [handle(m, level=9, typeOfLevel=kind) for kind in kinds for m in range(3)]
    assert list(open_ensemble(write(tmp_path / "ens", messages))) == ["t_isobaricInhPa", "t_hybrid"]


@pytest.mark.parametrize("numbered", [True, False])
def test_a_file_for_each_member_and_step(tmp_path, numbered):
    for member, step in itertools.product([1, 2, 10], [0, 6]):
        messages = [handle(member, name, step, numbered=numbered) for name in "tq"]
        write(tmp_path / f"mem{member}_f{step}.grib", messages)
    opened = open_ensemble(tmp_path / "*.grib")
    np.testing.assert_array_equal(opened.number, [1, 2, 10])
    np.testing.assert_array_equal(opened.q, expected([1, 2, 10], [0, 6], [500]))
    (tmp_path / "mem2_f6.grib").unlink()
    with pytest.raises(NgdiagError, match=r"step 6 h.*mem2_f6.grib missing"):
        open_ensemble(tmp_path / "*.grib")


def test_fields_without_a_member_key_belong_to_the_member_of_their_file(tmp_path):
    for member, letter in enumerate("cab"):
        write(tmp_path / letter, [handle(member), handle(member, "q", numbered=False)])
    np.testing.assert_array_equal(open_ensemble(tmp_path / "*").q, expected(range(3), [0], [500]))


@pytest.mark.parametrize(("kept", "message"), [(0.5, "'q'.*mem1.grib"), (0.75, "read .*mem1.grib")])
@pytest.mark.parametrize("numbered", [True, False])
def test_a_truncated_file_is_named(tmp_path, kept, message, numbered):
    for member in range(3):
        write(tmp_path / f"mem{member}.grib", [handle(member, n, numbered=numbered) for n in "tq"])
    path = tmp_path / "mem1.grib"
    os.truncate(path, int(kept * path.stat().st_size))
    with pytest.raises(NgdiagError, match=message):
        open_ensemble(tmp_path / "*.grib")


def test_a_member_on_another_grid_is_named(tmp_path):
    moved = {"latitudeOfFirstGridPointInDegrees": 53, "latitudeOfLastGridPointInDegrees": 51}
    for member in range(3):
        write(tmp_path / f"mem{member}.grib", [handle(member, **(moved if member == 1 else {}))])
    with pytest.raises(NgdiagError, match=r"mem1.grib differs .* 'latitude'"):
        open_ensemble(tmp_path / "*.grib")


def test_every_variable_of_one_file_is_delivered_or_named(tmp_path):
    messages = [handle(member) for member in range(3)] + [handle(0, "z", numbered=False)]
    messages += [handle(member, "q") for member in (1, 2)]
    messages += [handle(member, "u") for member in (0, 1, 1, 2)]
    path = write(tmp_path / "ens", messages)
    with pytest.warns(NgdiagWarning) as caught:
        opened = open_ensemble(path)
    told = " ".join(str(warning.message) for warning in caught)
    assert "'q'. It has 2 of the 3 members" in told
    assert f"'u'. {path} holds member 1" in told
    assert list(opened) == ["t", "z"]
    assert opened.z.dims == ("latitude", "longitude")
    assert open_ensemble(path, "q").sizes["number"] == 2


def lagged(members, valid_hours):
    for member, hour in itertools.product(members, valid_hours):
        start = 6 * (member % 2)
        yield handle(member, step=hour - start, dataTime=100 * start, values=field(member, hour))


def test_lagged_starts_give_a_dense_ensemble_by_valid_time(tmp_path):
    opened = open_ensemble(write(tmp_path / "ens", lagged(range(4), [12, 18])))
    assert opened.t.dims == ("number", "valid_time", "latitude", "longitude")
    np.testing.assert_array_equal(opened.t, expected(range(4), [12, 18], [0]))


def test_lagged_starts_without_common_times_are_explained(tmp_path):
    path = write(tmp_path / "ens", [*lagged([0, 2], [6, 12]), *lagged([1, 3], [12, 18])])
    with pytest.raises(NgdiagError, match=r"2 start times.*lagged.*validityDate"):
        open_ensemble(path)


def test_points_masked_by_a_bitmap_are_missing(tmp_path):
    values = np.where(PATTERN == 5, 9999.0, PATTERN)
    messages = [handle(member, values=values, bitmapPresent=1) for member in range(2)]
    opened = open_ensemble(write(tmp_path / "ens", messages))
    np.testing.assert_array_equal(opened.t[1], np.where(PATTERN == 5, np.nan, PATTERN))


def test_several_fields_in_one_message(tmp_path):
    with (tmp_path / "ens").open("wb") as file:
        for member in range(2):
            multi = eccodes.codes_grib_multi_new()
            eccodes.codes_grib_multi_append(handle(member, "u"), 4, multi)
            eccodes.codes_grib_multi_append(handle(member, "v", values=-field(member)), 4, multi)
            eccodes.codes_grib_multi_write(multi, file)
    opened = open_ensemble(tmp_path / "ens")
    np.testing.assert_array_equal(opened.u, expected(range(2), [0], [500]))
    np.testing.assert_array_equal(opened.v, -expected(range(2), [0], [0]))


def test_a_single_forecast_is_no_ensemble(tmp_path):
    with pytest.raises(NgdiagError, match="no ensemble members"):
        open_ensemble(write(tmp_path / "one", [handle(0, step=step) for step in (0, 6)]))


def test_grib_mixed_with_netcdf_is_refused(truth, tmp_path):
    truth.to_netcdf(tmp_path / "all.nc")
    write(tmp_path / "ens", [handle(0)])
    with pytest.raises(NgdiagError, match=r"all.nc is not GRIB"):
        open_ensemble(tmp_path / "*")


def test_a_missing_extra_gives_the_command_that_installs_it(tmp_path, monkeypatch):
    path = write(tmp_path / "ens", [handle(0)])
    monkeypatch.delattr("ngdiag._io.ensemble.grib.assembly", raising=False)
    monkeypatch.setitem(sys.modules, "ngdiag._io.ensemble.grib.assembly", None)
    with pytest.raises(NgdiagError, match=r"pip install .*\[grib\]"):
        open_ensemble(path)
