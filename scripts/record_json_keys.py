"""Record the keys that each command prints with --json: `python -m scripts.record_json_keys`.

The record goes to tests/interface/json/<version>.json, and is never edited or written again.
"""

import contextlib
import json
import shlex
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from click.testing import CliRunner

import ngdiag
from ngdiag._cli import main

RECORDS = Path(__file__).resolve().parents[1] / "tests" / "interface" / "json"
COMMANDS = (
    "inspect members.nc",
    "diagnose members.nc -o out.zarr --dry-run",
    "diagnose members.nc -o out.zarr --report",
    "run run.toml",
    "demo --members 20 --size 8",
    "innovations departures.csv --replicates 199 --beta-o 0.5",
    "innovations departures.csv --replicates 199 --ramp cloud",
    "innovations departures.csv --replicates 199 --normalise",
    "twin twin.toml",
)
_RUN = """
inputs = "members.nc"
output = "compared.zarr"
compare.again = {inputs = "members.nc"}
"""
_TWIN = """
cycles = 4
burn_in = 1
seeds = 2
model = {name = "lorenz63"}
observations = [{field = "x", sigma = 1.0}]
experiments = [{name = "plain", solver = "var3d"}]
"""
_TYPES = {dict: "object", list: "array", str: "string", bool: "boolean"}


def write_inputs() -> None:
    """Small synthetic ones, in the working directory, that leave no part of an answer empty."""
    members = ngdiag.demo_ensemble(members=24, levels=2, lead_times=2, ny=8, nx=8)[["t", "q"]]
    members = members.compute()
    members["t"][3] += 50  # a stray, for the member checks
    members["q"] = members["q"] ** 8
    members.to_netcdf("members.nc")
    rng = np.random.default_rng(0)
    cloud = rng.random(600)
    departure = (1 + 2 * cloud.clip(0.2, 0.7)) * rng.standard_gamma(8, 600) - 16
    rows = {"departure": departure, "analysis_departure": 0.4 * departure, "cloud": cloud}
    rows |= {"sigma_o": 3.0, "sigma_b": 3 + cloud, "channel": np.arange(600) % 2}
    pd.DataFrame(rows | {"used": np.arange(600) > 9}).to_csv("departures.csv", index=False)
    Path("run.toml").write_text(_RUN)
    Path("twin.toml").write_text(_TWIN)


def _keys(value: Any, path: str) -> Iterator[tuple[str, str]]:
    if value is not None:
        yield path, _TYPES.get(type(value), "number")
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}", "any"
            yield from _keys(item, f"{path}.{key}")
    for item in value if isinstance(value, list) else ():
        yield from _keys(item, f"{path}[]")


def keys_of(command: str) -> dict[str, str]:
    """The path of every key, with the JSON type of its value: "any" if that is always null."""
    outcome = CliRunner().invoke(main, [*shlex.split(command), "--json"])
    assert outcome.exit_code == 0, outcome.output
    found = list(_keys(json.loads(outcome.stdout), ""))
    return dict(found) | {path: kind for path, kind in found if kind != "any"}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs()
        keys = {command: keys_of(command) for command in COMMANDS}
    with (RECORDS / f"{ngdiag.__version__}.json").open("x") as record:
        record.write(json.dumps(keys, indent=1) + "\n")
