"""Which planes a run gives to the member checks, which take a millisecond or two for each."""

import math

import numpy as np
import xarray as xr

from ngdiag._conventions.coordinate_text import labelling, value_texts
from ngdiag._conventions.dimensions import find_level_dim
from ngdiag._run.samples import Sampled
from ngdiag._significance.sampling import POINT, Points

_PLANES_IN_ANY_RUN, _POINTS_FOR_A_PLANE, _MOST_PLANES = 160, 50_000, 2000
_SCREENED_POINTS, _MOST_SUSPECTS, _SUSPECT_SHARE = 16, 16, 0.5


def planes_to_check(sampled: Sampled, variables: int) -> xr.DataArray:
    """All of them, if the run can afford it. Otherwise a few along one dimension, `plane`.

    Those hold every level, as many times as fit, and the planes that one member dominates.
    """
    members = sampled.members
    sizes = {dim: size for dim, size in members.sizes.items() if dim not in (sampled.dim, POINT)}
    planes = math.prod(sizes.values())
    points = planes * math.prod(sampled.points.sizes.values())
    affordable = min(_PLANES_IN_ANY_RUN // variables + points // _POINTS_FOR_A_PLANE, _MOST_PLANES)
    count = max(affordable, sizes.get(find_level_dim(members), 1))
    if planes <= count + _MOST_SUSPECTS:
        return members
    rng = np.random.default_rng(0)
    spread = [rng.permutation(np.arange(count) * size // count) for size in sizes.values()]
    flat = np.union1d(np.ravel_multi_index(spread, tuple(sizes.values())), _suspects(sampled))
    chosen = Points(sizes, flat)
    texts = [np.array(value_texts(labelling(members, d)))[i] for d, i in chosen.indices.items()]
    labels = np.array([", ".join(each) for each in zip(*texts, strict=True)], object)
    taken = chosen.gather(members.rename({POINT: "within"}), sampled.dim)
    return taken.rename({POINT: "plane"}).rename(within=POINT).assign_coords(plane=labels)


def _suspects(sampled: Sampled) -> np.ndarray:
    shares = xr.apply_ufunc(
        _largest_share,
        sampled.members.variable.isel({POINT: slice(_SCREENED_POINTS)}),
        input_core_dims=[[sampled.dim, POINT]],
        dask="parallelized",
        output_dtypes=[np.float64],
    ).values.ravel()
    worst = np.argsort(-shares)[:_MOST_SUSPECTS]
    return worst[shares[worst] > _SUSPECT_SHARE]


def _largest_share(values: np.ndarray) -> np.ndarray:
    """The most of the variance that one member holds, or 1 if one lacks what the others have."""
    finite = np.isfinite(values)
    lacking = (~finite.any(axis=-1)).any(axis=-1) & finite.any(axis=(-2, -1))
    with np.errstate(all="ignore"):
        squares = np.square(values - values.mean(axis=-2, keepdims=True, dtype=np.float64))
        shares = squares / squares.sum(axis=-2, keepdims=True)
        mean = np.nansum(shares, axis=-1).max(axis=-1) / np.isfinite(shares[..., 0, :]).sum(axis=-1)
    return np.where(lacking, 1.0, np.nan_to_num(mean))
