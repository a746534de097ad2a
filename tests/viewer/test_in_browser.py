"""The viewer in a real browser. Each test opens one tab, since that is what takes the time."""

import dask.array
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ngdiag

NO_VALUE = 255


def synthetic(seed=0):
    """30 labelled members on a grid that is stored x first, and from north to south."""
    values = np.random.default_rng(seed).standard_normal((2, 3, 30, 8, 6))
    values[1, 0, 17, 5, 1] = 9
    values[1, 0, :, 0, 0] = 2.5
    values[1, 0, :, 1, 0] = np.nan
    values[1, 0, :4, 2, 0] = np.nan
    coords = {
        "step": np.array([6, 12], "m8[h]").astype("m8[ns]"),
        "level": ("level", [850, 500, 700], {"units": "hPa"}),
        "member": [f"run{i:02}" for i in range(30)],
        "lon": np.arange(8.0) + 10,
        "lat": 50 - np.arange(6.0),
    }
    t = xr.DataArray(values, coords, attrs={"units": "K"})
    return xr.Dataset({"t": t, "skin": t.isel(level=1, drop=True) ** 2}).chunk(level=1, step=1)


def test_a_click_right_after_another_counts(open_tab):
    tab = open_tab(synthetic())
    first, second = tab.pixel(11, 48), tab.pixel(13, 47)
    tab.page.mouse.click(*first)
    tab.page.mouse.click(*second)
    tab.wait_for("point-title", "47.00°N, 13.00°E")
    assert "lon=3" in tab.text("point-title")


def test_a_click_shows_the_members_there(open_tab):
    ensemble = synthetic()
    tab = open_tab(ensemble)
    assert tab.text("map-title") == "D'Agostino K² of t, +12 h, 850 hPa"
    assert "lon=5" in tab.text("point-title"), "it starts at the largest value"
    assert "kind outlier" in tab.text("point-facts")
    assert "Farthest members run17 9 " in tab.text("point-facts")

    k2 = stats.normaltest(ensemble.t[1, 0, :, :, 1:].values).statistic.T[::-1]
    image = tab.column("plane", "image").reshape(6, 8)
    assert np.argwhere(image == NO_VALUE).tolist() == [[5, 0], [5, 1]]
    assert (np.diff(image[:5].ravel()[np.argsort(k2.ravel())]) >= 0).all()

    tab.click(13.3, 46.8, "47.00°N, 13.00°E")
    column = ensemble.t.sel(lon=13, lat=47)[1].values
    members = column[0]
    np.testing.assert_array_equal(tab.column("members", "x"), members)
    assert f"K² {stats.normaltest(members).statistic:.4g} " in tab.text("point-facts")
    edges = [*tab.column("bars", "left"), np.inf]
    counts = np.histogram(members + 1e-12, edges)[0]
    np.testing.assert_allclose(tab.column("bars", "top"), counts / 30 / (edges[1] - edges[0]))
    x, maxent = tab.column("curves", "x"), tab.column("curves", "maxent")
    gaussian = stats.norm.pdf(x, members.mean(), members.std())
    np.testing.assert_allclose(tab.column("curves", "gaussian"), gaussian)
    shape = ngdiag.fit_maxent(stats.skew(members), stats.kurtosis(members))
    standard = ngdiag.maxent_pdf(shape, (x - members.mean()) / members.std())
    np.testing.assert_allclose(maxent, standard / members.std(), rtol=1e-5)
    assert tab.column("k2", "level").tolist() == [500, 700, 850]
    by_level = stats.normaltest(column[[1, 2, 0]], axis=1).statistic
    np.testing.assert_allclose(tab.column("k2", "k2"), by_level)

    for lon, words in [(10, "Every member is 2.5"), (11, "is missing"), (12, "26 of 30")]:
        tab.click(lon, 50, f"{lon}.00°E")
        assert words in tab.text("point-facts")
        assert (tab.column("bars", "top").size > 0) == (lon == 12)

    tab.choose("statistic", "kind of distribution")
    assert "no test 4.17%" in tab.text("map-key")
    tab.choose("level", "500 hPa")
    tab.choose("step", "+6 h")
    np.testing.assert_array_equal(tab.column("members", "x"), ensemble.t[0, 1, :, 2, 0])
    tab.choose("variable", "skin")
    tab.wait_for("profile-remark", "no levels")
    assert tab.menu("level") == []

    tab.choose("statistic", "sampling-noise level of the MSESS", expect="")
    tab.wait_for("status", "Enter obs_error")
    tab.type("obs_error", "-1")
    tab.wait_for("status", "must be positive")
    tab.choose("statistic", "ensemble mean")
    tab.wait_for("point-facts", f"{ensemble.skin[0, :, 2, 0].values.mean():.4g}")
    assert tab.text("status") == ""


def test_zooming_shows_every_cell_of_a_fine_grid_and_outlasts_a_new_plane(open_tab):
    values = np.random.default_rng(1).standard_normal((8, 2, 3, 4000), np.float32)
    tab = open_tab(xr.DataArray(values, dims=("member", "level", "y", "x"), name="t"))
    assert "detects little" in tab.text("status")
    assert tab.column("plane", "image").size == 3 * 1500
    tab.page.mouse.move(*tab.pixel(3000, 1))
    while abs(tab.pixel(3001, 1)[0] - tab.pixel(3000, 1)[0]) < 6:
        tab.page.mouse.wheel(0, -500)
        tab.settle()
    start, end = (tab.pixel(x, 1)[0] for x in (0, 1))
    middle = round((300 - start) / (end - start))  # the cell 300 pixels from the window's edge
    tab.page.wait_for_function(
        "width => Bokeh.documents[0].get_model_by_name('detail').data.dw[0] < width",
        arg=700 / (end - start),
    )
    before = tab.pixel(middle, 1)
    tab.click(middle, 1, f"y=1, x={middle}")
    tab.choose("level", "level 1")
    assert tab.pixel(middle, 1) == pytest.approx(before, abs=20)
    np.testing.assert_array_equal(tab.column("members", "x"), values[:, 1, 1, middle])


def test_each_variable_is_drawn_on_its_own_grid(open_tab):
    random = np.random.default_rng(2)
    order = np.arange(600)
    lat, lon = np.degrees(np.arcsin((order + 0.5) / 300 - 1)), order * 137.50776 % 360
    stations = random.uniform(0, 20, (2, 15))
    shapes = {"mesh": {"ncells": 600}, "stations": {"site": 15}, "bare": {"ncol": 7}, "index": {}}
    ensemble = xr.Dataset(
        {n: (("member", *s), random.random((20, *s.values()))) for n, s in shapes.items()},
        {"clat": ("ncells", lat), "clon": ("ncells", lon)}
        | {"latitude": ("site", stations[0]), "longitude": ("site", stations[1])},
    )
    ensemble["stations"] = ensemble.stations.expand_dims("time", -1)  # brings a menu of its own
    tab = open_tab(ensemble)
    tab.click(lon[333], lat[333], "ncells=333")
    tab.choose("variable", "stations")
    tab.click(stations[1, 4], stations[0, 4], "site=4")
    np.testing.assert_array_equal(tab.column("members", "x"), ensemble.stations[:, 4, 0])
    tab.choose("variable", "bare")
    assert "stored order. No latitude and longitude" in tab.text("status")
    tab.click(5, 0, "ncol=5")
    tab.choose("variable", "index")
    assert "no horizontal dimension" in tab.text("status")
    np.testing.assert_array_equal(tab.column("members", "x"), ensemble["index"])


def test_the_title_has_a_variables_own_time_and_any_long_name(open_tab, real_data):
    storm = ngdiag.open_ensemble(real_data / "ensembles/ens_storm.grib")
    storm.z.attrs = {"description": "height, as WRF would name it"}
    tab = open_tab(storm)
    assert tab.text("map-title").endswith("in the last 3 hours, +84 h")
    tab.choose("variable", "z", "WRF")
    assert tab.text("map-title") == "D'Agostino K² of height, as WRF would name it, +78 h"


def test_users_text_stays_text(open_tab, monkeypatch):
    monkeypatch.setenv("BOKEH_RESOURCES", "inline")
    markup = r"<img src=x><b id=bold>&amp;</b></script> $$a^2$$ \(b\) \[c\] @x {{7*7}}"
    ensemble = synthetic().rename(t=markup, step=f"step{markup}", lon=f"x_{markup}")
    ensemble = ensemble.assign_coords(
        {"member": [f"{markup}{i}" for i in range(30)], f"step{markup}": [markup, markup]}
    )
    ensemble.attrs["title"] = markup
    for name in (markup, "level", f"x_{markup}"):
        ensemble[name].attrs = {"long_name": markup, "units": markup}
    ensemble[f"x_{markup}"].attrs["axis"] = "X"
    tab = open_tab(ensemble)
    for name in ("heading", "map-title", "point-title", "point-facts"):
        assert markup in tab.text(name)
    assert tab.menu("variable")[0] == markup
    tab.page.mouse.move(*tab.pixel(tab.column("members", "x").max(), 0, "histogram", lift=2))
    tab.page.locator(".bk-tooltip-row-value", has_text=markup).first.wait_for()
    assert tab.page.locator("img, #bold, mjx-container").count() == 0
    labels = tab.page.evaluate(
        """[...Bokeh.index.query(view => view._axis_label_view)]
            .map(view => view._axis_label_view.model).map(label => [label.type, label.text])"""
    )
    assert {kind for kind, _ in labels} == {"PlainText"}
    assert sum(r"\(b\)" in words and "$$" in words for _, words in labels) == 3


def test_only_the_plane_in_view_is_read_and_a_failed_read_is_shown(open_tab):
    class Recorded:
        shape, dtype, ndim = (20, 50, 40, 30, 30), np.dtype(float), 5

        def __getitem__(self, key):
            values = np.broadcast_to(np.arange(20.0)[:, None, None, None, None] ** 2, self.shape)
            if key[1] in (0, slice(0, 1)):
                raise OSError("the <first> file is gone")
            sizes.append(values[key].size)
            return values[key]

    sizes = []
    lazy = dask.array.from_array(Recorded(), (-1, 1, 1, -1, -1), name=False, meta=np.empty(0))
    tab = open_tab(xr.DataArray(lazy, dims=("member", "step", "level", "y", "x")))
    assert sum(sizes) == 20 * (30 * 30 + 40)
    tab.choose("step", "step 0", expect="")
    tab.wait_for("status", "Not updated. the <first> file is gone")
    tab.choose("step", "step 1")
    assert tab.text("status") == ""


def test_a_notebook_shows_it_in_a_frame_and_a_closed_viewer_lets_go(browser):
    with ngdiag.explore(synthetic()) as viewer:
        page = browser.new_page()
        with page.expect_websocket() as opened:
            page.set_content(viewer._repr_html_())
        page.frame_locator("iframe").locator(".point-title", has_text="Members").wait_for()
    if not opened.value.is_closed():
        opened.value.wait_for_event("close")
    assert viewer._repr_html_() is None
    page.close()
