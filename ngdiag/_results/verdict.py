"""What a stored result says, in words and in the order in which a reader needs it."""

import json
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import xarray as xr

from ngdiag._base.text import number
from ngdiag._members.checks import FEWEST_CHECKED
from ngdiag._results.evidence import ALPHA
from ngdiag._results.examples import EXAMPLES
from ngdiag._results.findings import Finding, Findings, ensemble_name, fields_of

MEMBER_CHECKS = "ngdiag_member_checks"
DIFFERENCE_TEST = "test"

_MOST_LINES = 8
_CHANCE_SHARE = 0.05  # of Gaussian points, about this share is put into some other kind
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


class Statement(NamedTuple):
    topic: str
    lines: list[str]


def words(kind: str) -> str:
    return {"gaussian": "Gaussian", "at_bound": "at a bound"}.get(kind, kind.replace("_", "-"))


def faults_of(group: xr.DataTree) -> list[dict[str, Any]] | None:
    """The rows of `.ng.check_members`, or None if the members were not checked."""
    return json.loads(group.attrs[MEMBER_CHECKS]) if MEMBER_CHECKS in group.attrs else None


class Verdict:
    """What is wrong with the ensemble; whether there is evidence; where; what kind; what to try."""

    def __init__(self, result: xr.DataTree) -> None:
        self.result, self.findings, self.faults = result, Findings(result), faults_of(result)
        held = result.children.get(EXAMPLES)
        self.kind_shares = {} if held is None else fields_of(held, "kind_share")
        self.examples = {} if held is None else fields_of(held, "members")
        self.kind_shares = {name: shares.compute() for name, shares in self.kind_shares.items()}
        self._grave = [row for row in self.faults or () if row["kind"] != "control"]

    def statements(self, most: int | None = _MOST_LINES) -> list[Statement]:
        """The topics of which there is something to say, each in at `most` so many lines."""
        parts = {
            "Members": self._members(),
            "Evidence": self._evidence(),
            "Where": self._where(),
            "Kind": self._kinds(),
            "Try": self._suggestions(),
            "Compared": self._comparisons(),
        }
        said = {topic: list(part) for topic, part in parts.items()}
        for lines in said.values():
            if most and len(lines) > most:
                lines[most - 1 :] = [f"The report has {len(lines) - most + 1} more such lines."]
        return [Statement(topic, lines) for topic, lines in said.items() if lines]

    def headline(self) -> str:
        """The one line of the statements that matters most."""
        if self._grave:
            return next(_said_once(self._grave))
        return next(self._where(), None) or next(self._evidence())

    def plain_values(self) -> dict[str, Any]:
        """For JSON. `member_checks` and `evidence` are None where the result lacks them."""
        tested = any(each.tests for each in (self.findings.evidence or {}).values())
        return {
            "member_checks": self.faults,
            "evidence": bool(self.findings.evident) if tested else None,
            "verdict": {topic.lower(): lines for topic, lines in self.statements()},
            "headline": self.headline(),
        }

    def kind(self, variable: str) -> str | None:
        """The commonest kind where a variable is least Gaussian, if it is commoner than chance."""
        shares = self.kind_shares.get(variable)
        if shares is None or shares[1:].max() <= _CHANCE_SHARE:
            return None
        return self.examples[variable].attrs["kind"]

    def _members(self) -> Iterator[str]:
        if self.faults is None:
            yield "Not checked."
        elif self.result.attrs["member_count"] < FEWEST_CHECKED:
            yield f"Not checked, which takes {FEWEST_CHECKED} members."
        elif not self.faults:
            yield "No fault found."
        yield from _said_once(self.faults or ())
        others = self.result.children.get("ensembles")
        for name, group in ({} if others is None else others.children).items():
            yield from (f"In {name}: {line}" for line in _said_once(faults_of(group) or ()))

    def _evidence(self) -> Iterator[str]:
        findings = self.findings
        if findings.evidence is None:
            why = "so it cannot tell a high mean from chance"
            if findings.statistic != "k2":
                why = "which needs k2 among the statistics"
            yield f"Unknown. This result has no field test, {why}."
            return
        tested = {name: each for name, each in findings.evidence.items() if each.tests}
        if not tested:
            yield "Unknown. No point can be tested: each is constant or lacks members."
            return
        tests = sum(each.tests for each in tested.values())
        search = f"adjusted for {tests:,} planes and strata" if tests > 1 else "for one plane"
        p_value = f"p = {min(each.p_value for each in tested.values()):.2g}, {search}"
        if evident := [finding.variable for finding in findings.evident]:
            rest = [name for name in tested if name not in evident]
            others = f" There is none for {', '.join(rest)}." if rest else ""
            yield f"Not Gaussian: {', '.join(evident)} (field test: {p_value}).{others}"
            if self.faults:
                yield "The test assumes sound members, so what is named above may be the cause."
        else:
            yield f"none. There is no evidence against Gaussianity (field test: {p_value})."
        if untested := [name for name in findings.evidence if name not in tested]:
            yield f"Not tested, as each point is constant or lacks members: {', '.join(untested)}."
        if missed := [finding.variable for finding in findings.ranking if finding.may_be_missed]:
            yield (
                f"The test took a sample of the points, and {', '.join(missed)} has a higher mean "
                "outside it. To settle that, raise field_test.points in a config."
            )

    def _where(self) -> Iterator[str]:
        findings = self.findings
        if findings.evidence is None:
            yield findings.headline()
        elif findings.evident:
            yield findings.headline()
            yield _support(findings.evident[0])

    def _kinds(self) -> Iterator[str]:
        for finding in self.findings.evident:
            if (shares := self.kind_shares.get(finding.variable)) is None:
                continue
            subject = " at ".join(filter(None, (finding.variable, finding.place)))
            named = dict(zip(shares["example_kind"].values, shares.values, strict=True))
            common = [k for k in sorted(named, key=lambda k: -named[k]) if named[k] > _CHANCE_SHARE]
            listed = ", ".join(f"{words(k)} {named[k]:.0%}" for k in common if k != "gaussian")
            count = int(shares.attrs["points"])
            told = f"{listed} of {count:,} sampled point{'s' * (count > 1)}"
            yield f"{subject}: {told if listed else 'too weak to tell at single points'}."

    def _suggestions(self) -> Iterator[str]:
        faulty = {row["variable"] for row in self._grave}
        if faulty:
            yield f"For {', '.join(sorted(faulty))}, mend the members first, and run again."
        elif self.faults and self.findings.evident:
            yield "Leave the control out, and see whether the evidence remains."
        variables: dict[str, list[str]] = {}
        for finding in self.findings.evident:
            if finding.variable not in faulty and (kind := self.kind(finding.variable)):
                variables.setdefault(kind, []).append(finding.variable)
        for kind, names in variables.items():
            yield f"For {', '.join(names)} ({words(kind)}): {_SUGGESTIONS[kind]}."

    def _comparisons(self) -> Iterator[str]:
        differences = self.result.children.get("differences")
        for name in () if differences is None else differences.children:
            if said := difference_in_words(self.result, name):
                yield said


def difference_in_words(result: xr.DataTree, name: str) -> str | None:
    """Whether an ensemble's mean K² differs from the reference's, if that was tested."""
    test = result[f"differences/{name}"].children.get(DIFFERENCE_TEST)
    if test is None:
        return None
    reference = "total" if name == "unbalanced" else ensemble_name(result)
    test = test.compute()
    changes, planes = [], 0
    for variable, p_values in fields_of(test, "difference_p_value_adjusted").items():
        difference = fields_of(test, "mean_k2_difference")[variable].values
        real, count = difference[p_values.values <= ALPHA], int(p_values.count())
        sides = {"lower": (real < 0).sum(), "higher": (real > 0).sum()}
        if said := " and ".join(f"{side} in {n}" for side, n in sides.items() if n):
            changes.append(f"for {variable}, {said} of {count} planes")
        planes += count
    if not planes:
        return None
    if not changes:
        return f"{name} against {reference}: no difference in mean K² exceeds sampling noise."
    return f"{name} against {reference}: beyond sampling noise, mean K² is, {'; '.join(changes)}."


def _said_once(faults: Iterable[dict[str, Any]]) -> Iterator[str]:
    """A fault that several variables share is told of the first, and names the others."""
    alike: dict[str, list[dict[str, Any]]] = {}
    for row in faults:
        alike.setdefault(repr((row["kind"], row["members"])), []).append(row)
    for first, *others in alike.values():
        names = ", ".join(str(row["variable"]) for row in others)
        yield first["message"] + (f" Likewise in {names}." if others else "")


def _support(finding: Finding) -> str:
    if finding.test is None:
        return "That may be chance: the evidence is from all its planes together, and none alone."
    test = {name: float(value) for name, value in finding.test.items()}
    band = f"{number(test['null_low'])} to {number(test['null_high'])}"
    return (
        f"The {test['points']:,.0f} points tested there have {number(test['mean_k2'])}, where "
        f"Gaussian members would give {band}."
    )
