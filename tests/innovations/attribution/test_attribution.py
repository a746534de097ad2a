import re

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ngdiag
from ngdiag import NgdiagError
from ngdiag.innovations import attribute, error_model, impact, innovation_moments
from ngdiag.innovations._shared.names import Status

MOMENTS = ("skewness_o", "excess_kurtosis_o", "skewness_b", "excess_kurtosis_b")


def share(table, **options):
    return attribute(table.s_d, table.k_d, table.beta_o, h3=table.h3b, h4=table.h4b, **options)


def test_sharing_matches_the_reference(reference):
    table = reference("sharing")
    errors = share(table, source="maxent")
    for error in ("o", "b", "cb"):
        assert_allclose(errors[f"skewness_{error}"], table[f"s_{error}"], rtol=0, atol=1e-6)
        assert_allclose(errors[f"excess_kurtosis_{error}"], table[f"k_{error}"], rtol=0, atol=1e-6)
    assert_allclose(errors.entropy, table.entropy, rtol=0, atol=1e-8)
    assert (errors.status.values == table.support_dependent * Status.SUPPORT_DEPENDENT).all()


def test_shared_densities_have_the_multipliers_of_equation_36(reference):
    t = reference("sharing")
    errors, beta_b = share(t), 1 - t.beta_o
    expected = {
        "o": [t.lambda_o1, t.lambda_o2, t.beta_o**1.5 * t.lambda_d3, t.beta_o**2 * t.lambda_d4],
        "cb": [
            t.lambda_b1,
            t.lambda_b2,
            -(beta_b**1.5) * t.h3b * t.lambda_d3,
            beta_b**2 * t.h4b * t.lambda_d4,
        ],
    }
    for key, multipliers in expected.items():
        fit = ngdiag.fit_maxent(errors[f"skewness_{key}"], errors[f"excess_kurtosis_{key}"])
        assert_allclose(fit.multipliers.T, multipliers, rtol=0, atol=1e-6)


def test_shared_errors_have_the_reference_skill(reference):
    table = reference("sharing").dropna()
    assert_allclose(impact(share(table)).msess, table.msess, rtol=0, atol=1e-6)


def test_equation_37_matches_the_reference(reference):
    table = reference("sharing").query("h4b == 1")
    errors = share(table, source="maxent_approx")
    expected = table[["eq37_s_o", "eq37_k_o", "eq37_s_b", "eq37_k_b"]].to_numpy().T
    possible = (expected[1::2] > expected[::2] ** 2 - 2).all(axis=0)
    assert possible.sum() > 8
    assert ((errors.status == Status.IMPOSSIBLE).values == ~possible).all()
    assert_allclose([errors[name][possible] for name in MOMENTS], expected[:, possible], atol=1e-9)


def test_sharing_settles_wherever_it_is_possible():
    rng = np.random.default_rng(0)
    beta_o = np.concatenate([rng.uniform(0.01, 0.99, 500), [1e-4, 1 - 1e-4] * 50])
    s = rng.normal(size=600) * rng.choice([0, 0.1, 1], 600)
    k = s**2 - 2 + 4 * beta_o * (1 - beta_o) + 10 ** rng.uniform(-2, 1.3, 600)
    errors = attribute(s, k, beta_o)
    assert (errors.status <= Status.SUPPORT_DEPENDENT).all()
    back = innovation_moments(beta_o, **{name: errors[name] for name in MOMENTS})
    assert_allclose([back.skewness, back.excess_kurtosis], [s, k], atol=1e-10)
    mirrored = attribute(s, k, 1 - beta_o)
    assert_allclose(mirrored.skewness_b, -errors.skewness_o, atol=1e-6)


def test_single_sources_give_the_4s_case():
    background = attribute(-0.7, 1.02, 0.53, source="background")
    assert_allclose([background[name] for name in MOMENTS], [0, 0, 2.172, 4.617], atol=5e-4)
    observation = attribute(-0.7, 1.02, 0.53, source="observation")
    expected = [-1.81419612762, 3.63118547526, 0, 0]
    assert_allclose([observation[name] for name in MOMENTS], expected, atol=1e-10)


def test_a_gaussian_background_of_varying_variance_keeps_its_kurtosis():
    errors = attribute(0.2, 1.0, 0.5, source="observation", h3=1.1, h4=1.3)
    assert (errors.skewness_cb, errors.excess_kurtosis_cb) == (0, 0)
    assert_allclose([errors.excess_kurtosis_b, errors.excess_kurtosis_o], [0.9, 3.1])


def test_one_prescribed_error_fixes_the_other():
    errors = attribute(1, 1, 0.25, source="prescribed", skewness_o=0.65, excess_kurtosis_o=0.71)
    assert_allclose([errors.skewness_b, errors.excess_kurtosis_b], [-1.41450815951, 1.69888888889])
    other = {name: errors[name] for name in MOMENTS[2:]}
    xr.testing.assert_allclose(attribute(1, 1, 0.25, source="prescribed", **other), errors)


@pytest.mark.parametrize(
    ("request_", "options"),
    [
        ((-0.7, 1.02, 0.8), {"source": "background"}),
        ((-0.7, 1.02, 0.1), {"source": "observation"}),
        ((-0.7, 1.02, 0.8), {"source": "background", "h3": 1.1, "h4": 1.4}),
        ((0.0, -1.3, 0.5), {"source": "maxent"}),
        ((1.35, 1.0, 0.25), {"source": "maxent_approx"}),
    ],
)
def test_an_impossible_split_names_a_range_that_works(request_, options):
    with pytest.raises(NgdiagError, match="must exceed") as caught:
        attribute(*request_, **options)
    ranges = re.findall(r"between ([\d.]+) and ([\d.]+)", str(caught.value))
    assert ranges
    for low, high in np.array(ranges, dtype=float):
        splits = [low - 1e-3, low + 1e-3, high - 1e-3, high + 1e-3]
        impossible = attribute(*request_[:2], splits, **options).status == Status.IMPOSSIBLE
        assert impossible.values.tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    ("request_", "options", "message"),
    [
        ((-0.7, 1.02, 0.8), {"source": "background"}, "beta_g = 0.6239"),
        ((2, 1, 0.5), {}, "must exceed skewness² - 2 = 2"),
        ((1, 0, 0.5), {}, "between 0 and 0.4999 or between 0.5001 and 1"),
        ((0, -1 + 1e-10, 0.5), {}, "too near the bound"),
        ((1e200, 1, 0.5), {}, "must exceed"),
        ((0, 1, 1.0), {}, "strictly between 0 and 1"),
        ((np.nan, 1, 0.5), {}, "skewness is nan"),
        ((0, np.inf, 0.5), {}, "excess_kurtosis is inf"),
        ((0, 1, 0.5), {"h4": 0.5}, "below 1"),
        ((0, 900, 0.5), {}, "Raise `support`"),
        ((0, 1, 0.5), {"source": "backgroud"}, "Did you mean 'background'"),
        ((0, 1, 0.5), {"skewness_o": 1}, "source='prescribed'"),
        ((0, 1, 0.5), {"source": "prescribed", "skewness_o": 1}, "excess_kurtosis_o"),
        ((0, 1, 0.5), {"support": -1}, "support"),
        (("a", 1, 0.5), {}, "must be a number"),
        (([0, 1], [1, 2, 3], 0.5), {}, "broadcast"),
        (
            (0, 0, 0.5),
            {"source": "prescribed", "skewness_o": 0, "excess_kurtosis_o": 5},
            "skewness_o between -1.414 and 1.414.*excess_kurtosis_o between -2 and 2",
        ),
    ],
)
def test_bad_requests_name_their_cause(request_, options, message):
    with pytest.raises(NgdiagError, match=message):
        attribute(*request_, **options)


def test_an_impossible_model_names_its_error():
    with pytest.raises(NgdiagError, match="background error, with skewness 1 and"):
        error_model(0.5, skewness_b=1, excess_kurtosis_b=-1)


@pytest.mark.parametrize("source", ["background", "maxent"])
def test_arrays_give_a_status_and_leave_neighbours_unharmed(source):
    errors = attribute([0.5, 3, np.nan, 0.5], 1, [0.3, 0.3, 0.3, 0], source=source)
    expected = [Status.OK, Status.IMPOSSIBLE, Status.MISSING, Status.IMPOSSIBLE]
    assert errors.status.values.tolist() == expected
    assert errors.skewness_b[1:].isnull().all()
    xr.testing.assert_allclose(errors.isel(dim_0=0), attribute(0.5, 1, 0.3, source=source))
    assert impact(errors).status.values.tolist() == expected
    assert impact(attribute([], [], 0.3, source=source)).msess.size == 0


def test_labelled_inputs_broadcast_by_name_and_stay_lazy(no_compute):
    skewness = xr.DataArray([0.5, -0.7], coords={"channel": [4, 5]})
    beta_o = xr.DataArray([0.2, 0.3, 0.4], coords={"beta_o": [0.2, 0.3, 0.4]})
    with no_compute():
        lazy = impact(attribute(skewness.chunk(1), 1.0, beta_o))
    assert_allclose(lazy.msess.sel(channel=5, beta_o=0.3), impact(attribute(-0.7, 1, 0.3)).msess)
    with pytest.raises(NgdiagError, match="coordinates"):
        attribute(skewness, skewness.assign_coords(channel=[5, 6]), 0.3)
    with pytest.raises(NgdiagError, match="would hide"):
        attribute(skewness.rename(channel="skewness_b"), 1, 0.3)
