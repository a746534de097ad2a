import dask
import numpy as np
import pytest
import xarray as xr

from ngdiag._significance.sampling import POINT, PlaneSample, Points


@pytest.fixture
def members():
    values = np.arange(5 * 7 * 2 * 9, dtype=np.int16).reshape(7, 5, 2, 9)
    coords = {"level": [850, 500], "member": list("abcde"), "x": np.arange(9)}
    return xr.DataArray(values, coords, ("y", "member", "level", "x"), "t", {"units": "K"})


@pytest.mark.parametrize("chunks", [None, {}, {"y": 2, "x": (1, 5, 3), "member": 2, "level": 1}])
@pytest.mark.parametrize("count", [1, 20, 1000])
def test_the_sample_is_what_indexing_gives(members, chunks, count):
    points = Points.draw({"x": 9, "y": 7}, count)
    expected = members.isel({d: xr.Variable(POINT, i) for d, i in points.indices.items()})
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        sample = points.gather(members if chunks is None else members.chunk(chunks), "member")
    assert np.unique(points.flat).size == min(count, 63)
    assert sample.dtype == sample.compute().dtype == np.int16
    xr.testing.assert_identical(sample, expected.drop_vars("x").transpose(..., POINT))


def test_a_field_without_some_dimensions_is_taken_at_the_same_points(members):
    points = Points.draw({"y": 7, "x": 9}, 10)
    assert (points.gather(members.x.chunk(4)) == points.indices["x"]).all()
    assert points.gather(members.level).shape == (2, 10)


def test_data_without_a_horizontal_have_planes_of_one_point(members):
    sample = PlaneSample.of(members.isel(x=0, y=0).chunk(), "member", [], 10, 0).members
    assert dict(sample.sizes) == {"member": 5, "level": 2, POINT: 1}
