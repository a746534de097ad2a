"""Real GRIB of one member, copied and perturbed into a synthetic ensemble."""

import itertools

import numpy as np
import pytest
from click.testing import CliRunner

from ngdiag import NgdiagError, open_ensemble
from ngdiag._cli import main
from tests.grib_files import FileStream, perturbed_copies

GFS_PRESSURES = [1000, 975, 950, 925, *range(900, 50, -50), 70, 50, 30, 20, 10]
AROME_HEIGHTS = [10, 20, 50, 100, 250, 500, 750, 1000, 1250, 1500, 2000, 2500, 3000]
# For each file, the parameters to copy, and the levels of some variables.
MODELS = {
    "gfs_2p5.grib2": (
        ["r", "soilw", "vwsh", "hlcy"],
        {
            "r_isobaricInhPa": [level for level in GFS_PRESSURES if level != 20],
            "soilw": [0, 0.1, 0.4, 1],
            "vwsh_potentialVorticity": [-2000, 2000],
            "hlcy": [1000, 3000],
            "r_sigmaLayer_0p44_0p72": None,
            "r_sigmaLayer_0p44_1": None,
        },
    ),
    "arome_arctic.grib": (["u", "tp"], {"u_heightAboveGround": AROME_HEIGHTS, "tp": None}),
    "gec00_soilw.grib2": (None, {"soilw": None}),
    "hpa_and_pa.grib": (None, {"t_isobaricInPa": [10, 1], "t_isobaricInhPa": None}),
    "hrrr_subset.grib2": (None, {"tp_since_start": None, "tp_1h": None}),
}


@pytest.mark.parametrize("name", MODELS)
def test_inspect_k2_and_profile(real_data, tmp_path, name):
    keep, levels = MODELS[name]
    files = perturbed_copies(real_data / "models" / name, tmp_path, keep=keep)
    shown = CliRunner().invoke(main, ["inspect", str(files)])
    assert shown.exit_code == 0
    ensemble = open_ensemble(files)
    assert ensemble.sizes["number"] == 20
    for variable, expected in levels.items():
        assert variable in shown.output
        k2 = ensemble[variable].ng.k2().compute()
        assert float(k2.mean()) == pytest.approx(2, abs=0.15)
        if expected:
            profile = k2.ng.profile()
            np.testing.assert_allclose(profile[k2.dims[0]], expected)


@pytest.mark.parametrize(("name", "count"), [("gfs_2p5.grib2", 343), ("arome_arctic.grib", 146)])
def test_no_field_of_a_whole_file_is_lost(real_data, tmp_path, name, count):
    for member in "ab":
        (tmp_path / member).write_bytes((real_data / "models" / name).read_bytes())
    ensemble = open_ensemble(tmp_path / "*")
    assert sum(np.prod(array.shape[1:-2], dtype=int) for array in ensemble.values()) == count


@pytest.mark.parametrize("pattern", ["ensembles/*.grib", "models/*.grib2"])
def test_the_index_says_of_every_message_what_eccodes_does(real_data, pattern):
    from ngdiag._io.ensemble.grib import headers, indexing

    paths = sorted(map(str, real_data.glob(pattern)))
    index = indexing.scan(paths)
    streams = (FileStream(path, errors="raise").items() for path in paths)
    for row, (_, keys) in zip(index.rows, itertools.chain(*streams), strict=True):
        assert row["number"] == keys.get("number:int", indexing.UNNUMBERED)
        assert index.fields[row["field"]] == headers.field(keys)
        assert index.periods[row["period"]] == headers.period(keys)


def test_spectral_coefficients_are_refused(real_data, tmp_path):
    files = perturbed_copies(real_data / "models" / "spectral.grib1", tmp_path, members=2)
    with pytest.raises(NgdiagError, match=r"spectral coefficients.*sp2gp"):
        open_ensemble(files)
