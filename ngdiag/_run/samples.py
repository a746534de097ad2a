"""The members at a sample of points, which a run sets aside as it reads, and the tests on them."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import xarray as xr

from ngdiag._conventions.dimensions import find_lead_dim, find_level_dim, horizontal_dims
from ngdiag._run.config import FieldTest, RunConfig
from ngdiag._run.pointwise import Derived
from ngdiag._run.scheduling import SCRATCH, LazyFields
from ngdiag._significance.difference_test import by_position, swapped_differences
from ngdiag._significance.field_test import rotated_means, sampled_masks
from ngdiag._significance.resampling import DRAW, Resampling
from ngdiag._significance.sampling import POINT, Points

# Rotating a point 199 times costs about as much as 200 points of a default run. These make the
# test about a tenth of a large run, and a fraction of a second in a small one.
_ONE_POINT_IN = 2000
_VALUES_IN_ANY_RUN = 450_000
_POINTS_PER_PLANE_HANDLED = 2
_FEWEST_BEFORE_POOLING, _FEWEST_TESTED, _FEWEST_GATHERED = 16, 32, 128


class Sizes(NamedTuple):
    """How much of a run's ensemble is tested."""

    settings: Resampling
    gathered: int  # points of each horizontal plane
    pooled: Sequence[Hashable]  # further dimensions that one test spans


def sizes_for(parts: Sequence[Derived], dim: Hashable, config: RunConfig) -> Sizes:
    """As many points as the run can afford. If planes are too many, their times are pooled."""
    arrays = [array for part in parts for array in part.data.values()]
    test, members = config.field_test or FieldTest(), arrays[0].sizes[dim]
    outer = [{d: a.sizes[d] for d in a.dims if d not in (dim, *_grid(a, dim))} for a in arrays]
    pooled = list((config.profiles and config.profiles.over) or ())

    def planes() -> int:
        return sum(math.prod(n for d, n in sizes.items() if d not in pooled) for sizes in outer)

    affordable = (
        _VALUES_IN_ANY_RUN // max(members, 45)
        + sum(array.size for array in arrays) // members // _ONE_POINT_IN
        + _POINTS_PER_PLANE_HANDLED * planes()
    )
    levels = set(map(find_level_dim, arrays))
    lengths = {d: n for sizes in outer for d, n in sizes.items() if d not in levels}
    for longest in sorted(lengths, key=lambda d: -lengths[d]):
        if test.points is None and affordable < _FEWEST_BEFORE_POOLING * planes():
            pooled.append(str(longest))
    strata = 2 if config.masks else 1
    points = test.points or max(_FEWEST_TESTED, affordable // max(planes(), 1) // strata)
    spanned = min(math.prod(n for d, n in sizes.items() if d in pooled) for sizes in outer)
    # The surplus serves small strata, and planes that are mostly missing or constant.
    gathered = max(_FEWEST_GATHERED, 4 * strata * points // max(spanned, 1))
    return Sizes(Resampling(test.replicates, test.seed, points), gathered, pooled)


def _grid(array: xr.DataArray, dim: Hashable) -> list[Hashable]:
    """In an order that ensembles share however each is stored."""
    return sorted((each for each in horizontal_dims(array) if each != dim), key=str)


class Sampled(NamedTuple):
    """One variable's members at some points of each horizontal plane."""

    members: xr.DataArray
    dim: Hashable
    points: Points
    masks: Mapping[str, xr.DataArray] = {}  # its strata at those points

    @classmethod
    def of(cls, array: xr.DataArray, dim: Hashable, sizes: Sizes) -> "Sampled":
        grid = {each: array.sizes[each] for each in _grid(array, dim)}
        points = Points.draw(grid, sizes.gathered, sizes.settings.seed)
        return cls(points.gather(array, dim), dim, points)

    @property
    def size(self) -> int:
        """The number of members."""
        return self.members.sizes[self.dim]

    @property
    def path(self) -> str:
        return f"{self.members.name} sample"

    def to_set_aside(self) -> xr.Dataset:
        """What to write, with the statistics that come from the same chunks."""
        return _scratch(self.path, self.members, (self.dim, POINT))

    def stratified(self, strata: Mapping[str, xr.DataArray], field: xr.DataArray) -> "Sampled":
        return self._replace(masks=sampled_masks(strata, field, self.points))

    def pooling(self, sizes: Sizes) -> Points | None:
        """The points of a test that spans more than the horizontal."""
        spanned = {d: self.members.sizes[d] for d in sizes.pooled if d in self.members.dims}
        if not spanned.keys() - {self.dim}:
            return None
        grid = spanned | {POINT: self.members.sizes[POINT]}
        return Points.draw(grid, 8 * sizes.settings.points, sizes.settings.seed)


def rotations_of(sampled: Sampled, sizes: Sizes) -> xr.DataArray:
    """The draws of the field test."""
    members, masks = sampled.members, sampled.masks
    if points := sampled.pooling(sizes):
        members = points.gather(members, sampled.dim)
        masks = {label: points.gather(mask) for label, mask in masks.items()}
    draws = rotated_means(members, sampled.dim, masks, sizes.settings)
    return draws if masks else draws.isel(stratum=0, drop=True)


def swaps_of(reference: Sampled, other: Sampled, sizes: Sizes) -> xr.DataArray:
    """The draws of the test of a difference, which are cheap enough for more points."""
    pair = [by_position(each.members, each.dim) for each in (reference, other)]
    if points := reference.pooling(sizes):
        pair = [points.gather(members) for members in pair]
    settings = sizes.settings._replace(points=2 * sizes.settings.points)
    return swapped_differences(pair[0], pair[1], {}, settings).isel(stratum=0, drop=True)


def draws_to_set_aside(group: str, name: str, draws: xr.DataArray) -> LazyFields:
    """Set draws aside, in a file for each lead time."""
    whole = draws.chunk({dim: -1 for dim in draws.dims if dim != find_lead_dim(draws)})
    return LazyFields(group, _scratch(name, whole, (DRAW,)))


def _scratch(name: str, array: xr.DataArray, own_dims: Sequence[Hashable]) -> xr.Dataset:
    """Without labels, and with dimensions that cannot clash with another array's."""
    dims = [f"{name} {dim}" if dim in own_dims else dim for dim in array.dims]
    return xr.Dataset({name: xr.Variable(dims, array.data, {SCRATCH: 1})})
