"""Results that ngdiag 1.0.0 and 1.1.0 wrote for tiny synthetic ensembles. Never regenerate them.

The JSON file in each archive holds the dimensions, type and digest of each variable, as that
release read them. 1.0.0's `every_group` has every kind of group that it knew. 1.1.0's `tested` has
the field test, its examples, the test of a difference, and member checks: member 3 of t is a
stray, and in the compared ensemble 6 and 7 are equal. Its q is lognormal.
"""

import hashlib
import json
import tarfile
from pathlib import Path

import pytest
from click.testing import CliRunner

from ngdiag import open_result, report
from ngdiag._cli import main
from ngdiag._results.reader import Result
from ngdiag._results.verdict import verdict_on

GROUPS = {
    *("/", "/profiles", "/balance", "/differences", "/differences/analysis"),
    *("/differences/unbalanced", "/ensembles", "/ensembles/analysis"),
    *("/ensembles/analysis/profiles", "/ensembles/analysis/balance"),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("version_1")
    for path in (Path(__file__).parent / "fixtures").glob("*.tar.xz"):
        with tarfile.open(path) as archive:
            archive.extractall(folder, filter="data")
    return folder


def contents(result):
    return {
        f"{node.path} {name}": [
            list(field.dims),
            field.dtype.str,
            hashlib.sha256(field.values.tobytes()).hexdigest()[:12],
        ]
        for node in result.subtree
        for name, field in node.data_vars.items()
    }


@pytest.mark.parametrize("name", ["every_group.zarr", "every_group.nc"])
def test_every_kind_of_group_opens_whole(folder, name):
    with open_result(folder / name) as result:
        assert set(result.groups) == GROUPS
        assert contents(result) == json.loads((folder / "every_group.json").read_text())


def test_it_still_gives_a_report(folder):
    outcome = CliRunner().invoke(main, ["report", str(folder / "every_group.nc")])
    assert outcome.exit_code == 0, outcome.output
    page = (folder / "every_group.html").read_text()
    assert "analysis against background" in page
    assert "has no field test" in page and "has no field test" in outcome.stdout
    assert "Not drawn" not in page


@pytest.mark.parametrize("name", ["tested.zarr", "tested.nc"])
def test_the_tests_and_checks_of_1_1_0_open_whole(folder, name):
    with open_result(folder / name) as result:
        assert result.attrs["ngdiag_version"] == "1.1.0"
        assert {"/field_test", "/examples", "/differences/analysis/test"} <= set(result.groups)
        assert contents(result) == json.loads((folder / "tested.json").read_text())


@pytest.mark.parametrize("name", ["tested.zarr", "tested.nc"])
def test_they_give_the_verdict_that_1_1_0_printed(folder, name):
    with open_result(folder / name) as tree:
        verdict = verdict_on(Result(tree))
    faults = [*verdict.faults, *verdict.compared_faults["analysis"]]
    assert [(f["kind"], f["members"]) for f in faults] == [("stray", [3]), ("duplicate", [6, 7])]
    places = [(finding.variable, finding.place) for finding in verdict.significant]
    assert places == [("t", "200 hPa, +0 h"), ("q", "200 hPa, +6 h")]
    assert (verdict.p_value, sum(verdict.tests.values())) == (0.005, 16)
    assert verdict.kinds["q"].shares == pytest.approx({"skewed": 40 / 64, "outlier": 18 / 64})
    assert (verdict.to_mend, verdict.to_treat) == ({"t"}, {"skewed": ["q"]})
    assert verdict.differences["analysis"]["q"] == (4, 0, 4)


def test_they_still_give_a_report(folder):
    page = report(folder / "tested.zarr", folder / "tested.html").read_text(encoding="utf-8")
    assert "Member 3 of t" in page and "q, 200 hPa, +6 h: skewed" in page
    assert "Not drawn" not in page
