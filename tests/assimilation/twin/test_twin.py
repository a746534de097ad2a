import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from ngdiag import NgdiagError, NgdiagWarning, innovations
from ngdiag.assimilation import twin

CONFIGS = Path(__file__).parents[3] / "configs"


def config(name, **changes):
    return tomllib.loads((CONFIGS / f"twin_{name}.toml").read_text("utf-8")) | changes


def rmse(result):
    return result.score_mean.sel(metric="analysis_rmse")


@pytest.fixture(scope="module")
def shallow_water():
    return twin(config("shallow_water", cycles=20, burn_in=5, seeds=2))


def test_gaussian_limit_reaches_dappers_scores():
    result = twin(config("lorenz96", experiments=config("lorenz96")["experiments"][:2]), seeds=2)
    assert_allclose(rmse(result).sel(field="x"), [0.41, 0.18], rtol=0.1)
    assert not result.unconverged.any()


def test_centred_on_the_mean_the_background_is_the_mean_of_the_members():
    result = twin(config("lorenz96", cycles=10, burn_in=0, seeds=1)).sel(experiment="MLEF, mean")
    assert_allclose(result.ensemble.mean("member"), result.background.sel(cycle=result.snapshot))


def test_lorenz63_analyses_beat_the_observations():
    result = twin(config("lorenz63", cycles=26, burn_in=4, seeds=1))
    error_of_observation = 1.5 * np.sqrt(2 / np.pi)  # at one point, the RMSE is the absolute error
    assert (rmse(result).sel(field="x") < error_of_observation).all()
    assert result.analysis.sel(field="z").min() > 0
    assert result.score_error.isnull().all()
    assert not result.unconverged.any()


def test_scores_and_error_bars_follow_from_the_states(shallow_water):
    error = (shallow_water.analysis - shallow_water.truth).values[:, :, 5:]
    by_seed = np.sqrt(np.mean(error**2, axis=-1)).mean(axis=2)
    found = shallow_water.sel(metric="analysis_rmse")
    assert_allclose(found.score_mean, by_seed.mean(axis=1))
    assert_allclose(found.score_error, stats.sem(by_seed, axis=1))
    assert_allclose(found.difference_error, stats.sem(by_seed - by_seed[0], axis=1))
    assert shallow_water.analysis.sel(field="h").min() > 0


def test_observation_errors_are_as_configured_and_as_each_treatment_assumes(shallow_water):
    place = {"seed": "obs_seed", "cycle": "obs_cycle", "field": "type", "position": "obs_position"}
    at_obs = shallow_water.sel({dim: shallow_water[name] for dim, name in place.items()})
    hybrid, gaussian = (at_obs.sel(experiment=name) for name in ("hybrid", "gaussian"))
    h = (shallow_water.type == "h").values
    y, truth = (gaussian.background + gaussian.departure).values, at_obs.truth.values
    errors = np.array([np.log(y[h] / truth[h]), (y - truth)[~h]])
    assert_allclose(errors.std(axis=1), 0.3, rtol=0.12)
    assert_allclose(np.corrcoef(errors)[0, 1], 0.5, atol=0.12)
    assert_allclose(hybrid.departure[h], np.log(y[h] / hybrid.background[h]), atol=1e-12)
    assert_allclose(gaussian.sigma_o[h], stats.lognorm.std(0.3, scale=gaussian.background[h]))


def test_diagnostics_run_on_the_result(shallow_water):
    k2 = shallow_water.ng.k2().ensemble
    assert_allclose(k2, stats.normaltest(shallow_water.ensemble, axis=3).statistic, rtol=1e-6)
    table = innovations.statistics(shallow_water.sel(experiment="gaussian"), by="type")
    assert table["count"].values.tolist() == [2 * 15 * 16] * 2
    assert table.skewness[0] > 0.4 > abs(table.skewness[1])


def test_a_run_depends_on_neither_the_other_seeds_nor_the_other_experiments(shallow_water):
    alone = config("shallow_water", cycles=20, burn_in=5, seeds=1, seed=1)
    alone["experiments"] = alone["experiments"][3:4]
    expected = shallow_water.analysis.sel(experiment=["hybrid"], seed=[1])
    xr.testing.assert_allclose(twin(alone).analysis, expected)


def test_sequential_is_hybrid_when_errors_are_independent_and_the_problem_is_linear():
    common = {"solver": "mlef", "members": 10, "lognormal_state": ["z"], "inflation": 1.1}
    experiments = [common | {"name": name, "treatment": name} for name in ("hybrid", "sequential")]
    result = twin(config("lorenz63", cycles=1, burn_in=0, seeds=1, experiments=experiments))
    assert_allclose(result.analysis[0], result.analysis[1], rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*had not converged")
def test_a_failed_run_is_counted_and_left_out_of_the_scores():
    experiments = [
        {"name": "sound", "solver": "var3d"},
        {"name": "wild", "solver": "mlef", "members": 50, "inflation": 50.0},
    ]
    observations = [{"field": "x", "sigma": 1.0, "every": 40}]
    settings = {"experiments": experiments, "observations": observations}
    with pytest.warns(NgdiagWarning, match="'wild' failed on 1 of 1 seeds"):
        result = twin(config("lorenz96", cycles=20, burn_in=0, seeds=1, **settings))
    assert result.failed.values.tolist() == [[False], [True]]
    assert rmse(result).isnull().values.tolist() == [[False], [True]]


def experiment(**keys):
    return {"experiments": [{"name": "a", "solver": "var3d"} | keys]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cycle": 3}, "Did you mean 'cycles'"),
        ({"burn_in": 1000}, "leaves none"),
        ({"seeds": 0}, "seeds"),
        ({"model": {"name": "lorenz63", "forcing": 8}}, "forcing does not apply to lorenz63"),
        ({"model": {"name": "lorenz96", "dt": 1.0}}, "blows up.*model.dt"),
        ({"observations": [{"field": "h", "sigma": 1}]}, "field in observations.*'h'"),
        ({"observations": [{"field": "x", "sigma": 1, "distribution": "lognormal"}]}, "falls to -"),
        (experiment(lognormal_state=["x"]), "'x' falls to -"),
        (experiment(members=5), "members does not apply to var3d"),
        (experiment(solver="var4d", constraint="weak"), r"\[model_error\]"),
        ({"experiments": experiment()["experiments"] * 2}, "Two experiments are named 'a'"),
    ],
)
def test_bad_settings(change, message):
    with pytest.raises(NgdiagError, match=message):
        twin(config("lorenz96", **change))
