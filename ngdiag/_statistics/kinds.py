"""The kind of non-Gaussianity at each point, as one flag field."""

from functools import partial

import numpy as np

from ngdiag._conventions.labels import flag_attrs
from ngdiag._kernels.moments.sample import MIN_FOR_TESTS
from ngdiag._kernels.normality.kinds import Kind, classify
from ngdiag._statistics.apply import Output
from ngdiag._statistics.definition import ALPHA, Built, Statistic


def _build(alpha: float) -> Built:
    attrs = flag_attrs(Kind) | {"alpha": alpha}
    output = Output("kind", "kind of distribution", dtype=np.int8, attrs=attrs)
    return partial(classify, alpha=alpha), [output]


KIND = Statistic(
    "kind", _build, min_members=MIN_FOR_TESTS, needs_members=True, options={"alpha": ALPHA}
)
