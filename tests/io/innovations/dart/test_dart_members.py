"""DART's members as an ensemble in observation space."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ngdiag
from ngdiag import NgdiagError, open_ensemble
from ngdiag._base import budgets
from ngdiag._cli import main

PRIOR = np.random.default_rng(0).normal(250, 1, (20, 30)).round(8)


def synthetic(path, prior=PRIOR, links="-1 -1 -1"):
    members, count = prior.shape
    names = [f"prior ensemble member {number:6}" for number in range(1, members + 1)]
    lines = ["obs_sequence", "obs_type_definitions", 1, "68 ACARS_TEMPERATURE"]
    lines += [f"num_copies: {members + 2} num_qc: 1", f"num_obs: {count} max_num_obs: {count}"]
    lines += ["observation", "prior ensemble mean", *names, "DART quality control"]
    lines += [f"first: 1 last: {count}"]
    for number, values in enumerate(prior.T):
        failed = number == 3
        lines += [f"OBS {number + 1}", 250.0, *np.where(failed, -888888, [values.mean(), *values])]
        lines += [4 * failed, links, "obdef", "loc3d", f"{number / 10} 0.5 50000.0 2", "kind", 68]
        lines += [f"{number} 153005", 1.0]
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


@pytest.mark.parametrize("links", ["-1 -1 -1", "39,  2*-1"])
def test_members_are_lazy_and_files_join_along_obs(tmp_path, monkeypatch, no_compute, links):
    monkeypatch.setattr(budgets, "DART_BYTES", 2000)
    files = [synthetic(tmp_path / f"seq{n}", PRIOR + n, links) for n in (0, 1)]
    with no_compute():
        members = open_ensemble(files)
        k2 = members.prior.ng.k2()
    expected = np.hstack([PRIOR, PRIOR + 1])
    expected[:, [3, 33]] = np.nan
    assert members.prior.dims == ("member", "obs") and len(members.prior.chunks[1]) > 2
    assert_allclose(members.prior, expected, rtol=1e-14)
    assert_array_equal(k2.isnull(), ~members.used)
    assert list(members) == ["prior"] and members.source_file[-1] == "seq1"


def test_mistakes_are_named(tmp_path):
    path = synthetic(tmp_path / "seq")
    (tmp_path / "other.nc").write_bytes(b"CDF\x01")
    for inputs, options, message in [
        (synthetic(tmp_path / "bare", PRIOR[:1]), {"variables": "posterior"}, "Choose from: prior"),
        ([path, tmp_path / "bare"], {}, "prior of 20 members"),
        ([path, tmp_path / "other.nc"], {}, "not an observation sequence"),
    ]:
        with pytest.raises(NgdiagError, match=message):
            open_ensemble(inputs, **options)
    members = open_ensemble(path)
    path.write_text(path.read_text().replace("ensemble member", "something"))
    with pytest.raises(NgdiagError, match="has changed"):
        members.compute()
    with pytest.raises(NgdiagError, match="num_output_obs_members"):
        open_ensemble(path)


def test_the_commands_take_an_observation_sequence(tmp_path):
    path, output = str(synthetic(tmp_path / "obs_seq.final")), str(tmp_path / "out.zarr")
    summary = json.loads(CliRunner().invoke(main, ["inspect", path, "--json"]).stdout)
    assert summary["members"]["size"] == 20
    result = CliRunner().invoke(main, ["diagnose", path, "-o", output], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    stored = ngdiag.open_result(output)
    assert_allclose(stored.prior_skewness[4:], stats.skew(PRIOR)[4:], rtol=1e-4)
    assert stored["type"][0] == "ACARS_TEMPERATURE"


@pytest.mark.parametrize("name", ["obs_seq.final.1000", "obs_seq.final.binary.small"])
def test_real_members_have_the_files_own_mean_and_spread(real_data, name):
    members = open_ensemble(real_data / "innovations" / name).compute()
    used = members.isel(obs=members.used)
    assert_allclose(used.prior.mean("member"), used.observation - used.departure, rtol=1e-9)
    assert_allclose(used.prior.std("member", ddof=1), used.sigma_b, rtol=1e-6)
    if name.endswith("1000"):
        analysis = used.observation - used.analysis_departure
        assert_allclose(used.posterior.mean("member"), analysis, rtol=1e-9)
        k2 = members.prior.ng.k2()
        assert (members.sizes["member"], k2.count()) == (80, 755)
        assert k2.median() == pytest.approx(1.47, abs=0.005)
