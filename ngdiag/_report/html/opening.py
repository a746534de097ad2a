"""The top of the report: the verdict, with the table and the figures that back each part."""

import math
from collections.abc import Iterator
from functools import partial

import xarray as xr

from ngdiag._base.text import number, percent
from ngdiag._conventions.dimensions import find_lead_dim, find_level_dim
from ngdiag._report.html.page import Html, Panel, gallery, table, tag
from ngdiag._report.html.panels import Panels
from ngdiag._report.sentences import band_text, kind_text, leading_topic, sentences
from ngdiag._results.findings import MIN_POINTS, Finding
from ngdiag._results.verdict import Verdict
from ngdiag._significance.point_tests import critical_value
from ngdiag.plot._shapes import histograms

_TITLES = {
    "members": "Is the ensemble sound?",
    "evidence": "Is there evidence of non-Gaussianity?",
    "where": "Where?",
    "kind": "Of what kind?",
    "try": "What to try",
    "compared": "Do the ensembles differ?",
}
_MOST_STRATA = 5


def opening(verdict: Verdict, panels: Panels) -> Iterator[Html]:
    """The questions in their order, each answered in words and then with its figures."""
    said = sentences(verdict)
    said["evidence"] = [line[0].upper() + line[1:] for line in said["evidence"]]
    backing = {"evidence": [_bands(verdict, panels)], "kind": [_kinds(verdict, panels)]}
    ranked_in = "where" if "where" in said else "evidence"
    backing.setdefault(ranked_in, []).extend(_ranking(verdict, panels))
    headline = {leading_topic(verdict): "headline calm" if verdict.is_calm else "headline"}
    for topic, (first, *others) in said.items():
        lines = [tag("p", first, class_=headline.get(topic, "")), *(tag("p", x) for x in others)]
        parts = tag("h2", _TITLES[topic]), *lines, *backing.get(topic, ())
        yield tag("section", *parts, class_="answer")


def _ranking(verdict: Verdict, panels: Panels) -> Iterator[Html]:
    members, measure = panels.result.member_count, verdict.measure and verdict.measure.label
    there = (f"Mean {measure} there", "Points", "Significant", "Tested mean (band)")
    numeric = (*there, f"Mean {measure} overall", "Adjusted p")

    def row(found: Finding) -> list[object]:
        link = tag("a", found.variable, href=f"#variable-{panels.variables.index(found.variable)}")
        peak = [found.level, found.lead_time, found.stratum, number(found.peak)]
        peak += [f"{found.points:,}", percent(found.discovered)]
        peak.append(f"{number(t['mean_k2'])} ({band_text(t)})" if (t := found.test) else "")
        p_value = "" if math.isnan(found.p_value) else f"{found.p_value:.2g}"
        shown = peak if found.has_peak else [""] * len(peak)
        return [link, *shown, number(found.overall), p_value]

    notes = []
    placed = [finding for finding in verdict.ranking if finding.has_peak]
    if verdict.ranking:
        header = ("Variable", "Level", "Lead time", "Stratum", *numeric)
        yield table(header, map(row, verdict.ranking), numeric)
    if placed:
        among = "that the field test singles out and " if verdict.tests else ""
        notes.append(
            f"Each row is the level, lead time and stratum where that variable's mean "
            f"{measure} is largest, among those {among}that have at least {MIN_POINTS} "
            "points (on a smaller grid, the most points)."
        )
    if panels.measure == "k2":
        notes.append(
            f"With {members} Gaussian members, K² averages 2, and exceeds "
            f"{critical_value(members, alpha=panels.alpha):.2f} at {100 * panels.alpha:g}% of "
            "points; the mean of a smooth field can lie far from 2 by chance. Where errors are not "
            "Gaussian, K² grows with the number of members, so compare only ensembles of one size."
        )
    if any(not math.isnan(finding.discovered) for finding in placed):
        notes.append(
            "“Significant” is the share of those points at which Gaussianity is rejected with the "
            f"false discovery rate held at {100 * panels.alpha:g}%."
        )
    if verdict.undefined:
        notes.append(
            f"Not ranked, as every point is constant or lacks members: "
            f"{', '.join(verdict.undefined)}."
        )
    yield tag("p", " ".join(notes), class_="note")


def _bands(verdict: Verdict, panels: Panels) -> Html:
    tests = panels.result.field_test or {}
    drawn = (
        panel
        for finding in verdict.ranking
        if finding.variable in tests
        for panel in _band(panels, tests[finding.variable], finding)
    )
    points = max((int(test["points"].max()) for test in tests.values()), default=0)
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


def _kinds(verdict: Verdict, panels: Panels) -> Html:
    drawn = []
    for finding in verdict.significant:
        if kind := verdict.kind(finding.variable):
            title = ", ".join(filter(None, (finding.variable, finding.place)))
            members = panels.result.examples[finding.variable]["members"]
            drawn.append(partial(histograms, members, f"{title}: {kind_text(kind)}"))
    return gallery(
        "The members at typical points of the commonest kind: those at the quartiles of K². Each "
        "tick is a member, and the dashed curve is the Gaussian.",
        drawn,
    )
