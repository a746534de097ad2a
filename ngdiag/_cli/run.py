"""`ngdiag run`."""

from typing import Any

import click

from ngdiag._cli.options import checking_options, run_options, take_settings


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
    from ngdiag._run.calls import execute
    from ngdiag._run.config import load_run_config

    overrides = take_settings(flags) | ({} if output is None else {"output": output})
    execute(load_run_config(config, overrides), **flags)
