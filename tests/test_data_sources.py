"""data_sources.csv says where each real file comes from. See README.md beside it."""

import csv
import hashlib
from pathlib import Path


def test_the_real_files_are_those_that_are_listed(real_data):
    with Path(__file__).with_name("data_sources.csv").open(newline="") as table:
        listed = {row["file"]: row["sha256"] for row in csv.DictReader(table)}
    found = {name: hashlib.sha256((real_data / name).read_bytes()).hexdigest() for name in listed}
    assert found == listed
