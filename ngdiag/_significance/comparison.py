"""Set the diagnostics of several ensembles side by side."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError, unknown_name, warn
from ngdiag._base.text import listed
from ngdiag._conventions.alignment import same_coordinate, snap_to_grid
from ngdiag._conventions.dimensions import MEMBER, candidates, ensemble_arrays, member_dim
from ngdiag._conventions.labels import regular, result_coords
from ngdiag._conventions.model_variables import UNBALANCED_SUFFIX
from ngdiag._dask.chunks import chunk_if_unread
from ngdiag._dask.planes import Dims, numeric_fields
from ngdiag._significance import resampling
from ngdiag._significance.difference_test import (
    FEWEST_SWAPPED,
    PAIR,
    by_position,
    judge_differences,
    swapped_differences,
)
from ngdiag._significance.sample_sizes import POINTS, REPLICATES, as_requested
from ngdiag._significance.sampling import PlaneSample, Sampling
from ngdiag._statistics.registry import PLAIN, diagnose, look_up

EXPERIMENT = "experiment"


def compare(
    ensembles: Mapping[str, xr.DataArray] | Mapping[str, xr.Dataset],
    statistics: str | Iterable[str] = "k2",
    dim: Hashable | None = None,
    *,
    reference: str | None = None,
    test: bool = False,
    over: Hashable | Iterable[Hashable] | None = None,
    replicates: int = REPLICATES,
    seed: int = 0,
) -> xr.Dataset:
    """The same statistics of several ensembles on one grid, and their differences.

    `ensembles` maps labels to ensembles, or to results of `.ng.diagnose`. The lazy result has the
    new dimension `experiment`, and for each statistic also `<name>_difference`: that experiment
    minus the `reference`, by default the first. `.ng.profile()` of it gives profiles. A variable
    `t_unbalanced` is paired with `t`. Warns if the member counts differ, since the K² of a
    non-Gaussian variable grows with them (Legrand et al. 2016, figures 7, 8 and 10).

    `test=True` asks whether the difference in each plane's mean K² exceeds sampling noise, and
    needs the members. It adds `<variable>_mean_k2_difference`, `<variable>_difference_p_value`
    and `<variable>_difference_p_value_adjusted`, which allows for all planes, variables and
    experiments. Each two-sided p-value is the larger of two: from `replicates` random swaps of
    members between the ensembles, and from the jackknife of the log ratio of the means. Members
    are paired by position. `over` and `seed` are as for `.ng.field_test`.

    A time or cycle dimension that all share is kept; give cycles with different times an entry
    each. Scalar coordinates that differ are dropped, and `member_count` records the sizes. A
    variable that some ensemble lacks is left out, with a warning.

    The test needs 9 members, and of a larger ensemble uses only the first. Before a swap, each
    ensemble is centred and scaled by its mean absolute deviation. The adjusted p-value takes the
    largest standardised difference of each swap, and Bonferroni's bound for the jackknife.
    """
    _check_ensembles(ensembles)
    sampling = as_requested(replicates, seed, POINTS)
    if not test and (over is not None or (replicates, seed) != (REPLICATES, 0)):
        raise NgdiagError("`over`, `replicates` and `seed` belong to the test. Add test=True.")
    labels = [str(label) for label in ensembles]
    if reference is not None and str(reference) not in labels:
        raise unknown_name("reference", reference, labels)
    wanted = [statistics] if isinstance(statistics, str) else list(statistics)
    diagnosed = [_diagnosed(data, label, wanted, dim) for label, data in ensembles.items()]
    results = _on_one_grid(labels, _shared_variables(labels, [result for result, _ in diagnosed]))
    counts = [count for _, count in diagnosed]
    _warn_if_counts_differ(labels, counts)

    position = 0 if reference is None else labels.index(str(reference))
    variables = {}
    for name in results[0].data_vars:
        variables[name] = stacked = _stacked(name, labels, results)
        if "flag_values" not in stacked.attrs:
            variables[f"{name}_difference"] = _difference(stacked, position, labels[position])
    if test:
        members = {str(label): _members(data, label, dim) for label, data in ensembles.items()}
        variables |= _tested(members, labels[position], over, sampling)
    coords: dict[str, Any] = {EXPERIMENT: np.array(labels, dtype=object)}
    if None not in counts:
        coords["member_count"] = (EXPERIMENT, counts)
    return xr.Dataset(variables, _shared_coords(results)).assign_coords(coords)


def _check_ensembles(ensembles: Any) -> None:
    is_mapping = isinstance(ensembles, Mapping) and not isinstance(ensembles, xr.Dataset)
    values = list(ensembles.values()) if is_mapping else []
    if len(values) < 2 or not all(isinstance(v, xr.DataArray | xr.Dataset) for v in values):
        raise NgdiagError(
            "compare needs a dict of two or more ensembles, as in "
            "compare({'background': background, 'analysis': analysis})."
        )
    if any(EXPERIMENT in {*value.dims, *value.coords} for value in values):
        raise NgdiagError(f"An ensemble already has a coordinate {EXPERIMENT!r}. Rename it.")


def _diagnosed(
    data: Any, label: str, statistics: list[str], dim: Hashable | None
) -> tuple[xr.Dataset, int | None]:
    """The statistics of one ensemble under names that pair up, and its member count if known."""
    plain = look_up(statistics, PLAIN)
    if _has_members(data, dim):
        dim = member_dim(data, dim)
        result, count = diagnose(data, plain, dim), data.sizes[dim]
    else:
        result = _picked(data, label, statistics)
        count = next(iter(result.values())).attrs.get("members")
    names = {name: _paired_name(name, field) for name, field in result.items()}
    if len(set(names.values())) < len(names):  # holds both t and t_unbalanced
        return result, count
    return result.rename(names), count


def _has_members(data: xr.DataArray | xr.Dataset, dim: Hashable | None) -> bool:
    arrays = data.values() if isinstance(data, xr.Dataset) else [data]
    holds_results = any("statistic" in array.attrs for array in arrays)
    return dim in data.dims or bool(candidates(data, MEMBER)) or not holds_results


def _members(data: Any, label: str, dim: Hashable | None) -> dict[str, xr.DataArray]:
    """An ensemble's variables along `PAIR`, by the prefix of their results' names."""
    if not _has_members(data, dim) or data.sizes[member_dim(data, dim)] < FEWEST_SWAPPED:
        raise NgdiagError(
            f"The test needs the members themselves, {FEWEST_SWAPPED} or more, and {label!r} does "
            "not have them. Pass the ensemble, or leave out test=True."
        )
    dim = member_dim(data, dim)
    arrays = [by_position(array, dim) for array in ensemble_arrays(data, dim)]
    if isinstance(data, xr.DataArray):
        return {"": arrays[0]}
    paired = {f"{str(array.name).removesuffix(UNBALANCED_SUFFIX)}_": array for array in arrays}
    return paired if len(paired) == len(arrays) else {f"{array.name}_": array for array in arrays}


def _tested(
    members: dict[str, dict[str, xr.DataArray]], reference: str, over: Dims, sampling: Sampling
) -> dict[Any, xr.Variable]:
    """The test of each experiment against the reference, which itself gets NaN."""
    shared = {k: a for k, a in members[reference].items() if all(k in m for m in members.values())}
    others = [label for label in members if label != reference]
    draws = {}
    for prefix, plane in resampling.plane_dims(shared, PAIR, over).items():
        samples = {
            label: PlaneSample.of(own[prefix], PAIR, plane, sampling.gathered, sampling.seed)
            for label, own in members.items()
        }
        for label in others:
            draws[prefix, label] = swapped_differences(samples[reference], samples[label], sampling)
    outcomes = judge_differences(draws)
    variables = {}
    for prefix in shared:
        for name, first in outcomes[prefix, others[0]].items():
            parts = [
                xr.full_like(first, np.nan) if label == reference else outcomes[prefix, label][name]
                for label in members
            ]
            stacked = xr.Variable.concat([part.variable for part in parts], EXPERIMENT)
            stacked.attrs = first.attrs | {"reference": reference}
            variables[f"{prefix}{name}"] = stacked
    return variables


def _picked(data: xr.DataArray | xr.Dataset, label: str, statistics: list[str]) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.attrs["statistic"])
    found = {name: field.attrs.get("statistic") for name, field in numeric_fields(data).items()}
    if missing := [name for name in statistics if name not in found.values()]:
        held = ", ".join(sorted({str(name) for name in found.values() if name}))
        raise NgdiagError(
            f"{label!r} is already diagnosed and has no {missing[0]}. Name statistics that it has "
            f"({held}), or pass the ensemble itself."
        )
    names = [name for name, statistic in found.items() if statistic in statistics]
    coords = result_coords(data, {dim for name in names for dim in data[name].dims})
    variables = {_full_name(name, data[name]): data[name].variable for name in names}
    return xr.Dataset(variables, coords)


def _full_name(name: Hashable, field: xr.DataArray) -> Hashable:
    """`.ng.k2()` keeps the name `t`, where `diagnose` says `t_k2`."""
    is_bare = name == field.attrs.get("source_variable") != field.attrs["statistic"]
    return f"{name}_{field.attrs['statistic']}" if is_bare else name


def _paired_name(name: Hashable, field: xr.DataArray) -> str:
    ending = f"_{field.attrs['statistic']}"
    if str(name).endswith(UNBALANCED_SUFFIX + ending):
        return str(name).removesuffix(UNBALANCED_SUFFIX + ending) + ending
    return str(name)


def _shared_variables(labels: list[str], results: list[xr.Dataset]) -> list[xr.Dataset]:
    everything = list(dict.fromkeys(name for result in results for name in result.data_vars))
    unshared = [name for name in everything if not all(name in r.data_vars for r in results)]
    if unshared == everything:
        holdings = "; ".join(
            f"{label!r} gives {listed(result.data_vars)}"
            for label, result in zip(labels, results, strict=True)
        )
        raise NgdiagError(
            f"The ensembles share no variable: {holdings}. Rename them to match, or pass one "
            "DataArray each."
        )
    if unshared:
        warn(f"Left out, as not every ensemble gives them: {listed(unshared)}.")
    kept = [result.drop_vars(unshared, errors="ignore") for result in results]
    return [r.drop_dims(set(r.dims) - {d for v in r.values() for d in v.dims}) for r in kept]


def _on_one_grid(labels: list[str], results: list[xr.Dataset]) -> list[xr.Dataset]:
    return [
        snap_to_grid(result, results[0], f"Compared with {labels[0]!r}, {label!r}")
        for label, result in zip(labels, results, strict=True)
    ]


def _warn_if_counts_differ(labels: list[str], counts: list[int | None]) -> None:
    known = {label: count for label, count in zip(labels, counts, strict=True) if count}
    if len(set(known.values())) > 1:
        sizes = listed(f"{label!r} has {count}" for label, count in known.items())
        warn(
            f"The member counts differ: {sizes}. K² and the rejection rate grow with the member "
            "count, so select equally many members for a fair comparison."
        )


def _stacked(name: Hashable, labels: list[str], results: list[xr.Dataset]) -> xr.Variable:
    first, *others = (chunk_if_unread(result[name].variable) for result in results)
    for label, other in zip(labels[1:], others, strict=True):
        for what, ours, theirs in (
            ("dimensions", sorted(map(str, first.dims)), sorted(map(str, other.dims))),
            ("units", first.attrs.get("units"), other.attrs.get("units")),
        ):
            if ours != theirs:
                raise NgdiagError(
                    f"{name} has the {what} {ours} in {labels[0]!r} but {theirs} in {label!r}. "
                    "Select, rename or convert them to match."
                )
    parts = [first, *(other.transpose(*first.dims) for other in others)]
    stacked = regular(xr.Variable.concat(parts, EXPERIMENT))
    stacked.encoding, stacked.attrs = {}, dict(first.attrs)
    if any(other.attrs.get("members") != first.attrs.get("members") for other in others):
        stacked.attrs.pop("members", None)
    return stacked


def _difference(stacked: xr.Variable, position: int, reference: str) -> xr.Variable:
    difference = stacked - stacked.isel({EXPERIMENT: position})
    difference.attrs = stacked.attrs | {
        "long_name": f"{stacked.attrs.get('long_name', 'value')}, minus that of {reference}",
        "statistic": f"{stacked.attrs['statistic']}_difference",
        "reference": reference,
    }
    return difference


def _shared_coords(results: list[xr.Dataset]) -> xr.Coordinates:
    """Those of the first result, less labels such as valid times that the others do not share."""
    first = results[0]
    differing = [
        name
        for name, ours in first.coords.items()
        for other in results[1:]
        if name in other.coords and name not in first.dims and _differ(ours, other[name])
    ]
    return first.drop_vars(differing).coords


def _differ(ours: xr.DataArray, theirs: xr.DataArray) -> bool:
    if (ours.ndim and ours.dtype.kind == "f") or "grid_mapping_name" in ours.attrs:
        return False  # the grid, which is already checked
    if ours.chunks is not None or theirs.chunks is not None:
        return ours.dtype.kind in "mM" or not ours.ndim
    return not same_coordinate(ours.values, theirs.values)
