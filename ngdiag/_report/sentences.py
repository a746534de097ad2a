"""A verdict in words, topic by topic and in the order in which a reader needs them."""

from collections.abc import Iterable, Iterator

from ngdiag._base.text import listed, number
from ngdiag._members.checks import FEWEST_CHECKED
from ngdiag._results.reader import UNBALANCED
from ngdiag._results.verdict import Evidence, Fault, Verdict

UNNAMED = "the main ensemble"
_SUGGESTIONS = {
    "at_bound": "members pile up on a bound, as with rain or saturation, and no transform removes "
    "that. Treat the chance of lying on it apart from the amount, or stratify by the ensemble mean",
    "outlier": "single members lie far out. Map the statistic outlier_member: one member "
    "throughout suggests a fault, and different ones a rare event that needs more members",
    "bimodal": "the members split in two, as when they place a front or a cloud differently. Try "
    "aligning the features first, or a Gaussian mixture or particle filter",
    "skewed": "try a transformed control variable. best_fit shows whether a lognormal serves, and "
    "impact what a Gaussian analysis loses",
    "heavy_tailed": "look for members with different spreads, such as lagged starts, and "
    "standardise those groups. Otherwise try a heavy-tailed error model; impact shows the gain",
    "flat": "this may be two clusters that lie close together, or bounds on both sides. Look at "
    "the histograms; for a bounded variable, try a logit or Gaussian anamorphosis",
}


def kind_text(kind: str) -> str:
    return {"at_bound": "at a bound"}.get(kind, kind.replace("_", "-"))


def ensemble_text(name: str) -> str:
    """The default name would suggest a truth to compare with."""
    return UNNAMED if name == "reference" else name


def sentences(verdict: Verdict, most: int | None = None) -> dict[str, list[str]]:
    """The topics of which there is something to say, each in at `most` so many lines."""
    said = {topic: list(part(verdict)) for topic, part in _TOPICS.items()}
    for lines in said.values():
        if most and len(lines) > most:
            lines[most - 1 :] = [f"The report has {len(lines) - most + 1} more such lines."]
    return {topic: lines for topic, lines in said.items() if lines}


def leading_topic(verdict: Verdict) -> str:
    """The one whose first line is the headline."""
    return "members" if verdict.to_mend else "where" if _has_place(verdict) else "evidence"


def _has_place(verdict: Verdict) -> bool:
    return verdict.evidence in (Evidence.NOT_GAUSSIAN, Evidence.NO_FIELD_TEST)


def _members(verdict: Verdict) -> Iterator[str]:
    if verdict.faults is None:
        yield "Not checked."
    elif verdict.too_few_to_check:
        yield f"Not checked, which takes {FEWEST_CHECKED} members."
    elif not verdict.faults:
        yield "No fault found."
    yield from _said_once(verdict.faults or ())
    for name, faults in verdict.compared_faults.items():
        yield from (f"In {name}: {line}" for line in _said_once(faults))


def _said_once(faults: Iterable[Fault]) -> Iterator[str]:
    """A fault that several variables share is told of the first, and names the others."""
    alike: dict[str, list[Fault]] = {}
    for fault in faults:
        alike.setdefault(repr((fault["kind"], fault["members"])), []).append(fault)
    for first, *others in alike.values():
        names = listed(fault["variable"] for fault in others)
        yield first["message"] + (f" Likewise in {names}." if others else "")


def _evidence(verdict: Verdict) -> Iterator[str]:
    if verdict.evidence is Evidence.NO_FIELD_TEST:
        why = "which needs k2 among the statistics"
        if verdict.measure and verdict.measure.statistic == "k2":
            why = "so it cannot tell a high mean from chance"
        yield f"Unknown. This result has no field test, {why}."
        return
    if verdict.evidence is Evidence.NOTHING_TO_TEST:
        yield "Unknown. No point can be tested: each is constant or lacks members."
        return
    tests = sum(verdict.tests.values())
    search = f"adjusted for {tests:,} planes and strata" if tests > 1 else "for one plane"
    test = f"field test: p = {verdict.p_value:.2g}, {search}"
    if verdict.evidence is Evidence.NONE:
        yield f"none. There is no evidence against Gaussianity ({test})."
    else:
        names = [finding.variable for finding in verdict.significant]
        rest = [name for name, count in verdict.tests.items() if count and name not in names]
        others = f" There is none for {listed(rest)}." if rest else ""
        yield f"Not Gaussian: {listed(names)} ({test}).{others}"
        if verdict.faults:
            yield "The test assumes sound members, so what is named above may be the cause."
    if untested := [name for name, count in verdict.tests.items() if not count]:
        yield f"Not tested, as each point is constant or lacks members: {listed(untested)}."
    if missed := [finding.variable for finding in verdict.ranking if finding.may_be_missed]:
        yield (
            f"The test took a sample of the points, and {listed(missed)} has a higher mean "
            "outside it. To settle that, raise field_test.points in a config."
        )


def _where(verdict: Verdict) -> Iterator[str]:
    if not _has_place(verdict):
        return
    if verdict.measure is None:
        yield "No variable is ranked: add k2 to the statistics for that."
    elif not verdict.ranking:
        yield f"No point has a {verdict.measure.label}: all are constant or have too few members."
    else:
        worst = verdict.ranking[0]
        subject = " at ".join(filter(None, (worst.variable, worst.place)))
        yield f"Least Gaussian: {subject}, with mean {verdict.measure.label} {number(worst.peak)}."
        if test := worst.test:
            yield (
                f"The {test['points']:,.0f} points tested there have {number(test['mean_k2'])}, "
                f"where Gaussian members would give {band_text(test)}."
            )
        elif worst.is_significant:
            yield (
                "That may be chance: the evidence is from all its planes together, and none alone."
            )


def band_text(test: dict[str, float]) -> str:
    return f"{number(test['null_low'])} to {number(test['null_high'])}"


def _kinds(verdict: Verdict) -> Iterator[str]:
    for finding in (each for each in verdict.significant if each.variable in verdict.kinds):
        shares, count = verdict.kinds[finding.variable]
        subject = " at ".join(filter(None, (finding.variable, finding.place)))
        kinds = listed(f"{kind_text(kind)} {share:.0%}" for kind, share in shares.items())
        told = f"{kinds} of {count:,} sampled point{'s' * (count > 1)}"
        yield f"{subject}: {told if kinds else 'too weak to tell at single points'}."


def _suggestions(verdict: Verdict) -> Iterator[str]:
    if verdict.to_mend:
        yield f"For {listed(sorted(verdict.to_mend))}, mend the members first, and run again."
    if verdict.may_be_the_control:
        yield "Leave the control out, and see whether the evidence remains."
    for kind, names in verdict.to_treat.items():
        yield f"For {listed(names)} ({kind_text(kind)}): {_SUGGESTIONS[kind]}."


def _comparisons(verdict: Verdict) -> Iterator[str]:
    for name, variables in verdict.differences.items():
        changes = []
        for variable, (lower, higher, tested) in variables.items():
            sides = (f"{side} in {n}" for side, n in (("lower", lower), ("higher", higher)) if n)
            if said := " and ".join(sides):
                changes.append(f"for {variable}, {said} of {tested} planes")
        reference = "total" if name == UNBALANCED else ensemble_text(verdict.ensemble)
        pair = f"{name} against {reference}"
        if changes:
            yield f"{pair}: beyond sampling noise, mean K² is, {'; '.join(changes)}."
        elif variables:
            yield f"{pair}: no difference in mean K² exceeds sampling noise."


_TOPICS = {
    "members": _members,
    "evidence": _evidence,
    "where": _where,
    "kind": _kinds,
    "try": _suggestions,
    "compared": _comparisons,
}
