"""Join small tasks, since a scheduler spends as long on each of them as on a large one."""

from collections import Counter
from collections.abc import Callable, Collection
from typing import Any

from dask.task_spec import Alias, DataNode, Task


def fused(graph: dict, wanted: Collection[Any], is_cheap: Callable[[Any], bool]) -> dict:
    """Move each task that has one user into it, if it is cheap or all that the user waits for.

    dask's own fusion stops at any task with two inputs.
    """
    if not all(isinstance(node, Task | Alias | DataNode) for node in graph.values()):
        return graph  # the user has switched dask's fusion off
    users = Counter(key for node in graph.values() for key in node.dependencies)
    users.update(dict.fromkeys(wanted, 2))
    host = {
        key: user
        for user, node in graph.items()
        if isinstance(node, Task)
        for key in node.dependencies
        if users[key] == 1
        and isinstance(graph.get(key), Task)
        and (len(node.dependencies) == 1 or is_cheap(key))
    }
    groups: dict[Any, list] = {}
    for key, node in graph.items():
        while key in host:
            key = host[key]
        groups.setdefault(key, []).append(node)
    return {
        key: Task.fuse(*nodes, key=key) if len(nodes) > 1 else nodes[0]
        for key, nodes in groups.items()
    }
