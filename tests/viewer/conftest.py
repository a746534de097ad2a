import pytest

import ngdiag
from tests.browser import Tab, chromium, find_chromium

pytest.importorskip("bokeh", reason="the viewer needs the explore extra")


@pytest.fixture(scope="module")
def browser():
    pytest.importorskip("playwright", reason="playwright drives the browser")
    if find_chromium() is None:
        pytest.skip("there is no chromium on PATH")
    with chromium() as browser:
        yield browser


@pytest.fixture
def open_tab(browser):
    """Explore an ensemble in a tab, which may raise no error and ask no other server."""
    opened = []

    def open_tab(ensemble):
        viewer = ngdiag.explore(ensemble)
        opened.append((viewer, Tab(browser, viewer.url)))
        return opened[-1][1]

    yield open_tab
    for viewer, tab in opened:
        errors = list(tab.errors)
        tab.close()
        viewer.close()
        assert errors == []
        assert [url for url in tab.requests if not url.startswith(viewer.url)] == []
