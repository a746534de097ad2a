"""The statistics that follow from a point's first four moments."""

from operator import attrgetter
from typing import Any

import numpy as np

from ngdiag._conventions.labels import flag_attrs
from ngdiag._kernels.moments.sample import MIN_FOR_SHAPE, MIN_FOR_TESTS, PointStatus, Sample
from ngdiag._kernels.normality.dagostino import k2, k2_test, scores_of
from ngdiag._statistics.definition import Measure, OutputRole, simple

_ADVISED_FOR_K2 = 20


def _std(sample: Sample) -> np.ndarray:
    count = sample.count
    return sample.spread * np.sqrt(count / np.where(count > 1, count - 1, np.nan))


def _z_skewness(sample: Sample) -> np.ndarray:
    return sample.shared(scores_of)[0]


def _z_kurtosis(sample: Sample) -> np.ndarray:
    return sample.shared(scores_of)[1]


def _skewness_share(sample: Sample) -> np.ndarray:
    return _z_skewness(sample) ** 2 / sample.shared(k2)


def _p_value_chi2(sample: Sample) -> np.ndarray:
    return np.exp(-sample.shared(k2) / 2)


def approximate_negentropy(skewness: Any, excess_kurtosis: Any) -> Any:
    """Pires et al. (2010), eq. 5."""
    return skewness**2 / 12 + excess_kurtosis**2 / 48


def _negentropy_approx(sample: Sample) -> np.ndarray:
    return approximate_negentropy(sample.skewness, sample.excess_kurtosis)


_STATUS = {"dtype": np.int8, "attrs": flag_attrs(PointStatus), "role": OutputRole.STATUS}
_ANY = {"min_members": 1}
_SHAPE = {"min_members": MIN_FOR_SHAPE}
_K2 = {"min_members": MIN_FOR_TESTS, "advised_members": _ADVISED_FOR_K2}
_K2_ITSELF = _K2 | {"measure": Measure("k2", "K²", 0)}
_NEGENTROPY = _SHAPE | {"measure": Measure("negentropy_approx", "approximate negentropy", 3)}

OF_MOMENTS = (
    simple("count", "number of members", attrgetter("count"), _ANY, dtype=np.int32),
    simple("mean", "ensemble mean", attrgetter("mean"), _ANY, units=None),
    simple("std", "standard deviation (ddof 1)", _std, {"min_members": 2}, units=None),
    simple("skewness", "skewness", attrgetter("skewness"), _SHAPE),
    simple("excess_kurtosis", "excess kurtosis", attrgetter("excess_kurtosis"), _SHAPE),
    simple("z_skewness", "skewness score f3", _z_skewness, _K2),
    simple("z_kurtosis", "kurtosis score f4", _z_kurtosis, _K2),
    simple("k2", "D'Agostino K²", k2, _K2_ITSELF),
    simple("skewness_share", "share of skewness in K²", _skewness_share, _K2),
    simple("p_value", "calibrated K² p-value", k2_test, _K2, role=OutputRole.P_VALUE),
    simple("p_value_chi2", "chi-square K² p-value", _p_value_chi2, _K2, role=OutputRole.P_VALUE),
    simple("negentropy_approx", "approximate negentropy", _negentropy_approx, _NEGENTROPY),
    simple("status", "status", attrgetter("status"), _ANY, **_STATUS),
)
