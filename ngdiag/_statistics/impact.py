"""The impact map: what a Bayesian update would save at each point of an ensemble."""

import math
from enum import IntEnum
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError, unknown_name
from ngdiag._kernels.maxent.skill import gaussian_observation_skill, members_skill
from ngdiag._kernels.maxent.solver import MaxentStatus
from ngdiag._kernels.moments.sample import PointStatus, Sample
from ngdiag._kernels.normality import ties
from ngdiag._statistics.definition import (
    Built,
    FieldArgument,
    FieldValue,
    Option,
    Output,
    OutputRole,
    Statistic,
    flags,
)
from ngdiag._statistics.impact_noise import LEAST_ALPHA, noise_level
from ngdiag._statistics.maxent import SUPPORT, fit_sample

ESTIMATES = ("moments", "members")
_LEAST_DISAGREEMENT = 0.1  # in MSESS; with under 100 members, 1/√N allows for their sampling noise

# Those of the maximum-entropy fit, and one more.
ImpactStatus = IntEnum(  # type: ignore[misc]
    "ImpactStatus", {flag.name: flag.value for flag in MaxentStatus} | {"BEYOND_MOMENTS": 8}
)


def _check_obs_error(values: np.ndarray) -> None:
    if (wrong := (values <= 0) | np.isinf(values)).any():
        raise NgdiagError(
            "obs_error is a standard deviation and must be positive and finite, but it holds "
            f"{values[wrong].flat[0]:g}. In a field, use NaN where there is no observation."
        )


def _from_members(sample: Sample, ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    of_sample = sample.status
    status = np.select(
        [
            of_sample == flag
            for flag in (PointStatus.OK, PointStatus.CONSTANT, PointStatus.INFINITE)
        ],
        [MaxentStatus.SOLVED, MaxentStatus.CONSTANT, MaxentStatus.INFINITE],
        MaxentStatus.TOO_FEW,
    )
    return members_skill(sample, ratio), status


def _from_moments(
    sample: Sample, ratio: np.ndarray, support: float
) -> tuple[np.ndarray, np.ndarray]:
    _, _, multipliers, *_, status = fit_sample(sample, support)
    known = (status <= MaxentStatus.SUPPORT_DEPENDENT) & ~np.isnan(ratio)
    msess = np.full(status.size, np.nan)
    # The multipliers describe the truth about the ensemble mean: minus the background error.
    msess[known] = gaussian_observation_skill(multipliers[known], ratio[known], support)
    allowed = np.maximum(_LEAST_DISAGREEMENT, sample.count**-0.5)
    disagrees = np.abs(members_skill(sample, ratio) - msess) > allowed
    is_piled = sample.shared(ties.untie)[0] == ties.AT_BOUND  # which no density describes
    status[known & (disagrees | is_piled)] = ImpactStatus["BEYOND_MOMENTS"]
    return msess, status


@np.errstate(over="ignore", divide="ignore")
def _impact(sample: Sample, alpha: float, support: float, estimate: str) -> tuple[np.ndarray, ...]:
    obs_error = sample.fields["obs_error"]
    _check_obs_error(obs_error)
    ratio = np.clip(obs_error / sample.spread, 1e-100, 1e100)
    if estimate == "members":
        msess, status = _from_members(sample, ratio)
    else:
        msess, status = _from_moments(sample, ratio, support)
    noise, known = np.full(msess.size, np.nan), ~np.isnan(msess)
    noise[known] = noise_level(sample.count[known], ratio[known], alpha, support, estimate)
    return msess, noise, status


def _checked_estimate(estimate: Any) -> str:
    if not isinstance(estimate, str) or estimate not in ESTIMATES:
        raise unknown_name("estimate", estimate, ESTIMATES)
    return estimate


def _checked_alpha(alpha: Any) -> Any:
    if not isinstance(alpha, Real) or not LEAST_ALPHA <= float(alpha) < 1:
        raise NgdiagError(
            f"alpha is {alpha!r}, but the noise level needs {LEAST_ALPHA:g} ≤ alpha < 1."
        )
    return alpha


def _build(alpha: float, support: float, estimate: str, obs_error: FieldValue) -> Built:
    settings: dict[str, Any] = {"estimate": estimate} | (
        {"support": support} if estimate == "moments" else {}
    )
    outputs = (
        Output(
            "msess", "share of analysis error variance saved by a Bayesian update", attrs=settings
        ),
        Output(
            "msess_noise", "sampling-noise level of the MSESS", attrs=settings | {"alpha": alpha}
        ),
        flags("msess_status", "status of the MSESS", ImpactStatus, OutputRole.STATUS),
    )
    return partial(_impact, alpha=alpha, support=support, estimate=estimate), outputs


def _checked_obs_error(obs_error: object, array: xr.DataArray) -> FieldValue:
    """Check the observation error of `array` as far as that computes nothing."""
    if isinstance(obs_error, xr.DataArray) and obs_error.dtype.kind in "iuf":
        if obs_error.chunks is None:
            _check_obs_error(obs_error.values)
        return obs_error
    if not isinstance(obs_error, Real) or isinstance(obs_error, bool) or math.isnan(obs_error):
        raise NgdiagError(
            f"obs_error for {array.name or 'the data'} must be a number or a numeric DataArray: "
            "the standard deviation of the observation error, in the variable's units."
        )
    _check_obs_error(np.array(float(obs_error)))
    return float(obs_error)


IMPACT = Statistic(
    "impact",
    _build,
    needs_members=True,
    options={
        "alpha": Option(0.05, _checked_alpha, table="significance"),
        "support": SUPPORT._replace(table="maxent"),
        "estimate": Option(ESTIMATES[0], _checked_estimate),
    },
    fields={"obs_error": FieldArgument(_checked_obs_error, required=True)},
)
