"""Sort GRIB messages into variables, and give each a name of its own."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ngdiag._conventions.units import duration_text
from ngdiag._io.ensemble.grib.headers import Field, Quantity
from ngdiag._io.ensemble.grib.indexing import Index, distinct

# Code table 4.7.
_DERIVED = {0: "mean", 1: "weighted_mean", 2: "std", 4: "spread", 8: "minimum", 9: "maximum"}


class Selection(NamedTuple):
    """The messages of one variable."""

    quantity: Quantity
    rows: np.ndarray
    note: str = ""  # what sets it apart from others of its parameter


def variables(index: Index, is_numbered: bool) -> dict[str, Selection]:
    """The variables in the order of the files. A name grows only by what it needs to differ."""
    places = {quantity: place for place, quantity in enumerate(index.names)}
    of_row = np.array([places[field.quantity] for field in index.fields])[index.rows["field"]]
    order = np.argsort(of_row, kind="stable")
    groups = np.split(index.rows[order], np.flatnonzero(np.diff(of_row[order])) + 1)
    found, owner = {}, "number" if is_numbered else "file"
    for (quantity, (name, note)), rows in zip(_names(index.names).items(), groups, strict=True):
        for layer, layer_note, in_layer in _layers(index, rows, owner):
            for window, window_note, part in _windows(index, in_layer, owner):
                notes = ", ".join(filter(None, [note, layer_note, window_note]))
                full_name = "_".join(filter(None, [name, layer, window]))
                while full_name in found:  # one parameter's name may be another's longer one
                    full_name += "_"
                found[full_name] = Selection(quantity, part, notes)
    return found


def layer_text(field: Field) -> str:
    return " to ".join(f"{end:.10g}" for end in (field.level, field.bottom) if end is not None)


def _word(number: Any) -> str:
    return f"{number:.10g}".replace(".", "p").replace("-", "m").replace("+", "")


def _names(short_names: dict[Quantity, str]) -> dict[Quantity, tuple[str, str]]:
    namesakes = defaultdict(list)
    for quantity, name in short_names.items():
        namesakes[name].append(quantity)
    names = {}
    for quantity, name in short_names.items():
        kinds = zip(*(other[:-1] for other in namesakes[name]), strict=True)
        marks = [own for own, all in zip(quantity, kinds, strict=False) if len(set(all)) > 1]
        twins = [dict(other.qualifiers) for other in namesakes[name] if other[:-1] == quantity[:-1]]
        details = [
            _DERIVED[value]
            if key == "derivedForecast" and value in _DERIVED
            else key + _word(value)
            for key, value in quantity.qualifiers
            if any(twin.get(key) != value for twin in twins)
        ]
        plain = ("member", "single") if details else ("member",)
        words = [name, *(str(mark) for mark in marks if mark not in plain), *details]
        names[quantity] = "_".join(words), ", ".join(details)
    return names


def _clash(index: Index, rows: np.ndarray, owner: str, same: tuple[str, ...], other: str) -> bool:
    """Whether one member has messages that agree in the columns `same`, but differ in `other`."""
    columns = [rows[owner], *(index.column(name, rows) for name in same)]
    is_varied = np.ptp(values := index.column(other, rows)) > 0
    return bool(is_varied) and distinct(*columns)[0].size < distinct(*columns, values)[0].size


def _layers(index: Index, rows: np.ndarray, owner: str) -> Iterator[tuple[str, str, np.ndarray]]:
    """Layers make one axis only if their tops tell them apart."""
    if not _clash(index, rows, owner, ("level",), "bottom"):
        yield "", "", rows
        return
    layers = defaultdict(list)
    for place in np.unique(rows["field"]):
        layers[index.fields[place].level, index.fields[place].bottom].append(place)
    for bounds, places in layers.items():
        known = [bound for bound in bounds if bound is not None]
        note = f"layer {layer_text(index.fields[places[0]])}"
        yield "_".join(map(_word, known)), note, rows[np.isin(rows["field"], places)]


def _windows(index: Index, rows: np.ndarray, owner: str) -> Iterator[tuple[str, str, np.ndarray]]:
    """Where one member has several windows that end together, each series is a variable."""
    ends = ("time", "step", "level")
    if index.column("window", rows).any():
        rows = _without_echoes(index, rows)
    if not _clash(index, rows, owner, ends, "window"):
        yield "", "", rows
        return
    windows = index.column("window", rows)
    is_total = windows == index.column("step", rows)
    if is_total.any():
        yield "since_start", "since the forecast's start", rows[is_total]
    rows, windows = rows[~is_total], windows[~is_total]
    if np.ptp(windows) and not _clash(index, rows, owner, ends, "window"):
        yield "since_reset", "since the last reset", rows
        return
    for window in np.unique(windows):
        text = duration_text(int(window))
        yield text.replace(" ", ""), f"over the last {text}", rows[windows == window]


def _without_echoes(index: Index, rows: np.ndarray) -> np.ndarray:
    """Until its first reset, a file with both series holds the same window twice."""
    firsts, groups = distinct(*(rows[name] for name in ("file", "number", "field", "period")))
    is_kept = np.ones(rows.size, bool)
    for place in np.flatnonzero(firsts[groups] != np.arange(rows.size)):
        is_kept[place] = not index.hold_the_same(rows[[firsts[groups[place]], place]])
    return rows[is_kept]
