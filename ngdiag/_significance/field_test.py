"""Whether a plane's mean K² exceeds what Gaussian members with its correlations would give."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._conventions.dimensions import MEMBER_GROUP, ensemble_arrays, member_dim
from ngdiag._dask.planes import Dims
from ngdiag._kernels.moments.sample import MIN_FOR_TESTS
from ngdiag._kernels.resampling.rotation import blocks_of, rotated_k2
from ngdiag._profiles.strata import Strata, named_masks, onto_field
from ngdiag._profiles.weights import lookup
from ngdiag._significance import resampling
from ngdiag._significance.resampling import DRAW, Resampling, along_draws
from ngdiag._significance.sampling import Points

MEANINGS = {
    "mean_k2": "mean K² of the tested points",
    "null_low": "2.5% point of that mean for Gaussian members",
    "null_high": "97.5% point of that mean for Gaussian members",
    "p_value": "p-value of the field test",
    "p_value_adjusted": "p-value of the field test, adjusted for all planes, strata and variables",
    "points": "number of tested points",
}


def field_test(
    data: xr.DataArray | xr.Dataset,
    dim: Hashable | None,
    over: Dims,
    by: Strata | str | None,
    settings: Resampling,
) -> xr.Dataset:
    """The field test of a DataArray, or of all variables of a Dataset together."""
    dim, settings = member_dim(data, dim), settings.checked()
    arrays = {array.name: array for array in ensemble_arrays(data, dim)}
    _check_input(data, dim)
    masks = {} if by is None else named_masks(lookup(data, by) if isinstance(by, str) else by)
    draws = {}
    for name, dims in resampling.plane_dims(arrays, dim, over).items():
        array = arrays[name]
        points = resampling.points_to_gather(array, dims, settings)
        sampled = sampled_masks(masks, array.isel({dim: 0}, drop=True), points)
        draws[name] = rotated_means(points.gather(array, dim), dim, sampled, settings)
    outcomes = judge_fields(score_draws(draws))
    result = (
        outcomes[data.name] if isinstance(data, xr.DataArray) else resampling.prefixed(outcomes)
    )
    return result.isel(stratum=0, drop=True) if by is None else result


def _check_input(data: xr.DataArray | xr.Dataset, dim: str) -> None:
    if data.sizes[dim] < MIN_FOR_TESTS:
        raise NgdiagError(
            f"Too few members: the field test needs at least {MIN_FOR_TESTS}, but {dim!r} has "
            f"{data.sizes[dim]}. Add members."
        )
    if empty := [name for name, size in data.sizes.items() if not size]:
        raise NgdiagError(f"There is nothing to test: {empty[0]!r} is empty. Check the selection.")
    if taken := {"stratum", DRAW} & {*data.dims, *data.coords} - {dim}:
        raise NgdiagError(f"The field test needs the name {taken.pop()!r}. Rename the input's.")


def sampled_masks(
    masks: Mapping[str, xr.DataArray], field: xr.DataArray, points: Points
) -> dict[str, xr.DataArray]:
    """Each stratum at the sampled points of a field without members."""
    return {
        label: points.gather(onto_field(mask, field, f"The mask {label!r}"))
        for label, mask in masks.items()
    }


def rotated_means(
    sample: xr.DataArray, dim: Hashable, masks: Mapping[str, xr.DataArray], settings: Resampling
) -> xr.DataArray:
    """The draws of each plane's and stratum's mean K², and then its number of points."""
    groups = np.zeros(sample.sizes[dim], int)
    if MEMBER_GROUP in sample.coords and sample[MEMBER_GROUP].dims == (dim,):
        groups = np.unique(sample[MEMBER_GROUP].values.astype(str), return_inverse=True)[1]
    function = partial(_rotate, groups=groups, settings=settings)
    draws = resampling.map_planes(
        function, [sample], dim, masks, points=settings.points, width=1 + settings.replicates
    )
    return draws.assign_attrs(resampling.draw_attrs(sample, dim, settings))


def _rotate(
    values: np.ndarray,
    weights: np.ndarray,
    members: np.ndarray,
    groups: np.ndarray,
    settings: Resampling,
) -> np.ndarray:
    blocks = blocks_of(groups[members], settings.seed)
    return rotated_k2(values[0], weights, blocks, settings.replicates, settings.seed)


class Scored(NamedTuple):
    """By variable: the draws, their means and those as scores. Then each draw's highest score."""

    draws: Mapping[Any, xr.DataArray]
    means: dict[Any, xr.Variable]
    scores: dict[Any, xr.Variable]
    highest: xr.Variable


def score_draws(draws: Mapping[Any, xr.DataArray]) -> Scored:
    means = {name: each.variable.isel({DRAW: slice(-1)}) for name, each in draws.items()}
    scores = {name: along_draws(_scores, each, keeps=True) for name, each in means.items()}
    return Scored(draws, means, scores, resampling.highest(scores.values()))


def judge_fields(scored: Scored) -> dict[Any, xr.Dataset]:
    """The band and the p-values of each variable, adjusted for having looked at them all."""
    draws, means, scores, highest = scored
    outcomes = {}
    for name, mean in means.items():
        low, high = along_draws(_band, mean, outputs=2)
        p_value = along_draws(resampling.p_value, mean, mean)
        adjusted = along_draws(resampling.p_value, scores[name], highest)
        points = draws[name].variable.isel({DRAW: -1}).astype(np.int32)
        fields = mean.isel({DRAW: 0}), low, high, p_value, np.maximum(adjusted, p_value), points
        named = dict(zip(MEANINGS, fields, strict=True))
        outcomes[name] = resampling.described(named, MEANINGS, draws[name])
    return outcomes


def simultaneous_limits(scored: Scored, alpha: float) -> dict[Any, xr.Variable]:
    """About the mean K² that each plane would need for an adjusted p-value of `alpha`."""
    score = np.quantile(scored.highest.values[1:], 1 - alpha, method="higher")
    roots: dict[Any, Any] = {name: np.cbrt(mean) for name, mean in scored.means.items()}
    return {
        name: (root.mean(DRAW, skipna=False) + score * root.std(DRAW, skipna=False)) ** 3
        for name, root in roots.items()
    }


def _scores(means: np.ndarray) -> np.ndarray:
    # The cube root makes the null of a few points about as symmetric as that of many, so that
    # small strata do not decide the maximum alone.
    roots = np.cbrt(means)
    return resampling.scaled(roots - roots.mean(axis=-1, keepdims=True))


def _band(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.quantile(means[..., 1:], [0.025, 0.975], axis=-1, method="weibull")
    return low, high
