"""The fields that read the members: statistics, control variables and masks."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import xarray as xr

from ngdiag._base.errors import NgdiagError, unknown_name
from ngdiag._control.balance import Balance
from ngdiag._control.balance_state import read_state
from ngdiag._conventions.dimensions import LEVEL, candidates
from ngdiag._conventions.model_variables import find
from ngdiag._run.config import Control, RunConfig
from ngdiag._run.scheduling import LazyFields, merged
from ngdiag._run.sources import Ensemble
from ngdiag._run.statistic_tables import field_arguments, options_of
from ngdiag._statistics.apply import apply_statistics
from ngdiag._statistics.definition import BoundStatistic
from ngdiag._statistics.registry import bind_all

_WINDS = ("u", "v")
_MODEL_VARIABLES = (*_WINDS, "temperature", "surface_pressure", "humidity")


class Derived(NamedTuple):
    """Lazy variables, and the names of the input variables that computing them reads."""

    data: xr.Dataset
    reads: frozenset[str]
    couples_levels: bool = False


def balance_of(ensemble: Ensemble, control: Control) -> xr.Dataset:
    """The regressions of the unbalanced variables, which take a pass of their own."""
    names = (getattr(control, key) for key in _MODEL_VARIABLES)
    state = read_state(ensemble.columns, ensemble.dim, None, *names)
    return Balance(state, control.coriolis, None).fit(warns=False)  # the runner does, once


def ensemble_parts(ensemble: Ensemble, balance: xr.Dataset | None) -> list[Derived]:
    """Everything with members that is to be diagnosed, on the chosen levels."""
    columns, control, groups = ensemble.columns, ensemble.control, ensemble.groups
    parts = [Derived(columns[[name]], frozenset([name])) for name in ensemble.variables]
    if control is not None:
        winds = {key: getattr(control, key) for key in _WINDS}
        derivatives = columns.ng.vorticity(**winds), columns.ng.divergence(**winds)
        motion = merged([each.to_dataset() for each in derivatives])
        parts.append(Derived(motion, _inputs_of(columns, control, _WINDS)))
        for name in control.gradients:
            ensemble.variable(name, "control.gradients")
            parts.append(Derived(columns[[name]].ng.gradient(), frozenset([name])))
    if control is not None and balance is not None:
        options = _balance_options(control)
        unbalanced = columns.ng.control_variables(ensemble.dim, balance=balance, **options)
        reads = _inputs_of(columns, control, _MODEL_VARIABLES)
        parts.append(Derived(unbalanced.drop_vars("vorticity"), reads, couples_levels=True))
    parts = [part._replace(data=ensemble.on_levels(part.data)) for part in parts]
    if groups is None:
        return parts
    return [
        part._replace(data=part.data.ng.standardise_groups(groups, ensemble.dim)) for part in parts
    ]


def _balance_options(control: Control) -> dict[str, Any]:
    return {key: getattr(control, key) for key in (*_MODEL_VARIABLES, "coriolis")}


def _inputs_of(columns: xr.Dataset, control: Control, options: Iterable[str]) -> frozenset[str]:
    found = (find(columns, option, getattr(control, option)) for option in options)
    return frozenset(str(array.name) for array in found if array is not None)


def diagnosed(
    parts: list[Derived], ensemble: Ensemble, config: RunConfig, samples: Mapping[Any, xr.Dataset]
) -> list[Derived]:
    """All statistics of each variable, and its sample, from one pass over its members."""
    results = []
    for part in parts:
        for name in part.data.data_vars:
            statistics, reads = _statistics_for(part.data[name], ensemble, config)
            if statistics:
                data = apply_statistics(part.data[[name]], statistics, ensemble.dim)
                results.append(Derived(data, part.reads | reads, part.couples_levels))
            if name in samples:
                results.append(part._replace(data=samples[name]))
    return results


def check_named_variables(parts: list[Derived], config: RunConfig) -> None:
    """Refuse a setting for a variable that is not diagnosed."""
    known = [name for part in parts for name in part.data.data_vars]
    for key, _, values in field_arguments(config, config.requested):
        for name in values:
            if name not in known:
                raise NgdiagError(f"{key}: {unknown_name('variable', name, known)}")


def _statistics_for(
    array: xr.DataArray, ensemble: Ensemble, config: RunConfig
) -> tuple[list[BoundStatistic], frozenset[str]]:
    """The statistics of one variable, and the variables that their fields read."""
    fields: dict[str, Any] = {}
    reads = set()
    for key, name, values in field_arguments(config, config.requested):
        value = values.get(str(array.name))
        if isinstance(value, str):
            reads.add(value)
            value = ensemble.on_levels(ensemble.variable(value, key))
        fields[name] = {} if value is None else {array.name: value}
    statistics = [
        statistic
        for each in config.requested
        for statistic in bind_all([each], array, options_of(config, each) | fields)
    ]
    return statistics, frozenset(reads)


def linked_fields(group: str, results: list[Derived], ensemble: Ensemble) -> list[LazyFields]:
    """The results, in sets that read the same input variables."""
    linked: list[list[Derived]] = []
    for result in results:
        touching = [any(result.reads & other.reads for other in others) for others in linked]
        joined = [
            r for others, touches in zip(linked, touching, strict=True) if touches for r in others
        ]
        linked = [others for others, touches in zip(linked, touching, strict=True) if not touches]
        linked.append([*joined, result])
    return [_lazy_fields(group, members, ensemble) for members in linked]


def _lazy_fields(group: str, results: list[Derived], ensemble: Ensemble) -> LazyFields:
    reads = sorted(frozenset().union(*(result.reads for result in results)))
    sources = [ensemble.on_levels(ensemble.columns[name]) for name in reads]
    coupled = any(result.couples_levels for result in results)
    whole = candidates(ensemble.columns, LEVEL) if coupled else []
    return LazyFields(group, merged([result.data for result in results]), sources, whole)
