"""Everything a run will write, checked and laid out before any data is read.

A run has stages. Each reads what earlier ones stored, so that no graph ever holds the members
while it waits for a whole plane of results.
"""

import datetime
import json
from collections.abc import Iterator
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
from ngdiag._run import masks, pointwise, samples, scheduling, summaries
from ngdiag._run.config import UNBALANCED, Comparison, RunConfig
from ngdiag._run.provenance import digest, stamp_inputs
from ngdiag._run.scheduling import SCRATCH, LazyFields, Write
from ngdiag._run.sources import Ensemble, find_files, open_source
from ngdiag._significance.difference_test import FEWEST_MEMBERS
from ngdiag._version import __version__

ROOT = ""


class Plan:
    """The groups of a result, and the writes that fill them."""

    def __init__(self, config: RunConfig) -> None:
        self.config = config
        self.groups: dict[str, xr.Dataset] = {}  # as read back from the store
        self.stages: list[list[list[Write]]] = []
        self.ensembles: dict[str, Ensemble] = {}  # by the group that they fill
        self.samples: dict[str, dict[Any, samples.Sampled]] = {}  # by group and variable
        self.draws: dict[str, dict[Any, xr.DataArray]] = {}  # of each group's tests, by variable
        self._scratch: dict[str, Any] = {}  # lazy arrays that are read back, but not published
        self._has_field_test = config.field_test is not None and "k2" in config.statistics

        output = config.output_path
        sources = {ROOT: config} | {f"ensembles/{n}": c for n, c in config.compare.items()}
        found = {group: find_files(source, output) for group, source in sources.items()}
        self.files = {group: list(files) for group, files in found.items()}
        self.files[ROOT] += [
            f for m in config.masks.values() if m.file for f in input_files(m.file)
        ]
        for group, source in sources.items():
            self.files[group] += input_files(source.grid_file) if source.grid_file else []
        self._stamps = stamp_inputs(self.files)  # before opening, so that no change slips between
        identity = json.dumps([__version__, config.deciding_values(), self._stamps], sort_keys=True)
        self.work = WorkFolder(output, digest(identity))
        for group, source in sources.items():
            with _naming(group):
                self.ensembles[group] = open_source(source, found[group], config)

        self._add_pointwise(self._add_balances())
        self._add_summaries()
        if self._has_field_test:
            self._add_tests()
        self._describe_groups()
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
        return self._sizes.settings._asdict() if self._has_field_test else None

    def _add_stage(self, planned: list[LazyFields]) -> None:
        stage, parts = [], {group: [fields] for group, fields in self.groups.items()}
        for lazy in planned:
            writes, stored = scheduling.schedule(lazy, self.work)
            stage += writes
            aside = [name for name, field in stored.items() if SCRATCH in field.attrs]
            self._scratch |= {f"{lazy.group}/{name}": stored.variables[name].data for name in aside}
            if len(aside) < len(stored):
                fields = stored.drop_vars(aside).drop_attrs(deep=False)
                parts.setdefault(lazy.group, []).append(fields)
        self.groups = {group: scheduling.merged(fields) for group, fields in parts.items()}
        self.stages.append(stage)

    def _add_balances(self) -> dict[str, xr.Dataset]:
        """Fit the regressions first, and return each ensemble's as they will be read back."""
        balances = {}
        for group, ensemble in self.ensembles.items():
            control = ensemble.control
            if control is None or not control.unbalanced:
                continue
            target = f"{group}/balance".removeprefix("/")
            with _naming(group):
                self._add_stage([LazyFields(target, pointwise.balance_of(ensemble, control))])
            balances[group] = stored = self.groups[target]
            # A group must agree with its parents' coordinates, which hold only the chosen levels.
            whole = {dim: f"all_{dim}" for dim in ensemble.levels if dim in stored.dims}
            self.groups[target] = self._on_root_grid(group, stored.rename(whole))
        return balances

    def _add_pointwise(self, balances: dict[str, xr.Dataset]) -> None:
        config, planned = self.config, []
        root_variables: set = set()
        for group, ensemble in self.ensembles.items():
            with _naming(group):
                parts = pointwise.ensemble_parts(ensemble, balances.get(group))
                if group == ROOT:
                    pointwise.check_named_variables(parts, config)
                    root_variables = {name for part in parts for name in part.data}
                parts = [part for part in parts if root_variables.intersection(part.data)]
                if not parts:
                    raise NgdiagError("It shares no variable with the main ensemble.")
                if group == ROOT:
                    self._sizes = samples.sizes_for(parts, ensemble.dim, config)
                self.samples[group] = sampled = self._sampled(parts, ensemble)
                aside = {name: each.to_set_aside() for name, each in sampled.items()}
                results = pointwise.diagnosed(parts, ensemble, config, aside)
                if group == ROOT:
                    results += [
                        masks.computed_mask(name, mask, ensemble)
                        for name, mask in config.masks.items()
                        if mask.kind != "labels"
                    ]
                planned += [
                    lazy._replace(fields=self._on_root_grid(group, lazy.fields))
                    for lazy in pointwise.linked_fields(group, results, ensemble)
                ]
        self._add_stage(planned)
        for group, sampled in self.samples.items():
            for name, each in sampled.items():
                members = each.members.copy(data=self._scratch[f"{group}/{each.path}"])
                sampled[name] = each._replace(members=members)

    def _sampled(
        self, parts: list[pointwise.Derived], ensemble: Ensemble
    ) -> dict[Any, samples.Sampled]:
        checked = ensemble.variables if self.config.check_members else ()
        return {
            name: samples.Sampled.of(array, ensemble.dim, self._sizes)
            for part in parts
            for name, array in part.data.items()
            if array.size and (self._has_field_test or name in checked)
        }

    def _add_tests(self) -> None:
        """The draws of the field test, and of the test of each difference."""
        own, sizes = self.samples[ROOT], self._sizes
        for name in own:
            if f"{name}_k2" in self.groups.get("profiles", ()):
                own[name] = own[name].stratified(self._strata, self.groups[ROOT][f"{name}_k2"])
        draws = {ROOT: {name: samples.rotations_of(each, sizes) for name, each in own.items()}}
        others = {name: self.samples[f"ensembles/{name}"] for name in self.config.compare}
        others[UNBALANCED] = {name: own.get(f"{name}{UNBALANCED_SUFFIX}") for name in own}  # type: ignore[misc]
        for label, other in others.items():
            draws[f"differences/{label}"] = {
                name: samples.swaps_of(each, other[name], sizes)
                for name, each in own.items()
                if other.get(name) and min(each.size, other[name].size) >= FEWEST_MEMBERS
            }
        every = [(group, name, each) for group in draws for name, each in draws[group].items()]
        self._add_stage(
            [samples.draws_to_set_aside(g, f"{name} draws", each) for g, name, each in every]
        )
        for group, name, each in every:
            stored = each.copy(data=self._scratch[f"{group}/{name} draws"])
            self.draws.setdefault(group, {})[name] = stored

    def _on_root_grid(self, group: str, fields: xr.Dataset) -> xr.Dataset:
        if group == ROOT:
            return fields
        comparison: Comparison = self.config.compare[group.removeprefix("ensembles/")]
        root = self.ensembles[ROOT]
        grid = root.on_levels(root.columns)
        for dim in comparison.relabel:
            if dim not in grid.indexes:
                raise NgdiagError(f"relabel: {unknown_name('dimension', dim, grid.indexes)}")
            if fields.sizes.get(dim) == grid.sizes[dim]:
                fields = fields.assign_coords({dim: grid[dim].variable})
        try:
            return snap_to_grid(fields, grid, "It")
        except NgdiagError as error:
            raise NgdiagError(f"{error} Or pair times by position with `relabel`.") from None

    def _add_summaries(self) -> None:
        config, root, planned = self.config, self.groups[ROOT], []
        strata, weights = self._strata, self._weights()
        for group in self.ensembles:
            fields = self.groups[group]
            if config.significance:
                planned += summaries.significance(group, fields, config.significance)
            if config.profiles:
                planned += summaries.profiles(group, fields, strata, weights, config)
        for name in config.compare:
            other = self.groups[f"ensembles/{name}"]
            planned += summaries.differences(name, other, root, config.name)
        total, unbalanced = summaries.total_and_unbalanced(root)
        planned += summaries.differences(UNBALANCED, unbalanced, total, "total")
        self._add_stage(planned)

    @cached_property
    def _strata(self) -> dict[str, xr.DataArray]:
        config = self.config
        fields = {
            name: masks.labelled_field(name, mask, self.ensembles[ROOT])
            if mask.kind == "labels"
            else self.groups[ROOT][masks.stored_name(name)]
            for name, mask in config.masks.items()
        }
        chosen = config.profiles.by if config.profiles else None
        return masks.strata_of(fields if chosen is None else {key: fields[key] for key in chosen})

    def _weights(self) -> xr.DataArray | str | None:
        root, name = self.ensembles[ROOT], self.config.profiles and self.config.profiles.weights
        if not name or (name == "area" and name not in root.columns.variables):
            return name or None
        return root.fixed_field(root.variable(name, "profiles.weights"))

    def _describe_groups(self) -> None:
        config = self.config
        sources = [config, *config.compare.values()]
        names = [config.name, *config.compare]
        for group, name, source in zip(self.ensembles, names, sources, strict=True):
            self.groups[group].attrs = {
                "ensemble_name": name,
                "member_count": self.ensembles[group].member_count,
                "synthetic": int(source.demo is not None),
            }
        now = datetime.datetime.now(datetime.UTC)
        self.groups[ROOT].attrs |= {
            "Conventions": "CF-1.10",
            "title": f"Non-Gaussianity of {'a synthetic' if config.demo else 'an'} ensemble",
            "history": f"{now:%Y-%m-%dT%H:%M:%SZ} ngdiag {__version__}",
            FORMAT_KEY: FORMAT_VERSION,
            "ngdiag_version": __version__,
            "ngdiag_config": json.dumps(config.deciding_values()),
            "ngdiag_inputs": json.dumps(self._stamps),
        }


@contextmanager
def _naming(group: str) -> Iterator[None]:
    """Say which compared ensemble an error is about."""
    try:
        yield
    except NgdiagError as error:
        if group == ROOT:
            raise
        raise NgdiagError(f"compare.{group.removeprefix('ensembles/')}: {error}") from None
