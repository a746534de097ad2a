"""`ngdiag run` and `ngdiag report` as functions, for notebooks and scripts."""

import os
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._base.toml import validate
from ngdiag._cli.run import ProgressLine, echo_summary
from ngdiag._io.store import open_result
from ngdiag._io.store.result import FORMAT_KEY
from ngdiag._report.file import write_report
from ngdiag._report.summary import summarise
from ngdiag._run import runner
from ngdiag._run.config import RunConfig, load_run_config

_DEEPEST = 20  # tables within tables


def run(
    config: str | os.PathLike[str] | Mapping[str, Any],
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> xr.DataTree:
    """Do what `ngdiag run` does, and open the result.

    Without a `cluster` table it computes on the active dask client, if there is one, and leaves
    that running. If it stops for any reason, the same call resumes it.

    Parameters
    ----------
    config
        The path of a TOML file, or a dict with the same keys, whose relative paths count from
        the working directory.
    output
        Write here, and not to the config's `output`.
    overwrite
        Replace an earlier result, once the new one is complete.
    quiet
        Show neither the progress nor the summary.

    Returns
    -------
    The lazy DataTree of `open_result`.
    """
    overrides = {} if output is None else {"output": _as_toml(output)}
    if isinstance(config, Mapping) and not isinstance(config, xr.Dataset | xr.DataTree):
        settings = validate(_as_toml(config) | overrides, RunConfig, source="The config")
    elif isinstance(config, str | os.PathLike):
        settings = load_run_config(Path(config).expanduser(), overrides)
    else:
        raise NgdiagError(
            f"`config` cannot be a {type(config).__name__}. Give the path of a TOML file, or a "
            "dict such as {'inputs': 'mem*.nc', 'output': 'out.zarr'}."
        )
    with nullcontext() if quiet else _progress() as progress:
        action = runner.run(settings, overwrite=overwrite, progress=progress)
    if not quiet:
        echo_summary({"action": action} | summarise(settings))
    return open_result(settings.output_path)


def report(result: xr.DataTree | str | os.PathLike[str], path: str | os.PathLike[str]) -> Path:
    """Write the self-contained HTML page of `ngdiag report`.

    Parameters
    ----------
    result
        What `run` or `open_result` returned, or the path of a result.
    path
        The page. An earlier report there is replaced, and any other file is an error.

    Returns
    -------
    The page's path.
    """
    if isinstance(result, str | os.PathLike):
        with open_result(result) as opened:
            return report(opened, path)
    if not isinstance(result, xr.DataTree) or FORMAT_KEY not in result.attrs:
        raise NgdiagError(
            "A report needs a whole result. Pass what ngdiag.run or ngdiag.open_result returned."
        )
    write_report(result, page := Path(path).expanduser())
    return page


def _as_toml(value: Any, depth: int = 0) -> Any:
    """Paths, tuples and numpy's values as a config file would hold them."""
    if depth > _DEEPEST:
        raise NgdiagError(f"The config is nested more than {_DEEPEST} deep. Check its tables.")
    if isinstance(value, xr.Dataset | xr.DataArray):
        raise NgdiagError(
            "A config names files, and cannot hold data. Save the data and give their path, or "
            "call .ng.check_members() and .ng.field_test() on them."
        )
    if isinstance(value, Mapping):
        return {key: _as_toml(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple) or np.ndim(value):
        return [_as_toml(item, depth + 1) for item in value]
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _progress() -> AbstractContextManager[runner.Progress]:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return nullcontext(_NotebookBar()) if hasattr(shell, "kernel") else ProgressLine()


class _NotebookBar:
    """The browser's own progress bar, which needs no widgets."""

    def __init__(self) -> None:
        self._handle: Any = None

    def __call__(self, finished: int, total: int) -> None:
        from IPython.display import display

        text = f"{finished}/{total} pieces"
        bar = f'<progress value="{finished}" max="{total}"></progress> {text}'
        content = {"text/html": bar, "text/plain": text}
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)
