"""Members × times × levels, cut into files at random, come back whole or are refused."""

import itertools

import netCDF4
import numpy as np
import pytest

from ngdiag import NgdiagError, open_ensemble

STARTS = ["2023-12-31T12", "2024-02-28T18", "2024-05-01T18", "1999-12-31T21"]
NAMES = [
    "mem{member}/{date:%Y%m%d%H}_l{level}.nc",
    "{date:%Y-%m-%d}/out_{date:%H}_m{member:03}_{level}hPa.nc",
    "lev{level}/ens{member:02}_f{hour:03}.nc",
]


def write_time(file, times, style, random):
    origin = np.datetime64("1990-01-01") + random.integers(9000)
    if style == "text":
        file.createDimension("StrLen", 19)
        stamps = [list(str(time).replace("T", "_")) for time in times]
        file.createVariable("xtime", "S1", ("time", "StrLen"))[:] = np.array(stamps, "S1")
        return
    time = file.createVariable("time", "f8", "time")
    if style == "absolute":
        time.units = "day as %Y%m%d.%f"
        time[:] = [int(f"{t:%Y%m%d}") + t.hour / 24 for t in times.tolist()]
    else:
        time.units = f"{style} since {origin}"
        time[:] = (times - origin) / np.timedelta64(1, {"days": "D", "hours": "h"}[style])


def stretches(size, random):
    edges = [0, *np.flatnonzero(random.random(size - 1) < random.choice([0, 0.5, 1])) + 1, size]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def write_layout(folder, random):
    """Returns the values, the times and the files."""
    values = random.normal(size=(3, 3, 2, 2))
    times = np.datetime64(random.choice(STARTS), "s") + np.arange(3) * random.choice([1, 7]) * 3600
    levels, name = np.array([850, 500]), random.choice(NAMES)
    style = random.choice(["days", "hours", "absolute", "text"])
    is_labelled, is_ragged = random.random(2) < 0.4
    by_time, by_level = stretches(3, random), stretches(2, random)
    paths = []
    for members in stretches(3, random) if is_labelled else map(slice, range(3), range(1, 4)):
        for when, where in itertools.product(
            stretches(3, random) if is_ragged else by_time, by_level
        ):
            hour = (times[when.start] - times[0]).astype(int) // 3600
            labels = {"member": members.start + 9, "level": levels[where.start], "hour": hour}
            paths.append(folder / name.format(date=times[when.start].item(), **labels))
            paths[-1].parent.mkdir(exist_ok=True)
            block = values[members, when, where]
            with netCDF4.Dataset(paths[-1], "w", format="NETCDF3_CLASSIC") as file:
                dims = ("member", "time", "level", "x")[not is_labelled :]
                for dim, size in zip(dims[::-1], block.shape[::-1], strict=False):
                    file.createDimension(dim, size)
                file.createVariable("t", "f8", dims)[:] = block if is_labelled else block[0]
                file.createVariable("level", "i4", "level")[:] = levels[where]
                if is_labelled:
                    file.createVariable("member", "i4", "member")[:] = np.arange(9, 12)[members]
                write_time(file, times[when], style, random)
    return values, times, paths


@pytest.mark.parametrize("seed", range(40))
def test_any_cut_comes_back_and_a_lost_file_is_never_filled_in(tmp_path, seed):
    random = np.random.default_rng(seed)
    values, times, paths = write_layout(tmp_path, random)
    opened = open_ensemble(tmp_path / "*" / "*.nc").sel(level=[850, 500])
    np.testing.assert_array_equal(opened.t, values)
    assert opened.member.values.tolist() == [9, 10, 11]
    assert abs(opened.time.values - times).max() < np.timedelta64(1, "ms")

    paths.pop(random.integers(len(paths)))
    try:
        rest = open_ensemble(paths)
    except (NgdiagError, Warning):
        return
    # Only a whole member, time or level can go unnoticed, and all else keeps its place.
    kept = opened.sel(level=rest.level).sel(time=rest.time, method="nearest")
    assert any(
        np.array_equal(rest.t, kept.t[list(chosen)])
        for chosen in itertools.combinations(range(3), rest.sizes["member"])
    )
