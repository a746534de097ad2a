import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import ngdiag
from ngdiag import NgdiagError, innovations
from ngdiag._cli import main


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    cloud = rng.random(1200)
    departure = (1 + cloud.clip(0.2, 0.7)) * (rng.standard_gamma(12, 1200) - 12)
    return pd.DataFrame(
        {"departure": departure, "analysis_departure": 0.4 * departure, "cloud": cloud}
    ).assign(sigma_o=3.0, sigma_b=3 + cloud, channel=np.arange(1200) % 2)


@pytest.fixture
def path(rows, tmp_path):
    rows.to_csv(tmp_path / "synthetic.csv", index=False)
    return tmp_path / "synthetic.csv"


def test_each_channel_has_scipys_moments(rows, path):
    table = innovations.diagnose(ngdiag.open_innovations(path), replicates=199)
    channels = rows.groupby("channel").departure
    assert table.channel.tolist() == [0, 1]
    np.testing.assert_allclose(table.skewness, channels.apply(stats.skew))
    np.testing.assert_allclose(table.beta_o, 0.4)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--by none --normalise", {"by": [], "normalise": True}),
        ("--by channel --ramp cloud", {"by": "channel", "ramp": "cloud"}),
        ("--bins cloud=0,0.5,1 --beta-o 0.3", {"bins": {"cloud": [0, 0.5, 1]}, "beta_o": 0.3}),
        ("--beta-o desroziers", {"beta_o": "desroziers"}),
    ],
)
def test_it_is_the_commands_table(path, tmp_path, flags, options):
    output = tmp_path / "table.csv"
    arguments = ["innovations", str(path), "-o", str(output), "--replicates", "199"]
    assert CliRunner().invoke(main, arguments + flags.split()).exit_code == 0
    table = innovations.diagnose(ngdiag.open_innovations(path), replicates=199, **options)
    assert table.to_csv(index=False).splitlines() == output.read_text().splitlines()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta_o": "half"}, "one number or 'desroziers'"),
        ({"beta_o": np.array([0.2, 0.4])}, "one number or 'desroziers'"),
        ({"beta_o": 0}, "beta_o"),
        ({"ramp": "cloud", "normalise": True}, "Pass one of them"),
        ({"by": "chanel"}, "Did you mean 'channel'"),
    ],
)
def test_mistakes(path, options, message):
    with pytest.raises(NgdiagError, match=message):
        innovations.diagnose(ngdiag.open_innovations(path), **options)
