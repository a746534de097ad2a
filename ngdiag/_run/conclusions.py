"""A run's last step: check the members, judge the tests, and look at the least Gaussian points.

It works on the samples and the draws that were set aside, which are small.
"""

import json
from collections.abc import Mapping
from typing import Any

import xarray as xr

from ngdiag._dask.arrays import compute
from ngdiag._members.checks import check_sample
from ngdiag._results.evidence import FIELD_TEST, judge_run
from ngdiag._results.examples import EXAMPLES, examples_of
from ngdiag._results.findings import Findings
from ngdiag._results.verdict import DIFFERENCE_TEST, MEMBER_CHECKS
from ngdiag._run.plan import ROOT, Plan
from ngdiag._run.samples import Sampled
from ngdiag._significance.difference_test import judge_differences
from ngdiag._significance.resampling import prefixed
from ngdiag._significance.sample_sizes import planes_to_check
from ngdiag._significance.sampling import POINT


def conclusions(plan: Plan) -> dict[str, xr.Dataset]:
    """Groups to add to the result, and attributes to add to those that it has."""
    added = {}
    if plan.config.check_members:
        for group, ensemble in plan.ensembles.items():
            inputs = {n: s for n, s in plan.samples[group].items() if n in ensemble.variables}
            findings = json.dumps(_faults(inputs, ensemble.dim, plan), default=str)
            added[group] = xr.Dataset(attrs={MEMBER_CHECKS: findings})
    (draws,) = compute(plan.draws)
    for group, own in draws.items():
        if group == ROOT:
            added[FIELD_TEST] = judge_run(own)
        else:
            added[f"{group}/{DIFFERENCE_TEST}"] = prefixed(judge_differences(own))
    if ROOT in draws and (examples := _examples(plan, added[FIELD_TEST])):
        added[EXAMPLES] = prefixed(examples)
    return added


def _faults(samples: Mapping[Any, Sampled], dim: str, plan: Plan) -> list[dict]:
    planes = {name: planes_to_check(each, len(samples)) for name, each in samples.items()}
    found = check_sample(planes, dim, POINT, statistics=plan.config.statistics)
    return found.to_dict("records")


def _examples(plan: Plan, tests: xr.Dataset) -> dict[str, xr.Dataset]:
    held = {f"/{group}": plan.groups[group] for group in (ROOT, "profiles") if group in plan.groups}
    found = {}
    for finding in Findings(xr.DataTree.from_dict(held | {FIELD_TEST: tests})).evident:
        members, dim, points, masks = plan.samples[ROOT][finding.variable]
        place = {d: index for d, index in finding.position.items() if d in members.dims}
        inside = masks.get(finding.stratum)
        if inside is not None:
            inside = inside.isel(finding.position, missing_dims="ignore")
        grid = plan.groups[ROOT][f"{finding.variable}_k2"]
        if examples := examples_of(members.isel(place), dim, inside, points, grid):
            found[finding.variable] = examples
    return found
