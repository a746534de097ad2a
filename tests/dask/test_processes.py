"""Threads, worker processes and numba's disk cache."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import distributed
import pytest
import xarray as xr
from scipy import stats

import ngdiag

K2_OF_SQUARES = """
import numpy as np, xarray as xr, ngdiag
x = xr.DataArray(np.arange(90.0)[:, None] ** 2 + np.arange(640.0), dims=("member", "x"))
print(x.chunk(x=32).ng.k2().compute(num_workers=2).mean().item())
"""
EXPECTED = pytest.approx(stats.normaltest([i * i for i in range(90)]).statistic)


def start(script, cwd=None, **environment):
    command = [sys.executable, "-c", script]
    return subprocess.Popen(command, stdout=subprocess.PIPE, cwd=cwd, env=os.environ | environment)


def answer(process):
    output, _ = process.communicate(timeout=200)
    assert process.returncode == 0
    return output.decode()


def test_processes_race_on_an_empty_cache_with_the_workqueue_layer(tmp_path):
    environment = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_THREADING_LAYER": "workqueue"}
    racing = [start(K2_OF_SQUARES, **environment) for _ in range(2)]
    assert [float(answer(process)) for process in racing] == [EXPECTED] * 2
    assert list(tmp_path.rglob("*.nbi"))
    assert float(answer(start(K2_OF_SQUARES, **environment))) == EXPECTED


def test_no_writable_cache_folder(tmp_path):
    # A file where each folder should be stops the superuser too, as permissions would not.
    copy = tmp_path / "ngdiag"
    shutil.copytree(
        Path(ngdiag.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )
    blocked = copy / "_kernels" / "__pycache__"
    blocked.touch()
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked / "cache"))
    value, source = answer(
        start(K2_OF_SQUARES + "print(ngdiag.__file__)", tmp_path, **folders)
    ).split()
    assert float(value) == EXPECTED
    assert Path(source).parent == copy


@pytest.fixture(scope="module")
def lazy():
    q = ngdiag.demo_ensemble(levels=2, lead_times=2, ny=8, nx=8).q
    return xr.merge(
        [q.ng.diagnose(["k2", "anderson"]), q.chunk(member=40).ng.maxent()], compat="equals"
    )


@pytest.mark.parametrize(("workers", "threads"), [(1, 2), (2, 1)])
def test_worker_processes_give_the_same_values(lazy, workers, threads):
    expected = lazy.compute(scheduler="synchronous")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=workers, threads_per_worker=threads, **options
        ) as cluster,
        distributed.Client(cluster),
    ):
        xr.testing.assert_identical(lazy.compute(), expected)


def test_a_lazy_result_unpickles_in_a_fresh_interpreter(lazy, tmp_path):
    (tmp_path / "lazy").write_bytes(pickle.dumps(lazy))
    script = "import pickle; result = pickle.load(open('lazy', 'rb')).compute()\n"
    answer(start(script + "with open('done', 'wb') as file: pickle.dump(result, file)", tmp_path))
    xr.testing.assert_identical(pickle.loads((tmp_path / "done").read_bytes()), lazy.compute())


def test_import_is_light():
    heavy = {"matplotlib", "scipy.stats", "zarr", "pydantic", "distributed", "ngdiag._cli"}
    heavy.add("dask.array")
    assert not heavy & set(answer(start("import sys, ngdiag; print(*sys.modules)")).split())
