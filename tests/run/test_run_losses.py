"""What file systems do to a run's work: lose files, keep deleted ones, and confuse names."""

import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import locket
import pytest
import xarray as xr

import ngdiag
from ngdiag import NgdiagError
from ngdiag._io.store.work import WorkFolder
from ngdiag._run.runner import run


def stop_before_publishing(config, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(WorkFolder, "publish", interrupt)
        run(config)
    return Path(f"{config.output}.unfinished")


@pytest.mark.parametrize(
    ("pattern", "harm"),
    [
        ("data-*/q_k2/0*", Path.unlink),
        ("data-*/q_k2/0*", lambda file: os.truncate(file, 20)),
        ("data-*/q_k2", shutil.rmtree),
        ("data-*/lat/0", Path.unlink),
        ("data-*/profiles/t_k2/.zarray", Path.unlink),
        ("done-*", shutil.rmtree),
        ("ngdiag.lock", Path.unlink),
    ],
)
def test_whatever_is_lost_is_made_again(settings, result_of, monkeypatch, tmp_path, pattern, harm):
    work = stop_before_publishing(settings(), monkeypatch)
    untouched = next(work.glob("data-*/t_k2/0*"))
    written = untouched.stat().st_mtime_ns
    harm(next(work.glob(pattern)))
    xr.testing.assert_equal(result_of(), result_of(output=str(tmp_path / "clean.zarr")))
    if not pattern.startswith("done"):
        assert (tmp_path / "out.zarr/t_k2" / untouched.name).stat().st_mtime_ns == written


def test_a_chunk_lost_during_the_run_is_never_published(settings, result_of, tmp_path):
    def purge(finished, total):
        for chunk in tmp_path.glob("*.unfinished/data-*/q_k2/0*") if finished == total else ():
            chunk.unlink()

    with pytest.raises(NgdiagError, match="resume"):
        run(settings(), progress=purge)
    assert not (tmp_path / "out.zarr").exists()
    assert result_of()["q_k2"].notnull().all()


def test_every_folder_of_a_result_is_synced(settings, monkeypatch, tmp_path):
    synced, fsync = set(), os.fsync

    def note(descriptor):
        if stat.S_ISDIR((status := os.fstat(descriptor)).st_mode):
            synced.add(status.st_ino)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", note)
    run(settings())
    assert {os.stat(folder).st_ino for folder, _, _ in os.walk(tmp_path)} <= synced  # noqa: PTH116


@pytest.mark.parametrize("is_let_go", [True, False])
def test_a_lock_that_nfs_renames_leaves_a_clean_finish(settings, monkeypatch, tmp_path, is_let_go):
    """As an NFS client does, keep the open lock under another name until it is closed."""
    kept, unlink, release = (
        tmp_path / "out.zarr.unfinished/.nfs01",
        Path.unlink,
        locket._LockFile.release,
    )

    def rename_lock(path, **options):
        return path.rename(kept) if path.name == "ngdiag.lock" else unlink(path, **options)

    monkeypatch.setattr(Path, "unlink", rename_lock)
    if is_let_go:
        monkeypatch.setattr(locket._LockFile, "release", lambda s: (release(s), unlink(kept)))
    run(settings())
    assert kept.parent.exists() != is_let_go
    ngdiag.open_result(tmp_path / "out.zarr").close()
    assert run(settings()) == "keep"


def test_names_that_differ_only_in_case(ensemble, settings, result_of, source, monkeypatch):
    ensemble.rename(q="T").to_netcdf(source)
    with monkeypatch.context() as patch, pytest.raises(NgdiagError, match="cannot tell apart"):
        exists = Path.exists

        def in_any_case(path):
            return exists(path) or path.name.lower() in {
                p.name.lower() for p in path.parent.glob("*")
            }

        patch.setattr(Path, "exists", in_any_case)
        run(settings(variables=["t", "T"]))
    assert [path.name for path in source.parent.iterdir()] == ["in.nc"]
    if not source.with_name("IN.NC").exists():
        result = result_of(variables=["t", "T"])
        assert result["T_k2"].mean() > 2 * result["t_k2"].mean()


QUERY_PLANNING = """
import sys, pytest, ngdiag
from ngdiag._cli import main
data = ngdiag.open_ensemble(sys.argv[1])
assert data.compute().ng.k2().ng.profile().t.notnull().all()
with pytest.raises(ngdiag.NgdiagError, match="query-planning"):
    data.ng.k2()
main(["diagnose", sys.argv[1], "-o", sys.argv[1] + ".zarr"])
"""


def test_dasks_query_planning_is_refused_by_name(source):
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    command = [sys.executable, "-c", QUERY_PLANNING, source]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert "DASK_ARRAY__QUERY_PLANNING=False" in done.stderr
    assert "Traceback" not in done.stderr
