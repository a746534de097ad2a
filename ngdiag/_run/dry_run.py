"""The plan of a run in plain values, for `--dry-run`."""

from typing import Any

from ngdiag._results.reader import MAIN
from ngdiag._run import cluster, scheduling
from ngdiag._run.config import RunConfig
from ngdiag._run.runner import checked_plan, next_action


def describe_plan(config: RunConfig, *, overwrite: bool = False) -> dict[str, Any]:
    """What `run` would do. It raises what `run` would refuse, and writes nothing."""
    plan = checked_plan(config, overwrite)
    action = next_action(plan, overwrite)
    finished = {"start": set(), "resume": plan.work.finished_pieces(), "keep": plan.pieces}[action]
    tasks = [
        len(scheduling.graph_of(together)[0])
        for stage in plan.stages
        for together in scheduling.in_graphs(stage, finished)
    ]
    ensemble = plan.ensembles[MAIN]
    data = ensemble.on_levels(ensemble.columns[ensemble.variables])
    return {
        "action": action,
        "inputs": [entry["path"] for entry in plan.record["inputs"]],
        "members": ensemble.member_count,
        "dimensions": dict(data.sizes),
        "variables": ensemble.variables,
        "input_bytes": sum(array.nbytes for array in data.values()),
        "statistics": config.statistics,
        "check_members": config.check_members,
        "field_test": plan.field_test,
        "output": str(plan.work.output),
        "output_bytes": plan.output_bytes,
        "groups": {f"/{group}": list(plan.groups[group]) for group in sorted(plan.groups)},
        "report": str(config.report_path) if config.report else None,
        "cluster": cluster.describe(config.cluster),
        "pieces": len(plan.pieces),
        "finished_pieces": len(finished),
        "graphs": len(tasks),
        "tasks": sum(tasks),
        "largest_graph": max(tasks, default=0),
    }
