"""A run's last step: check the members, judge the tests, and look at the least Gaussian points.

It works on the samples and the draws that were set aside, which are small.
"""

import json
from collections.abc import Mapping
from typing import Any

import xarray as xr

from ngdiag._dask.arrays import compute
from ngdiag._members.checks import check_sample
from ngdiag._results import reader
from ngdiag._results.examples import examples_of
from ngdiag._results.findings import ranking_of
from ngdiag._results.reader import FIELD_TEST, MAIN, PROFILES
from ngdiag._run.plan import Plan
from ngdiag._significance.difference_test import judge_differences
from ngdiag._significance.field_test import judge_fields
from ngdiag._significance.resampling import prefixed
from ngdiag._significance.sample_sizes import planes_to_check
from ngdiag._significance.sampling import POINT, PlaneSample


def conclusions(plan: Plan) -> dict[str, xr.Dataset]:
    """Groups to add to the result, and attributes to add to those that it has."""
    added = {}
    if plan.config.check_members:
        for name, ensemble in plan.ensembles.items():
            inputs = {v: s for v, s in plan.samples[name].items() if v in ensemble.variables}
            faults = json.dumps(_faults(inputs, ensemble.dim, plan), default=str)
            added[reader.ensemble_group(name)] = xr.Dataset(attrs={reader.MEMBER_CHECKS: faults})
    (draws,) = compute(plan.draws)
    for name, own in draws.items():
        if name == MAIN:
            added[FIELD_TEST] = prefixed(judge_fields(own, overall=True))
        else:
            added[reader.difference_group(name, reader.TEST)] = prefixed(judge_differences(own))
    if MAIN in draws and (examples := _examples(plan, added[FIELD_TEST])):
        added[reader.EXAMPLES] = prefixed(examples)
    return added


def _faults(samples: Mapping[Any, PlaneSample], dim: str, plan: Plan) -> list[dict]:
    planes = {name: planes_to_check(each, len(samples)) for name, each in samples.items()}
    found = check_sample(planes, dim, POINT, statistics=plan.config.statistics)
    return found.to_dict("records")


def _examples(plan: Plan, tests: xr.Dataset) -> dict[str, xr.Dataset]:
    held = {f"/{group}": plan.groups[group] for group in (MAIN, PROFILES) if group in plan.groups}
    found, result = {}, reader.Result(xr.DataTree.from_dict(held | {FIELD_TEST: tests}))
    for finding in (each for each in ranking_of(result) if each.is_significant):
        members, dim, points, masks = plan.samples[MAIN][finding.variable]
        place = {d: index for d, index in finding.position.items() if d in members.dims}
        inside = (masks or {}).get(finding.stratum)
        if inside is not None:
            inside = inside.isel(finding.position, missing_dims="ignore")
        grid = plan.groups[MAIN][f"{finding.variable}_k2"]
        if examples := examples_of(members.isel(place), dim, inside, points, grid):
            found[finding.variable] = examples
    return found
