"""One pair of error densities, in units of the innovations' standard deviation."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._kernels.maxent import posterior
from ngdiag._kernels.maxent.solver import DEFAULT_SUPPORT
from ngdiag._statistics.maxent import checked_support
from ngdiag.innovations._attribution import refusals, scenarios
from ngdiag.innovations._attribution.sharing import fit_errors
from ngdiag.innovations._gain.interpolation import interpolate
from ngdiag.innovations._shared.names import Status

_DEFAULTS = {"h3": 1.0, "h4": 1.0, "support": DEFAULT_SUPPORT}


class ErrorPair(NamedTuple):
    beta_o: float
    multipliers: np.ndarray
    log_partition: float
    support: float
    status: int

    @property
    def sigma_o(self) -> float:
        return math.sqrt(self.beta_o)

    @property
    def sigma_b(self) -> float:
        """The root mean square over the sample, where it varies."""
        return math.sqrt(1 - self.beta_o)

    def gain(self, sigma_b: np.ndarray) -> np.ndarray:
        return sigma_b**2 / (sigma_b**2 + self.beta_o)

    def exact_posterior(
        self, departure: np.ndarray, sigma_b: np.ndarray, quantiles: bool = False
    ) -> np.ndarray:
        return posterior.estimates(
            self.multipliers, self.support, self.sigma_o, sigma_b, departure, quantiles
        )

    def posterior(self, rows: int, departure: np.ndarray, sigma_b: np.ndarray) -> np.ndarray:
        """The first `rows` rows of `exact_posterior`, fast for many innovations."""

        def exact(departure: np.ndarray, sigma_b: np.ndarray) -> np.ndarray:
            return self.exact_posterior(departure, sigma_b, rows > posterior.MEDIAN)[:rows]

        reachable = np.abs(departure) < self.support * (self.sigma_o + sigma_b)
        if reachable.all():
            return interpolate(exact, departure, sigma_b, rows)
        summary = np.full((rows, departure.size), np.nan)
        summary[:, reachable] = interpolate(exact, departure[reachable], sigma_b[reachable], rows)
        return summary


def model_inputs(errors: xr.Dataset) -> tuple[dict[str, xr.DataArray], float]:
    """The variables that define error models, and their support."""
    needed = ("beta_o", *scenarios.MOMENTS)
    if not isinstance(errors, xr.Dataset) or any(name not in errors for name in needed):
        raise NgdiagError(
            "errors must be the Dataset that attribute or error_model returns, with "
            f"{', '.join(needed)}."
        )
    errors = errors.assign({name: v for name, v in _DEFAULTS.items() if name not in errors})
    if errors.support.size != 1:
        raise NgdiagError("These error models have several supports. Select one at a time.")
    inputs = {name: errors[name] for name in (*needed, "h3", "h4")}
    inputs["status"] = errors.get("status", xr.DataArray(int(Status.OK)))
    return inputs, checked_support(errors.support.item())


def fit_models(inputs: Mapping[str, np.ndarray], support: float) -> list[ErrorPair]:
    """One model for each point of flat `model_inputs`."""
    fit = fit_errors(scenarios.standardised_moments(inputs), support)
    status = scenarios.model_status(inputs, fit.status)
    # Moments that `attribute` left missing keep its reason.
    explained = (status == Status.MISSING) & (inputs["status"] > Status.AT_SUPPORT_END)
    status = np.where(explained, inputs["status"], status).astype(int)
    return [
        ErrorPair(inputs["beta_o"][i], fit.multipliers[i], fit.log_partition[i], support, status[i])
        for i in range(status.size)
    ]


def refuse_model(model: Mapping[str, float], support: float) -> None:
    """Raise if a single model has no densities."""
    inputs = {name: np.array([value]) for name, value in model.items()}
    with np.errstate(all="ignore"):
        status = fit_models(inputs, support)[0].status
    if status > Status.AT_SUPPORT_END:
        scenarios.check_model(model)
        raise refusals.no_density(status, support)
