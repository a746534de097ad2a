"""Twin experiments: assimilate synthetic observations of a known truth."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from ngdiag._base.errors import warn
from ngdiag._base.toml import read_toml, validate
from ngdiag.assimilation._twin.cycling import Run
from ngdiag.assimilation._twin.dataset import gather, join_waves
from ngdiag.assimilation._twin.globe import Globe
from ngdiag.assimilation._twin.ring import Ring
from ngdiag.assimilation._twin.settings import TwinSettings
from ngdiag.assimilation._twin.world import World


def twin(
    config: str | os.PathLike[str] | Mapping[str, Any],
    *,
    seeds: int | None = None,
    progress: Callable[[str], object] | None = None,
) -> xr.Dataset:
    """Run a twin experiment, as `ngdiag twin` does.

    `config` is a TOML file or the same settings as a dict; docs/config.md lists them.
    `seeds` replaces the config's number of seeds, and
    `progress`, such as `print`, is given a line after each run.

    Returns
    -------
    A Dataset with these variables.

    - `truth`, on (seed, cycle, field, position); `background` and `analysis`, also on experiment.
    - `ensemble` and `analysis_ensemble`, on (experiment, seed, snapshot, member, field, position);
      NaN for experiments without members.
    - `departure`, `sigma_o`, `sigma_b` and `used`, on (experiment, obs), in logarithms where
      treated as lognormal. `type` names the field. For 4D-Var, `sigma_b` is known only at the start
      of a window.
    - `score`, on (experiment, seed, field, metric). The metrics are `analysis_rmse`,
      `background_rmse`, `analysis_bias` and `analysis_spread`.
    - `score_mean` and `score_error` over the seeds, and likewise `difference_mean` and
      `difference_error`, from the first experiment.
    - `unconverged`, `failed` and `diverged`, on (experiment, seed).
    - With `choose_distribution`, `lognormal_share` and `reverse_lognormal_share` by field.

    On the sphere, every variable also has `wave`, `latitude` and `longitude` replace `position`,
    and scores are weighted by area. The ensembles are then `h`, `u` and `v`, with CF names. With
    `keep_analysis` they have a `stage`, background or analysis.
    """
    if isinstance(config, Mapping):
        table, source = dict(config), "config"
    else:
        table, source = read_toml(config), str(config)
    if seeds is not None:
        table["seeds"] = seeds
    settings = validate(table, TwinSettings, source=source)
    if not settings.model.is_sphere:
        return _compare(Ring(settings), "", progress)
    model = settings.model.build()
    globes = {wave: Globe(settings, model, wave) for wave in settings.model.waves()}
    return join_waves({w: _compare(globes[w], f" on wave {w}", progress) for w in globes})


def _compare(world: World, where: str, progress: Callable[[str], object] | None) -> xr.Dataset:
    settings = world.settings
    realisations = [world.realise(settings.seed + k) for k in range(settings.seeds)]
    runs: list[list[Run]] = []
    for experiment in settings.experiments:
        runs.append([])
        for number, realisation in enumerate(realisations, start=1):
            runs[-1].append(Run(world, experiment, realisation))
            if progress is not None:
                progress(f"{experiment.name}{where}: seed {number} of {settings.seeds} done")
        _warn_of_trouble(f"{experiment.name!r}{where}", runs[-1])
    return gather(world, realisations, runs)


def _warn_of_trouble(name: str, runs: list[Run]) -> None:
    if failures := [run.failure for run in runs if run.failure]:
        warn(
            f"{name} failed on {len(failures)} of {len(runs)} seeds, which its scores leave "
            f"out. The first: {failures[0]}"
        )
    if lost := [run.divergence for run in runs if run.divergence and not run.failure]:
        warn(
            f"{name} diverged on {len(lost)} of {len(runs)} seeds, which its scores include. "
            f"The first: {lost[0]} Try localisation, more members, more inflation or a larger "
            "background_scale."
        )
    if unconverged := sum(run.unconverged for run in runs):
        warn(f"{name} went on from {unconverged} analyses that had not converged.")
