"""What each result is, in the notation of Pires et al. (2010), and why one may be missing."""

from enum import IntEnum
from typing import Any

from ngdiag._conventions.labels import flag_attrs

_ERRORS = {
    "o": "observation error",
    "b": "background error",
    "cb": "background error divided by its own standard deviation",
}
_CLASSES = {"a": "within 1", "b": "between 1 and 2", "c": "beyond 2"}

_LONG_NAMES = {
    "status": "why a result is missing or needs care",
    "count": "number of innovations used",
    "removed": "number of innovations that quality control removed or that are missing",
    "bias": "mean innovation",
    "std": "standard deviation of the innovations (divisor N - 1)",
    "skewness": "skewness of the innovations",
    "excess_kurtosis": "excess kurtosis of the innovations",
    "negentropy_approx": "approximate negentropy of the innovations",
    "skewness_p_value": "Monte-Carlo p-value of the skewness, two-sided",
    "excess_kurtosis_p_value": "Monte-Carlo p-value of the excess kurtosis, two-sided",
    "negentropy_p_value": "Monte-Carlo p-value of the approximate negentropy",
    "sigma_o": "root mean square of the specified observation standard deviation",
    "sigma_b_mean": "mean of the specified background standard deviation",
    "sigma_b_std": "spread of the specified background standard deviation (divisor N)",
    **{f"h{order}": f"heteroscedasticity term of order {order}" for order in (1, 3, 4)},
    "verdict": "the tests in words",
    "effective_count": "number of independent innovations that would test the shape as well",
    "p_value": "p-value of D'Agostino's K², at the effective count",
    "p_value_adjusted": "least false discovery rate over the groups at which this one is rejected",
    "kurtosis_explained": "share of the excess kurtosis that dividing by the stated spread removes",
    **{
        f"sigma_{key}_estimate": f"diagnosed standard deviation of the {_ERRORS[key]}"
        for key in "ob"
    },
    **{f"sigma_{key}_error": f"standard error of sigma_{key}_estimate" for key in "ob"},
    "sigma_b": "root mean square of the specified background standard deviation",
    "beta_o_error": "standard error of beta_o",
    "sigma_clear": "spread of the innovations up to the ramp's start",
    "sigma_cloudy": "spread of the innovations from the ramp's end",
    "ramp_start": "predictor at which the spread starts to change",
    "ramp_end": "predictor from which the spread is constant again",
    **{
        f"{name}_error": f"standard error of {name}"
        for name in ("sigma_clear", "sigma_cloudy", "ramp_start", "ramp_end")
    },
    "ramp_bias": "mean innovation, weighted by the ramp's inverse variance",
    "beta_g": "largest share of the innovation variance that a Gaussian error can have",
    "f_o1": "largest tuning of the observation standard deviation if that error is Gaussian",
    "f_b1": "largest tuning of the background standard deviation if that error is Gaussian",
    "f_o2": "least tuning of the observation standard deviation if the other error is Gaussian",
    "f_b2": "least tuning of the background standard deviation if the other error is Gaussian",
    "beta_o": "observation error's share of the innovation variance",
    "beta_b": "background error's share of the innovation variance",
    **{f"skewness_{key}": f"skewness of the {text}" for key, text in _ERRORS.items()},
    **{f"excess_kurtosis_{key}": f"excess kurtosis of the {text}" for key, text in _ERRORS.items()},
    **{f"lower_{key}": f"least excess kurtosis of the {_ERRORS[key]}" for key in "ob"},
    **{f"upper_{key}": f"largest excess kurtosis of the {_ERRORS[key]}" for key in "ob"},
    "entropy": "sum of the entropies of the two standardised errors",
    "blue": "increment of the best linear unbiased estimate",
    "mean": "increment of the minimum-variance estimate, the posterior mean",
    "median": "increment of the posterior median",
    "mode": "increment of the posterior mode",
    "variance": "posterior variance",
    "msess": "share of the BLUE's error variance that the minimum-variance estimate saves",
    **{
        f"p_{key}": f"frequency of innovations {text} standard deviations"
        for key, text in _CLASSES.items()
    },
    **{
        f"msc_{key}": f"mean square correction to the BLUE for innovations {text} standard "
        "deviations, over the innovation variance"
        for key, text in _CLASSES.items()
    },
}


def result_attrs(name: str, units: str | None = None) -> dict[str, Any]:
    """The attributes of a result. Biases and standard deviations have the departures' `units`."""
    attrs = {"long_name": _LONG_NAMES[name]}
    if units and name.startswith(("bias", "ramp_bias", "std", "sigma_")):
        attrs["units"] = units
    return attrs | flag_attrs(Status) if name == "status" else attrs


class Status(IntEnum):
    """Results have values up to `AT_SUPPORT_END`."""

    OK = 0
    SUPPORT_DEPENDENT = 1
    SAMPLE_MISFIT = 2
    AT_SUPPORT_END = 3
    NOT_CONVERGED = 4
    BEYOND_SUPPORT = 5
    IMPOSSIBLE = 6
    MISSING = 7
    TOO_FEW = 8
    CONSTANT = 9
