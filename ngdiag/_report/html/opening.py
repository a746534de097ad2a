"""The top of the report: the verdict, with the table and the figures that back each part."""

import math
from collections.abc import Iterator
from functools import partial

import xarray as xr

from ngdiag._base.text import number, percent
from ngdiag._conventions.dimensions import find_lead_dim, find_level_dim
from ngdiag._report.html.page import Html, Panel, gallery, joined, table, tag
from ngdiag._report.html.panels import Panels
from ngdiag._results.evidence import ALPHA
from ngdiag._results.findings import MIN_POINTS, Finding
from ngdiag._results.verdict import Verdict, words
from ngdiag._significance.point_tests import critical_value
from ngdiag.plot._shapes import histograms

_TITLES = {
    "Members": "Is the ensemble sound?",
    "Evidence": "Is there evidence of non-Gaussianity?",
    "Where": "Where?",
    "Kind": "Of what kind?",
    "Try": "What to try",
    "Compared": "Do the ensembles differ?",
}
_MOST_STRATA = 5


def opening(verdict: Verdict, panels: Panels, members: int) -> Iterator[Html]:
    """The questions in their order, each answered in words and then with its figures."""
    statements = verdict.statements(most=None)
    ranking = joined(_ranking(panels, members))
    is_placed = any(topic == "Where" for topic, _ in statements)
    backing = {
        "Evidence": joined([_bands(panels), "" if is_placed else ranking]),
        "Where": ranking,
        "Kind": _kinds(verdict),
    }
    headline = verdict.headline()
    is_calm = verdict.plain_values()["evidence"] is False and not verdict.faults
    for topic, lines in statements:
        look = {headline: "headline calm" if is_calm else "headline"}
        said = (
            tag("p", x[0].upper() + x[1:] if topic == "Evidence" else x, class_=look.get(x, ""))
            for x in lines
        )
        yield tag(
            "section", tag("h2", _TITLES[topic]), *said, backing.get(topic, ""), class_="answer"
        )


def _ranking(panels: Panels, members: int) -> Iterator[Html]:
    findings = panels.findings
    there = (f"Mean {findings.measure} there", "Points", "Significant", "Tested mean (band)")
    numeric = (*there, f"Mean {findings.measure} overall", "Adjusted p")

    def row(found: Finding) -> list[object]:
        link = tag("a", found.variable, href=f"#variable-{panels.variables.index(found.variable)}")
        peak = [found.level, found.lead_time, found.stratum, number(found.peak)]
        peak += [f"{found.points:,}", percent(found.significant), _tested(found.test)]
        p_value = "" if math.isnan(found.p_value) else f"{found.p_value:.2g}"
        shown = [""] * len(peak) if found.p_value > ALPHA else peak
        return [link, *shown, number(found.overall), p_value]

    notes = []
    placed = [finding for finding in findings.ranking if not finding.p_value > ALPHA]
    if findings.ranking:
        header = ("Variable", "Level", "Lead time", "Stratum", *numeric)
        yield table(header, map(row, findings.ranking), numeric)
    if placed:
        among = "" if findings.evidence is None else "that the field test singles out and "
        notes.append(
            f"Each row is the level, lead time and stratum where that variable's mean "
            f"{findings.measure} is largest, among those {among}that have at least {MIN_POINTS} "
            "points (on a smaller grid, the most points)."
        )
    if findings.statistic == "k2":
        notes.append(
            f"With {members} Gaussian members, K² averages 2, and exceeds "
            f"{critical_value(members, alpha=panels.alpha):.2f} at {100 * panels.alpha:g}% of "
            "points; the mean of a smooth field can lie far from 2 by chance. Where errors are not "
            "Gaussian, K² grows with the number of members, so compare only ensembles of one size."
        )
    if any(not math.isnan(finding.significant) for finding in placed):
        notes.append(
            "“Significant” is the share of those points at which Gaussianity is rejected with the "
            f"false discovery rate held at {100 * panels.alpha:g}%."
        )
    if findings.undefined:
        notes.append(
            f"Not ranked, as every point is constant or lacks members: "
            f"{', '.join(findings.undefined)}."
        )
    yield tag("p", " ".join(notes), class_="note")


def _tested(test: xr.Dataset | None) -> str:
    if test is None:
        return ""
    mean, low, high = (number(float(test[name])) for name in ("mean_k2", "null_low", "null_high"))
    return f"{mean} ({low} to {high})"


def _bands(panels: Panels) -> Html:
    evidence = panels.findings.evidence or {}
    drawn = (
        panel
        for finding in panels.findings.ranking
        if finding.variable in evidence
        for panel in _band(panels, evidence[finding.variable].planes, finding)
    )
    points = max((int(each.planes["points"].max()) for each in evidence.values()), default=0)
    return gallery(
        f"The field test: the mean K² of up to {points:,} points of each plane, over the band in "
        "which Gaussian members with the same correlations put that mean 95% of the time. So one "
        "plane in twenty leaves its band by chance; a dot is significant after allowing for that.",
        drawn,
    )


def _band(panels: Panels, planes: xr.Dataset, finding: Finding) -> Iterator[Panel]:
    """Along the levels, or else the lead times, through the variable's peak."""
    along = find_level_dim(planes) or find_lead_dim(planes)
    if along is None:
        return
    fixed = {dim: finding.position.get(dim, 0) for dim in planes.dims if dim != along}
    if 1 < planes.sizes.get("stratum", 0) <= _MOST_STRATA:
        fixed.pop("stratum")
    yield panels.profile(planes.isel(fixed))


def _kinds(verdict: Verdict) -> Html:
    drawn = []
    for finding in verdict.findings.evident:
        if kind := verdict.kind(finding.variable):
            title = ", ".join(filter(None, (finding.variable, finding.place)))
            members = verdict.examples[finding.variable]
            drawn.append(partial(histograms, members, f"{title}: {words(kind)}"))
    return gallery(
        "The members at typical points of the commonest kind: those at the quartiles of K². Each "
        "tick is a member, and the dashed curve is the Gaussian.",
        drawn,
    )
