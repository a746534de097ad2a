"""Compute a lazy array again where holding it would take too much memory."""

import uuid
from typing import Any

import numpy as np

_FEW_TASKS = 32


def is_cheap_to_repeat(array: Any) -> bool:
    """Whether a chunk comes from a few tasks, as by arithmetic on fields, and not from a fit."""
    from dask.optimization import cull

    needed, _ = cull(dict(array.__dask_graph__()), [(array.name, *[0] * array.ndim)])
    return len(needed) <= _FEW_TASKS


def with_own_tasks(array: Any) -> Any:
    """Like dask's `clone`, which fails to rename the tasks of slices and rechunks."""
    import dask.array
    from dask.optimization import cull
    from dask.task_spec import Alias, Task

    (array,) = dask.optimize(array)  # merges a selection into the read, where dask can
    graph, name = dict(array.__dask_graph__()), f"again-{uuid.uuid4().hex}"
    steps = [key for key, node in graph.items() if isinstance(node, Task | Alias)]
    renamed = {key: (f"step-{name}", number) for number, key in enumerate(steps)}
    for key, new_key in renamed.items():
        graph[new_key] = graph[key].substitute(
            {k: renamed[k] for k in graph[key].dependencies if k in renamed}, key=new_key
        )
    for index in np.ndindex(array.numblocks):
        key = (array.name, *index)
        graph[name, *index] = Alias((name, *index), renamed.get(key, key))
    needed, _ = cull(graph, [(name, *index) for index in np.ndindex(array.numblocks)])
    meta = np.empty((0,) * array.ndim, array.dtype)
    return dask.array.Array(needed, name, array.chunks, meta=meta)
