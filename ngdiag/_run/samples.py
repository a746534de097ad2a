"""What a run sets aside for its tests: the members at a sample of points, and then the draws."""

from collections.abc import Hashable, Sequence

import xarray as xr

from ngdiag._conventions.dimensions import find_lead_dim, horizontal_dims
from ngdiag._run.config import FieldTest, RunConfig
from ngdiag._run.scheduling import SCRATCH, LazyFields
from ngdiag._significance.resampling import DRAW
from ngdiag._significance.sample_sizes import affordable
from ngdiag._significance.sampling import POINT, PlaneSample, Sampling


def sampling_for(arrays: Sequence[xr.DataArray], dim: Hashable, config: RunConfig) -> Sampling:
    pooled, test = config.profiles and config.profiles.over, config.field_test or FieldTest()
    return affordable(arrays, dim, pooled or (), 2 if config.masks else 1, **test.model_dump())


def sample_of(array: xr.DataArray, dim: Hashable, sampling: Sampling) -> PlaneSample:
    # In an order that compared ensembles share, however each is stored.
    plane = sorted((each for each in horizontal_dims(array) if each != dim), key=str)
    return PlaneSample.of(array, dim, plane, sampling.gathered, sampling.seed)


def members_to_set_aside(sample: PlaneSample) -> xr.Dataset:
    """What to write, with the statistics that come from the same chunks."""
    return _scratch(f"{sample.members.name} sample", sample.members, (sample.dim, POINT))


def draws_to_set_aside(group: str, variable: str, draws: xr.DataArray) -> LazyFields:
    """In a file for each lead time."""
    whole = draws.chunk({dim: -1 for dim in draws.dims if dim != find_lead_dim(draws)})
    return LazyFields(group, _scratch(f"{variable} draws", whole, (DRAW,)))


def _scratch(name: str, array: xr.DataArray, own_dims: Sequence[Hashable]) -> xr.Dataset:
    """Without labels, and with dimensions that cannot clash with another array's."""
    dims = [f"{name} {dim}" if dim in own_dims else dim for dim in array.dims]
    return xr.Dataset({name: xr.Variable(dims, array.data, {SCRATCH: 1})})
