"""The viewer: a map of any statistic, and the members at the point that is clicked."""

from collections.abc import Hashable
from importlib.util import find_spec
from typing import TYPE_CHECKING

import xarray as xr

from ngdiag._base.errors import missing_extra

if TYPE_CHECKING:
    from ngdiag._viewer.server import Viewer


def require_extra() -> None:
    if find_spec("bokeh") is None:
        raise missing_extra("explore", "The viewer")


def explore(
    ensemble: xr.Dataset | xr.DataArray, dim: Hashable | None = None, *, port: int = 0
) -> "Viewer":
    """Browse maps of an ensemble's statistics, and click a point to see its members.

    It starts a server that only this machine can reach, and returns at once. Only the plane in
    view and the clicked column are read. It needs the `explore` extra.

    Parameters
    ----------
    ensemble
        The members, lazy or in memory.
    dim
        The member dimension, if it is not recognised.
    port
        The port to listen on; by default a free one. It is taken over from an earlier viewer of
        this process, so that a notebook's cell can be run again.

    Returns
    -------
    The viewer, which shows itself as the last value of a notebook's cell. `url` is its address,
    `wait()` keeps a script alive for it, and `close()` or the end of a `with` block stops it.
    """
    require_extra()
    from ngdiag._viewer.page import Page
    from ngdiag._viewer.reading import variables_of
    from ngdiag._viewer.server import Viewer

    variables = variables_of(ensemble, dim)
    title = str(ensemble.attrs.get("title", ""))
    return Viewer(lambda document: Page(document, variables, title), port)
