"""Each figure holds the numbers it claims to, checked on matplotlib's own artists."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ngdiag
from ngdiag import NgdiagError, plot
from ngdiag._base import budgets


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def ensemble():
    values = np.random.default_rng(0).gamma(4, size=(90, 2, 3, 6, 5))
    values[..., 0, 0] = 1.0
    coords = {
        "step": np.array([0, 6], "timedelta64[h]").astype("timedelta64[ns]"),
        "level": ("level", [500, 700, 850], {"units": "hPa"}),
        "y": np.arange(6.0),
        "x": np.arange(5.0),
    }
    return xr.DataArray(
        values, coords, ("member", "step", "level", "y", "x"), "q", {"units": "g/kg"}
    )


@pytest.fixture(scope="module")
def result(ensemble):
    return ensemble.ng.diagnose(["k2", "p_value", "skewness", "excess_kurtosis", "status"])


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_profile_by_stratum_and_lead_time(ax, result, reference):
    north = result.y > 2
    profiles = result.k2.ng.profile(by={"north": north, "south": ~north})
    assert plot.profile(profiles.sel(stratum=["north", "south"]), ax=ax) is ax
    drawn = lines(ax)
    assert_allclose(drawn["+6 h, north"].get_xdata(), result.k2.values[1, :, 3:].mean(axis=(1, 2)))
    assert_array_equal(drawn["+6 h, north"].get_ydata(), [500, 700, 850])
    assert len({line.get_color() for name, line in drawn.items() if " h, " in name}) == 4
    assert ax.yaxis_inverted() and ax.get_ylabel() == "pressure (hPa)"
    assert drawn["Gaussian"].get_xdata()[0] == 2
    critical = reference("k2_null").set_index("n").crit95[90]
    assert drawn["critical value (5%)"].get_xdata()[0] == pytest.approx(critical, abs=0.03)


def test_a_second_profile_keeps_pressure_downwards_and_both_labels(ax, result):
    for step, label in enumerate(["early", "late"]):
        plot.profile(result.isel(step=step), ax=ax, label=label, c=f"C{step}", lw=3)
    assert ax.yaxis_inverted() and {"early", "late"} <= set(legend(ax))


def test_heights_go_up_and_without_levels_time_goes_across(ax, result):
    heights = result.k2.assign_coords(level=("level", [2, 10, 80], {"units": "m"}))
    assert not plot.profile(heights, ax=ax).yaxis_inverted()
    across = plot.profile(result.k2.isel(level=0), ax=Figure().add_subplot())
    assert_array_equal(across.lines[0].get_xdata(), [0, 6])
    assert across.get_title() == "q, 500 hPa"


def test_a_surface_field_is_marked_not_dropped(ax, ensemble):
    both = xr.Dataset({"q": ensemble, "ps": ensemble.isel(level=0, drop=True)}).isel(step=0).ng.k2()
    plot.profile(both, ax=ax)
    assert lines(ax)["ps"].get_xdata()[0] == pytest.approx(float(both.ps.mean()))


@pytest.mark.parametrize("order", [("y", "x"), ("x", "y")])
def test_map_has_x_across_and_stipples_the_significant_points(ax, result, order):
    field = result.k2.isel(step=0, level=0)
    marked = ((result.y > 2) & (result.x > 1)).expand_dims(level=result.level)
    plot.field_map(field.transpose(*order).chunk(), significant=marked, ax=ax)
    mesh, stipple = ax.collections
    assert_array_equal(mesh.get_array().filled(np.nan), field.values)
    points = np.stack(np.meshgrid(result.x, result.y), -1)
    assert_array_equal(stipple.get_offsets(), points[marked.values[0]])
    assert ax.get_title() == "q, 500 hPa, +0 h"


def test_the_level_of_another_variable_is_not_named(ax, result):
    gust = result.k2.isel(step=0, level=0).assign_coords(surface=0.0)
    assert plot.field_map(gust, ax=ax).get_title() == "q, +0 h"


def test_flags_are_named_and_keep_their_colours(ax, result):
    status = result.status.isel(step=0, level=0)
    plot.field_map(status, ax=ax)
    assert legend(ax) == ["ok", "constant"]
    colours = ax.collections[0].to_rgba(ax.collections[0].get_array())
    assert_allclose(colours[0, 0], ax.get_legend().get_patches()[1].get_facecolor())
    other = plot.field_map(
        status.copy(data=np.full(status.shape, status[0, 0])), ax=Figure().add_subplot()
    )
    assert_allclose(colours[0, 0], other.get_legend().get_patches()[0].get_facecolor())


def test_signed_fields_are_centred_unless_told_otherwise(ax, result):
    field = result.skewness.isel(step=0, level=0)
    low, high = plot.field_map(field, ax=ax).collections[0].get_clim()
    assert -low == high == float(abs(field).max())
    assert plot.field_map(field, ax=ax, vmin=0, vmax=1).collections[1].get_clim() == (0, 1)


def test_unstructured_points_and_a_grid_across_greenwich(ax):
    coords = {"longitude": ("values", [0.0, 5, 9]), "latitude": ("values", [50.0, 51, 52])}
    plot.field_map(xr.DataArray([1.0, 2, 3], coords, "values"), ax=ax)
    assert_array_equal(ax.collections[0].get_offsets(), [[0, 50], [5, 51], [9, 52]])
    grid = xr.DataArray(np.ones((2, 3)), {"lat": [0.0, 1], "lon": [358.0, 359, 0]})
    assert plot.field_map(grid, ax=Figure().add_subplot()).get_xlim() == (357.5, 360.5)


def test_level_against_lead_time(ax, result):
    plot.level_lead_time(result.isel(level=[2, 0, 1]), ax=ax)
    assert_allclose(ax.collections[0].get_array(), result.k2.mean(["y", "x"]).T)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["500", "700", "850"]
    assert ax.yaxis_inverted() and len(ax.texts) == 6


def test_plane_bound_and_critical_curve(ax, result, ensemble):
    plot.skew_kurt_plane(result, ax=ax)
    s, k = lines(ax)["bound k = s² − 2"].get_data()
    assert_allclose(k, s**2 - 2)
    samples = np.random.default_rng(1).normal(size=(400, 90))
    shapes = np.column_stack([stats.skew(samples, 1), stats.kurtosis(samples, 1)])
    accepted = stats.normaltest(samples, 1).statistic < ngdiag.critical_value(90)
    assert_array_equal(ax.collections[-1].get_paths()[0].contains_points(shapes), accepted)


def test_plane_counts_many_points_chunk_by_chunk(ax, result, monkeypatch):
    monkeypatch.setattr(budgets, "SCATTERED_POINTS", 179)
    monkeypatch.setattr(budgets, "POINTS_FOR_AXES", 179)
    plot.skew_kurt_plane(result.chunk(level=1), ax=ax)
    (_, reach), (_, top) = ax.get_xlim(), ax.get_ylim()
    inside = (abs(result.skewness) <= reach) & (result.excess_kurtosis <= top)
    assert ax.collections[0].get_array().sum() == inside.sum() > 150


def test_point_fit(ax, ensemble):
    members = ensemble[:, 0, 0, 1, 1]
    drawn = lines(plot.point_fit(members, ax=ax))
    x, gaussian = drawn["Gaussian"].get_data()
    assert_allclose(gaussian, stats.norm.pdf(x, members.mean(), members.std()))
    density = next(line for name, line in drawn.items() if "entropy" in name).get_ydata()
    assert_allclose(density, ngdiag.maxent_distribution(members.ng.maxent()).pdf(x), rtol=1e-6)
    two_valued = plot.point_fit(xr.DataArray([0.0] * 89 + [1.0]), ax=Figure().add_subplot())
    assert "maximum entropy (two-point)" in legend(two_valued)


def test_detection(ax):
    power = ngdiag.detection_probability("uniform", [60, 20], replicates=500)
    plot.detection({"flat": power}, members=40, ax=ax)
    assert_array_equal(lines(ax)["flat"].get_xydata(), [[20, power[1]], [60, power[0]]])
    densities = plot.sampler_densities({"flat": stats.uniform()}, ax=Figure().add_subplot())
    x, density = lines(densities)["flat"].get_data()
    assert_allclose(density[abs(x) < 1.6], 12**-0.5, rtol=0.04)


def test_names_stay_text(ax, ensemble):
    names = [r"$\oops{$", "_hidden"]
    plot.profile(xr.Dataset(dict.fromkeys(names, ensemble.isel(step=0))).ng.k2(), ax=ax)
    ax.figure.draw_without_rendering()
    assert [text.replace(r"\$", "$").strip() for text in legend(ax)[:2]] == names


def test_without_axes_a_figure_is_opened(result):
    figure = plot.profile(result).figure
    assert plt.fignum_exists(figure.number)
    plt.close(figure)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda r, e: plot.field_map(r.k2), r"\.isel\(step=0, level=0\)"),
        (lambda r, e: plot.field_map(r.k2[0, 0, :0]), "empty"),
        (lambda r, e: plot.field_map(r.k2[0, 0], significant=r.p_value[0, 0]), "boolean"),
        (lambda r, e: plot.field_map(r.k2[0, 0], x="lon"), "Unknown coordinate"),
        (lambda r, e: plot.field_map(r.k2[0, 0].values), "Pass an xarray"),
        (lambda r, e: plot.profile(r, statistic="skewnes"), "Did you mean 'skewness'"),
        (lambda r, e: plot.profile(r.drop_vars("k2")), "statistic="),
        (lambda r, e: plot.profile(r, summary="rejected"), "Unknown summary"),
        (lambda r, e: plot.profile(r, alpha=5), "alpha"),
        (lambda r, e: plot.profile(r.k2[0, 0]), "levels or lead times"),
        (lambda r, e: plot.profile(xr.Dataset({"q": e, "t": e.assign_attrs(units="K")})), "units"),
        (lambda r, e: plot.level_lead_time(r.k2[0]), "no lead times"),
        (lambda r, e: plot.skew_kurt_plane(r[["k2"]]), "'skewness'"),
        (lambda r, e: plot.point_fit(e), "Select first"),
        (lambda r, e: plot.point_fit(e[:, 0, 0, 0, 0]), "all equal"),
        (lambda r, e: plot.detection({"uniform": 0.5}), "detection_probability"),
    ],
)
def test_mistakes_are_named_and_open_no_figure(result, ensemble, draw, message):
    before = plt.get_fignums()
    with pytest.raises(NgdiagError, match=message):
        draw(result, ensemble)
    assert plt.get_fignums() == before


def test_a_field_test_is_drawn_over_its_band():
    values = np.random.default_rng(0).normal(size=(40, 3, 50))
    values[:, 1] **= 2
    members = xr.DataArray(values, {"level": [1, 2, 3]}, ("member", "level", "x"), "q")
    test = members.to_dataset().chunk().ng.field_test(points=20)
    ax = plot.profile(test)
    (band,) = ax.collections
    edges = np.concatenate([test.q_null_low, test.q_null_high])
    np.testing.assert_allclose(np.unique(band.get_paths()[0].vertices[:, 0]), np.sort(edges))
    np.testing.assert_allclose(ax.lines[0].get_xdata(), test.q_mean_k2)
    assert list(ax.lines[1].get_ydata()) == [2]
    assert not any("critical" in line.get_label() for line in ax.lines)


def test_flags_are_drawn_as_shares():
    kinds = ngdiag.demo_ensemble(members=30, levels=3, lead_times=2, ny=8, nx=8).q.ng.classify()
    ax = plot.profile(kinds)
    np.testing.assert_allclose(sum(line.get_xdata() for line in ax.lines), 2)
    assert ax.get_xlabel() == "share of points"
