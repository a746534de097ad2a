"""Members from several cycles that are valid at the same times."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._io.ensemble.contents import views
from ngdiag._io.ensemble.contents.file_contents import Part
from ngdiag._io.ensemble.joining import axes, filenames

_OWN_NUMBER = "member_number"


def with_lagged_members(parts: Sequence[Part], member: str, stated: list[str]) -> Sequence[Part]:
    """Number the members afresh if cycles that are valid at the same times repeat a number."""
    coords = parts[0].coords
    start = next((n for n, c in coords.items() if axes.is_start(n, c) and n not in stated), None)
    valid = [n for n, c in coords.items() if axes.is_valid_time(n, c)]
    if start is None or not valid or _OWN_NUMBER in coords:
        return parts
    if any(axes.is_lead(name, coords[name]) for name in stated):
        return parts
    if not all(name in part.coords for part in parts for name in (start, *valid)):
        return parts
    cycles: dict[Any, list[Part]] = defaultdict(list)
    for part in parts:
        held = part.coords[start]
        if held.dims not in ((), (member,)):
            return parts
        cycles[axes.labels_of(held)].append(part)
    covered = {
        frozenset(time for part in cycle for time in axes.labels_of(part.coords[valid[0]]))
        for cycle in cycles.values()
    }
    if len(cycles) == 1 or len(covered) > 1:
        return parts
    dim = str((*coords[valid[0]].dims, "")[0])
    if coords[valid[0]].ndim == 1 and dim in coords and axes.is_lead(dim, coords[dim]):
        # Each cycle reaches the same times at other steps, so the times are the dimension.
        parts = [views.renamed(part, dim, valid[0]) for part in parts]
        return with_lagged_members(parts, member, stated)
    numbers: dict[int, tuple[Any, ...]] = {}
    for cycle in cycles.values():
        numbers |= _own_numbers(cycle, member, [*valid, *stated])
    if len(numbers) < len(parts):
        return parts
    pairs = {}
    for part in parts:
        starts, own = axes.labels_of(part.coords[start]), numbers[id(part)]
        pairs[id(part)] = list(zip(starts * (len(own) // len(starts)), own, strict=True))
    ranks = {pair: n for n, pair in enumerate(sorted({p for ps in pairs.values() for p in ps}))}
    if len({number for _, number in ranks}) == len(ranks):
        return parts
    return [_renumbered(part, member, start, pairs[id(part)], ranks) for part in parts]


def _own_numbers(cycle: list[Part], member: str, placing: list[str]) -> dict[int, tuple[Any, ...]]:
    """The members of each file of one cycle, as the files or else their names number them."""
    places = [tuple(axes.labels_of(part.coords[name]) for name in placing) for part in cycle]
    if all(member in part.coords for part in cycle):
        held = [axes.labels_of(part.coords[member]) for part in cycle]
        if len(set(held)) > 1 or len(set(places)) == len(places):
            return dict(zip(map(id, cycle), held, strict=True))
    names = filenames.member_words([part.path for part in cycle], places)
    distinct = list(dict.fromkeys(names or ()))
    numbers = filenames.member_numbers(distinct)
    if not names or not numbers or any(part.sizes.get(member, 1) > 1 for part in cycle):
        return {}
    return {id(p): (numbers[distinct.index(name)],) for p, name in zip(cycle, names, strict=True)}


def _renumbered(
    part: Part, member: str, start: str, pairs: list[Any], ranks: dict[Any, int]
) -> Part:
    def along(values: list[Any], attrs: Any) -> xr.Variable:
        variable = xr.Variable(member, np.array(values), attrs)
        return variable if member in part.sizes else variable.squeeze()

    attrs = part.coords[member].attrs if member in part.coords else {}
    note = f"lagged cycles valid at the same times, told apart by {start} and {_OWN_NUMBER}"
    own = along([number for _, number in pairs], {"long_name": "number within its cycle"})
    part = views.with_coordinate(part, _OWN_NUMBER, own)
    return views.with_coordinate(part, member, along([ranks[pair] for pair in pairs], attrs), note)
