"""The maximum-entropy density at each point of an ensemble."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ngdiag._base.errors import NgdiagError
from ngdiag._kernels.maxent.solver import DEFAULT_SUPPORT, GAUSSIAN_ENTROPY, MaxentStatus, solve
from ngdiag._kernels.moments.sample import PointStatus, Sample
from ngdiag._statistics import definition
from ngdiag._statistics.definition import Built, Measure, Option, Output, OutputRole, Statistic

ORDER = ("order", (1, 2, 3, 4))
_LARGEST_SUPPORT = 200.0  # the solver is tested up to here


def checked_support(support: Any) -> float:
    """The half-width of the support as a float, or an error."""
    if not isinstance(support, Real) or not 1 < float(support) <= _LARGEST_SUPPORT:
        raise NgdiagError(
            "support is the half-width of the density's range in standard deviations. Give a "
            f"number above 1 and at most {_LARGEST_SUPPORT:g}, not {support!r}."
        )
    return float(support)


def fit_outputs(support: float) -> tuple[Output, ...]:
    form = "The density of u = (x - mean) / std on [-support, support] is "
    form += "exp(sum(multipliers * u**order) - log_partition)."
    on_support = {"support": support}
    with_form = on_support | {"comment": form}
    parameter = partial(Output, role=OutputRole.PARAMETER)
    return (
        parameter("mean", "ensemble mean", units=None),
        parameter("std", "standard deviation (ddof 0)", units=None, attrs={"ddof": 0}),
        parameter("multipliers", "maximum-entropy multipliers", attrs=with_form, axis=ORDER),
        parameter("log_partition", "maximum-entropy log partition", attrs=on_support),
        parameter("entropy", "standardised maximum entropy (nats)", attrs=on_support),
        Output("negentropy", "negentropy (nats)", attrs=on_support),
        definition.flags("status", "maximum-entropy status", MaxentStatus, OutputRole.STATUS),
    )


def fit_sample(sample: Sample, support: float) -> tuple[np.ndarray, ...]:
    *density, entropy, status = solve(sample.skewness, sample.excess_kurtosis, support)
    sample_status = sample.status
    status[sample_status == PointStatus.CONSTANT] = MaxentStatus.CONSTANT
    status[sample_status == PointStatus.INFINITE] = MaxentStatus.INFINITE
    return sample.mean, sample.spread, *density, entropy, GAUSSIAN_ENTROPY - entropy, status


def _build(support: float) -> Built:
    return partial(fit_sample, support=support), fit_outputs(support)


SUPPORT = Option(DEFAULT_SUPPORT, checked_support)
MAXENT = Statistic(
    "maxent",
    _build,
    options={"support": SUPPORT},
    prefix="maxent_",
    measure=Measure("maxent_negentropy", "negentropy", 2),
)
