"""Every call checks a seed, a count and a significance level in the same way."""

import numpy as np
import pytest
import xarray as xr

import ngdiag

MEMBERS = xr.DataArray(np.random.default_rng(0).standard_normal((20, 6)), dims=("member", "x"))
SEEDED = [
    lambda seed: ngdiag.demo_ensemble(seed=seed),
    lambda seed: ngdiag.detection_probability("uniform", 20, replicates=10, seed=seed),
    lambda seed: ngdiag.innovations.statistics(np.arange(20.0), seed=seed),
    lambda seed: MEMBERS.ng.field_test(seed=seed),
    lambda seed: MEMBERS.ng.standardise_groups([0, 1] * 10, seed=seed),
]


@pytest.mark.parametrize("call", SEEDED)
def test_a_seed(call):
    for seed in (-1, 0.5, "1", 2**128):
        with pytest.raises(ngdiag.NgdiagError, match="seed must be a whole number, at least 0"):
            call(seed)
    assert call(np.int64(2**63 - 1)) is not None


@pytest.mark.parametrize(
    "call",
    [
        lambda alpha: ngdiag.critical_value(20, alpha=alpha),
        lambda alpha: ngdiag.innovations.statistics(np.arange(20.0), alpha=alpha),
        lambda alpha: MEMBERS.ng.classify(alpha=alpha),
    ],
)
@pytest.mark.parametrize("alpha", [0, 5, np.nan, "0.05"])
def test_alpha(call, alpha):
    with pytest.raises(ngdiag.NgdiagError, match="alpha must lie between 0 and 1"):
        call(alpha)


def test_true_is_not_taken_for_a_test_with_one_rotation():
    with pytest.raises(ngdiag.NgdiagError, match="not True or False"):
        MEMBERS.ng.field_test(replicates=True)
