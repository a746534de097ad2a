"""`ngdiag innovations`."""

import csv
import io
import math
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import click

from ngdiag._base.text import printable
from ngdiag._report.terminal import echo_table, json_option, to_json

Columns = dict[str, list]

_DEFAULT_LABELS = ("type", "channel")
_FRACTION = click.FloatRange(0, 1, min_open=True, max_open=True)
_SOURCES = ("observation", "background", "maxent")
_MOST_EMPTY_ROWS = 10
_MOST_FIGURES = 2000
_DESROZIERS = "desroziers"
_SCORES_NOTE = (
    "impossible: with this beta_o and spread of sigma_b, no such errors give the moments.\n"
    "In a group that is consistent with Gaussian, a gain may be sampling noise alone."
)
_TABLES = {
    "Innovations": ("count", "removed", "bias", "std", "skewness", "excess_kurtosis", "verdict"),
    "Monte-Carlo tests, and the largest share of the variance that a Gaussian error can have": (
        *("negentropy_approx", "skewness_p_value", "excess_kurtosis_p_value"),
        *("negentropy_p_value", "beta_g"),
    ),
    "One test that allows for dependence, and its false discovery rate over the groups": (
        *("effective_count", "p_value", "p_value_adjusted", "kurtosis_explained"),
    ),
    "Spread as a ramp in the predictor, with standard errors": (
        *("sigma_clear", "sigma_clear_error", "sigma_cloudy", "sigma_cloudy_error"),
        *("ramp_start", "ramp_start_error", "ramp_end", "ramp_end_error", "ramp_bias"),
    ),
    "Errors that the analysis departures imply (Desroziers), with standard errors": (
        *("desroziers_count", "sigma_o_estimate", "sigma_o_error"),
        *("sigma_b_estimate", "sigma_b_error", "beta_o", "beta_o_error"),
    ),
    "Specified errors, and bounds on tuning them if only one is non-Gaussian": (
        *("sigma_o", "sigma_b_mean", "sigma_b_std", "h1", "h3", "h4"),
        *("f_o1", "f_b1", "f_o2", "f_b2"),
    ),
    "Share of analysis error variance that a Bayesian analysis saves, by non-Gaussian error": tuple(
        f"{name}_{source}" for source in _SOURCES for name in ("msess", "status")
    ),
}


def _split_commas(values: Iterable[str]) -> list[str]:
    return [part.strip() for value in values for part in value.split(",") if part.strip()]


def _assignments(_: click.Context, option: click.Parameter, values: Sequence[str]) -> dict:
    if any("=" not in value for value in values):
        raise click.BadParameter(f"write it as {option.metavar}.")
    return dict(value.split("=", 1) for value in values)


def _bins(context: click.Context, option: click.Parameter, values: Sequence[str]) -> dict:
    try:
        return {
            name: None if edges == "none" else [float(edge) for edge in edges.split(",")]
            for name, edges in _assignments(context, option, values).items()
        }
    except ValueError:
        raise click.BadParameter("give numbers, as in pressure=30000,70000, or 'none'.") from None


def _accepted(_: click.Context, __: click.Parameter, value: str | None) -> Any:
    try:
        return value if value in (None, "all") else [int(code) for code in _split_commas([value])]
    except ValueError:
        raise click.BadParameter("give whole numbers, as in 0,7, or 'all'.") from None


def _split(context: click.Context, option: click.Parameter, value: str | None) -> Any:
    if value is None or value.lower() == _DESROZIERS:
        return value and _DESROZIERS
    try:
        return _FRACTION.convert(float(value), option, context)
    except ValueError:
        raise click.BadParameter(f"give a number between 0 and 1, or '{_DESROZIERS}'.") from None


def _check_output(output: Path, files: Sequence[str], overwrite: bool) -> None:
    from ngdiag._io.files.paths import input_files

    if output.suffix.lower() not in (".csv", ".json"):
        raise click.BadParameter("the name must end in .csv or .json.", param_hint="--output")
    if not output.exists():
        return
    if any(Path(name).exists() and output.samefile(name) for name in input_files(list(files))):
        raise click.ClickException(f"{output} is an input. Choose another name for the output.")
    if not overwrite:
        raise click.ClickException(f"{output} exists. Pass --overwrite to replace it.")


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"  # a spreadsheet would run it as a formula
    return "" if _is_missing(value) else value


def _to_csv(columns: Columns) -> str:
    text = io.StringIO()
    rows = (columns, *zip(*columns.values(), strict=True))
    csv.writer(text).writerows(map(_csv_cell, row) for row in rows)
    return text.getvalue()


def _echo_tables(columns: Columns, labels: Sequence[str], alpha: float) -> None:
    width = max(map(len, columns["verdict"]))
    columns = columns | {"verdict": [verdict.ljust(width) for verdict in columns["verdict"]]}
    for title, names in _TABLES.items():
        shown = [name for name in names if not all(map(_is_missing, columns.get(name, ())))]
        if not shown:
            continue
        header = [*(labels or ["group"]), *shown]
        rows = zip(columns["count"], *(columns[name] for name in header), strict=True)
        click.echo(f"\n{title}")
        if "verdict" in shown:
            header[-1] = f"verdict at {alpha:g}".ljust(width)
        lists_empty = "verdict" in shown and columns["count"].count(0) <= _MOST_EMPTY_ROWS
        echo_table(header, (row for count, *row in rows if count or lists_empty))
    if "msess_maxent" in columns:
        click.echo(_SCORES_NOTE)


def _figure_paths(folder: Path, names: Sequence[str], overwrite: bool) -> list[Path]:
    """One file for each group, numbered because different labels may spell alike."""
    if len(names) > _MOST_FIGURES:
        raise click.ClickException(
            f"--figures draws at most {_MOST_FIGURES:,} groups, and there are {len(names):,}. "
            "Group by fewer labels, or use --bins."
        )
    slugs = [re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:80] for name in names]
    digits = len(str(len(names)))
    paths = [folder / f"{number:0{digits}}_{slug}.png" for number, slug in enumerate(slugs, 1)]
    for path in paths:
        if path.exists() and not overwrite:
            raise click.ClickException(f"{path} exists. Pass --overwrite to replace the figures.")
    return paths


def _draw(
    samples: Iterable, paths: Sequence[Path], splits: Sequence[float], support: float
) -> None:
    from ngdiag.plot._innovations import overview

    for sample in samples:
        path = paths[sample.position]
        path.parent.mkdir(parents=True, exist_ok=True)
        beta_o = splits[sample.position]
        beta_o = sample.specified_beta_o if math.isnan(beta_o) else beta_o
        overview(sample, beta_o, support).savefig(path, dpi=100)
        click.echo(f"Drew {printable(path)}", err=True)


def _read(files: Sequence[str], labels: Sequence[str], options: dict[str, Any]) -> Any:
    """The innovations. If none is usable there is no table, so the reader's warning is an error."""
    from ngdiag._io.innovations import describe_qc, open_innovations

    with warnings.catch_warnings(record=True) as caught:
        innovations = open_innovations(list(files), labels=labels, **options)
    if not innovations.used.any():
        raise click.ClickException(printable(describe_qc(innovations)))
    for warning in caught:
        warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)
    return innovations


def _explain_emptied_groups(innovations: Any, groups: Sequence) -> None:
    import numpy as np

    from ngdiag._io.innovations import describe_qc

    used = innovations.used.values
    emptied = [group for group in groups if not used[group.rows].any()]
    if emptied:
        rows = np.concatenate([group.rows for group in emptied])
        reason = printable(describe_qc(innovations.isel(obs=rows)))
        click.echo(f"\nIn the {len(emptied)} group(s) left empty: {reason}", err=True)


@click.command("innovations")
@click.argument("files", nargs=-1, required=True)
@click.option(
    "--by",
    multiple=True,
    metavar="LABEL",
    help="Labels to group by, such as channel, surface or pressure; 'none' pools all rows. "
    "[default: type, instrument, platform and channel, where present]",
)
@click.option(
    "--bins",
    multiple=True,
    metavar="LABEL=EDGES",
    callback=_bins,
    help="Bin edges of a label, such as pressure=30000,70000 (Pa); 'none' keeps each value apart.",
)
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="ROLE=NAME",
    callback=_assignments,
    help="Name a column that is not detected, such as departure=omb.",
)
@click.option(
    "--accept",
    metavar="CODES",
    callback=_accepted,
    help="QC codes to use in place of the system's own, such as 0,7, or 'all'.",
)
@click.option("--missing", multiple=True, type=float, help="A further value that means missing.")
@click.option("--encoding", help="The text encoding of a CSV file.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark of a CSV file.")
@click.option("--normalise", is_flag=True, help="Test each departure over its stated spread.")
@click.option(
    "--ramp",
    multiple=True,
    metavar="LABEL",
    help="Fit the spread as a ramp in this label, or in the mean of several, and test each "
    "departure over it.",
)
@click.option(
    "--alpha", type=_FRACTION, default=0.01, show_default=True, help="Level of each test."
)
@click.option(
    "--replicates",
    default=9999,
    show_default=True,
    help="Gaussian samples simulated, at most 1,000,000.",
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Their seed.")
@click.option(
    "--beta-o",
    metavar="SHARE",
    callback=_split,
    help="The observation error's share of the innovation variance, or 'desroziers' for each "
    "group's own estimate. "
    "Adds the gain of a Bayesian analysis to the table, and sets the figures' split.",
)
@click.option(
    "--support",
    default=20.0,
    show_default=True,
    help="Half-width of the error densities, in standard deviations.",
)
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also write the table to this .csv or .json file. In CSV, text that a spreadsheet would "
    "run gets a leading apostrophe.",
)
@click.option(
    "--figures",
    type=click.Path(file_okay=False, path_type=Path),
    help="Draw one figure for each of up to 2,000 groups in this folder. Their split is --beta-o, "
    "else that of the stated errors, else 0.5.",
)
@click.option("--overwrite", is_flag=True, help="Replace an existing output or figures.")
@json_option
def command(
    files: tuple[str, ...],
    by: tuple[str, ...],
    bins: dict,
    normalise: bool,
    ramp: tuple[str, ...],
    alpha: float,
    replicates: int,
    seed: int,
    beta_o: Any,
    support: float,
    output: Path | None,
    figures: Path | None,
    overwrite: bool,
    as_json: bool,
    **reading: Any,
) -> None:
    """Test observation-minus-background departures for Gaussianity.

    FILES are DART obs_seq.final, JEDI IODA, ODB-2, GSI diagnostics, NetCDF or CSV. Pass a GSI
    _anl file with its _ges file for the analysis departures.
    """
    from ngdiag._io.innovations import describe_qc, qc_report
    from ngdiag._statistics.maxent import checked_support
    from ngdiag.innovations._attribution.refusals import check_split
    from ngdiag.innovations._diagnosis import as_columns, scenario_scores, tested_groups
    from ngdiag.innovations._testing.desroziers import ESTIMATES, estimate_errors
    from ngdiag.innovations._testing.groups import group_rows
    from ngdiag.innovations._testing.ramp import RAMP, divide_by_ramps
    from ngdiag.innovations._testing.spreads import normalised
    from ngdiag.innovations._testing.statistics import check_test, tabulate

    checked_support(support)
    check_test(alpha, replicates, seed)
    if isinstance(beta_o, float):
        check_split(beta_o, 1.0, 1.0)  # click lets NaN through
    if (predictors := _split_commas(ramp)) and normalise:
        raise click.UsageError("--normalise and --ramp each choose a spread. Pass one of them.")
    if output:
        _check_output(output, files, overwrite)
    asked = list(dict.fromkeys(name for name in (*_split_commas(by), *bins) if name != "none"))
    innovations = _read(files, [*asked, *predictors], reading)
    defaults = [] if by else [name for name in _DEFAULT_LABELS if name in innovations]
    groups = group_rows(innovations, list(dict.fromkeys([*defaults, *asked])), bins, default=not by)
    labels = list(groups[0].labels)
    paths = _figure_paths(figures, [group.name for group in groups], overwrite) if figures else []
    further: Columns = {}
    has_analysis = "analysis_departure" in innovations and innovations.analysis_departure.count()
    if beta_o == _DESROZIERS or has_analysis:
        estimates = estimate_errors(innovations, groups)
        further = {"desroziers_count": estimates["count"].values.tolist()}
        further |= {name: estimates[name].values.tolist() for name in ESTIMATES}
    tested = normalised(innovations, groups) if normalise else innovations
    if predictors:
        tested, ramps = divide_by_ramps(innovations, groups, predictors)
        further |= {name: ramps[name].values.tolist() for name in RAMP}
    if clashes := further.keys() & set(labels):
        raise click.ClickException(f"The label {clashes.pop()!r} has the name of a result.")
    table = tabulate(tested, groups, alpha, replicates, seed)
    columns = as_columns(groups, table) | further
    splits = further["beta_o"] if beta_o == _DESROZIERS else [beta_o or math.nan] * len(groups)
    if beta_o:
        columns |= scenario_scores(tested_groups(tested, groups, table), splits, support)
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    settings = {"by": labels, **table.attrs, "beta_o": beta_o, "support": support}
    document = to_json({"files": files, **settings, "qc": qc_report(innovations), "groups": rows})
    if as_json:
        click.echo(document)
    else:
        click.echo(printable(describe_qc(innovations)))
        if divisor := table.attrs.get("normalised_by"):
            click.echo(f"Each departure is divided by its {divisor} before it is tested.")
        _echo_tables(columns, labels, alpha)
    _explain_emptied_groups(innovations, groups)
    if output:
        output.parent.mkdir(parents=True, exist_ok=True)
        text = _to_csv(columns) if output.suffix.lower() == ".csv" else f"{document}\n"
        output.write_text(text, encoding="utf-8", newline="")
    if figures:
        _draw(tested_groups(tested, groups, table), paths, splits, support)
