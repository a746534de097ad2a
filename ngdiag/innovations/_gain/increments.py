"""Linear and Bayesian analyses of given innovations (Pires, Talagrand and Bocquet 2010, §6.1)."""

from functools import partial

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._kernels.maxent import posterior
from ngdiag.innovations._attribution import refusals
from ngdiag.innovations._gain.model import ErrorPair, fit_models, model_inputs, refuse_model
from ngdiag.innovations._shared.arrays import Values, aligned, is_single, numbers, pointwise
from ngdiag.innovations._shared.names import Status

_INCREMENTS = ("blue", "mean", "median", "mode")


def _analyse(model: ErrorPair, departure: np.ndarray, relative_sigma_b: np.ndarray) -> np.ndarray:
    """The estimates, the variance and the status, in rows."""
    if model.status > Status.AT_SUPPORT_END:
        return np.repeat([[np.nan]] * 5 + [[model.status]], departure.size, axis=1)
    sigma_b = model.sigma_b * relative_sigma_b
    summary = model.posterior(posterior.ESTIMATE_ROWS, departure, sigma_b)
    blue = model.gain(sigma_b) * departure
    status = np.select(
        [np.isnan(blue), np.isnan(summary[posterior.MEAN]), summary[posterior.AT_END] > 0.5],
        [Status.MISSING, Status.BEYOND_SUPPORT, Status.AT_SUPPORT_END],
        model.status,
    )
    rows = (posterior.MEAN, posterior.MEDIAN, posterior.MODE, posterior.VARIANCE)
    return np.array([blue, *(summary[row] for row in rows), status])


def _increments(models: list[ErrorPair], **inputs: np.ndarray) -> dict:
    index, departure, bias, std, relative_sigma_b = inputs.values()
    impossible = (std <= 0) | (relative_sigma_b <= 0) | np.isinf(std + relative_sigma_b)
    standardised = np.where(impossible, np.nan, (departure - bias) / std)
    if len(models) == 1:
        table = _analyse(models[0], standardised, relative_sigma_b)
    else:
        table = np.empty((6, index.size))
        order = np.argsort(index, kind="stable")
        present, starts = np.unique(index[order], return_index=True)
        for number, at in zip(present, np.split(order, starts)[1:], strict=True):
            table[:, at] = _analyse(models[int(number)], standardised[at], relative_sigma_b[at])
    return {
        **dict(zip(_INCREMENTS, table[:4] * std, strict=True)),
        "variance": table[4] * std**2,
        "status": np.where(impossible, Status.IMPOSSIBLE, table[5]).astype(np.int8),
    }


def _refuse(request: dict[str, float], model: ErrorPair) -> None:
    refusals.check_finite(request)
    for name in ("std", "relative_sigma_b"):
        if request[name] <= 0:
            raise NgdiagError(f"{name} is {request[name]:g}, but must be positive.")
    spread = request["std"] * (model.sigma_o + model.sigma_b * request["relative_sigma_b"])
    raise NgdiagError(
        f"The innovation {request['departure']:g} has no posterior: these errors give innovations "
        f"within support × (σ_o + σ_b) = {model.support * spread:.4g} of the bias. "
        "Check `std` and `bias`, or raise `support`."
    )


def increments(
    errors: xr.Dataset,
    departure: Values,
    *,
    bias: Values = 0.0,
    std: Values = 1.0,
    relative_sigma_b: Values = 1.0,
) -> xr.Dataset:
    """What each estimator adds to the debiased background, for any innovation.

    `errors` comes from `attribute` or `error_model`. `departure` is observation minus background,
    from a sample with mean `bias` and standard deviation `std`. `relative_sigma_b` is this
    observation's background standard deviation over the sample's root mean square.

    With d' = departure - bias, `blue` is d' σ_b²/(σ_b² + σ_o²). The posterior of the increment x is
    proportional to ρ_b(-x) ρ_o(d' - x) (Pires, Talagrand and Bocquet 2010, eq. 38 and 40), and
    has `mean` (the minimum-variance estimate), `median`, `mode` and `variance`. `status` flags
    results that hang on the ends of the support.

    Many departures are interpolated to about 1e-8 σ_d, except beside a jump of the mode.
    """
    definition, support = model_inputs(errors)
    fields = xr.broadcast(*(array.compute() for array in definition.values()))
    flat = [field.values.astype(np.float64).ravel() for field in fields]
    with np.errstate(all="ignore"):
        models = fit_models(dict(zip(definition, flat, strict=True)), support)
    index = fields[0].copy(data=np.arange(len(models)).reshape(fields[0].shape))
    inputs = aligned(
        errors=index, departure=departure, bias=bias, std=std, relative_sigma_b=relative_sigma_b
    )
    result = pointwise(partial(_increments, models), inputs, [*_INCREMENTS, "variance", "status"])
    if not index.ndim:
        refuse_model(numbers(definition), support)
    if is_single(result) and result.status > Status.AT_SUPPORT_END:
        _refuse(numbers(inputs), models[0])
    return result
