"""Messages for impossible requests: the bound that is broken, and the range that would do."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ngdiag._base.errors import NgdiagError
from ngdiag.innovations._attribution import budget
from ngdiag.innovations._attribution.budget import Budget
from ngdiag.innovations._shared.names import Status

_ERROR_NAMES = {budget.OBSERVATION: "observation", budget.BACKGROUND: "background"}
_SPLITS = np.linspace(0, 1, 10001)[1:-1]


def check_finite(inputs: Mapping[str, float]) -> None:
    for name, value in inputs.items():
        if not math.isfinite(value):
            raise NgdiagError(f"{name} is {value}. Give a finite number.")


def check_split(beta_o: float, h3: float, h4: float) -> None:
    if not 0 < beta_o < 1:
        raise NgdiagError(
            f"beta_o is {beta_o:g}, but it is the observation error's share of the innovation "
            "variance and must lie strictly between 0 and 1."
        )
    if not budget.valid_split(*np.array([beta_o, h3, h4])):
        raise NgdiagError(
            f"h3 is {h3:g} and h4 is {h4:g}, but neither can be below 1 (eq. 15). Both are 1 when "
            "the background variance is constant."
        )


def broken_bound(what: str, skewness: float, excess_kurtosis: float) -> str:
    return (
        f"No density fits {what}, with skewness {skewness:.4g} and excess kurtosis "
        f"{excess_kurtosis:.4g}: the excess kurtosis must exceed skewness² - 2 = "
        f"{skewness * skewness - 2:.4g} (eq. 3)."
    )


def broken_error_bound(moments: np.ndarray) -> str:
    """The bound that the worse of two errors breaks."""
    error = int(budget.eta(moments).argmin())
    return broken_bound(f"the {_ERROR_NAMES[error]} error", *moments[error])


def workable_splits(inputs: Mapping[str, float], share: Callable[[Budget], np.ndarray]) -> str:
    """The ranges of beta_o in which a way of sharing gives both errors a density."""
    repeated = {name: np.full_like(_SPLITS, value) for name, value in inputs.items()}
    works = budget.have_densities(share(Budget.of(repeated | {"beta_o": _SPLITS})))
    edges = np.flatnonzero(np.diff(works, prepend=False, append=False)).reshape(-1, 2)
    if not edges.size:
        return "No beta_o would do."
    ends = np.concatenate([[0.0], _SPLITS[1:-1], [1.0]])
    ranges = " or ".join(f"between {ends[a]:.4g} and {ends[b - 1]:.4g}" for a, b in edges)
    return f"A beta_o {ranges} would do."


def empty_region(inputs: Mapping[str, float]) -> NgdiagError:
    """The error for innovations that no two independent errors with this split can give."""
    beta_o = inputs["beta_o"]
    spare = inputs["excess_kurtosis"] - inputs["skewness"] ** 2 + 2
    bound = f"4 beta_o (1 - beta_o) = {4 * beta_o * (1 - beta_o):.4g} (eq. 22)"
    if (inputs["h3"], inputs["h4"]) != (1, 1):
        bound += ", and more with these heteroscedasticity terms"
    return NgdiagError(
        f"No two independent errors with beta_o = {beta_o:g} give these innovations: "
        f"excess kurtosis - skewness² + 2 is {spare:.4g} and must exceed {bound}. "
        + workable_splits(inputs, Budget.centre)
    )


def check_innovations(inputs: Mapping[str, float]) -> None:
    """Refuse moments that no sample has."""
    check_finite(inputs)
    skewness, kurtosis = inputs["skewness"], inputs["excess_kurtosis"]
    if kurtosis < skewness * skewness - 2:
        raise NgdiagError(broken_bound("the innovations", skewness, kurtosis))


def no_density(status: int, support: float) -> NgdiagError:
    """The error for moments that are possible but have no density on the support."""
    if status == Status.NOT_CONVERGED:
        return NgdiagError(
            "An error's moments lie too near the bound excess kurtosis = skewness² - 2 for a "
            "density to be fitted. Move beta_o, or the moments, away from it."
        )
    return NgdiagError(
        f"No density within {support:g} standard deviations has these moments: that needs "
        f"an excess kurtosis below support² - 3 = {support**2 - 3:g}, and less if it is skewed. "
        "Raise `support`, or give the non-Gaussian error more of the variance."
    )
