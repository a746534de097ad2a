"""What a Bayesian analysis gains on the BLUE (Pires, Talagrand and Bocquet 2010, §6.2-6.3)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._kernels.maxent import posterior
from ngdiag._kernels.maxent.solver import DEFAULT_SUPPORT
from ngdiag.innovations._attribution.refusals import check_innovations
from ngdiag.innovations._attribution.scenarios import SCENARIOS, attribute
from ngdiag.innovations._gain.interpolation import averaging_rule
from ngdiag.innovations._gain.model import ErrorPair, fit_models, model_inputs, refuse_model
from ngdiag.innovations._shared import arrays
from ngdiag.innovations._shared.arrays import Values
from ngdiag.innovations._shared.names import Status
from ngdiag.innovations._testing.statistics import heteroscedasticity

SCORES = ("msess", "p_a", "p_b", "p_c", "msc_a", "msc_b", "msc_c")
_CLASS_EDGES = np.array([1.0, 2.0])
_EMPTY_CLASS = 1e-9  # a rarer class has no score that the quadrature could vouch for
_END_SHARE = 0.01  # of the score, from posteriors at the support's ends, that earns a flag
_LEAST_SIGMA_B = 1e-6  # stands in for a background that is specified as exact
_H_TOLERANCE = 0.02  # admits h-terms that were rounded for a table
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANELS_PER_PAIR = 3
_PANEL_TOLERANCE = 1e-10
_MAX_HALVINGS = 14
_ROUNDING = 1e-4
_MOST_SPLITS = 10_000


class _Departures(NamedTuple):
    """Standardised innovations, if given, and σ_b over its root mean square."""

    departure: np.ndarray | None
    relative_sigma_b: np.ndarray


def _terms(
    model: ErrorPair, departure: np.ndarray, sigma_b: np.ndarray, summary: np.ndarray
) -> np.ndarray:
    """1, the squared correction to the BLUE, and the same where it hangs on the support's ends."""
    square = (summary[posterior.MEAN] - model.gain(sigma_b) * departure) ** 2
    return np.array([np.ones_like(square), square, square * (summary[posterior.AT_END] > 0.5)])


def _sum_by_class(departure: np.ndarray, terms: np.ndarray) -> np.ndarray:
    classes = np.digitize(np.abs(departure), _CLASS_EDGES)
    return np.array([np.bincount(classes, row, minlength=3) for row in terms])


def _panel_integrals(
    model: ErrorPair, sigma: float, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    half = (high - low)[:, None] / 2
    departure = (low[:, None] + half * (1 + _GAUSS_NODES)).ravel()
    sigma_b = np.full_like(departure, sigma)
    summary = model.exact_posterior(departure, sigma_b)
    density = np.exp(summary[posterior.LOG_DENSITY] - model.log_partition)
    # At the very edge of its range the innovation has no posterior, and no density.
    integrand = np.nan_to_num(density * _terms(model, departure, sigma_b, summary))
    return (integrand.reshape(3, low.size, -1) * half) @ _GAUSS_WEIGHTS


def _first_edges(model: ErrorPair, sigma_b: float) -> np.ndarray:
    """Panels over every pair of the errors' stretches, so that no narrow peak is missed."""
    observation, background = (posterior.stretches(row, model.support) for row in model.multipliers)
    ranges = (model.sigma_o * observation[:, None] - sigma_b * background[:, ::-1]).reshape(-1, 2)
    edges = np.linspace(ranges[:, 0], ranges[:, 1], _PANELS_PER_PAIR + 1).ravel()
    return np.unique([*edges, *_CLASS_EDGES, *-_CLASS_EDGES])


def _integrate_by_class(model: ErrorPair, sigma_b: float) -> np.ndarray:
    """The expectation of `_terms` within each class, by halving panels until they agree."""
    edges = _first_edges(model, sigma_b)
    low, high = edges[:-1], edges[1:]
    integrate = partial(_panel_integrals, model, sigma_b)
    tolerance = _PANEL_TOLERANCE * np.array([[1.0], [model.beta_o * model.sigma_b**2]])
    whole, sums = integrate(low, high), np.zeros((3, 3))
    for _ in range(_MAX_HALVINGS):
        middle = (low + high) / 2
        left, right = np.split(integrate(np.append(low, middle), np.append(middle, high)), 2, 1)
        done = (np.abs(left + right - whole)[:2] <= tolerance).all(axis=0)
        sums += _sum_by_class(middle[done], (left + right)[:, done])
        low, high = np.append(low[~done], middle[~done]), np.append(middle[~done], high[~done])
        whole = np.hstack([left[:, ~done], right[:, ~done]])
        if done.all():
            break
    return sums + _sum_by_class((low + high) / 2, whole)


def _under_model(rule: tuple[np.ndarray, np.ndarray], model: ErrorPair) -> tuple[np.ndarray, float]:
    """The mean of `_terms` by class and the BLUE's variance, under the model's own density."""
    nodes, weights = rule
    sigma_b = model.sigma_b * nodes / (1 - nodes)
    sums = np.tensordot(weights, [_integrate_by_class(model, sigma) for sigma in sigma_b], 1)
    return sums, model.beta_o * weights @ model.gain(sigma_b)


def _over_sample(
    departure: np.ndarray, relative_sigma_b: np.ndarray, model: ErrorPair
) -> tuple[np.ndarray, float]:
    sigma_b = model.sigma_b * np.broadcast_to(relative_sigma_b, departure.shape)
    summary = model.posterior(posterior.MEAN_ROWS, departure, sigma_b)
    sums = _sum_by_class(departure, _terms(model, departure, sigma_b, summary))
    return sums / departure.size, model.beta_o * model.gain(sigma_b).mean()


def _score(
    model: ErrorPair, average: Callable[[ErrorPair], tuple[np.ndarray, float]]
) -> list[float]:
    if model.status > Status.AT_SUPPORT_END:
        return [*[np.nan] * len(SCORES), model.status]
    (frequency, square, at_end), blue_variance = average(model)
    msess, status = square.sum() / blue_variance, model.status
    if np.isnan(msess):
        status = Status.BEYOND_SUPPORT
    elif at_end.sum() > _END_SHARE * square.sum() + _PANEL_TOLERANCE * blue_variance:
        status = Status.AT_SUPPORT_END
    elif msess > 1 + _ROUNDING:  # the errors' own innovations cannot give this
        status = Status.SAMPLE_MISFIT
    class_scores = np.where(frequency > _EMPTY_CLASS, square / frequency, np.nan)
    return [msess, *frequency, *class_scores, status]


def _check_heteroscedasticity(inputs: dict[str, np.ndarray], relative_sigma_b: np.ndarray) -> None:
    for name, value in heteroscedasticity(relative_sigma_b).items():
        if name not in inputs or not (np.abs(inputs[name] / value - 1) > _H_TOLERANCE).any():
            continue
        if relative_sigma_b.size == 1:
            raise NgdiagError(
                "With h3 or h4 above 1 the scores depend on the whole distribution of the "
                "background variance. Pass the sample's sigma_b."
            )
        raise NgdiagError(
            f"This sigma_b has {name} = {value:.4g}, which the errors were not built for. "
            "Pass its h3 and h4 to attribute, or leave sigma_b out."
        )


def _scores(sample: _Departures, support: float, **inputs: np.ndarray) -> dict:
    departure, relative = sample
    _check_heteroscedasticity(inputs, relative)
    if departure is None:
        # In σ/(1 + σ) the integrals are smooth from an exact background to a useless one.
        average = partial(_under_model, averaging_rule(relative / (1 + relative)))
    else:
        average = partial(_over_sample, departure, relative)
    rows = [_score(model, average) for model in fit_models(inputs, support)]
    *scores, status = np.reshape(rows, (-1, len(SCORES) + 1)).T
    return {**dict(zip(SCORES, scores, strict=True)), "status": status.astype(np.int8)}


def _standardise(departure: np.ndarray) -> np.ndarray:
    if departure.size < 2 or np.isinf(departure).any() or departure.min() == departure.max():
        raise NgdiagError(
            "departure must hold at least two different values and no infinity. "
            "To analyse single innovations, use increments."
        )
    return (departure - departure.mean()) / departure.std(ddof=1)


def _sample(departure: Values | None, sigma_b: Values | None) -> _Departures:
    if isinstance(departure, xr.DataArray) and isinstance(sigma_b, xr.DataArray):
        sigma_b = sigma_b.transpose(*departure.dims, ..., missing_dims="ignore")
    sigma = arrays.as_reals("sigma_b", 1.0 if sigma_b is None else sigma_b)
    values = None if departure is None else arrays.as_reals("departure", departure)
    if values is not None and sigma.ndim and sigma.shape != values.shape:
        raise NgdiagError(
            f"sigma_b has shape {sigma.shape} and departure {values.shape}. "
            "Give one sigma_b for each departure."
        )
    present = ~np.isnan(sigma if values is None else sigma + values)
    sigma = sigma[present] if sigma.ndim else sigma.reshape(1)
    if not (np.isfinite(sigma) & (sigma >= 0)).all() or not sigma.any():
        raise NgdiagError("sigma_b must be finite and not negative, with some positive values.")
    relative = np.maximum(sigma / np.sqrt(np.mean(sigma**2)), _LEAST_SIGMA_B)
    return _Departures(None if values is None else _standardise(values[present]), relative)


def impact(
    errors: xr.Dataset, *, departure: Values | None = None, sigma_b: Values | None = None
) -> xr.Dataset:
    """How much the minimum-variance estimate gains on the BLUE.

    `errors` comes from `attribute` or `error_model`. With Δ the difference between the estimates,
    `msess` is E[Δ²] over the BLUE's error variance (Pires, Talagrand and Bocquet 2010, eq. 43; the
    SCORE of Pires 2018). `msc_a`, `msc_b` and `msc_c` are E[Δ²]/σ_d² for abs(d - b_d)/σ_d in
    [0, 1), [1, 2) and from 2 up (eq. 44), classes whose frequencies are `p_a`, `p_b` and `p_c`.

    The mean is under the errors' own innovation density, or else over the sample `departure`,
    which is standardised here. Heteroscedastic errors need the sample's specified `sigma_b`, in any
    units. NaN rows are left out. `status` flags scores that hang on the ends of the support,
    and an `msess` above 1, which shows that the errors do not describe the sample.
    """
    inputs, support = model_inputs(errors)
    function = partial(_scores, _sample(departure, sigma_b), support)
    scores = arrays.pointwise(function, inputs, [*SCORES, "status"])
    if arrays.is_single(scores) and scores.status > Status.AT_SUPPORT_END:
        refuse_model(arrays.numbers(inputs), support)
        raise NgdiagError(
            "Some departures lie beyond support × (σ_o + σ_b), where these errors give no "
            "posterior. Remove the outliers, or raise `support`."
        )
    return scores


def scan(
    skewness: Values,
    excess_kurtosis: Values,
    *,
    beta_o: Values | None = None,
    departure: Values | None = None,
    sigma_b: Values | None = None,
    support: float = DEFAULT_SUPPORT,
) -> xr.Dataset:
    """`attribute` and `impact` along `beta_o` (by default 0.02 to 0.98) for the three sources.

    Splits that a source cannot have are NaN with a status (Pires, Talagrand and Bocquet 2010,
    Fig. 10). `departure` and `sigma_b` are those of `impact`; `sigma_b` also sets h3 and h4.
    `beta_o` may hold 10,000 values.
    """
    count = len(beta_o) if isinstance(beta_o, Sequence) else getattr(beta_o, "size", 1)
    if count > _MOST_SPLITS:
        raise NgdiagError(f"beta_o may hold at most {_MOST_SPLITS:,} values. Give fewer.")
    splits = np.arange(1, 50) / 50 if beta_o is None else arrays.as_reals("beta_o", beta_o).ravel()
    along = xr.DataArray(splits, coords={"beta_o": splits})
    terms = heteroscedasticity(_sample(departure, sigma_b).relative_sigma_b)
    innovations = arrays.aligned(skewness=skewness, excess_kurtosis=excess_kurtosis)
    if not any(array.ndim for array in innovations.values()):
        check_innovations(arrays.numbers(innovations))
    request: dict[str, Any] = innovations | {"beta_o": along, "h3": terms["h3"], "h4": terms["h4"]}
    scenarios = [attribute(**request, source=source, support=support) for source in SCENARIOS]
    sources = xr.DataArray(list(SCENARIOS), dims="source", name="source")
    errors = xr.concat(scenarios, sources)
    scores = impact(errors, departure=departure, sigma_b=sigma_b)
    return errors.assign(scores.data_vars).transpose(..., "source", "beta_o")
