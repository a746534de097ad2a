"""Members from several cycles that are valid at the same times."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._io.ensemble.contents import views
from ngdiag._io.ensemble.contents.file_contents import FileContents
from ngdiag._io.ensemble.joining import axes, filenames

_OWN_NUMBER = "member_number"


def with_lagged_members(
    files: Sequence[FileContents], member: str, stated: list[str]
) -> Sequence[FileContents]:
    """Number the members afresh if cycles that are valid at the same times repeat a number."""
    coords = files[0].coords
    start = next((n for n, c in coords.items() if axes.is_start(n, c) and n not in stated), None)
    valid = [n for n, c in coords.items() if axes.is_valid_time(n, c)]
    if start is None or not valid or _OWN_NUMBER in coords:
        return files
    if any(axes.is_lead(name, coords[name]) for name in stated):
        return files
    if not all(name in file.coords for file in files for name in (start, *valid)):
        return files
    cycles: dict[Any, list[FileContents]] = defaultdict(list)
    for file in files:
        held = file.coords[start]
        if held.dims not in ((), (member,)):
            return files
        cycles[axes.labels_of(held)].append(file)
    covered = {
        frozenset(time for file in cycle for time in axes.labels_of(file.coords[valid[0]]))
        for cycle in cycles.values()
    }
    if len(cycles) == 1 or len(covered) > 1:
        return files
    dim = str((*coords[valid[0]].dims, "")[0])
    if coords[valid[0]].ndim == 1 and dim in coords and axes.is_lead(dim, coords[dim]):
        # Each cycle reaches the same times at other steps, so the times are the dimension.
        files = [views.renamed(file, dim, valid[0]) for file in files]
        return with_lagged_members(files, member, stated)
    numbers: dict[int, tuple[Any, ...]] = {}
    for cycle in cycles.values():
        numbers |= _own_numbers(cycle, member, [*valid, *stated])
    if len(numbers) < len(files):
        return files
    pairs = {}
    for file in files:
        starts, own = axes.labels_of(file.coords[start]), numbers[id(file)]
        pairs[id(file)] = list(zip(starts * (len(own) // len(starts)), own, strict=True))
    ranks = {pair: n for n, pair in enumerate(sorted({p for ps in pairs.values() for p in ps}))}
    if len({number for _, number in ranks}) == len(ranks):
        return files
    return [_renumbered(file, member, start, pairs[id(file)], ranks) for file in files]


def _own_numbers(
    cycle: list[FileContents], member: str, placing: list[str]
) -> dict[int, tuple[Any, ...]]:
    """The members of each file of one cycle, as the files or else their names number them."""
    places = [tuple(axes.labels_of(file.coords[name]) for name in placing) for file in cycle]
    if all(member in file.coords for file in cycle):
        held = [axes.labels_of(file.coords[member]) for file in cycle]
        if len(set(held)) > 1 or len(set(places)) == len(places):
            return dict(zip(map(id, cycle), held, strict=True))
    names = filenames.member_words([file.path for file in cycle], places)
    distinct = list(dict.fromkeys(names or ()))
    numbers = filenames.member_numbers(distinct)
    if not names or not numbers or any(file.sizes.get(member, 1) > 1 for file in cycle):
        return {}
    return {id(p): (numbers[distinct.index(name)],) for p, name in zip(cycle, names, strict=True)}


def _renumbered(
    file: FileContents, member: str, start: str, pairs: list[Any], ranks: dict[Any, int]
) -> FileContents:
    def along(values: list[Any], attrs: Any) -> xr.Variable:
        variable = xr.Variable(member, np.array(values), attrs)
        return variable if member in file.sizes else variable.squeeze()

    attrs = file.coords[member].attrs if member in file.coords else {}
    note = f"lagged cycles valid at the same times, told apart by {start} and {_OWN_NUMBER}"
    own = along([number for _, number in pairs], {"long_name": "number within its cycle"})
    file = views.with_coordinate(file, _OWN_NUMBER, own)
    return views.with_coordinate(file, member, along([ranks[pair] for pair in pairs], attrs), note)
