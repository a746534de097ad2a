"""The statistics that need a point's members in order. They share one sort."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ngdiag._kernels.moments.sample import MIN_FOR_TESTS, Sample
from ngdiag._kernels.normality import ordered
from ngdiag._kernels.normality.anderson import anderson_p_value, anderson_statistic
from ngdiag._kernels.normality.dip import dip_p_value, dip_statistic
from ngdiag._kernels.normality.divergence import kl_divergence, kl_p_value
from ngdiag._kernels.normality.shapiro import shapiro_p_value, shapiro_statistic
from ngdiag._statistics.definition import Measure, Row, plain_row

Statistic = Callable[[Sample], np.ndarray]
PValue = Callable[[np.ndarray, np.ndarray], np.ndarray]

_SORTS = {"min_members": MIN_FOR_TESTS, "needs_members": True}
_ANDERSON = _SORTS | {"measure": Measure("anderson", "A²", 1)}
_POSITION = f"The position along the member dimension, from 0; {ordered.NO_MEMBER} if untested."


def _tested(statistic: Statistic, p_value: PValue, sample: Sample) -> np.ndarray:
    return p_value(sample.shared(statistic), sample.count)


def _p_value_row(name: str, test: str, statistic: Statistic, p_value: PValue) -> Row:
    return plain_row(name, f"{test} p-value", partial(_tested, statistic, p_value), _SORTS)


ROWS = (
    plain_row("anderson", "Anderson-Darling A²", anderson_statistic, _ANDERSON),
    _p_value_row("anderson_p_value", "Anderson-Darling", anderson_statistic, anderson_p_value),
    plain_row("shapiro", "Shapiro-Wilk W", shapiro_statistic, _SORTS),
    _p_value_row("shapiro_p_value", "Shapiro-Wilk", shapiro_statistic, shapiro_p_value),
    plain_row("dip", "Hartigan's dip", dip_statistic, _SORTS),
    _p_value_row("dip_p_value", "dip", dip_statistic, dip_p_value),
    plain_row("kl_divergence", "KL divergence", kl_divergence, _SORTS),
    _p_value_row("kl_p_value", "KL divergence", kl_divergence, kl_p_value),
    plain_row("outlier_score", "outlier score", ordered.outlier_score, _SORTS),
    plain_row(
        "outlier_member",
        "position of the farthest member",
        ordered.outlier_member,
        _SORTS,
        dtype=np.int32,
        attrs={"comment": _POSITION},
    ),
    plain_row("tied_share", "share of tied members", ordered.tied_share, _SORTS),
)
