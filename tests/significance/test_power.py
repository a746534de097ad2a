import numpy as np
import pytest
from scipy import stats

import ngdiag
from ngdiag import NgdiagError

REPLICATES = 5000


def mixture(widths, weights):
    return lambda rng, shape: rng.normal(size=shape) * rng.choice(widths, shape, p=weights)


def fixed_counts(rng, shape):
    counts = np.array([2, 5, 3]) * shape[1] // 10
    return rng.normal(size=shape) * np.repeat([0.1, 0.05, 0.02], counts)


SAMPLERS = {
    "uniform": "uniform",
    "mixture": "mixture",
    "mixture_fixed_counts": fixed_counts,
    "mixture_values_as_variances": mixture(np.sqrt([0.1, 0.05, 0.02]), [0.2, 0.5, 0.3]),
    "mixture_weights_swapped": mixture([0.1, 0.05, 0.02], [0.2, 0.3, 0.5]),
    "lognormal_0.25": stats.lognorm(0.25),
    "lognormal_0.5": stats.lognorm(0.5),
    "lognormal_0.75": stats.lognorm(0.75),
    "lognormal_1": "lognormal",
}


@pytest.mark.parametrize(
    ("statistic", "column"), [("p_value", "pod_exact"), ("p_value_chi2", "pod_chi2")]
)
def test_detection_probability_matches_the_reference(reference, statistic, column):
    for name, rows in reference("pod").groupby("distribution"):
        found = ngdiag.detection_probability(
            SAMPLERS[name], rows.n, statistic=statistic, replicates=REPLICATES
        )
        allowed = 4 * rows[f"{column}_se"] * np.sqrt(1 + rows.replicates / REPLICATES)
        assert (abs(found.values - rows[column]) <= np.maximum(allowed, 5 / REPLICATES)).all(), name
        assert list(found.members) == list(rows.n)


@pytest.mark.parametrize("statistic", ["p_value", "anderson_p_value"])
def test_gaussian_samples_are_detected_at_the_rate_alpha(statistic):
    options = {"alpha": 0.2, "statistic": statistic, "replicates": 20_000}
    found = ngdiag.detection_probability(stats.norm(), 30, **options)
    assert found.standard_error == pytest.approx(np.sqrt(0.2 * 0.8 / 20_000), rel=0.05)
    assert found == pytest.approx(0.2, abs=4 * float(found.standard_error))


def test_the_seed_alone_decides_the_result():
    def run(members, seed):
        return ngdiag.detection_probability("mixture", members, replicates=2000, seed=seed)

    assert run(40, seed=1) == run(range(20, 60, 20), seed=1).sel(members=40) != run(40, seed=2)


def test_members_needed():
    # The reference gives 0.777 at 50 and 0.889 at 60, and for the mixture 0.797 at 100.
    needed = ngdiag.members_needed("uniform")
    assert 51 <= needed <= 53
    rates = ngdiag.detection_probability("uniform", [needed - 1, needed], replicates=20_000)
    assert rates[0] < 0.8 <= rates[1]
    assert 94 <= ngdiag.members_needed("mixture", replicates=5000) <= 108
    assert ngdiag.members_needed("lognormal", power=0.2, replicates=1000) == 8
    with pytest.raises(NgdiagError, match="Even 100 members"):
        ngdiag.members_needed(stats.norm(), replicates=1000, max_members=100)
    with pytest.raises(NgdiagError, match="power must"):
        ngdiag.members_needed("uniform", power=80)


@pytest.mark.parametrize(
    ("sampler", "members", "options", "message"),
    [
        ("unifrom", 20, {}, "Did you mean 'uniform'"),
        (3, 20, {}, "must be one of"),
        (lambda rng, shape: rng.random(5), 20, {}, "returned the shape"),
        (lambda rng, shape: np.full(shape, np.nan), 20, {}, "NaN"),
        ("uniform", 7, {}, "at least 8"),
        ("uniform", [20.5], {}, "whole number"),
        ("uniform", [], {}, "list of them"),
        ("uniform", 20, {"statistic": "k2"}, "Unknown statistic"),
        ("uniform", 20, {"replicates": 0}, "replicates must"),
    ],
)
def test_mistakes(sampler, members, options, message):
    with pytest.raises(NgdiagError, match=message):
        ngdiag.detection_probability(sampler, members, **options)
