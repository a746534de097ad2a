"""`ngdiag report`."""

from pathlib import Path

import click

from ngdiag._base.text import printable
from ngdiag._cli.run import echo_verdict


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
    from ngdiag._io.store import open_result
    from ngdiag._report.file import check_report_path, write_report

    with open_result(store) as result:
        page = (output or store.expanduser().resolve().with_suffix(".html")).expanduser()
        check_report_path(page)
        click.echo("Drawing the report...", err=True)
        verdict = write_report(result, page)
        click.echo(f"Wrote {printable(page)}")
        echo_verdict(verdict.plain_values()["verdict"])
