import re
from pathlib import Path

import pytest

from ngdiag import NgdiagError
from ngdiag._base.toml import Section
from ngdiag._run import config as schema
from ngdiag._run.config import load_run_config
from ngdiag._run.statistic_tables import TABLES

BASE = 'inputs = "météo/mem*.nc"\noutput = "out.zarr"\n'


@pytest.fixture
def load(tmp_path):
    def write_and_load(content):
        data = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "run.toml").write_bytes(data)
        return load_run_config(tmp_path / "run.toml", {})

    return write_and_load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_config_reads_the_same_however_it_was_saved(load, tmp_path, encoding, newline):
    config = load(BASE.replace("\n", newline).encode(encoding))
    assert config.inputs == [str(tmp_path / "météo" / "mem*.nc")]
    assert config.output == str(tmp_path / "out.zarr")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BASE + 'statistic = ["k2"]', "Unknown key 'statistic'. Did you mean 'statistics'"),
        (BASE + "[cluster]\nworker = 2", "cluster: Unknown key 'worker'. Did you mean 'workers'"),
        (BASE + "select.x = {form = 1}", "select.x: Unknown key 'form'. Did you mean 'from'"),
        (BASE + "[cluster]\nreport = true", "move it above the first"),
        (BASE + 'statistics = ["skewnes"]', "Did you mean 'skewness'"),
        (BASE + "statistics = []", "statistics: "),
        (BASE + 'cluster.workers = "2"', "cluster.workers: Input should be a valid integer"),
        (BASE + 'cluster = {workers = 2, address = "x"}', "not both"),
        (BASE + 'cluster = {workers = 2, memory_limit = "4"}', "Give a unit"),
        (BASE + "significance.alpha = 5", "significance.alpha: Input should be less than 1"),
        (BASE + "best_fit.min_margin = 1", "no effect until 'best_fit'"),
        (BASE + 'statistics = ["impact"]', "needs [impact]"),
        (BASE + 'masks."../x".variable = "q"', "may hold only letters"),
        (BASE + 'masks.x = {variable = "q", kind = "above"}', "needs a `threshold`"),
        (BASE + "demo = {}", "either `inputs` or"),
        ('inputs = "a.nc"', "output is required"),
        ('inputs = "a.nc"\noutput = "s3://bucket/a.zarr"', "local or shared file system"),
        (BASE + "report = yes", "line 3"),
        (BASE + "name = “x”", "straight quotes"),
        (BASE + 'name = "C:\\Users"', "single quotes"),
        (BASE.encode("cp1252"), "line 1, is not UTF-8"),
        (b"CDF\x01\0\0\0", "is not a config file"),
    ],
)
def test_a_mistake_is_named(load, content, message):
    with pytest.raises(NgdiagError, match=re.escape(message)):
        load(content)


def test_the_manual_lists_every_key():
    manual = (Path(__file__).parents[2] / "docs" / "config.md").read_text(encoding="utf-8")
    tables = [t for t in vars(schema).values() if isinstance(t, type) and issubclass(t, Section)]
    tables += TABLES.values()
    keys = {field.alias or name for t in tables for name, field in t.model_fields.items()}
    assert {key for key in keys if not re.search(rf"[`.[]{key}[`.\]]", manual)} == set()
