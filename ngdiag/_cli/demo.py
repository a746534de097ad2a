"""`ngdiag demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ngdiag._base.text import printable
from ngdiag._cli.run import ProgressLine, checking_options, echo_verdict, take_checks
from ngdiag._report.terminal import echo_table, json_option, to_json

if TYPE_CHECKING:
    from ngdiag._results.findings import Findings
    from ngdiag._run.config import RunConfig

_STUDY = {
    "name": "demo",
    "variables": ["u", "v", "t", "q"],
    "statistics": ["k2", "p_value", "skewness", "excess_kurtosis"],
    "masks": {"cloud": {"variable": "cloud_water"}},
    "significance": {"alpha": 0.05},
    "field_test": {"points": 96},  # its fronts and cells cover few points
}


def _diagnose(folder: Path, members: int, size: int, checks: dict[str, bool]) -> "RunConfig":
    from ngdiag._base.errors import NgdiagError
    from ngdiag._base.toml import validate
    from ngdiag._io.store.result import result_attributes
    from ngdiag._report.file import check_report_path
    from ngdiag._run.config import RunConfig
    from ngdiag._run.runner import run

    own = {
        "demo": {"members": members, "ny": size, "nx": size},
        "output": str(folder / "demo.zarr"),
    }
    config = validate(_STUDY | own | checks, RunConfig, source="ngdiag demo")
    check_report_path(config.report_path)
    if not (result_attributes(config.output_path) or {}).get("synthetic", True):
        raise NgdiagError(
            f"{config.output_path} is a result of real data. Choose another --output."
        )
    folder.mkdir(parents=True, exist_ok=True)
    with ProgressLine() as progress:
        run(config, overwrite=True, progress=progress)
    return config


def _echo_tables(findings: "Findings", members: int) -> None:
    click.echo(f"\nMean K² of the synthetic ensemble ({members} members). Gaussian: about 2.")
    for table in findings.tables:
        click.echo()
        rows = [
            [level, *(f"{x:.1f}" for x in row)]
            for level, row in zip(table.levels, table.values, strict=True)
        ]
        echo_table([table.variable, *table.lead_times], rows)


@click.command("demo")
@click.option(
    "-o",
    "--output",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="ngdiag-demo",
    show_default=True,
    help="The folder for the store, the figure and the report.",
)
@click.option(
    "--members",
    type=click.IntRange(8, 100_000),
    default=90,
    show_default=True,
    help="Ensemble size.",
)
@click.option(
    "--size",
    type=click.IntRange(8, 5_000),
    default=96,
    show_default=True,
    help="Grid points along each side.",
)
@checking_options
@json_option
def command(folder: Path, members: int, size: int, as_json: bool, **flags: Any) -> None:
    """Diagnose a synthetic convective-scale ensemble.

    Prints K² by level and lead time, and writes a zarr store, a figure and an HTML report, which
    replace those of an earlier demo.
    """
    click.echo("Diagnosing a synthetic ensemble. A first run also compiles the kernels.", err=True)
    from ngdiag._io.store import open_result
    from ngdiag._report.file import write_report
    from ngdiag._report.html.overview import overview
    from ngdiag._results.verdict import Verdict

    folder = folder.expanduser()
    config = _diagnose(folder, members, size, take_checks(flags))
    paths = {
        "store": folder / "demo.zarr",
        "figure": folder / "demo.png",
        "report": folder / "demo.html",
    }
    with open_result(config.output_path) as result:
        verdict = Verdict(result)
        findings, said = verdict.findings, verdict.plain_values()
        if not as_json:
            _echo_tables(findings, members)
            echo_verdict(said["verdict"])
            click.echo()
        click.echo("Drawing the figure and the report...", err=True)
        overview(result, findings).savefig(paths["figure"], dpi=150)
        write_report(result, paths["report"])
    if as_json:
        tables = [table._asdict() for table in findings.tables]
        click.echo(
            to_json(
                {
                    "synthetic": True,
                    "members": members,
                    **said,
                    "k2": tables,
                    **paths,
                }
            )
        )
        return
    for kind, path in paths.items():
        click.echo(f"{kind.capitalize() + ':':<8}{printable(path)}")
