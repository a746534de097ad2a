"""Run a plan: refuse what could lose data, resume what is unfinished, publish what is complete."""

import json
import shutil
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal

from ngdiag._base.errors import NgdiagError, warn
from ngdiag._base.text import format_bytes
from ngdiag._control.overfitting import stored_overfitting
from ngdiag._dask.chunks import require_task_graphs
from ngdiag._io.store.result import open_result, result_attributes
from ngdiag._io.store.work import WorkFolder, check_paths
from ngdiag._report.html.file import check_report_path
from ngdiag._results.reader import MAIN, Result
from ngdiag._run import scheduling
from ngdiag._run.cluster import RESUME_ADVICE, check_size, computing_on
from ngdiag._run.conclusions import conclusions
from ngdiag._run.config import RunConfig
from ngdiag._run.plan import Plan
from ngdiag._run.progress import Progress
from ngdiag._run.provenance import first_difference, stamp_inputs

Action = Literal["start", "resume", "keep"]

_PROGRESS_SECONDS = 0.5


def run(config: RunConfig, *, overwrite: bool = False, progress: Progress | None = None) -> Action:
    """Write the result that `config` describes, and say whether any of it was there already."""
    plan = checked_plan(config, overwrite)
    # Without a work folder no other run is active, and a refusal need not even make a lock file.
    action = None if plan.work.path.exists() else next_action(plan, overwrite)
    if action != "keep":
        with plan.work.locked():
            action = next_action(plan, overwrite)
            if action != "keep":
                _write(plan, action, progress)
    _warn_of_overfitting(plan)
    return action


def checked_plan(config: RunConfig, overwrite: bool) -> Plan:
    """The plan, once its output paths are known to be safe to write."""
    require_task_graphs()
    check_size(config.cluster)
    check_paths(config.output_path, replacing=overwrite)
    if config.report:
        check_report_path(config.report_path)
    with warnings.catch_warnings(record=True) as caught:
        plan = Plan(config)
    # What holds for an ensemble would otherwise be said once for each of its variables.
    for warning in {str(warning.message): warning for warning in caught}.values():
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    return plan


def next_action(plan: Plan, overwrite: bool) -> Action:
    """What a run would do now. Raises if that needs an `overwrite` that was not given."""
    output = plan.work.output
    unfinished, attributes = plan.work.record(), result_attributes(output)
    if not overwrite:
        if unfinished is not None and (change := first_difference(unfinished, plan.record)):
            raise NgdiagError(
                f"Cannot resume {output}: {change}. Undo that, choose another output, or start "
                "afresh with --overwrite."
            )
        if attributes and (change := first_difference(_record_of(attributes, plan), plan.record)):
            raise NgdiagError(
                f"{output} holds another result: {change}. Choose another output, or replace it "
                "with --overwrite."
            )
    if unfinished is not None and not first_difference(unfinished, plan.record):
        return "resume"
    return "start" if overwrite or attributes is None else "keep"


def _record_of(attributes: dict[str, Any], plan: Plan) -> dict[str, Any]:
    config, inputs = (json.loads(attributes.get(f"ngdiag_{k}", "{}")) for k in ("config", "inputs"))
    return {"config": plan.config.completed(config), "inputs": inputs}


def _write(plan: Plan, action: Action, progress: Progress | None) -> None:
    work = plan.work
    with computing_on(plan.config.cluster) as compute, _explaining_write_errors(work):
        if action == "start":
            work.start(plan.groups, plan.record)
            _warn_if_space_is_short(plan)
        else:
            work.resume(plan.groups)
        finished = work.finished_pieces()
        with _reporting(plan, progress):
            for stage in plan.stages:
                for together in scheduling.in_graphs(stage, finished):
                    compute(*scheduling.graph_of(together))
    _check_complete(plan)
    with _explaining_write_errors(work):
        work.restore_layout(plan.groups)
        work.publish(conclusions(plan))


def _check_complete(plan: Plan) -> None:
    if missing := plan.pieces - plan.work.finished_pieces():
        raise NgdiagError(
            f"{len(missing)} pieces that the workers wrote are not in {plan.work.path}. Check that "
            f"this machine and the workers share it, and that nothing purges it. {RESUME_ADVICE}"
        )
    stamps = {"inputs": stamp_inputs(plan.files)}
    if change := first_difference(stamps, plan.record):
        raise NgdiagError(
            f"The result was not published, because during the run {change}. "
            "Start afresh with --overwrite."
        )


def _warn_of_overfitting(plan: Plan) -> None:
    """From the stored skill, so that it does not matter where or when the balance was fitted."""
    if plan.config.control:
        with open_result(plan.config.output_path) as tree:
            result = Result(tree)
            for name, ensemble in ({MAIN: result} | result.compared).items():
                if message := stored_overfitting(ensemble.balance):
                    warn(f"compare.{name}: {message}" if name else message)


def _warn_if_space_is_short(plan: Plan) -> None:
    free = shutil.disk_usage(plan.work.path).free
    if plan.output_bytes > free:
        warn(
            f"The result may take up to {format_bytes(plan.output_bytes)}, but only "
            f"{format_bytes(free)} are free. If the disk fills up, free some and resume."
        )


@contextmanager
def _explaining_write_errors(work: WorkFolder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = str(error.strerror or error).rstrip(".")
        where = error.filename or work.path
        raise NgdiagError(f"The run stopped at {where}: {cause}. {RESUME_ADVICE}") from error


@contextmanager
def _reporting(plan: Plan, progress: Progress | None) -> Iterator[None]:
    """Count the pieces on disk, which works the same on every scheduler."""
    if progress is None:
        yield
        return
    stop = threading.Event()

    def report() -> None:
        progress(plan.work.count_written(), len(plan.pieces))

    def keep_reporting() -> None:
        with suppress(OSError):  # a closed terminal is no reason to stop a run
            while not stop.wait(_PROGRESS_SECONDS):
                report()

    report()
    thread = threading.Thread(target=keep_reporting, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    with suppress(OSError):
        report()
