"""The `ngdiag` command.

Each command imports what it needs inside its function, so that `--help` loads no reader or solver.
"""

import importlib
import warnings
from typing import Any

import click

from ngdiag._base.errors import NgdiagError

_COMMANDS = ("demo", "inspect", "explore", "diagnose", "run", "report", "innovations", "twin")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return importlib.import_module(f"{__name__}.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise  # click ends quietly when the reader of a pipe has gone
            except (NgdiagError, OSError) as error:
                raise click.ClickException(str(error)) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="ngdiag")
def main() -> None:
    """Find where errors are not Gaussian, what that costs, and what to do instead."""
