"""Join NetCDF files or zarr stores into one ensemble."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError, warn
from ngdiag._conventions.dimensions import HORIZONTAL, MEMBER, describes
from ngdiag._io.ensemble.contents.arrays import Mosaic
from ngdiag._io.ensemble.contents.file_contents import Field, Part
from ngdiag._io.ensemble.joining import (
    accumulations,
    agreement,
    axes,
    implied_labels,
    lagged,
    placeholders,
)
from ngdiag._io.ensemble.joining.arrangement import Layout
from ngdiag._io.ensemble.joining.dataset import Assembly, StoredVariable
from ngdiag._io.files import templates
from ngdiag._io.files.paths import Inputs


def combine(parts: Sequence[Part], inputs: Inputs, member_dim: str | None) -> Assembly:
    """One ensemble from files that differ in member, time, level or variable."""
    agreement.check_grid_identity(parts)
    groups = _by_variables(implied_labels.without_summaries(parts))
    labels = _labels_within(groups, inputs)
    first, *others = (_Stack(group, labels, member_dim).assemble() for group in groups)
    for group, other in zip(groups[1:], others, strict=True):
        for name in [first.member, *(other.coords.keys() & first.coords.keys())]:
            theirs, ours = other.coords.get(name), first.coords[name]
            if theirs is None or (ours.dims and not agreement.agree(theirs, ours, name)):
                raise NgdiagError(
                    f"The files of {', '.join(other.variables)} ({group[0].path} and on) differ in "
                    f"{name!r} from those of {', '.join(first.variables)}. Add any that are "
                    "missing, or open one variable at a time."
                )
        first.variables.update(other.variables)
        first.large_coords.update(other.large_coords)
        _add_coordinates(first, other)
    return first


def _labels_within(groups: list[list[Part]], inputs: Inputs) -> Inputs:
    """The paths' labels, less any placeholder that only tells the files' variables apart."""

    def count(name: str, paths: Iterable[str]) -> int:
        return len({inputs[path].get(name) for path in paths})

    kept = [
        name
        for name in {name for labels in inputs.values() for name in labels}
        if any(count(name, (part.path for part in group)) > 1 for group in groups)
        or (count(name, inputs) == 1 and name not in ("variable", "var"))
    ]
    paths = [part.path for group in groups for part in group]
    return templates.typed({p: {n: v for n, v in inputs[p].items() if n in kept} for p in paths})


def _add_coordinates(assembly: Assembly, other: Assembly) -> None:
    for name, coordinate in other.coords.items():
        if not agreement.agree(coordinate, assembly.coords.setdefault(name, coordinate)):
            # A scalar, such as a height of 10 m for the wind and of 2 m for the temperature.
            assembly.coords[f"{name}_{next(iter(other.variables))}"] = coordinate


def _by_variables(parts: Sequence[Part]) -> list[list[Part]]:
    """The files in groups that share no variable, the largest group first."""
    by_names = defaultdict(list)
    for part in parts:
        by_names[frozenset(part.fields)].append(part)
    without = by_names.pop(frozenset(), [])
    groups = sorted(by_names.values(), key=len, reverse=True)
    # Files of other variables come in whole sets; fewer than that are members that lack one.
    if 0 < len(without) < len(groups[0]):
        raise _lacks(without[0], groups[0][0])
    for one, other in itertools.combinations((group[0] for group in groups), 2):
        if one.fields.keys() & other.fields.keys():
            raise (
                _lacks(other, one)
                if one.fields.keys() - other.fields.keys()
                else _lacks(one, other)
            )
    return groups


def _lacks(part: Part, other: Part) -> NgdiagError:
    missing = ", ".join(repr(name) for name in other.fields if name not in part.fields)
    return NgdiagError(
        f"{part.path} lacks {missing}, which {other.path} has. Leave the file out, or choose "
        "variables that every file has with variables= (--variables)."
    )


def _placed(
    parts: Sequence[Part], member: str, stated: list[str]
) -> tuple[Sequence[Part], list[str], list[str], Layout]:
    """The parts as they are or else cut alike, what varies among them, the axes and the layout."""

    def attempt(parts: Sequence[Part]) -> tuple[Sequence[Part], list[str], list[str], Layout]:
        varying = axes.varying_coordinates(parts)
        return parts, varying, *axes.find_layout(parts, member, varying, stated)

    try:
        return attempt(parts)
    except NgdiagError:
        if len(pieces := implied_labels.cut_alike(parts)) > len(parts):
            with suppress(NgdiagError):  # the first error speaks of the files as they are
                return attempt(pieces)
        raise


class _Stack:
    """Files with the same variables, on a grid of members and of times or levels."""

    def __init__(self, parts: Sequence[Part], labels: Inputs, member_dim: str | None) -> None:
        parts = implied_labels.on_one_calendar(parts)
        parts, member, stated = placeholders.with_stated_labels(parts, labels, member_dim)
        self.member = member or axes.find_member(parts, member_dim)
        for part in parts[1:]:
            agreement.check_meaning(part, parts[0], self.member)
        found = implied_labels.Clues(parts, self.member, stated, is_stated=member is not None)
        parts = lagged.with_lagged_members(found.parts, self.member, found.axes)
        parts, self.varying, self.axes, self.layout = _placed(parts, self.member, found.axes)
        self.parts = [parts[index] for index in self.layout.cells.flat]
        self.first = self.parts[0]
        # A scalar coordinate becomes a dimension of its own name.
        stacked = [str((*self.first.coords[axis].dims, axis)[0]) for axis in self.axes]
        self.grid = dict(zip([self.member, *stacked], self.layout.cells.shape, strict=True))
        self.cells = np.arange(len(parts)).reshape(self.layout.cells.shape)

    def assemble(self) -> Assembly:
        self._check_shapes()
        if self.layout.doubt:
            warn(self.layout.doubt)
        first = self.first
        variables = {name: self._variable(name) for name in first.fields}
        coords = {self.member: self._member_coordinate()}
        for name in first.coords:
            if name != self.member and all(name in part.coords for part in self.parts):
                is_joined = name in self.axes or any(
                    self.grid.get(str(dim), 1) > 1 for dim in first.coords[name].dims
                )
                varies = is_joined or name in self.varying
                coords[name] = self._coordinate(name) if varies else first.coords[name]
        large = {name: self._large_coordinate(name) for name in first.large_coords}
        rows = self.cells.reshape(len(self.cells), -1)
        for column in rows.T:
            accumulations.check_attributes([self.parts[cell] for cell in column])
        heads = [self.parts[cell] for cell in rows[:, 0]]
        owners = [part for part in heads for _ in range(part.sizes.get(self.member, 1))]
        accumulations.check_windows(coords, self.member, owners)
        evidence = {self.member: self.layout.basis} if len(heads) > 1 else {}
        return Assembly(self.member, variables, coords, large, first.attrs, evidence | first.notes)

    def _check_shapes(self) -> None:
        if self.layout.members.size == 1 and self.member not in self.first.sizes:
            differ = f" The files differ in {', '.join(self.axes)}, so they are one member."
            several = len(self.parts) > 1
            raise NgdiagError(
                f"Found no member dimension in {self.first.path}, whose dimensions are: "
                f"{axes.sizes_text(self.first)}.{differ if several else ''} Name the dimension "
                "with member_dim= (--member-dim), or give the files of all members."
                + (" If these are the members, put {member} in the path." if several else "")
            )
        for part in self.parts:
            agreement.check_sizes(part, self.first, free=self.grid)
        for row in self.cells.reshape(len(self.cells), -1):
            if len({self.parts[cell].sizes.get(self.member, 1) for cell in row}) > 1:
                paths = ", ".join(self.parts[cell].path for cell in row)
                raise NgdiagError(f"These files must hold the same members, but do not: {paths}.")

    def _spanned(self, dims: set[str]) -> dict[str, int]:
        """The part of the grid that something with these dimensions is spread over."""
        spanned = {}
        for dim, count in self.grid.items():
            lengths = {part.sizes.get(dim, 0) for part in self.parts}
            # A field without the dimension belongs to its file's one member or one time,
            # unless other fields of the file have several.
            if dim in dims or max(lengths) <= 1:
                spanned[dim] = count
        return spanned

    def _along(self, grid: dict[str, int]) -> list[Part]:
        cells = self.cells[tuple(slice(None) if dim in grid else 0 for dim in self.grid)]
        return [self.parts[cell] for cell in np.ravel(cells)]

    def _variable(self, name: str) -> StoredVariable:
        dims = max((part.fields[name].piece.dims for part in self.parts), key=len)
        grid = self._spanned(set(dims))
        return _stored([part.fields[name] for part in self._along(grid)], dims, grid)

    def _large_coordinate(self, name: str) -> StoredVariable:
        dims = self.first.large_coords[name].piece.dims
        grid = {dim: count for dim, count in self.grid.items() if dim in dims}
        parts = self._along(grid)
        if lacking := [part for part in parts if name not in part.large_coords]:
            raise agreement.other_grid(lacking[0].path, self.first.path, name)
        return _stored([part.large_coords[name] for part in parts], dims, grid)

    def _member_coordinate(self) -> xr.Variable:
        own = self.first.coords.get(self.member)
        coordinate = xr.Variable(
            self.member, self.layout.members, own.attrs if own is not None else {}
        )
        if not describes(MEMBER, self.member, coordinate.attrs):
            coordinate.attrs["standard_name"] = "realization"
        return coordinate

    def _coordinate(self, name: str) -> xr.Variable:
        """A coordinate that differs among the files, joined along whatever it depends on."""
        grid = dict(self.grid)
        first = self.first.coords[name]
        own = {*first.dims, name}
        # Members first, so that a time shared by all of them does not gain their dimension.
        for dim in self.grid:
            reduced = {other: count for other, count in grid.items() if other != dim}
            if dim not in own and self._first_to_differ(name, reduced) is None:
                grid = reduced
        is_label = axes.is_time(name, first) or first.dtype.kind not in "iuf" or self.member in own
        if not is_label and (first.dims or describes(HORIZONTAL, name, first.attrs)):
            allowed = {dim: count for dim, count in self.grid.items() if dim in own}
            if name not in first.dims:  # a nest may move, and each tile has its own positions
                allowed = {dim: count for dim, count in self.grid.items() if dim != self.member}
            if differing := self._first_to_differ(name, allowed):
                raise agreement.other_grid(differing[0].path, differing[1].path, name)
        return self._concatenate(name, grid)

    def _first_to_differ(self, name: str, grid: dict[str, int]) -> tuple[Part, Part] | None:
        """Two files at the same point of `grid` in which the coordinate is not the same."""
        corner = tuple(slice(None) if dim in grid else slice(1) for dim in self.grid)
        references = np.broadcast_to(self.cells[corner], self.cells.shape)
        for part, cell in zip(self.parts, references.flat, strict=True):
            if not agreement.agree(part.coords[name], self.parts[cell].coords[name], name):
                return part, self.parts[cell]
        return None

    def _concatenate(self, name: str, grid: dict[str, int]) -> xr.Variable:
        blocks = []
        for part in self._along(grid):
            coordinate = part.coords[name]
            added = {dim: part.sizes.get(dim, 1) for dim in grid if dim not in coordinate.dims}
            blocks.append(coordinate.set_dims(added | dict(coordinate.sizes)))
        for dim, count in reversed(grid.items()):
            rows = (blocks[start : start + count] for start in range(0, len(blocks), count))
            blocks = [xr.Variable.concat(row, dim) for row in rows]
        return blocks[0]


def _stored(fields: list[Field], dims: tuple[str, ...], grid: dict[str, int]) -> StoredVariable:
    all_dims = [*(dim for dim in grid if dim not in dims), *dims]
    return StoredVariable(Mosaic(all_dims, [f.piece for f in fields], grid), fields[0].attrs)
