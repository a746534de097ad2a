"""The summary that a finished run prints."""

import math
from typing import Any

import xarray as xr

from ngdiag._io.store import open_result
from ngdiag._results.findings import fields_of, whole_domain
from ngdiag._results.verdict import Verdict
from ngdiag._run.config import RunConfig


def summarise(config: RunConfig) -> dict[str, Any]:
    """The verdict, and each variable's mean non-Gaussianity and where it peaks, worst first."""
    with open_result(config.output_path) as result:
        verdict = Verdict(result)
        findings = verdict.findings
        rows = [
            {
                "variable": finding.variable,
                "mean": finding.overall,
                "rejected": _rejected_share(result, finding.variable, config.alpha),
                "p_value_adjusted": None if math.isnan(finding.p_value) else finding.p_value,
                "peak": finding.peak,
                "place": finding.place,
                "kind": verdict.kind(finding.variable),
            }
            for finding in findings.ranking
        ]
        undefined = dict.fromkeys(("mean", "rejected", "p_value_adjusted", "peak", "place", "kind"))
        return {
            "output": str(config.output_path),
            "report": str(config.report_path) if config.report else None,
            "members": int(result.attrs["member_count"]),
            "synthetic": bool(result.attrs["synthetic"]),
            **verdict.plain_values(),
            "measure": findings.measure,
            "alpha": config.alpha,
            "variables": rows + [{"variable": name} | undefined for name in findings.undefined],
        }


def _rejected_share(result: xr.DataTree, variable: str, alpha: float) -> float | None:
    """Of the tested points. Profiles hold it already, which saves reading the p-values again."""
    profiles = result.children.get("profiles")
    if profiles is not None and variable in (stored := fields_of(profiles, "p_value")):
        summaries = whole_domain(stored[variable]).compute()
        share, tested = (summaries.sel(summary=name) for name in ("rejected", "count"))
    elif variable in (stored := fields_of(result, "p_value")):
        share, tested = stored[variable] <= alpha, stored[variable].notnull()
    else:
        return None
    return float((share * tested).sum() / tested.sum().clip(min=1))
