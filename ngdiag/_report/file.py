"""Put a report on disk, in place of an earlier report and of nothing else."""

import os
from pathlib import Path

import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._results.verdict import Verdict

_SIGNATURE = b'<meta name="generator" content="ngdiag'


def check_report_path(path: Path) -> None:
    """Refuse to replace anything but an earlier report."""
    if path.is_file():
        with path.open("rb") as file:
            if _SIGNATURE in file.read(1024):
                return
    if path.exists():
        raise NgdiagError(
            f"{path} exists and is not an ngdiag report, so it is never replaced. "
            "Choose another output, or move it away yourself."
        )


def write_report(result: xr.DataTree, path: str | os.PathLike[str]) -> Verdict:
    """Write the page and return its verdict. A file at `path` is replaced only by a whole one."""
    from ngdiag._report.html.document import document  # a run without a report needs no matplotlib

    check_report_path(path := Path(path))
    verdict = Verdict(result)
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        unfinished.write_text(document(verdict), encoding="utf-8", errors="replace")
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
    return verdict
