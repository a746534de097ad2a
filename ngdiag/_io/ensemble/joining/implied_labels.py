"""What files show of their place outside their coordinates: in attributes, and in their names."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import xarray as xr

from ngdiag._base.errors import NgdiagError, warn
from ngdiag._base.text import first_few
from ngdiag._conventions import times
from ngdiag._conventions.dimensions import holds_dates
from ngdiag._conventions.models import is_in
from ngdiag._io.ensemble.contents import views
from ngdiag._io.ensemble.contents.file_contents import FileContents
from ngdiag._io.ensemble.joining import axes, filenames

_START = "start_time"
_START_ATTRS = {"standard_name": "forecast_reference_time"}
_NAMES = "the file names"
_CALENDARS = "its dates, which agree although the calendars differ"


def without_summaries(files: Sequence[FileContents]) -> Sequence[FileContents]:
    """Leave out a mean or a spread that a glob caught beside the members."""
    odd = summary_paths({file.path: set(file.fields) for file in files})
    return [file for file in files if file.path not in odd]


def summary_paths(variables: dict[str, set[Any]]) -> list[str]:
    """The files to leave out, with a warning, given the variables that each holds."""
    named = set(filenames.named_as_summaries(list(variables)))
    usual = {name for path, held in variables.items() if path not in named for name in held}
    # Files of other variables, such as t_max_mem1.nc, are no summary.
    odd = [path for path, held in variables.items() if path in named and usual & held]
    if odd:
        shown = first_few(odd, 6)
        warn(
            f"Left out {shown}: by name a summary of the ensemble, not a member. Narrow the glob, "
            "or rename the file if it is a member."
        )
    return odd


def on_one_calendar(files: Sequence[FileContents]) -> Sequence[FileContents]:
    """Where calendars differ, take each date as the same date of the standard calendar."""
    for name, first in files[0].coords.items():
        versions = {id(c): c for file in files if (c := file.coords.get(name)) is not None}
        if len(versions) == 1 or not all(holds_dates(c.values) for c in versions.values()):
            continue
        if len({type(c.values.flat[0]) for c in versions.values() if c.size}) > 1:
            try:
                converted = {
                    key: xr.Variable(c.dims, times.in_standard_calendar(c.values), first.attrs)
                    for key, c in versions.items()
                }
            except ValueError:  # such as 30 February: the comparison names the calendars
                continue
            files = [
                views.with_coordinate(p, name, converted[id(p.coords[name])], _CALENDARS)
                if name in p.coords
                else p
                for p in files
            ]
    return files


class ImpliedLabels:
    """Gives files the labels that tell them apart where their coordinates do not."""

    def __init__(
        self, files: Sequence[FileContents], member: str, stated: list[str], is_stated: bool
    ) -> None:
        self.files, self.axes = files, list(stated)
        self._paths = [file.path for file in files]
        self._grouped: dict[tuple[str, ...], list[list[int]]] = {}
        self._varying = axes.varying_coordinates(files)
        coords = files[0].coords
        times = [n for n, c in coords.items() if axes.is_time(n, c) and n not in stated]
        self._is_timed = any(n in self._varying or holds_dates(coords[n].values) for n in times)
        self._placing = [n for n in self._varying if n in stated or axes.is_placing(n, coords[n])]
        # Numbers inside may run on from one lead time to the next, unless times are there too.
        self._member = member if member in self._varying and (is_stated or self._is_timed) else None
        if len(files) > 1:
            self._from_attributes()
            self._from_names()

    def _groups(self, *, by_member: bool = True) -> list[list[int]]:
        """The files that nothing tells apart so far."""
        names = (*self._placing, *([self._member] if by_member and self._member else []))
        if names not in self._grouped:
            groups = defaultdict(list)
            for index, file in enumerate(self.files):
                groups[tuple(axes.labels_of(file.coords[name]) for name in names)].append(index)
            self._grouped[names] = list(groups.values())
        return self._grouped[names]

    def _separates(self, values: Sequence[Hashable], *, by_member: bool = True) -> bool:
        return len(set(values)) > 1 and any(
            len({values[index] for index in group}) > 1
            for group in self._groups(by_member=by_member)
        )

    def _add(self, names: Sequence[str], values: Any, source: str, attrs: dict[str, str]) -> None:
        taken = {*self.files[0].coords, *self.files[0].sizes, *self.files[0].fields}
        for name in [name for name in names if name not in taken][:1]:
            made = {value: xr.Variable((), value, attrs) for value in set(values)}
            self.files = [
                views.with_coordinate(file, name, made[value], source)
                for file, value in zip(self.files, values, strict=True)
            ]
            self._placing.append(name)
            if name == "tile":
                self.axes.append(name)

    def _from_attributes(self) -> None:
        holders = [p.attrs | next(iter(p.fields.values())).attrs for p in self.files]
        for column in ("valid", "lead", "start", "vague_time"):
            for key in (key for key in holders[0] if is_in(column, str(key))):
                texts = [str(holder.get(key)) for holder in holders]
                if len(set(texts)) == 1 or (self._is_timed and column in ("lead", "vague_time")):
                    continue
                source = f"the attribute {key}"
                if column == "lead":
                    values = _numbers(texts)
                    if values is not None and self._separates(values, by_member=False):
                        self._add(["lead_time"], values, source, {"long_name": source})
                elif (stamps := _dates(texts)) is None:
                    continue
                elif column == "start":
                    if not any(axes.is_start(*item) for item in self.files[0].coords.items()):
                        self._add([_START], stamps, source, _START_ATTRS)
                # A plain `date` may be the file's own, unless several files share it.
                elif self._separates(stamps, by_member=False) and (
                    column == "valid" or _are_equal_groups(stamps)
                ):
                    self._add(["time", "valid_time"], stamps, source, {"standard_name": "time"})
                    self._is_timed = True

    def _from_names(self) -> None:
        for tiles in self._telling(filenames.FACE):
            self._add(["tile"], [int(tile) for tile in tiles], _NAMES, {"long_name": "tile"})
        if self._is_timed:
            self._starts_from_names()
        for leads in self._telling(filenames.LEAD):
            attrs = {"long_name": "lead time as numbered in the file names"}
            self._add(["lead_time"], [int(lead) for lead in leads], _NAMES, attrs)
        for marker, day in (
            () if self._is_timed else ((filenames.DATE, ""), (filenames.MONTH, "01"))
        ):
            for texts in self._telling(marker):
                if (stamps := _dates([text + day for text in texts])) is not None:
                    self._add(["time", "valid_time", "date"], stamps, _NAMES, {})

    def _telling(self, marker: re.Pattern[str]) -> Iterator[tuple[str, ...]]:
        """The places in the names where a clue separates files, and is not each member's own."""
        for texts in filenames.found_in(self._paths, marker):
            # Files of one valid time that differ only in lead time or date are lagged members.
            may_be_all = marker is filenames.FACE or not self._is_timed
            if self._separates(texts) and (
                self._is_shared(texts)
                or (may_be_all and filenames.is_all(self._paths, marker, texts))
            ):
                yield texts

    def _is_shared(self, texts: Sequence[str]) -> bool:
        groups = self._groups(by_member=False)
        return any(len({texts[index] for index in group}) < len(group) for group in groups)

    def _starts_from_names(self) -> None:
        """Dates that separate files of one valid time are the starts of a lagged ensemble."""
        if any(axes.is_start(name, self.files[0].coords[name]) for name in self._placing):
            return
        for texts in filenames.found_in(self._paths, filenames.DATE):
            is_telling = self._separates(texts, by_member=False) and self._is_shared(texts)
            if not is_telling or (starts := _dates(texts)) is None:
                continue
            for file, start in zip(self.files, starts, strict=True):
                held = [c.values for c in file.coords.values() if holds_dates(c.values) and c.size]
                if held and all(
                    str(values.max()).replace(" ", "T") < str(start)[:19] for values in held
                ):
                    raise NgdiagError(
                        f"{file.path} is named for {times.label_text(start)}, but holds only "
                        "earlier times, the same as files of other dates hold. "
                        + filenames.advice(self._paths, self._paths)
                    )
            self._add([_START], starts, _NAMES, _START_ATTRS)


def _dates(texts: Sequence[str]) -> list[Any] | None:
    distinct = list(dict.fromkeys(texts))
    found = times.parse_all(distinct)
    if found is None:  # such as 30 February
        found = times.parse_all(distinct, "360_day")
    by_text = {} if found is None else dict(zip(distinct, found, strict=True))
    return [by_text[text] for text in texts] if by_text else None


def _numbers(texts: Sequence[str]) -> list[float] | None:
    found = [re.fullmatch(r"\+?([0-9]{1,9}(\.[0-9]*)?) ?[a-zA-Z]*", text) for text in texts]
    numbers = [float(match[1]) for match in found if match]
    if len(numbers) < len(texts):
        return None
    return [int(n) for n in numbers] if all(n.is_integer() for n in numbers) else numbers


def _are_equal_groups(values: Sequence[Hashable]) -> bool:
    counts = {values.count(value) for value in set(values)}
    return len(counts) == 1 and counts != {1}


def cut_alike(files: Sequence[FileContents]) -> Sequence[FileContents]:
    """Cut the files at every date where another ends, if members were split at different ones."""
    for name, first in files[0].coords.items():
        if first.dims != (name,) or not axes.is_time(name, first):
            continue
        runs = [axes.labels_of(file.coords[name]) for file in files]
        firsts, lasts = ({run[end] for run in runs if run} for end in (0, -1))
        cut = []
        for file, run in zip(files, runs, strict=True):
            inner = [n for n in range(1, len(run)) if run[n] in firsts or run[n - 1] in lasts]
            edges = zip([0, *inner], [*inner, len(run)], strict=True)
            cut += [views.cut(file, name, *edge) for edge in edges] if inner else [file]
        files = cut
    return files
