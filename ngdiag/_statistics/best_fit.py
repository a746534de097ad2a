"""Which distribution fits the members best at each point."""

import math
from functools import partial
from numbers import Real
from typing import Any

import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._kernels.moments.sample import MIN_FOR_TESTS
from ngdiag._kernels.normality.best_fit import FIT_ALPHA, Family, FitStatus, choose_family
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

DEFAULT_MIN_MARGIN = 2.0
_LOG_FAMILIES = {"lognormal": "ln x", "reverse_lognormal": "ln(upper bound - x)"}


def _checked_margin(min_margin: Any) -> float:
    if not (isinstance(min_margin, Real) and 0 <= float(min_margin) < math.inf):
        raise NgdiagError(f"min_margin must be a number of at least 0, not {min_margin!r}.")
    return float(min_margin)


def _checked_bound(upper_bound: Any, array: xr.DataArray) -> FieldValue:
    if not isinstance(upper_bound, Real | xr.DataArray):
        raise NgdiagError(
            "upper_bound must be a number or a DataArray or, for a Dataset, a dict of these by "
            f"variable; not {type(upper_bound).__name__}."
        )
    return upper_bound if isinstance(upper_bound, xr.DataArray) else float(upper_bound)


def _build(min_margin: float, upper_bound: FieldValue | None) -> Built:
    bounded = upper_bound is not None
    families = list(_LOG_FAMILIES)[: 1 + bounded]
    choice = {"min_margin": min_margin, "fit_alpha": FIT_ALPHA}
    outputs = [
        flags("best_fit", "best-fitting distribution", Family, OutputRole.CATEGORY, **choice),
        Output("fit_margin", "log-likelihood margin of the best fit"),
        flags("fit_status", "status of the best fit", FitStatus, OutputRole.STATUS),
    ]
    parameters = [
        *(Output(name, f"{name.replace('_', '-')} points", dtype=bool) for name in families),
        Output("gaussian_mu", "mean of the Gaussian fit", units=None),
        Output("gaussian_sigma", "standard deviation (divisor N) of the Gaussian fit", units=None),
    ]
    for name in families:
        parameters += [
            Output(f"{name}_mu", f"mean of {_LOG_FAMILIES[name]}"),
            Output(f"{name}_sigma", f"standard deviation (divisor N) of {_LOG_FAMILIES[name]}"),
        ]
    outputs += [output._replace(role=OutputRole.PARAMETER) for output in parameters]
    return partial(choose_family, min_margin=min_margin, bounded=bounded), outputs


BEST_FIT = Statistic(
    "best_fit",
    _build,
    min_members=MIN_FOR_TESTS,
    needs_members=True,
    options={"min_margin": Option(DEFAULT_MIN_MARGIN, _checked_margin)},
    fields={"upper_bound": FieldArgument(_checked_bound)},
)
