"""A statistic with options and fields needs only its row."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from ngdiag import NgdiagError
from ngdiag._base.toml import validate
from ngdiag._run.statistic_tables import _table
from ngdiag._statistics.definition import FieldArgument, Option, Output, Statistic
from ngdiag._statistics.registry import STATISTICS


@pytest.fixture
def data():
    values = np.random.default_rng(0).normal(5, 1, (2, 30, 4))
    return xr.Dataset({name: (("member", "x"), v) for name, v in zip("ab", values, strict=True)})


def build(scale, truth):
    return lambda sample: scale * (sample.mean - sample.fields["truth"]), [Output("bias", "bias")]


BIAS = Statistic(
    "bias",
    build,
    options={"scale": Option(1.0, float)},
    fields={"truth": FieldArgument(lambda value, _: value, required=True)},
)


def test_the_accessor_follows_from_a_row(data, monkeypatch):
    monkeypatch.setitem(STATISTICS, "bias", BIAS)
    truth = xr.DataArray(np.arange(4.0), dims="x")
    result = data.chunk(x=2).ng.diagnose(["k2", "bias"], scale=2, truth={"b": truth})
    assert list(result) == ["a_k2", "b_k2", "b_bias"]
    assert_allclose(result["b_bias"], 2 * (data["b"].mean("member") - truth))


def test_the_config_follows_from_a_row():
    assert validate({"truth": {"b": "analysis"}}, _table(BIAS), source="").scale == 1
    with pytest.raises(NgdiagError, match="truth is required"):
        validate({"scale": 2}, _table(BIAS), source="")


def test_each_statistic_gets_its_own_field(data):
    both = data.ng.diagnose(["impact", "best_fit"], upper_bound=20.0, obs_error=0.5)
    alone = data.ng.impact(obs_error=0.5).merge(data.ng.best_fit(upper_bound=20.0))
    xr.testing.assert_identical(both, alone)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("maxent", {"suport": 5}, "Did you mean 'support'"),
        ("k2", {"support": 5}, "take no options"),
        ("impact", {}, "obs_error for a must be a number"),
    ],
)
def test_a_wrong_option_is_named(data, name, options, message):
    with pytest.raises(NgdiagError, match=message):
        data.ng.diagnose(name, **options)
