"""The members that a DART observation sequence holds, as an ensemble along `obs`."""

import re
import tempfile
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError, unknown_name
from ngdiag._dask.arrays import from_call
from ngdiag._io.files.paths import Snapshot
from ngdiag._io.innovations.assemble import assemble, join
from ngdiag._io.innovations.columns import Request
from ngdiag._io.innovations.dart import sequence
from ngdiag._io.innovations.labels import file_labels

_MEMBER = re.compile(r"(prior|posterior) ensemble member +(\d+)", re.IGNORECASE)
_MISSING = -888888.0
_REQUEST = Request({}, (), None, None)


def _copies(header: sequence.Header, wanted: Sequence[str] | None) -> dict[str, dict[int, str]]:
    """The name of each member's copy, for each stage."""
    stages: dict[str, dict[int, str]] = {}
    for found in filter(None, map(_MEMBER.fullmatch, header.names)):
        stages.setdefault(found[1].lower(), {})[int(found[2])] = found[0]
    if not stages:
        raise NgdiagError(
            "This observation sequence holds no members. Set num_output_obs_members in filter_nml "
            "and run filter again, or read its departures with open_innovations."
        )
    for name in wanted or ():
        if name not in stages:
            raise unknown_name("variable", name, stages)
    return {stage: stages[stage] for stage in wanted or stages}


def _read_members(
    file: Snapshot, header: sequence.Header, copies: list[str], batch: sequence.Batch
) -> np.ndarray:
    file.check()
    try:
        records, _ = sequence.read_batch(Path(file.path), header, copies, batch)
    except NgdiagError as error:
        raise NgdiagError(f"{file.path}: {error}") from None
    members = np.ascontiguousarray(records[:, : len(copies)].T)
    members[members == _MISSING] = np.nan
    return members


def _open(
    path: Path, original: Path, label: str, wanted: Sequence[str] | None
) -> tuple[xr.Dataset, dict[str, Any], list[int]]:
    header = sequence.read_header(path)
    stages = _copies(header, wanted)
    numbers = sorted(next(iter(stages.values())))
    if any(sorted(copies) != numbers for copies in stages.values()):
        raise NgdiagError("Its prior and posterior members differ. Open one, with variables=.")
    if not header.records:
        raise NgdiagError("There are no observations, only a header. Pass another file.")
    table, batches = sequence.read_table(path, header, _REQUEST)
    table.constants["source_file"] = label
    file, arrays = Snapshot.of(str(path)), {}
    for stage, copies in stages.items():
        read = partial(_read_members, file, header, [copies[number] for number in numbers])
        # A copy in plain text will not outlast this call.
        block = partial(from_call, at_once=path != original)
        blocks = [block(partial(read, batch), (len(numbers), batch.rows)) for batch in batches]
        arrays[stage] = np.concatenate(blocks, axis=1)
    return assemble(table, _REQUEST, None, ()), arrays, numbers


def open_members(
    formats: Mapping[str, str], wanted: Sequence[str] | None, member_dim: str | None
) -> xr.Dataset:
    """`prior` and `posterior`, lazy, with everything that `open_innovations` gives as labels."""
    files, opened = list(formats), []
    if others := [file for file in files if formats[file] != "dart"]:
        raise NgdiagError(
            f"{others[0]} is not an observation sequence, but others are. Open them separately."
        )
    for file, label in zip(files, file_labels(files), strict=True):
        try:
            with tempfile.TemporaryDirectory() as folder:
                read = partial(_open, original=Path(file), label=label, wanted=wanted)
                opened.append(sequence.in_any_dialect(read, Path(file), Path(folder)))
        except NgdiagError as error:
            raise NgdiagError(f"{file}: {error}") from error.__cause__
    labels, arrays, numbers = zip(*opened, strict=True)
    for file, stages, members in zip(files, arrays, numbers, strict=True):
        if (stages.keys(), members) != (arrays[0].keys(), numbers[0]):
            raise NgdiagError(
                f"{file} has {' and '.join(stages)} of {len(members)} members, but {files[0]} "
                f"{' and '.join(arrays[0])} of {len(numbers[0])}. Open them separately."
            )
    member = member_dim or "member"
    variables = {
        stage: (
            (member, "obs"),
            np.concatenate([stages[stage] for stages in arrays], axis=1),
            {"long_name": f"{stage} ensemble in observation space"},
        )
        for stage in arrays[0]
    }
    coords = {member: (member, numbers[0], {"standard_name": "realization"})}
    return xr.Dataset(variables, dict(join(labels).variables) | coords)
