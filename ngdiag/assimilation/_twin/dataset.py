"""Gather the runs of a twin experiment into one Dataset, with scores and their error bars."""

from typing import Any

import numpy as np
import xarray as xr

from ngdiag._version import __version__
from ngdiag.assimilation._shared.checks import Array
from ngdiag.assimilation._twin.cycling import Run, snapshot_cycles
from ngdiag.assimilation._twin.world import Realisation, World

_RUN = ("experiment", "seed")
# CF has no name for the depth of a shallow-water layer. Over a flat bottom it is this height.
_SPHERE_FIELDS = {
    "h": {"standard_name": "geopotential_height", "long_name": "height", "units": "m"},
    "u": {"standard_name": "eastward_wind", "long_name": "eastward wind", "units": "m s-1"},
    "v": {"standard_name": "northward_wind", "long_name": "northward wind", "units": "m s-1"},
}
_ELAPSED = {"standard_name": "forecast_period", "long_name": "time since the start", "units": "h"}
_LONG_NAMES = {
    "truth": "synthetic true state",
    "background": "forecast before assimilation",
    "analysis": "state after assimilation",
    "ensemble": "forecast ensemble before inflation",
    "analysis_ensemble": "ensemble after assimilation",
    "departure": "observation minus background, in logarithms where treated as lognormal",
    "sigma_o": "assumed observation error standard deviation",
    "sigma_b": "assumed background error standard deviation",
    "used": "observation was assimilated after the burn-in",
    "unconverged": "number of analyses that did not converge",
    "failed": "run ended early",
    "diverged": "error grew far beyond what the solver assumed",
    "lognormal_share": "share of the analysed values that were treated as lognormal",
    "reverse_lognormal_share": "share of the analysed values treated as reverse lognormal",
    "score": "time mean after the burn-in",
    "score_mean": "mean of the score over seeds",
    "score_error": "standard error of score_mean",
    "difference_mean": "mean over seeds of the score minus that of the first experiment",
    "difference_error": "standard error of difference_mean",
}


def gather(world: World, realisations: list[Realisation], runs: list[list[Run]]) -> xr.Dataset:
    """`runs` is indexed by experiment, then by seed."""
    settings, scored = world.settings, slice(world.settings.burn_in, None)

    def stacked(name: str) -> Array:
        return np.array([[getattr(run, name) for run in by_seed] for by_seed in runs])

    truth = np.array([r.truth for r in realisations])
    background, analysis = stacked("background"), stacked("analysis")
    result = xr.Dataset(
        {
            "truth": _by_field(world, truth, "seed", "cycle"),
            "background": _by_field(world, background, *_RUN, "cycle"),
            "analysis": _by_field(world, analysis, *_RUN, "cycle"),
            "unconverged": (_RUN, stacked("unconverged")),
            "failed": (_RUN, stacked("failure").astype(bool)),
            "diverged": (_RUN, stacked("divergence").astype(bool)),
        },
        _coordinates(world, realisations),
    )
    by_cycle = {
        "analysis_rmse": world.field_means((analysis - truth) ** 2) ** 0.5,
        "background_rmse": world.field_means((background - truth) ** 2) ** 0.5,
        "analysis_bias": world.field_means(analysis - truth),
        "analysis_spread": stacked("spread"),
    }
    scores = np.stack([values[:, :, scored].mean(axis=2) for values in by_cycle.values()], axis=-1)
    _add_scores(
        result, xr.DataArray(scores, {"metric": list(by_cycle)}, (*_RUN, "field", "metric"))
    )
    for name in ("departure", "sigma_o", "sigma_b"):
        result[name] = ("experiment", "obs"), stacked(name).reshape(len(runs), -1)
    result["used"] = result.departure.notnull() & (result.obs_cycle >= settings.burn_in)
    if any(experiment.choose_distribution for experiment in settings.experiments):
        for name in ("lognormal_share", "reverse_lognormal_share"):
            result[name] = (*_RUN, "field"), stacked(name)[:, :, scored].mean(axis=2)
    for variable, array in result.data_vars.items():
        array.attrs["long_name"] = _LONG_NAMES[str(variable)]
    if any(experiment.has_members for experiment in settings.experiments):
        result = result.assign(_ensembles(world, runs))
    return result.assign_attrs(
        title=f"Synthetic twin experiment with {settings.model.name}",
        source=f"ngdiag {__version__}",
        config=settings.model_dump_json(exclude_unset=True),
    )


def join_waves(results: dict[int, xr.Dataset]) -> xr.Dataset:
    label = {"long_name": "zonal wavenumber of the Rossby-Haurwitz wave"}
    joined = xr.concat(results.values(), "wave", "all", "minimal", "override", join="exact")
    return joined.assign_coords(wave=("wave", list(results), label))


def _by_field(world: World, values: Array, *dims: str) -> xr.DataArray:
    grid = xr.Coordinates(world.coordinates)
    shaped = values.reshape(*values.shape[:-1], len(world.model.fields), *grid.sizes.values())
    return xr.DataArray(shaped, grid, (*dims, "field", *grid.sizes))


def _ensembles(world: World, runs: list[list[Run]]) -> dict[str, xr.DataArray]:
    settings, cycles = world.settings, snapshot_cycles(world.settings)
    stages = _by_field(world, _padded(runs), *_RUN, "stage", "snapshot", "member")
    stages = stages.assign_coords(snapshot=cycles)
    if not settings.model.is_sphere:
        names = ("ensemble", "analysis_ensemble")[: stages.sizes["stage"]]
        return {
            name: stages.isel(stage=k).assign_attrs(long_name=_LONG_NAMES[name])
            for k, name in enumerate(names)
        }
    # A variable for each field, so that each can carry its CF name.
    hours = (np.array(cycles) + 1) * world.model.dt * world.model.steps / 3600
    stages = stages.assign_coords(
        stage=["background", "analysis"][: stages.sizes["stage"]],
        member=("member", np.arange(stages.sizes["member"]), {"standard_name": "realization"}),
        elapsed=("snapshot", hours, _ELAPSED),
    )
    if not settings.keep_analysis:
        stages = stages.isel(stage=0, drop=True)
    return {
        name: stages.isel(field=k).assign_attrs(_SPHERE_FIELDS[name])
        for k, name in enumerate(world.model.fields)
    }


def _coordinates(world: World, realisations: list[Realisation]) -> dict[str, Any]:
    settings, network = world.settings, world.network
    seeds, cycles = np.array([r.seed for r in realisations]), np.arange(settings.cycles)
    shape = (seeds.size, cycles.size, network.index.size)

    def along_obs(values: Any) -> tuple[str, Any]:
        return "obs", np.broadcast_to(values, shape).ravel()

    places = {}
    if settings.model.is_sphere:
        grid = xr.Coordinates(world.coordinates)
        indices = np.unravel_index(network.position, tuple(grid.sizes.values()))
        for name, index in zip(grid.sizes, indices, strict=True):
            places[f"obs_{name}"] = along_obs(grid[name].values[index])
    return places | {
        "experiment": [experiment.name for experiment in settings.experiments],
        "seed": seeds,
        "cycle": cycles,
        "field": list(world.model.fields),
        "type": along_obs(network.field),
        "obs_seed": along_obs(seeds[:, np.newaxis, np.newaxis]),
        "obs_cycle": along_obs(cycles[:, np.newaxis]),
        "obs_position": along_obs(network.position),
    }


def _padded(runs: list[list[Run]]) -> Array:
    """Experiments with fewer members, or none, are filled out with NaN."""
    stages, snapshots, _, size = runs[0][0].ensembles.shape
    members = max(by_seed[0].ensembles.shape[2] for by_seed in runs)
    ensembles = np.full((len(runs), len(runs[0]), stages, snapshots, members, size), np.nan)
    for experiment, seed in np.ndindex(ensembles.shape[:2]):
        own = runs[experiment][seed].ensembles
        ensembles[experiment, seed, :, :, : own.shape[2]] = own
    return ensembles


def _add_scores(result: xr.Dataset, score: xr.DataArray) -> None:
    result["score"] = score = score.where(~result.failed)
    # Experiments share each seed's truth and observations, so paired differences are much sharper.
    for name, values in (
        ("score", score),
        ("difference", score - score.isel(experiment=0, drop=True)),
    ):
        count = values.count("seed")
        average = values.sum("seed") / count.where(count > 0)
        variance = ((values - average) ** 2).sum("seed") / (count - 1).where(count > 1)
        result[f"{name}_mean"], result[f"{name}_error"] = average, (variance / count) ** 0.5
