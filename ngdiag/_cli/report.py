"""`ngdiag report`."""

from pathlib import Path

import click


@click.command("report")
@click.argument("store", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    help="The page to write. [default: STORE with the ending .html]",
)
def command(store: Path, output: Path | None) -> None:
    """Write one self-contained HTML page about a result.

    STORE is what `ngdiag run` or `ngdiag diagnose` wrote. An earlier report is replaced, and any
    other file is left alone.
    """
    from ngdiag._report.summary import report_and_echo

    page = output or store.expanduser().resolve().with_suffix(".html")
    report_and_echo(store, page.expanduser())
