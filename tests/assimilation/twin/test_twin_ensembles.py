"""Localisation, divergence, kept analyses, perturbed 3D-Vars and chosen distributions in twins."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from ngdiag import NgdiagError, NgdiagWarning
from ngdiag._base import budgets
from ngdiag.assimilation import Lorenz96, twin

LORENZ96 = {
    "cycles": 3,
    "seeds": 1,
    "initial_spread": 0.01,
    "model": {"name": "lorenz96"},
    "observations": [{"field": "x", "sigma": 1.0}],
}
WATER = {
    "cycles": 4,
    "seeds": 1,
    "initial_spread": 1.0,
    "keep_analysis": True,
    "observation_correlation": 0.5,
    "model": {"name": "shallow_water", "points": 8, "dt": 0.1, "steps": 3},
    "model_error": {"sigma": {"h": 0.1, "u": 0.05}, "correlation_length": 1.0},
    "observations": [
        {"field": "h", "sigma": 0.3, "every": 2, "distribution": "lognormal"},
        {"field": "u", "sigma": 0.3, "every": 2},
    ],
}
FILTER = {"solver": "mlef", "members": 7, "inflation": 1.04}


def run(world, *experiments, **changes):
    named = [{"name": f"run {k}"} | keys for k, keys in enumerate(experiments)]
    return twin(world | {"experiments": named} | changes).isel(seed=0)


def test_localised_filter_reaches_dappers_letkf():
    local = FILTER | {"localisation": 7.3}
    ten = local | {"members": 10, "centre": "mean"}
    result = run(LORENZ96, local, ten, cycles=1000, burn_in=400)
    assert_allclose(result.score.sel(field="x", metric="analysis_rmse"), [0.221, 0.216], rtol=0.1)
    assert not result.diverged.any()


@pytest.mark.parametrize("keys", [FILTER, {"solver": "var3d", "background_scale": 1e-4}])
def test_a_run_that_loses_the_truth_is_reported(keys):
    with pytest.warns(NgdiagWarning, match="'run 0' diverged on 1 of 1 seeds.*error of x"):
        result = run(LORENZ96, keys, {"solver": "var3d"}, cycles=160)
    assert result.diverged.values.tolist() == [True, False]
    assert not result.failed.any()


@pytest.mark.parametrize("treatment", ["hybrid", "sequential", "gaussian"])
def test_infinite_half_width_is_the_global_filter(treatment):
    keys = FILTER | {"treatment": treatment}
    result = run(WATER, keys, keys | {"localisation": np.inf}, keys | {"localisation": 1e9})
    assert_allclose(result.analysis[1:], result.analysis[[0, 0]], atol=1e-7)
    assert json.loads(result.config)["experiments"][1]["localisation"] == np.inf


@pytest.mark.parametrize("solver", ["mlef", "perturbed_var3d"])
def test_each_forecast_ensemble_comes_from_the_kept_analysis(solver):
    result = run(LORENZ96, FILTER | {"solver": solver}, keep_analysis=True).squeeze()
    assert_allclose(Lorenz96()(result.analysis_ensemble[:-1]), result.ensemble[1:])
    spread = result.analysis_ensemble.var("member", ddof=1).mean("position") ** 0.5
    assert_allclose(result.score.sel(metric="analysis_spread"), spread.mean())


def test_perturbed_3dvars_have_the_mean_and_variance_of_the_kalman_update():
    keys = {"solver": "perturbed_var3d", "members": 4000, "background_scale": 0.09}
    observations = [{"field": "x", "sigma": 1.0, "every": 40}]
    changes = {"cycles": 1, "initial_spread": 0.3, "observations": observations}
    result = run(LORENZ96, keys, keep_analysis=True, **changes).isel(position=0).squeeze()
    gain = float(result.sigma_b**2 / (result.sigma_b**2 + 1))
    before, after = result.ensemble.values, result.analysis_ensemble.values
    assert_allclose(
        after.mean(), before.mean() + gain * result.departure, atol=4 * gain / 4000**0.5
    )
    assert_allclose(after.var(), (1 - gain) ** 2 * before.var() + gain**2, rtol=0.08)


@pytest.mark.parametrize("keys", [{"lognormal_state": ["h"]}, {"treatment": "gaussian"}])
def test_linear_3dvars_solved_together_are_those_solved_one_by_one(keys, monkeypatch):
    keys = keys | {"solver": "perturbed_var3d", "members": 4, "background_scale": 0.5}
    together = run(WATER, keys)
    monkeypatch.setattr(budgets, "FACTORISED_OBSERVATIONS", 0)
    assert_allclose(run(WATER, keys).analysis_ensemble, together.analysis_ensemble, atol=1e-7)


def test_each_cycle_takes_the_distributions_that_best_fit_finds():
    plain = FILTER | {"members": 200, "centre": "mean"}
    result = run(WATER, plain | {"choose_distribution": ["h"], "upper_bound": {"h": 20.0}}, plain)
    chosen = result.isel(experiment=0)
    members = chosen.ensemble.sel(field="h")
    fit = members.ng.best_fit(upper_bound=20.0)
    assert 0 < fit.lognormal.mean() < 1
    assert_allclose(chosen.lognormal_share, [fit.lognormal.mean(), 0, 0])
    assert_allclose(chosen.reverse_lognormal_share, [fit.reverse_lognormal.mean(), 0, 0])
    centre = xr.where(fit.lognormal, np.exp(fit.lognormal_mu), members.mean("member"))
    centre = xr.where(fit.reverse_lognormal, 20 - np.exp(fit.reverse_lognormal_mu), centre)
    assert_allclose(chosen.background.sel(field="h"), centre)


def model(**keys):
    return {"model": {"name": "lorenz96"} | keys}


@pytest.mark.parametrize(
    ("keys", "change", "message"),
    [
        ({}, {"cycles": 10**9}, "cycles.*1000000,"),
        ({}, {"seeds": 10**9}, "seeds.*10000,"),
        ({}, {"snapshots": 10**12}, "snapshots.*1000000,"),
        ({"members": 10**9}, {}, "members.*20000,"),
        ({}, {"observations": [{"field": "x", "sigma": 1, "every": 10**30}]}, "every.*1000000,"),
        ({}, model(steps=10**9), "steps.*1000000,"),
        ({}, model(points=10**9), "points.*1000,"),
        ({}, model(name="sphere", truncation=10**4), "truncation.*213,"),
        ({}, model(dt=1e-300), "model.dt must be at least"),
        ({}, {"cycles": 10**6, "seeds": 10**4}, "would keep.*limit is 1,000,000,000"),
        ({}, model(steps=10**6) | {"cycles": 10**4}, "model steps, and the limit"),
        ({"members": 20_000}, model(steps=10**6) | {"cycles": 100}, "would step"),
        ({"localisation": 0}, {}, "localisation"),
        ({"localisation": np.nan}, {}, "localisation"),
        ({"solver": "perturbed_var3d", "localisation": 3}, {}, "localisation does not apply"),
        ({"choose_distribution": ["x"]}, {}, "at least 8 members"),
        ({"choose_distribution": ["q"], "members": 9}, {}, "field in choose_distribution"),
        ({"upper_bound": {"x": 99}}, {}, "no effect unless"),
        ({"choose_distribution": ["x"], "upper_bound": {"x": 1}, "members": 9}, {}, "rises to"),
        ({}, model(wavenumbers=[4]), "wavenumbers does not apply"),
        ({}, {"observations": [{"field": "x", "sigma": 1, "latitudes": [0, 9]}]}, "does not apply"),
    ],
)
@pytest.mark.timeout(60)
def test_bad_or_endless_settings_are_refused(keys, change, message):
    with pytest.raises(NgdiagError, match=message):
        run(LORENZ96, FILTER | keys, **change)
