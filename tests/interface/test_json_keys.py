"""Each key that a release printed with --json is still there, with a value of the same type."""

import contextlib
import hashlib
import json

import pytest

from scripts.record_json_keys import RECORDS, keys_of, write_inputs

DIGESTS = {"1.1.0": "109441aebb26f231"}
RECORDED = {path.stem: json.loads(path.read_text()) for path in sorted(RECORDS.glob("*.json"))}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("json")):
        write_inputs()
    return folder


def test_the_records_are_never_edited():
    found = {path.stem: hashlib.sha256(path.read_bytes()) for path in RECORDS.glob("*.json")}
    assert {release: digest.hexdigest()[:16] for release, digest in found.items()} == DIGESTS


@pytest.mark.parametrize(
    ("release", "command"), [(r, command) for r in RECORDED for command in RECORDED[r]]
)
def test_every_released_key_is_printed(release, command, folder, monkeypatch):
    monkeypatch.chdir(folder)
    recorded, today = RECORDED[release][command], keys_of(command)
    assert recorded.keys() - today.keys() == set()
    typed = {path: kind for path, kind in recorded.items() if kind != "any"}
    assert {path: today[path] for path in typed} == typed
