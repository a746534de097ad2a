"""The main case: 90 members of an idealised simulation with the cloud model CM1."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import ngdiag
from ngdiag._cli import main


def test_the_default_diagnosis_ends_with_a_report(real_data, tmp_path):
    folder = real_data / "ensembles/cm1_storms"
    if not folder.exists():
        pytest.skip("the real test files lack ensembles/cm1_storms")
    files, output = str(folder / "mem*/cm1out.nc"), tmp_path / "out.zarr"
    outcome = CliRunner().invoke(main, ["diagnose", files, "-o", str(output), "--report"])
    assert outcome.exit_code == 0, outcome.output
    page = (tmp_path / "out.html").read_text(encoding="utf-8")
    assert "of 90 members" in page and "share of points rejected" in page

    members = [xr.load_dataset(path).qv.values for path in sorted(folder.glob("mem*/cm1out.nc"))]
    expected = stats.skew(np.array(members, np.float64)[:, -1, 5])
    with ngdiag.open_result(output) as result:
        np.testing.assert_allclose(result["qv_skewness"][-1, 5], expected, atol=1e-9)
