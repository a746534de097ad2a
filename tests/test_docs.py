"""The examples of the manual, the notebooks and the benchmarks all run."""

import importlib
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
import xarray as xr
from nbclient import NotebookClient

import ngdiag
from benchmarks.__main__ import TOPICS
from ngdiag._statistics.registry import STATISTICS

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "tests/README.md"]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# A path, an address in memory, or a time to the second
MACHINE_TRACE = re.compile(
    r"/(?:tmp|home|root|usr|var|work|Users)/|0x[0-9a-f]{8}|\d\d:\d\d:(?!00)\d"
)


def examples(page):
    return re.findall(
        r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", page.read_text(), re.S | re.M
    )


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name == "README.md":  # it starts from the reader's own file
        demo = ngdiag.demo_ensemble(levels=3, lead_times=2, ny=12, nx=12)
        demo.to_netcdf("ensemble.nc")
    namespace = {}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#\s]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_lists_every_statistic_with_the_members_it_needs():
    rows = re.findall(
        r"^\| `(\w+)` \|.*\| (\d+) \|$", (ROOT / "docs/statistics.md").read_text(), re.M
    )
    assert rows == [(name, str(row.min_members)) for name, row in STATISTICS.items()]


def test_all_that_is_public_has_a_docstring():
    """The reference leaves out in silence what has none."""
    modules = [ngdiag, ngdiag.plot, ngdiag.innovations, ngdiag.assimilation]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    for owner in [xr.Dataset.ng, *filter(inspect.isclass, public)]:
        methods = inspect.getmembers(owner, inspect.isroutine)
        public += [method for name, method in methods if not name.startswith("_")]
    assert [item for item in public if not inspect.getdoc(item)] == []


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def has_figure(notebook):
    return any("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert has_figure(notebook)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook_is_saved_with_tidy_figures(path):
    """`make notebooks` saves them so."""
    notebook = nbformat.read(path, as_version=4)
    assert has_figure(notebook)
    assert path.stat().st_size < 600_000
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert not any("execution" in cell.metadata for cell in code)
    for output in outputs(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr"
        texts = [value for kind, value in output.get("data", {}).items() if "text/" in kind]
        assert not MACHINE_TRACE.findall(" ".join([output.get("text", ""), *texts]))


@pytest.mark.filterwarnings("ignore:.* are one file")  # links stand in for most members
@pytest.mark.parametrize("topic", TOPICS)
def test_benchmark_still_runs(topic):
    rows = list(importlib.import_module(f"benchmarks.bench_{topic}").run(smoke=True))
    assert rows
    assert all(row.job and row.measured for row in rows)
