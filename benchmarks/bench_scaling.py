"""How many workers one scheduler can keep busy with a default run at the paper's size.

The graphs are those of full-size files, whose values are never written. They run on a cluster on
loopback with each task's work taken out, which leaves the scheduler's cost. The work itself is
timed on a few levels of real values. All times are processor time.
"""

import pickle
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import distributed
import numpy as np
from dask.core import get_dependencies
from dask.task_spec import Task, TaskRef

from benchmarks.bench_files import FULL, PAPER_VARIABLES, SMOKE, Scale, empty_files, member_files
from benchmarks.harness import Row
from ngdiag._base.toml import validate
from ngdiag._run import cluster, runner, scheduling
from ngdiag._run.config import Cluster, RunConfig

LEVELS = 60

Graph = tuple[dict, list]


def _config(folder: Path) -> RunConfig:
    table = {"inputs": str(folder / "mem*.nc"), "output": str(folder / "out.zarr")}
    return validate(table, RunConfig, source="benchmark")


def _graphs(folder: Path) -> tuple[list[Graph], float]:
    """Every graph of the run, and the seconds that the client takes between them."""
    plan = runner.checked_plan(_config(folder), overwrite=False)
    start = time.process_time()
    graphs = [
        scheduling.graph_of(together)
        for stage in plan.stages
        for together in scheduling.in_graphs(stage, set())
    ]
    return graphs, time.process_time() - start


def _scheduler_seconds(graphs: list[Graph]) -> float:
    with ExitStack() as stack:
        local = cluster._start_workers(Cluster(workers=2), stack)
        # By address, so that the client does not share the scheduler's thread.
        client = stack.enter_context(distributed.Client(local.scheduler_address))
        start = client.run_on_scheduler(time.thread_time)
        for graph, ends in graphs:
            client.get({key: _hollow(graph, key) for key in graph}, ends)
        return client.run_on_scheduler(time.thread_time) - start


def _hollow(graph: dict, key: Any) -> Task:
    return Task(key, max, 0, 0, *map(TaskRef, get_dependencies(graph, key)))


def _work_seconds(scale: Scale, levels: int) -> float:
    """For one level of one variable."""
    with member_files(scale, levels) as folder:
        seconds = []
        for _ in range(2):  # the first compiles
            start = time.process_time()
            runner.run(_config(folder), overwrite=True)
            seconds.append(time.process_time() - start)
    return min(seconds) / levels


def run(smoke: bool) -> Iterator[Row]:
    scale, levels = (SMOKE, 2) if smoke else (FULL, LEVELS)
    with tempfile.TemporaryDirectory(prefix="ngdiag-") as folder:
        empty_files(Path(folder), scale._replace(lead_times=1), levels)
        graphs, client = _graphs(Path(folder))
    sizes = np.array([len(pickle.dumps(node)) for graph, _ in graphs for node in graph.values()])
    whole = sum(len(pickle.dumps(graph)) for graph, _ in graphs)
    yield Row(
        f"What a default run sends for a lead time of 47 GB, in {sizes.size:,} tasks",
        f"{whole / 1e6:.1f} MB to the scheduler, {sizes.sum() / 1e6:.1f} "
        f"MB on to workers; median task {np.median(sizes) / 1e3:.1f} kB, largest "
        f"{sizes.max() / 1e3:.0f} kB",
    )
    scheduler = _scheduler_seconds(graphs)
    work = _work_seconds(scale, 1 if smoke else 4) * levels * len(PAPER_VARIABLES)
    per_task = 1e3 / sizes.size
    yield Row(
        "… processor time for each task",
        f"scheduler {scheduler * per_task:.2f} ms, client {client * per_task:.2f} ms, "
        f"worker {work * per_task:.0f} ms",
    )
    yield Row(
        "… worker threads that these keep busy, if the disk keeps up",
        f"{work / scheduler:.0f} while a graph runs; {work / (scheduler + client):.0f} overall",
    )
