"""The errors that background and analysis departures imply (Desroziers et al. 2005)."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._kernels.moments.sample import MIN_FOR_TESTS
from ngdiag.innovations._shared.arrays import as_reals
from ngdiag.innovations._shared.names import Status
from ngdiag.innovations._testing.dependence import Neighbours
from ngdiag.innovations._testing.groups import (
    Bins,
    Group,
    as_dataset,
    as_table,
    group_rows,
    record_columns,
    used_rows,
)
from ngdiag.innovations._testing.spreads import root_mean_square, stated_errors

_SIGMAS = ("sigma_o_estimate", "sigma_o_error", "sigma_b_estimate", "sigma_b_error")
ESTIMATES = (*_SIGMAS, "beta_o", "beta_o_error")


def _estimate(
    background: np.ndarray, analysis: np.ndarray, rows: np.ndarray, neighbours: Neighbours
) -> dict[str, float]:
    if rows.size < MIN_FOR_TESTS:
        return {"status": Status.TOO_FEW}
    if background.min() == background.max():
        return {"status": Status.CONSTANT}
    background, analysis = background - background.mean(), analysis - analysis.mean()
    variance = background.var(ddof=1)
    beta_o = np.sum(background * analysis) / (rows.size - 1) / variance
    variances = beta_o * variance, (1 - beta_o) * variance
    # Each estimate is a covariance with the background departure; to first order, so is the share.
    others = analysis, background - analysis, (analysis - beta_o * background) / variance
    factors = neighbours.for_covariances(rows, background, *others)
    errors = np.sqrt(factors / rows.size) * [np.std(background * x, ddof=1) for x in others]
    row: dict[str, float] = {"status": Status.IMPOSSIBLE}
    for key, variance, error in zip("ob", variances, errors, strict=False):
        if variance > 0:
            sigma = np.sqrt(variance)
            row |= {f"sigma_{key}_estimate": sigma, f"sigma_{key}_error": error / (2 * sigma)}
    if 0 < beta_o < 1:
        row |= {"beta_o": beta_o, "beta_o_error": errors[2], "status": Status.OK}
    return row


def estimate_errors(innovations: xr.Dataset, groups: Sequence[Group]) -> xr.Dataset:
    if "analysis_departure" not in innovations:
        raise NgdiagError(
            "There is no 'analysis_departure'. For GSI, pass the '_anl' file with the '_ges' one. "
            "Otherwise name it with columns={'analysis_departure': NAME} "
            "(--column analysis_departure=NAME), or the state with 'analysis'."
        )
    background, analysis = (
        as_reals(name, innovations[name]) for name in ("departure", "analysis_departure")
    )
    if analysis.shape != background.shape:
        raise NgdiagError("'analysis_departure' must have one value for each departure.")
    used, stated = used_rows(innovations) & np.isfinite(analysis), stated_errors(innovations)
    neighbours, records = Neighbours(innovations), []
    for group in groups:
        rows = group.rows[used[group.rows]]
        estimates = _estimate(background[rows], analysis[rows], rows, neighbours)
        specified = {name: root_mean_square(values[rows]) for name, values in stated.items()}
        records.append({"count": rows.size} | estimates | specified)
    return as_table(innovations, groups, record_columns(records, ("count", *ESTIMATES, *stated)))


def desroziers(
    innovations: xr.Dataset, *, by: str | Sequence[str] | None = None, bins: Bins | None = None
) -> xr.Dataset:
    """Estimate σ_o and σ_b from the departures before and after the analysis.

    With d_b observation minus background and d_a observation minus analysis,
    σ_o² = cov(d_a, d_b) and σ_b² = cov(d_b - d_a, d_b), with divisor N - 1 (Desroziers, Berre,
    Chapnik and Poli 2005, Q. J. R. Meteorol. Soc., doi:10.1256/qj.05.108). These are the true
    errors only if the analysis's gain was optimal.

    Parameters
    ----------
    innovations
        A Dataset with `departure` and `analysis_departure`. Rows count if they are `used` and
        have both.
    by, bins
        The groups, as in `statistics`.

    Returns
    -------
    A Dataset along `group`: `count`; `sigma_o_estimate`, `sigma_b_estimate` and the share
    `beta_o` = σ_o² / (σ_o² + σ_b²); their standard errors `sigma_o_error`, `sigma_b_error` and
    `beta_o_error`, which allow for heavy tails and dependent neighbours; and the stated `sigma_o`
    and `sigma_b` as root mean squares. A variance that is not positive gives NaN and the `status`
    `impossible`.

    Notes
    -----
    The standard errors leave out the pull towards the errors that the analysis assumed. The command
    calls the count `desroziers_count`. The paper is known through implementations that cite it.
    """
    dataset = as_dataset(innovations)
    return estimate_errors(dataset, group_rows(dataset, by, bins))
