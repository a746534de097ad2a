"""`ngdiag run`, and what `ngdiag diagnose` and `ngdiag demo` share with it."""

import shutil
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import click

from ngdiag._base.text import format_bytes, printable
from ngdiag._report.terminal import echo_table, json_option, to_json

if TYPE_CHECKING:
    from ngdiag._run.config import RunConfig

_LOG_SECONDS = 30.0


class ProgressLine:
    """Progress on standard error: one changing line on a terminal, and few lines in a log."""

    def __init__(self) -> None:
        self._on_terminal = sys.stderr.isatty()
        self._first: tuple[int, float] | None = None
        self._last = (-1, 0.0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._on_terminal and self._first:
            click.echo(err=True)

    def __call__(self, finished: int, total: int) -> None:
        now = time.monotonic()
        if self._first is None:
            self._first = (finished, now)
            if finished:
                click.echo(f"Resuming: {finished} of {total} pieces are finished.", err=True)
        elapsed = int(now - self._first[1])
        clock = f"{elapsed // 3600}:{elapsed // 60 % 60:02}:{elapsed % 60:02}"
        line = f"{100 * finished // total:3}%  {finished}/{total} pieces  {clock}"
        is_due = 10 * finished // total != 10 * self._last[0] // total
        if self._on_terminal:
            click.echo(f"\r{line}", err=True, nl=False)
        elif is_due or now - self._last[1] > _LOG_SECONDS:
            click.echo(line, err=True)
            self._last = (finished, now)


def run_options(function: Callable[..., None]) -> Callable[..., None]:
    """The flags for `execute` and `take_cluster`."""
    for option in (
        json_option,
        click.option(
            "--scheduler-file", type=click.Path(), help="Use the scheduler that wrote this."
        ),
        click.option("--address", help="Use the dask scheduler at this address."),
        click.option("--workers", type=int, help="Start this many local worker processes."),
        click.option("--threads", type=int, help="Threads, or with --workers those of each."),
        click.option("--dry-run", is_flag=True, help="Check everything and print the plan."),
        click.option(
            "--overwrite",
            is_flag=True,
            help="Replace an earlier result, once the new one is complete.",
        ),
    ):
        function = option(function)
    return function


def checking_options(function: Callable[..., None]) -> Callable[..., None]:
    """The flags for the config's `check_members` and `field_test`, which are None unless given."""
    for name, what in (
        ("field-test", "Test whether each plane's mean K² exceeds chance."),
        ("check-members", "Look for stray, repeated and grouped members."),
    ):
        flags = f"--{name}/--no-{name}"
        function = click.option(flags, default=None, help=f"{what}  [default: on]")(function)
    return function


def take_checks(flags: dict[str, Any]) -> dict[str, Any]:
    """Remove those flags, and return the ones that were given."""
    values = {key: flags.pop(key) for key in ("check_members", "field_test")}
    return {key: value for key, value in values.items() if value is not None}


def take_cluster(flags: dict[str, Any]) -> dict[str, Any]:
    """Remove the cluster's flags. If any was given, return them as a config's table."""
    values = {key: flags.pop(key) for key in ("threads", "workers", "address", "scheduler_file")}
    given = {key: value for key, value in values.items() if value is not None}
    return {"cluster": given} if given else {}


def execute(config: "RunConfig", *, overwrite: bool, dry_run: bool, as_json: bool) -> None:
    """Print the plan, or else run it and print a summary."""
    if dry_run:
        from ngdiag._run.dry_run import describe_plan

        plan = describe_plan(config, overwrite=overwrite)
        click.echo(to_json(plan) if as_json else _plan_text(plan))
        return
    from ngdiag._report.summary import summarise
    from ngdiag._run.runner import run

    with ProgressLine() as progress:
        action = run(config, overwrite=overwrite, progress=progress)
    summary = {"action": action} | summarise(config)
    if as_json:
        click.echo(to_json(summary))
    else:
        echo_summary(summary)


def echo_summary(summary: dict[str, Any]) -> None:
    """What was written, the verdict, and a line for each variable."""
    output = printable(summary["output"])
    if summary["action"] == "keep":
        click.echo(f"{output} is already finished and unchanged; --overwrite computes it again.")
    else:
        click.echo(f"Wrote {output}")
    if summary["report"]:
        click.echo(f"Wrote {printable(summary['report'])}")
    synthetic = " of a synthetic ensemble" if summary["synthetic"] else ""
    click.echo(f"{summary['members']} members{synthetic}")
    echo_verdict(summary["verdict"])
    if rows := [_shown(row) for row in summary["variables"]]:
        titles = {
            "variable": "variable",
            "mean": f"mean {summary['measure']}",
            "rejected": f"share with p ≤ {summary['alpha']:g}",
            "p_value_adjusted": "adjusted p",
            "peak": "highest mean",
            "place": "at",
        }
        keys = [key for key in titles if any(row[key] not in (None, "") for row in rows)]
        click.echo()
        echo_table([titles[key] for key in keys], [[row[key] for key in keys] for row in rows])


def _shown(row: dict[str, Any]) -> dict[str, Any]:
    """A peak that the field test puts down to chance would only mislead."""
    from ngdiag._results.evidence import ALPHA

    p_value = row["p_value_adjusted"]
    return row | {"peak": None, "place": None} if p_value and p_value > ALPHA else row


def echo_verdict(verdict: dict[str, list[str]]) -> None:
    """Each topic and what there is to say of it. Only a terminal gets the lines wrapped."""
    click.echo()
    for topic, lines in verdict.items():
        for number, line in enumerate(map(printable, lines)):
            title = f"{'' if number else topic.capitalize() + ':':<10}"
            if sys.stdout.isatty():
                click.echo(click.wrap_text(line, shutil.get_terminal_size()[0], title, " " * 10))
            else:
                click.echo(title + line)


def _plan_text(plan: dict[str, Any]) -> str:
    inputs = plan["inputs"] or ["the synthetic demo ensemble"]
    actions = {
        "start": f"write {plan['pieces']} pieces",
        "resume": f"resume: {plan['finished_pieces']} of {plan['pieces']} pieces are finished",
        "keep": "none: the result is already finished",
    }
    test = "{replicates} rotations of up to {points} points a plane"
    lines = [
        ("Inputs", inputs[0] + (f" and {len(inputs) - 1} more" if inputs[1:] else "")),
        ("Members", plan["members"]),
        ("Dimensions", ", ".join(f"{dim} {size}" for dim, size in plan["dimensions"].items())),
        ("Variables", f"{', '.join(plan['variables'])} ({format_bytes(plan['input_bytes'])})"),
        ("Statistics", ", ".join(plan["statistics"])),
        ("Checks", "of the members" if plan["check_members"] else "none"),
        ("Field test", test.format(**plan["field_test"]) if plan["field_test"] else "none"),
        ("Output", f"{plan['output']} (at most {format_bytes(plan['output_bytes'])})"),
        *(("", f"{group}: {len(names)} fields") for group, names in plan["groups"].items()),
        ("Report", plan["report"] or "none"),
        ("Runs on", plan["cluster"]),
        ("Work", actions[plan["action"]]),
        ("Tasks", f"{plan['tasks']} in {plan['graphs']} graphs of at most {plan['largest_graph']}"),
    ]
    return "\n".join(f"{title:<12}{printable(text)}" for title, text in lines)


@click.command("run")
@click.argument("config", type=click.Path())
@click.option("-o", "--output", type=click.Path(), help="Write here, not to the config's output.")
@checking_options
@run_options
def command(config: str, output: str | None, **flags: Any) -> None:
    """Run the diagnosis that a TOML file describes.

    If a run stops for any reason, the same command resumes it. Any of the cluster flags replaces
    the file's whole [cluster] table.
    """
    from ngdiag._run.config import load_run_config

    overrides = take_cluster(flags) | take_checks(flags)
    overrides |= {} if output is None else {"output": output}
    execute(load_run_config(config, overrides), **flags)
