"""What the innovations' moments allow of the errors (Pires, Talagrand and Bocquet 2010, §4)."""

from typing import Any

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag.innovations._attribution import refusals
from ngdiag.innovations._attribution.budget import BACKGROUND, OBSERVATION, Budget, pair, pool
from ngdiag.innovations._shared.arrays import Values, aligned, is_single, numbers, pointwise
from ngdiag.innovations._shared.names import Status

TUNING_BOUNDS = ("beta_g", "f_o1", "f_b1", "f_o2", "f_b2")
_REGION = ("skewness_o", "lower_o", "upper_o", "skewness_b", "lower_b", "upper_b", "status")
_REGION_POINTS = 201
_ROUNDING = 1e-12


def _status(inputs: list[np.ndarray], result: np.ndarray) -> np.ndarray:
    cases = [np.isnan(inputs).any(axis=0), ~np.isfinite(result)]
    return np.select(cases, [Status.MISSING, Status.IMPOSSIBLE], Status.OK).astype(np.int8)


def _gaussian_fraction(skewness: np.ndarray, excess_kurtosis: np.ndarray) -> dict[str, np.ndarray]:
    # The largest root of u³ + 3pu - 2q, in the forms that lose no digits when q is small.
    p, q = excess_kurtosis / 6, skewness**2 / 4
    size = np.sqrt(np.abs(p))
    ratio = q / size**3
    root = np.select(
        [~np.isfinite(ratio), p > 0, ratio <= 1],
        [
            np.cbrt(2 * q),
            2 * size * np.sinh(np.arcsinh(ratio) / 3),
            2 * size * np.cos(np.arccos(ratio) / 3),
        ],
        2 * size * np.cosh(np.arccosh(ratio) / 3),
    )
    least = skewness**2 - _ROUNDING * (excess_kurtosis + 3)
    possible = np.isfinite(excess_kurtosis) & (excess_kurtosis + 2 >= least)
    return {"beta_g": np.where(possible, np.clip(1 - root, 0, 1), np.nan)}


def max_gaussian_fraction(skewness: Values, excess_kurtosis: Values) -> Any:
    """β_g, the largest share of the innovation variance that a Gaussian error can have.

    β_g = 1 - u, with u the largest root of 2u³ + k u - s² = 0 (Pires, Talagrand and Bocquet 2010,
    eq. 24). Gives a float, an array or a DataArray, like the inputs. Moments with k < s² - 2 are
    an error, or NaN within an array.
    """
    inputs = aligned(skewness=skewness, excess_kurtosis=excess_kurtosis)
    result = pointwise(_gaussian_fraction, inputs, ["beta_g"])
    if is_single(result) and result.beta_g.isnull() and not np.isnan(sum(inputs.values())):
        refusals.check_innovations(numbers(inputs))
    if isinstance(skewness, xr.DataArray) or isinstance(excess_kurtosis, xr.DataArray):
        return result.beta_g
    return result.beta_g.values if result.beta_g.ndim else float(result.beta_g)


def _tuning_bounds(
    skewness: np.ndarray, excess_kurtosis: np.ndarray, beta_so: np.ndarray, beta_sb: np.ndarray
) -> dict[str, np.ndarray]:
    beta_g = _gaussian_fraction(skewness, excess_kurtosis)["beta_g"]
    beta_so, beta_sb = (np.where(beta > 0, beta, np.nan) for beta in (beta_so, beta_sb))
    return {
        "beta_g": beta_g,
        "f_o1": np.sqrt(beta_g / beta_so),
        "f_b1": np.sqrt(beta_g / beta_sb),
        "f_o2": np.sqrt((1 - beta_g) / beta_so),
        "f_b2": np.sqrt((1 - beta_g) / beta_sb),
        "status": _status([skewness, excess_kurtosis, beta_so, beta_sb], beta_g),
    }


def tuning_bounds(
    skewness: Values, excess_kurtosis: Values, *, beta_so: Values, beta_sb: Values
) -> xr.Dataset:
    """`beta_g`, and the bounds on factors that tune the specified standard deviations (eq. 25-26).

    `beta_so` and `beta_sb` are the mean specified variances over the innovation variance.
    A Gaussian observation error needs f_o ≤ `f_o1` = √(β_g/β_so) and f_b ≥ `f_b2` =
    √((1 - β_g)/β_sb). A Gaussian background error needs f_b ≤ `f_b1` and f_o ≥ `f_o2`, likewise.
    """
    inputs = aligned(
        skewness=skewness, excess_kurtosis=excess_kurtosis, beta_so=beta_so, beta_sb=beta_sb
    )
    result = pointwise(_tuning_bounds, inputs, [*TUNING_BOUNDS, "status"])
    if is_single(result) and result.status != Status.OK:
        refusals.check_innovations(numbers(inputs))
        raise NgdiagError("beta_so and beta_sb are ratios of variances and must be positive.")
    return result


def _innovation_moments(**inputs: np.ndarray) -> dict[str, np.ndarray]:
    beta_o, s_o, k_o, s_b, k_b, h1, h3, c, oob, bbo, ooob, oobb, bbbo = inputs.values()
    o = np.sqrt(beta_o)
    b = c * h1 * o + np.sqrt(1 - beta_o * (1 - (c * h1) ** 2))  # solves eq. 17 for √β_b
    b = np.where((b >= 0) & (np.abs(c) <= 1), b, np.nan)
    skewness = o**3 * s_o - b**3 * s_b + 3 * b**2 * o * bbo - 3 * o**2 * b * h1 * oob
    marginal = o**4 * k_o + b**4 * k_b
    joint = 6 * (o * b) ** 2 * oobb - 4 * o**3 * b * h1 * ooob - 4 * o * b**3 * h3 * bbbo
    correlated = 12 * c * o * b**3 * (h1 - h3) + 12 * (c * o * b) ** 2 * (1 - h1**2)
    kurtosis = marginal + joint + correlated
    return {
        "beta_b": b**2,
        "skewness": skewness,
        "excess_kurtosis": kurtosis,
        "status": _status(list(inputs.values()), skewness + kurtosis),
    }


def innovation_moments(
    beta_o: Values,
    *,
    skewness_o: Values = 0.0,
    excess_kurtosis_o: Values = 0.0,
    skewness_b: Values = 0.0,
    excess_kurtosis_b: Values = 0.0,
    h1: Values = 1.0,
    h3: Values = 1.0,
    correlation: Values = 0.0,
    kappa_oob: Values = 0.0,
    kappa_bbo: Values = 0.0,
    kappa_ooob: Values = 0.0,
    kappa_oobb: Values = 0.0,
    kappa_bbbo: Values = 0.0,
) -> xr.Dataset:
    """The `skewness` and `excess_kurtosis` of d = ε_o - ε_b, and `beta_b` (eq. 16-21).

    For independent errors, s_d = β_o^1.5 s_o - β_b^1.5 s_b and k_d = β_o² k_o + β_b² k_b, with the
    background error's moments pooled over the sample. Dependent errors add terms in the
    `correlation` and the joint cumulants `kappa_*` of the standardised errors (eq. 13-14); see
    docs/departures.md. β_b is the larger root of eq. 17.
    """
    inputs = aligned(**locals())
    outputs = ["beta_b", "skewness", "excess_kurtosis", "status"]
    result = pointwise(_innovation_moments, inputs, outputs)
    if is_single(result) and result.status != Status.OK:
        refusals.check_finite(numbers(inputs))
        raise NgdiagError(
            "No beta_b solves eq. 17. Keep the correlation within [-1, 1] and beta_o within [0, 1]."
        )
    return result


def _region(**inputs: np.ndarray) -> dict[str, np.ndarray]:
    h3, h4 = inputs["h3"], inputs["h4"]
    skewness, room = Budget.of(inputs).cross_section(inputs["position"])
    lower, upper = pair(skewness, skewness**2 - 2), pair(skewness, skewness**2 - 2 + room)
    pooled_lower, pooled_upper = (pool(edge[:, BACKGROUND], h3, h4) for edge in (lower, upper))
    values = (
        *lower[:, OBSERVATION].T,
        upper[:, OBSERVATION, 1],
        *pooled_lower.T,
        pooled_upper[:, 1],
        _status(list(inputs.values()), room[:, OBSERVATION]),
    )
    return dict(zip(_REGION, values, strict=True))


def admissible_region(
    skewness: Values, excess_kurtosis: Values, beta_o: Values, *, h3: Values = 1.0, h4: Values = 1.0
) -> xr.Dataset:
    """The moments that two independent errors can have, given the innovations' (eq. 22-23).

    Along the new dimension `position`, which runs from one tip of each lens-shaped region to the
    other, the observation error has `skewness_o` and an excess kurtosis between `lower_o` and
    `upper_o`; likewise for the pooled background error. The regions are empty unless
    k_d - s_d² + 2 > 4 β_o β_b.
    """
    inputs = aligned(
        skewness=skewness, excess_kurtosis=excess_kurtosis, beta_o=beta_o, h3=h3, h4=h4
    )
    steps = np.linspace(-1, 1, _REGION_POINTS)
    position = xr.DataArray(steps, coords={"position": steps})
    region = pointwise(_region, inputs | {"position": position}, _REGION)
    region["status"] = region.status.isel(position=0, drop=True)
    if is_single(region[["status"]]) and region.status != Status.OK:
        request = numbers(inputs)
        refusals.check_innovations(request)
        refusals.check_split(request["beta_o"], request["h3"], request["h4"])
        raise refusals.empty_region(request)
    return region
