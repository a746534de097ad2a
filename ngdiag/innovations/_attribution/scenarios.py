"""Which error is non-Gaussian (Pires, Talagrand and Bocquet 2010, §4.3 and §5.2)."""

from collections.abc import Mapping
from functools import partial
from typing import NoReturn

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError, unknown_name
from ngdiag._kernels.maxent.solver import DEFAULT_SUPPORT
from ngdiag._statistics.maxent import checked_support
from ngdiag.innovations._attribution import refusals
from ngdiag.innovations._attribution.budget import (
    BACKGROUND,
    OBSERVATION,
    Budget,
    have_densities,
    pair,
    pool,
    unpool,
    valid_split,
)
from ngdiag.innovations._attribution.consistency import max_gaussian_fraction
from ngdiag.innovations._attribution.sharing import fit_errors, share_by_entropy
from ngdiag.innovations._shared.arrays import Values, aligned, is_single, numbers, pointwise
from ngdiag.innovations._shared.names import Status

SCENARIOS = ("observation", "background", "maxent")
_SOURCES = (*SCENARIOS, "maxent_approx", "prescribed")
_OBSERVATION_MOMENTS = ("skewness_o", "excess_kurtosis_o")
_BACKGROUND_MOMENTS = ("skewness_b", "excess_kurtosis_b")
MOMENTS = (*_OBSERVATION_MOMENTS, *_BACKGROUND_MOMENTS)
_FITTED = (*MOMENTS, "skewness_cb", "excess_kurtosis_cb", "entropy")
_OUTPUTS = (*_FITTED, "beta_o", "h3", "h4", "status")


def standardised_moments(model: Mapping[str, np.ndarray]) -> np.ndarray:
    """The (points, error, 2) moments of a model whose background moments are pooled."""
    observation = pair(*(model[name] for name in _OBSERVATION_MOMENTS))
    pooled = pair(*(model[name] for name in _BACKGROUND_MOMENTS))
    return np.stack([observation, unpool(pooled, model["h3"], model["h4"])], axis=1)


def model_status(inputs: Mapping[str, np.ndarray], fit_status: np.ndarray) -> np.ndarray:
    missing = np.isnan(list(inputs.values())).any(axis=0)
    possible = valid_split(inputs["beta_o"], inputs["h3"], inputs["h4"])
    possible &= np.isfinite(list(inputs.values())).all(axis=0)
    status = np.select([missing, ~possible], [Status.MISSING, Status.IMPOSSIBLE], fit_status)
    return status.astype(np.int8)


def _describe_errors(
    moments: np.ndarray, inputs: Mapping[str, np.ndarray], support: float
) -> dict[str, np.ndarray]:
    fit = fit_errors(moments, support)
    status = model_status(inputs, fit.status)
    pooled = pool(moments[:, BACKGROUND], inputs["h3"], inputs["h4"])
    columns = np.array([*moments[:, OBSERVATION].T, *pooled.T, *moments[:, BACKGROUND].T])
    values = np.where(status < Status.IMPOSSIBLE, [*columns, fit.entropy], np.nan)
    return {**inputs, **dict(zip(_FITTED, values, strict=True)), "status": status}


def _share(source: str, inputs: Mapping[str, np.ndarray], budget: Budget) -> np.ndarray:
    """The moments under each source that has a closed form; for "maxent", the safest ones."""
    if source == "maxent":
        return budget.centre()
    if source == "maxent_approx":
        return budget.nearest_gaussian()
    if source != "prescribed":
        return budget.given(BACKGROUND if source == "observation" else OBSERVATION, np.zeros(2))
    if "skewness_o" in inputs:
        return budget.given(OBSERVATION, pair(*(inputs[name] for name in _OBSERVATION_MOMENTS)))
    pooled = pair(*(inputs[name] for name in _BACKGROUND_MOMENTS))
    return budget.given(BACKGROUND, unpool(pooled, inputs["h3"], inputs["h4"]))


def _attribute(source: str, support: float, **inputs: np.ndarray) -> dict[str, np.ndarray]:
    if source != "maxent":
        return _describe_errors(_share(source, inputs, Budget.of(inputs)), inputs, support)
    moments, unsettled = share_by_entropy(Budget.of(inputs), support)
    result = _describe_errors(moments, inputs, support)
    result["status"][unsettled] = Status.NOT_CONVERGED
    for name in _FITTED:
        result[name][result["status"] > Status.SUPPORT_DEPENDENT] = np.nan
    return result


def _prescribed_range(request: Mapping[str, float], budget: Budget) -> str:
    """Where the prescribed error's moments may lie (eq. 23)."""
    error, key = (OBSERVATION, "o") if "skewness_o" in request else (BACKGROUND, "b")
    h3, h4 = (1.0, 1.0) if error == OBSERVATION else (request["h3"], request["h4"])
    low, high = (h3 * budget.cross_section(np.array([end]))[0][0, error] for end in (-1, 1))
    text = f"Eq. 23 allows skewness_{key} between {low:.4g} and {high:.4g}"
    position = (2 * request[f"skewness_{key}"] - low - high) / (high - low)
    if abs(position) >= 1:
        return f"{text}."
    skewness, room = (part[0, error] for part in budget.cross_section(np.array([position])))
    least = h4 * (skewness**2 + 1) - 3
    return (
        f"{text}, and at this skewness an excess_kurtosis_{key} between {least:.4g} and "
        f"{least + h4 * room:.4g}."
    )


def _refuse(source: str, request: dict[str, float], status: int, support: float) -> NoReturn:
    refusals.check_innovations(request)
    refusals.check_split(request["beta_o"], request["h3"], request["h4"])
    if status != Status.IMPOSSIBLE:
        raise refusals.no_density(status, support)
    inputs = {name: np.array([value]) for name, value in request.items()}
    budget = Budget.of(inputs)
    moments, empty = _share(source, inputs, budget)[0], not have_densities(budget.centre())[0]
    if have_densities(moments):
        raise refusals.no_density(Status.NOT_CONVERGED, support)
    if source == "maxent" or (source == "prescribed" and empty):
        raise refusals.empty_region(request)
    cause = refusals.broken_error_bound(moments)
    if source == "prescribed":
        raise NgdiagError(f"{cause} {_prescribed_range(request, budget)}")
    if source != "maxent_approx":
        beta_g = max_gaussian_fraction(request["skewness"], request["excess_kurtosis"])
        cause += f" A Gaussian error has at most beta_g = {beta_g:.4g} of the variance (eq. 24)."
    remedy = refusals.workable_splits(request, partial(_share, source, inputs))
    other = "" if empty else " At this beta_o, the errors can share it: source='maxent'."
    raise NgdiagError(f"{cause} {remedy}{other}")


def _check_source(source: str, prescribed: tuple[str, ...]) -> None:
    if source not in _SOURCES:
        raise unknown_name("source", source, _SOURCES)
    if source != "prescribed" and prescribed:
        raise NgdiagError(f"{prescribed[0]} has no effect unless you pass source='prescribed'.")
    if source == "prescribed" and prescribed not in (_OBSERVATION_MOMENTS, _BACKGROUND_MOMENTS):
        raise NgdiagError(
            "source='prescribed' takes skewness_o and excess_kurtosis_o, or skewness_b and "
            "excess_kurtosis_b; the other error's follow from the innovations (eq. 21). "
            "To set all four, use error_model."
        )


def attribute(
    skewness: Values,
    excess_kurtosis: Values,
    beta_o: Values,
    *,
    source: str = "maxent",
    h3: Values = 1.0,
    h4: Values = 1.0,
    skewness_o: Values | None = None,
    excess_kurtosis_o: Values | None = None,
    skewness_b: Values | None = None,
    excess_kurtosis_b: Values | None = None,
    support: float = DEFAULT_SUPPORT,
) -> xr.Dataset:
    """Split the innovations' skewness and excess kurtosis between two independent errors.

    With d = ε_o - ε_b, and `beta_o` the observation error's share of the variance,
    s_d = β_o^1.5 s_o - β_b^1.5 s_b and k_d = β_o² k_o + β_b² k_b (Pires, Talagrand and Bocquet
    2010, eq. 21). `source` says what else is assumed:

    - "observation" or "background": only that error is non-Gaussian.
    - "maxent": the entropies have the largest sum (eq. 34-36); "maxent_approx" is eq. 37.
    - "prescribed": one error has the two moments that you pass.

    `h3` and `h4` describe a background variance that varies over the sample (eq. 15). The result
    has `skewness_o`, `excess_kurtosis_o`, the pooled `skewness_b` and `excess_kurtosis_b`, the
    same at a fixed background variance as `*_cb`, `entropy`, `beta_o`, `h3`, `h4` and `status`.
    An impossible request raises; within an array it gives NaN and a status.

    With one non-Gaussian error, the other's share must be below
    `innovations.max_gaussian_fraction`. A varying background variance adds kurtosis, so a wide
    spread of σ_b can leave no solution. The observation variance is taken as constant.
    `ngdiag.fit_maxent` gives either error's density.
    """
    moments = (skewness_o, excess_kurtosis_o, skewness_b, excess_kurtosis_b)
    prescribed = {n: value for n, value in zip(MOMENTS, moments, strict=True) if value is not None}
    _check_source(source, tuple(prescribed))
    support = checked_support(support)
    inputs = aligned(
        skewness=skewness,
        excess_kurtosis=excess_kurtosis,
        beta_o=beta_o,
        h3=h3,
        h4=h4,
        **prescribed,
    )
    errors = pointwise(partial(_attribute, source, support), inputs, _OUTPUTS)
    if is_single(errors) and errors.skewness_cb.isnull():
        _refuse(source, numbers(inputs), int(errors.status), support)
    return errors.assign_coords(support=support)


def _error_model(support: float, **inputs: np.ndarray) -> dict[str, np.ndarray]:
    return _describe_errors(standardised_moments(inputs), inputs, support)


def check_model(model: Mapping[str, float]) -> None:
    """Raise if the moments and split of a single model are impossible."""
    refusals.check_finite(model)
    refusals.check_split(model["beta_o"], model["h3"], model["h4"])
    moments = standardised_moments({name: np.array([value]) for name, value in model.items()})
    if not have_densities(moments)[0]:
        raise NgdiagError(refusals.broken_error_bound(moments[0]))


def error_model(
    beta_o: Values,
    *,
    skewness_o: Values = 0.0,
    excess_kurtosis_o: Values = 0.0,
    skewness_b: Values = 0.0,
    excess_kurtosis_b: Values = 0.0,
    h3: Values = 1.0,
    h4: Values = 1.0,
    support: float = DEFAULT_SUPPORT,
) -> xr.Dataset:
    """Two independent errors with moments of your choice, in the form that `attribute` returns.

    The background error is background minus truth. If the truth is distributed like an ensemble's
    members, `skewness_b` is therefore minus their skewness.
    """
    support = checked_support(support)
    moments = (skewness_o, excess_kurtosis_o, skewness_b, excess_kurtosis_b)
    inputs = aligned(beta_o=beta_o, **dict(zip(MOMENTS, moments, strict=True)), h3=h3, h4=h4)
    errors = pointwise(partial(_error_model, support), inputs, _OUTPUTS)
    if is_single(errors) and errors.status >= Status.IMPOSSIBLE:
        check_model(numbers(inputs))
        raise refusals.no_density(Status.NOT_CONVERGED, support)
    return errors.assign_coords(support=support)
