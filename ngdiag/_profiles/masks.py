"""The cloud mask of Legrand et al. (2016, section 3.4)."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._base import budgets
from ngdiag._base.errors import NgdiagError, unknown_name
from ngdiag._conventions import dimensions
from ngdiag._conventions.labels import grid_mapping_attrs, regular, result_coords
from ngdiag._conventions.units import grams_per_kilogram, pascals
from ngdiag._dask.chunks import chunk_if_unread, split
from ngdiag._dask.planes import required_level_dim
from ngdiag._dask.stored_blocks import Stored, spans_of
from ngdiag._kernels.grid.columns import column_sums, count_above
from ngdiag._profiles.strata import onto_field

_GRAVITY = 9.80665
_SINGLE_LEVEL = "_level"
_MEMBER_PARTS = 4
_CRITERIA = {
    "sum": "cloud water summed over levels exceeds {} g/kg",
    "level": "cloud water exceeds {} g/kg",
    "path": "the cloud water path exceeds {} kg m-2",
}


def cloud_mask(
    water: xr.DataArray,
    dim: Hashable | None,
    *,
    threshold: float,
    share: float,
    units: str | None,
    method: str,
    level_dim: Hashable | None,
    pressure: xr.DataArray | None,
) -> xr.DataArray:
    """True where more than `share` of the members have more cloud than `threshold`."""
    _check_options(threshold, share, method, pressure)
    dim = dimensions.member_dim(water, dim)
    limit = threshold / _unit_in_grams(water, units)
    level = None if method == "level" else _vertical(water, dim, level_dim, method)
    amount = chunk_if_unread(water.variable, level).to_base_variable()
    factors = []
    if method == "path":
        factors, limit = [_layer_masses(water, level, pressure)], 1000 * limit
    elif water.dtype.kind == "f":
        limit = float(water.dtype.type(limit))  # a stored 0.1 does not exceed 0.1
    if level is None:
        level, amount = _SINGLE_LEVEL, amount.set_dims((_SINGLE_LEVEL, *amount.dims))
    amount = amount.transpose(dim, level, ...)
    cloudy, present = _count_members(amount, factors, limit)
    mask = regular(xr.Variable(amount.dims[2:], cloudy / np.maximum(present, 1) > share))
    criterion = _CRITERIA[method].format(threshold)
    mask.encoding, mask.attrs = (
        {},
        grid_mapping_attrs(water)
        | {
            "long_name": "cloud mask",
            "units": "1",
            "statistic": "cloud_mask",
            "flag_values": np.array([0, 1], np.int8),
            "flag_meanings": "clear cloudy",
            "comment": f"Cloudy where {criterion} in more than {share:g} of the members.",
        },
    )
    return xr.DataArray(mask, result_coords(water, mask.dims), name=water.name)


def _check_options(threshold: float, share: float, method: str, pressure: Any) -> None:
    if method not in _CRITERIA:
        raise unknown_name("method", method, _CRITERIA)
    if not isinstance(threshold, Real) or not 0 <= threshold < np.inf:
        raise NgdiagError(f"threshold must be a number, 0 or more, such as 0.1; got {threshold!r}.")
    if not isinstance(share, Real) or not 0 <= share < 1:
        raise NgdiagError(f"share must be at least 0 and below 1, such as 0.5; got {share!r}.")
    if pressure is not None and method != "path":
        raise NgdiagError("`pressure` is used only with method='path'. Give both or neither.")


def _unit_in_grams(water: xr.DataArray, units: str | None) -> float:
    if water.dtype.kind not in "iuf":
        raise NgdiagError(f"Cloud water must be numeric, but its type is {water.dtype}.")
    stated = water.attrs.get("units") if units is None else units
    if (factor := grams_per_kilogram(stated)) is None:
        problem = "has no units" if stated is None else f"has the unknown units {stated!r}"
        raise NgdiagError(
            f"The cloud water {problem}. State them, as in units='kg/kg' or units='g/kg' "
            "(--cloud-units). Mask any other quantity with a comparison, such as "
            "rain.mean('member') > 1e-7."
        )
    return factor


def _vertical(water: xr.DataArray, dim: str, level: Hashable | None, method: str) -> str | None:
    """The dimension to sum over, or None for a field that has a single level."""
    if level is None and method == "sum" and not dimensions.candidates(water, dimensions.LEVEL):
        roles = (dimensions.LEAD_TIME, dimensions.TIME, dimensions.HORIZONTAL)
        known = {dim, *(name for role in roles for name in dimensions.candidates(water, role))}
        if known >= set(water.dims):
            return None
    return required_level_dim(water, level, dim)


def _count_members(water: xr.Variable, factors: list[xr.Variable], limit: float) -> Any:
    """`count_above` over all members of a (members, levels, ...) field times any factor."""
    by_level = all(f.chunks is None and f.dims == water.dims[1:2] for f in factors)
    if by_level and water.nbytes > budgets.COLUMN_BYTES and (stored := Stored.behind(water.data)):
        column = water.shape[1] * math.prod(water.data.chunksize) // water.data.chunksize[1]
        if column * water.dtype.itemsize > budgets.COLUMN_BYTES:
            return _count_stored(water.data, stored, [f.values for f in factors], limit)
    amount = (water * factors[0] if factors else water).data
    if isinstance(amount, np.ndarray):
        return count_above([amount], limit=limit)[0]
    # Levels are added in turn. Several such chains, each for some of the members, keep threads
    # adding where they would otherwise read further and further ahead.
    parts = min(_MEMBER_PARTS, amount.chunksize[0]) if amount.nbytes > budgets.COLUMN_BYTES else 1
    return sum(_count_part(amount, limit, slice(part, None, parts)) for part in range(parts))


def _count_stored(water: Any, stored: Stored, factors: list[np.ndarray], limit: float) -> Any:
    """Each task reads a few members' levels itself, so that nothing is read ahead of the sums."""
    members, levels, *points = water.chunks
    if stored.read_unit:  # or else the chunks may be compressed whole
        size = water.shape[1] * math.prod(water.chunksize[2:]) * water.dtype.itemsize
        wanted = (
            max(1, int(budgets.COLUMN_BYTES / 2 // (size * stored.read_unit[0])))
            * stored.read_unit[0]
        )
        members = split(members, wanted)
    blocks = stored.blocks([*map(spans_of, (members, levels, *points))], deferred=True)
    return _total_counts(partial(_count_in_turn, factors=factors, limit=limit), blocks)


def _total_counts(count: Callable[..., np.ndarray], blocks: Any, *earlier: Any) -> Any:
    """Apply `count` to all levels of each chunk of members, and add up the chunks' counts."""
    import dask.array

    member, _, *points = axes = tuple(range(blocks.ndim))
    counts = dask.array.blockwise(
        count,
        (member, blocks.ndim, *points),
        *(blocks, axes, *earlier),
        new_axes={blocks.ndim: 2},
        adjust_chunks={member: 1},
        meta=np.empty((0,) * blocks.ndim, np.int32),
    )
    return counts.sum(axis=0, dtype=np.int32)


def _count_in_turn(blocks: list[Any], factors: list[np.ndarray], limit: float) -> np.ndarray:
    sums, level = None, 0
    for block in map(np.asarray, blocks):
        for factor in factors:
            block = block * factor[level:][: block.shape[1]].reshape(-1, *[1] * (block.ndim - 2))
        sums, level = column_sums([block], sums, members=slice(None)), level + block.shape[1]
    return count_above([block[:, :0]], sums, limit=limit)


def _count_part(amount: Any, limit: float, members: slice) -> Any:
    import dask.array

    # Each member's running sums are as large as two chunks, so write them as seldom as possible.
    group = max(
        1, int(budgets.COLUMN_BYTES / max(1, math.prod(amount.chunksize) * amount.dtype.itemsize))
    )
    *firsts, last = (amount.blocks[:, i : i + group] for i in range(0, amount.numblocks[1], group))
    member, _, *points = axes = tuple(range(amount.ndim))
    earlier: tuple[Any, ...] = ()
    for blocks in firsts:
        meta = np.empty((0,) * (amount.ndim - 1))
        sums = dask.array.blockwise(
            partial(column_sums, members=members),
            (member, *points),
            blocks,
            axes,
            *earlier,
            meta=meta,
        )
        earlier = (sums, (member, *points))
    return _total_counts(partial(count_above, limit=limit, members=members), last, *earlier)


def _layer_masses(water: xr.DataArray, level: Any, pressure: xr.DataArray | None) -> xr.Variable:
    """The air mass in kg m-2 that each level stands for."""
    pressure = water[level] if pressure is None else pressure
    unit = pascals(pressure) if isinstance(pressure, xr.DataArray) else None
    if unit is None or pressure.sizes.get(level, 0) < 2:
        raise NgdiagError(
            f"A cloud water path needs the pressure of two or more levels along {level!r}. Pass it "
            "as pressure=..., a DataArray whose attribute `units` is 'Pa' or 'hPa'."
        )
    pressure = chunk_if_unread(onto_field(pressure, water, "`pressure`"), level)
    if pressure.ndim == 1 and pressure.chunks is None and np.ptp(np.sign(np.diff(pressure))):
        raise NgdiagError(f"The levels are not in order of pressure. Use .sortby({level!r}).")
    return _thicknesses(pressure.variable.to_base_variable(), level) * (unit / _GRAVITY)


def _thicknesses(pressure: xr.Variable, level: Hashable) -> xr.Variable:
    """Half the distance between each level's neighbours, which is the trapezoid rule."""
    padded = pressure.astype(np.float64).pad({level: (1, 1)}, mode="edge")
    return abs(padded.isel({level: slice(2, None)}) - padded.isel({level: slice(None, -2)})) / 2
