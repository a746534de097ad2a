from operator import add, neg

import dask
from dask.task_spec import DataNode, Task, TaskRef

from ngdiag._dask.fusion import fused


def test_only_tasks_with_one_user_move_and_the_values_stay():
    def task(key, function, *inputs):
        return Task(key, function, *map(TaskRef, inputs))

    nodes = [
        DataNode("data", 3),
        *(task(key, neg, "data") for key in ("cheap", "costly")),
        task("sum", add, "cheap", "costly"),
        task("shared", neg, "sum"),
        task("wanted", neg, "shared"),
        task("after", neg, "wanted"),
        task("last", add, "shared", "after"),
    ]
    graph, wanted = {node.key: node for node in nodes}, ["wanted", "last"]
    smaller = fused(graph, wanted, lambda key: key == "cheap")
    assert set(graph) - set(smaller) == {"cheap", "sum"}
    assert dask.get(smaller, wanted) == dask.get(graph, wanted) == (-6, 12)
