import json

import pytest
import xarray as xr
from click.testing import CliRunner

from ngdiag._cli import main

CONFIG = """
cycles = 12
seeds = 2
model = { name = "lorenz96", points = 8 }
observations = [{ field = "x", sigma = 1 }]
experiments = [
    { name = "var\\u001b[2J", solver = "var3d" },
    { name = "filtre à 9", solver = "mlef", members = 9 },
]
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "twin.toml").write_text(CONFIG, "utf-8")
    return lambda *arguments: CliRunner().invoke(main, ["twin", *arguments])


def test_table_has_error_bars_and_progress_goes_to_stderr(run):
    result = run("twin.toml")
    assert result.exit_code == 0
    assert "±" in result.stdout.splitlines()[-1]
    assert "seed 2 of 2" in result.stderr
    assert "\x1b" not in result.stdout + result.stderr


def test_json_matches_the_saved_file(run):
    scores = json.loads(run("twin.toml", "--json", "--seeds", "3", "-o", "out.nc").stdout)["scores"]
    saved = xr.load_dataset("out.nc").sel(experiment="filtre à 9", metric="analysis_rmse")
    assert saved.sizes["seed"] == 3
    assert scores[1]["analysis_rmse"]["mean"] == saved.score_mean.item()
    assert scores[1]["analysis_rmse"]["error"] == saved.score_error.item()
    assert scores[0]["analysis_spread"]["mean"] is None


def test_an_existing_output_is_kept_unless_asked(run, tmp_path):
    (tmp_path / "out.nc").write_text("precious")
    assert "--overwrite" in run("twin.toml", "-o", "out.nc").stderr
    assert (tmp_path / "out.nc").read_text() == "precious"
    assert run("twin.toml", "-o", "out.nc", "--overwrite", "--seeds", "1").exit_code == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.nc", "twin.toml"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.toml"], "Cannot read the config file"),
        (["twin.toml", "-o", "absent/out.nc"], "missing or not writable"),
        (["twin.toml", "-o", "twin.toml", "--overwrite"], "end its name with .nc"),
    ],
)
def test_mistakes_are_named_before_any_work(run, arguments, message):
    result = run(*arguments)
    assert result.exit_code == 1
    assert message in result.stderr
    assert "done" not in result.stderr


@pytest.mark.filterwarnings("default:.* diverged on")
def test_the_table_names_each_wave_and_counts_diverged_runs(run, tmp_path):
    sphere = CONFIG.replace(
        '"lorenz96", points = 8', '"sphere", truncation = 6, wavenumbers = [1, 2]'
    )
    sphere = sphere.replace('"x"', '"h"').replace('"var3d"', '"var3d", background_scale = 1e-12')
    (tmp_path / "twin.toml").write_text(sphere.replace("cycles = 12", "cycles = 2"), "utf-8")
    result = run("twin.toml", "--seeds", "1", "-o", "out.nc")
    header = result.stdout.splitlines()[1].split()
    assert (header[0], header[-1]) == ("wave", "diverged")
    assert xr.load_dataset("out.nc").diverged.isel(experiment=0).all()


def test_endless_seeds_are_refused(run):
    assert "10000," in run("twin.toml", "--seeds", str(10**12)).stderr
