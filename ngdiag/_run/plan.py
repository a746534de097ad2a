"""Everything a run will write, checked and laid out before any data is read.

A run has stages. Each reads what earlier ones stored, so that no graph ever holds the members
while it waits for a whole plane of results.
"""

import datetime
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import xarray as xr

from ngdiag._base.errors import NgdiagError, unknown_name
from ngdiag._conventions.alignment import snap_to_grid
from ngdiag._conventions.model_variables import UNBALANCED_SUFFIX
from ngdiag._io.files.paths import input_files
from ngdiag._io.store.result import FORMAT_KEY, FORMAT_VERSION
from ngdiag._io.store.work import WorkFolder
from ngdiag._results.reader import (
    BALANCE,
    MAIN,
    PROFILES,
    UNBALANCED,
    difference_group,
    ensemble_group,
)
from ngdiag._run import masks, pointwise, samples, scheduling, summaries
from ngdiag._run.config import RunConfig, Source
from ngdiag._run.provenance import digest, stamp_inputs
from ngdiag._run.scheduling import SCRATCH, LazyFields, Write
from ngdiag._run.sources import Ensemble, find_files, open_source
from ngdiag._significance.difference_test import FEWEST_SWAPPED, swapped_differences
from ngdiag._significance.field_test import rotated_means
from ngdiag._significance.sampling import PlaneSample
from ngdiag._version import __version__


class Plan:
    """The groups of a result, and the writes that fill them."""

    def __init__(self, config: RunConfig) -> None:
        self.config = config
        self.groups: dict[str, xr.Dataset] = {}  # as read back from the store
        self.stages: list[list[list[Write]]] = []
        # The rest go by the name of a compared ensemble, or `MAIN`, and then by variable.
        self.ensembles: dict[str, Ensemble] = {}
        self.samples: dict[str, dict[Any, PlaneSample]] = {}
        self.draws: dict[str, dict[Any, xr.DataArray]] = {}  # of the field test, or a difference's
        self._scratch: dict[Any, Any] = {}  # lazy arrays that are read back, but not published
        self._has_field_test = config.field_test is not None and "k2" in config.statistics

        output = config.output_path
        sources = {MAIN: config} | config.compare
        found = {name: find_files(source, output) for name, source in sources.items()}
        self.files = {ensemble_group(name): list(files) for name, files in found.items()}
        self.files[MAIN] += [
            f for m in config.masks.values() if m.file for f in input_files(m.file)
        ]
        for name, source in sources.items():
            if source.grid_file:
                self.files[ensemble_group(name)] += input_files(source.grid_file)
        self._stamps = stamp_inputs(self.files)  # before opening, so that no change slips between
        identity = json.dumps([__version__, config.deciding_values(), self._stamps], sort_keys=True)
        self.work = WorkFolder(output, digest(identity))
        for name, source in sources.items():
            with _naming(name):
                self.ensembles[name] = open_source(source, found[name], config)

        self._add_pointwise(self._add_balances())
        self._add_summaries()
        if self._has_field_test:
            self._add_tests()
        self._describe_groups(sources)
        self.pieces = {write.piece for stage in self.stages for part in stage for write in part}

    @property
    def record(self) -> dict[str, Any]:
        """What must not change between a run's start and its end."""
        shapes = [
            (group, name, field.dims, field.chunks, field.dtype.str)
            for group, fields in self.groups.items()
            for name, field in fields.items()
        ]
        return {
            "version": __version__,
            "config": self.config.deciding_values(),
            "inputs": self._stamps,
            "layout": digest((sorted(shapes), sorted(self.pieces))),
        }

    @property
    def output_bytes(self) -> int:
        """The size of the result before compression."""
        return sum(fields.nbytes for fields in self.groups.values())

    @property
    def field_test(self) -> dict[str, int] | None:
        """Its replicates, seed and points of each plane, if the run has one."""
        replicates, seed, _, points, *_ = self._sampling
        test = {"replicates": replicates, "seed": seed, "points": points}
        return test if self._has_field_test else None

    def _add_stage(self, planned: list[LazyFields]) -> None:
        stage, parts = [], {group: [fields] for group, fields in self.groups.items()}
        for lazy in planned:
            writes, stored = scheduling.schedule(lazy, self.work)
            stage += writes
            aside = [name for name, field in stored.items() if SCRATCH in field.attrs]
            self._scratch |= {(lazy.group, name): stored.variables[name].data for name in aside}
            if len(aside) < len(stored):
                fields = stored.drop_vars(aside).drop_attrs(deep=False)
                parts.setdefault(lazy.group, []).append(fields)
        self.groups = {group: scheduling.merged(fields) for group, fields in parts.items()}
        self.stages.append(stage)

    def _add_balances(self) -> dict[str, xr.Dataset]:
        """Fit the regressions first, and return each ensemble's as they will be read back."""
        balances = {}
        for name, ensemble in self.ensembles.items():
            control = ensemble.control
            if control is None or not control.unbalanced:
                continue
            group = ensemble_group(name, BALANCE)
            with _naming(name):
                self._add_stage([LazyFields(group, pointwise.balance_of(ensemble, control))])
            balances[name] = stored = self.groups[group]
            # A group must agree with its parents' coordinates, which hold only the chosen levels.
            whole = {dim: f"all_{dim}" for dim in ensemble.levels if dim in stored.dims}
            self.groups[group] = self._on_main_grid(name, stored.rename(whole))
        return balances

    def _add_pointwise(self, balances: dict[str, xr.Dataset]) -> None:
        config, planned = self.config, []
        for name, ensemble in self.ensembles.items():
            with _naming(name):
                parts = pointwise.ensemble_parts(ensemble, balances.get(name))
                if name == MAIN:
                    pointwise.check_named_variables(parts, config)
                    main = [array for part in parts for array in part.data.values()]
                    self._sampling = samples.sampling_for(main, ensemble.dim, config)
                parts = [part for part in parts if any(a.name in part.data for a in main)]
                if not parts:
                    raise NgdiagError("It shares no variable with the main ensemble.")
                self.samples[name] = sampled = self._sampled(parts, ensemble)
                aside = {v: samples.members_to_set_aside(each) for v, each in sampled.items()}
                results = pointwise.diagnosed(parts, ensemble, config, aside)
                if name == MAIN:
                    computed = {
                        k: mask for k, mask in config.masks.items() if mask.kind != "labels"
                    }
                    results += [masks.computed_mask(*each, ensemble) for each in computed.items()]
                planned += [
                    lazy._replace(fields=self._on_main_grid(name, lazy.fields))
                    for lazy in pointwise.linked_fields(ensemble_group(name), results, ensemble)
                ]
        self._add_stage(planned)
        for name, sampled in self.samples.items():
            for variable, each in sampled.items():
                stored = self._scratch[ensemble_group(name), f"{variable} sample"]
                sampled[variable] = each._replace(members=each.members.copy(data=stored))

    def _sampled(
        self, parts: list[pointwise.Derived], ensemble: Ensemble
    ) -> dict[Any, PlaneSample]:
        checked = ensemble.variables if self.config.check_members else ()
        return {
            name: samples.sample_of(array, ensemble.dim, self._sampling)
            for part in parts
            for name, array in part.data.items()
            if array.size and (self._has_field_test or name in checked)
        }

    def _add_tests(self) -> None:
        """The draws of the field test, and of the test of each difference."""
        own, sampling = self.samples[MAIN], self._sampling
        for variable in own:
            if f"{variable}_k2" in self.groups.get(PROFILES, ()) and self._strata:
                field = self.groups[MAIN][f"{variable}_k2"]
                own[variable] = own[variable].stratified(self._strata, field)
        draws = {MAIN: {variable: rotated_means(own[variable], sampling) for variable in own}}
        others: dict[str, Any] = {name: self.samples[name] for name in self.config.compare}
        others[UNBALANCED] = {v: own.get(f"{v}{UNBALANCED_SUFFIX}") for v in own}
        for name, other in others.items():
            draws[name] = {
                variable: swapped_differences(each, other[variable], sampling)
                for variable, each in own.items()
                if other.get(variable) and min(each.size, other[variable].size) >= FEWEST_SWAPPED
            }
        groups = {name: difference_group(name) for name in others} | {MAIN: MAIN}
        every = [(name, *each) for name in draws for each in draws[name].items()]
        self._add_stage([samples.draws_to_set_aside(groups[n], v, each) for n, v, each in every])
        for name, variable, each in every:
            stored = each.copy(data=self._scratch[groups[name], f"{variable} draws"])
            self.draws.setdefault(name, {})[variable] = stored

    def _on_main_grid(self, name: str, fields: xr.Dataset) -> xr.Dataset:
        if name == MAIN:
            return fields
        root = self.ensembles[MAIN]
        grid = root.on_levels(root.columns)
        for dim in self.config.compare[name].relabel:
            if dim not in grid.indexes:
                raise NgdiagError(f"relabel: {unknown_name('dimension', dim, grid.indexes)}")
            if fields.sizes.get(dim) == grid.sizes[dim]:
                fields = fields.assign_coords({dim: grid[dim].variable})
        try:
            return snap_to_grid(fields, grid, "It")
        except NgdiagError as error:
            raise NgdiagError(f"{error} Or pair times by position with `relabel`.") from None

    def _add_summaries(self) -> None:
        config, root, planned = self.config, self.groups[MAIN], []
        strata, weights = self._strata, self._weights()
        for name in self.ensembles:
            fields = self.groups[ensemble_group(name)]
            if config.significance:
                planned += summaries.significance(name, fields, config.significance)
            if config.profiles:
                planned += summaries.profiles(name, fields, strata, weights, config)
        for name in config.compare:
            other = self.groups[ensemble_group(name)]
            planned += summaries.differences(name, other, root, config.name)
        total, unbalanced = summaries.total_and_unbalanced(root)
        planned += summaries.differences(UNBALANCED, unbalanced, total, "total")
        self._add_stage(planned)

    @cached_property
    def _strata(self) -> dict[str, xr.DataArray]:
        config = self.config
        fields = {
            name: masks.labelled_field(name, mask, self.ensembles[MAIN])
            if mask.kind == "labels"
            else self.groups[MAIN][masks.stored_name(name)]
            for name, mask in config.masks.items()
        }
        chosen = config.profiles.by if config.profiles else None
        return masks.strata_of(fields if chosen is None else {key: fields[key] for key in chosen})

    def _weights(self) -> xr.DataArray | str | None:
        root, name = self.ensembles[MAIN], self.config.profiles and self.config.profiles.weights
        if not name or (name == "area" and name not in root.columns.variables):
            return name or None
        return root.fixed_field(root.variable(name, "profiles.weights"))

    def _describe_groups(self, sources: Mapping[str, Source]) -> None:
        config = self.config
        for name, source in sources.items():
            self.groups[ensemble_group(name)].attrs = {
                "ensemble_name": name or config.name,
                "member_count": self.ensembles[name].member_count,
                "synthetic": int(source.demo is not None),
            }
        now = datetime.datetime.now(datetime.UTC)
        self.groups[MAIN].attrs |= {
            "Conventions": "CF-1.10",
            "title": f"Non-Gaussianity of {'a synthetic' if config.demo else 'an'} ensemble",
            "history": f"{now:%Y-%m-%dT%H:%M:%SZ} ngdiag {__version__}",
            FORMAT_KEY: FORMAT_VERSION,
            "ngdiag_version": __version__,
            "ngdiag_config": json.dumps(config.deciding_values()),
            "ngdiag_inputs": json.dumps(self._stamps),
        }


@contextmanager
def _naming(name: str) -> Iterator[None]:
    """Say which compared ensemble an error is about."""
    try:
        yield
    except NgdiagError as error:
        if name == MAIN:
            raise
        raise NgdiagError(f"compare.{name}: {error}") from None
