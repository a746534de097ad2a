import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ngdiag
from ngdiag._statistics.registry import PLAIN

MOMENTS = ["count", "mean", "std", "skewness", "excess_kurtosis", "k2", "status"]
SHAPE = ["skewness", "excess_kurtosis", "k2"]


def ensemble(values):
    return xr.DataArray(values, dims=("member", "y", "x")[: np.ndim(values)])


def skewed(*shape, seed=0):
    return np.random.default_rng(seed).gamma(4.0, size=shape)


def meanings(status):
    names = dict(zip(status.flag_values, status.flag_meanings.split(), strict=True))
    return [names[value] for value in status.values.ravel()]


def scipy_k2(values):
    return stats.normaltest(np.asarray(values, np.float64), nan_policy="omit").statistic


@pytest.fixture(params=["member-first", "member-last", "one member a chunk", "two chunks"])
def arrange(request):
    """Each of the routes from an array to the moment kernels."""
    return {
        "member-first": ensemble,
        "member-last": lambda values: ensemble(np.asfortranarray(values)),
        "one member a chunk": lambda values: ensemble(values).chunk(member=1),
        "two chunks": lambda values: ensemble(values).chunk(member=50),
    }[request.param]


@pytest.mark.filterwarnings("ignore:With .* members", "ignore:.*kurtosistest")
@pytest.mark.parametrize("members", [8, 9, 15, 16, 17, 51, 90, 1000])
def test_statistics_equal_scipy(members):
    x = skewed(members, 53)
    result = ensemble(x).ng.diagnose(PLAIN)
    f3, f4, k2 = stats.skewtest(x)[0], stats.kurtosistest(x)[0], stats.normaltest(x)
    expected = {
        "count": members,
        "mean": x.mean(0),
        "std": x.std(0, ddof=1),
        "skewness": stats.skew(x),
        "excess_kurtosis": stats.kurtosis(x),
        "z_skewness": f3,
        "z_kurtosis": f4,
        "k2": k2.statistic,
        "skewness_share": f3**2 / k2.statistic,
        "p_value_chi2": k2.pvalue,
        "negentropy_approx": stats.skew(x) ** 2 / 12 + stats.kurtosis(x) ** 2 / 48,
    }
    for name, values in expected.items():
        assert_allclose(result[name], values, rtol=1e-8, err_msg=name)


def test_a_million_members():
    x = np.random.default_rng(0).standard_normal(1_000_000)
    assert_allclose(ensemble(x).ng.k2(), scipy_k2(x), rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constant_columns_are_nan_with_a_status(arrange, dtype):
    x = skewed(90, 40).astype(dtype)
    x[:, :3] = [1.01, 14.3, 0]
    result = arrange(x).ng.diagnose([*MOMENTS, "p_value"]).compute()
    assert meanings(result.status)[:4] == ["constant"] * 3 + ["ok"]
    assert result[[*SHAPE, "p_value"]].isel(y=slice(3)).to_dataarray().isnull().all()
    assert_array_equal(result["mean"][:3], x[0, :3])
    assert_array_equal(result["std"][:3], 0)
    assert_allclose(result.k2[3:], scipy_k2(x[:, 3:]), rtol=1e-9)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (0.5, 101325), (1e30, 0)])
def test_float32_gives_the_float64_answer(arrange, scale, offset):
    x = (offset + scale * np.random.default_rng(1).lognormal(size=(90, 40))).astype(np.float32)
    assert_allclose(arrange(x).ng.k2(), scipy_k2(x), rtol=1e-8)


@pytest.mark.parametrize("scale", [1e-300, 1e-150, 1e-75, 1e75, 1e300])
def test_no_unit_overflows_or_underflows(arrange, scale):
    x = skewed(90, 20)
    result = arrange(x * scale).ng.diagnose(["k2", "std"])
    assert_allclose(result.k2, scipy_k2(x), rtol=1e-9)
    assert_allclose(result["std"], x.std(0, ddof=1) * scale, rtol=1e-12)


def test_a_symmetric_sample_scores_zero():
    assert ensemble(np.arange(90.0)).ng.diagnose("z_skewness").z_skewness == 0


def test_two_clusters_are_rejected_as_light_tailed():
    x = np.repeat([-1.0, 1.0], 45) + np.random.default_rng(0).normal(0, 0.1, 90)
    result = ensemble(x).ng.diagnose(["z_kurtosis", "p_value", "p_value_chi2"])
    assert -100 < result.z_kurtosis < -10
    assert result.p_value < 1e-4
    assert result.p_value_chi2 < 1e-4


def test_a_column_equals_the_same_values_alone():
    grid = skewed(11, 4, 5)
    grid[:, 2, 3] = np.arange(11)
    assert_allclose(ensemble(np.arange(11)).ng.skew_kurt().excess_kurtosis, -1.22)
    assert_allclose(ensemble(grid).ng.skew_kurt().excess_kurtosis[2, 3], -1.22)


def test_each_point_uses_its_own_members(arrange):
    x = skewed(90, 70)
    x[17, 0] = x[0, 1] = x[:60, 2] = x[:, 3] = x[7:, 4] = x[3:, 5] = x[89, 69] = np.nan
    x[5, 6], x[0, 7], x[:, 8] = np.inf, -np.inf, np.inf
    result = arrange(x).ng.diagnose(MOMENTS).compute()
    unanswered = ["too_few", "too_few_for_tests", "too_few", "infinite", "infinite", "infinite"]
    assert meanings(result.status) == ["ok"] * 3 + unanswered + ["ok"] * 61
    assert_array_equal(result["count"], (~np.isnan(x)).sum(0))
    answered = result.status.values == 0
    assert_allclose(result.k2[answered], scipy_k2(x[:, answered]), rtol=1e-9)
    assert result.k2[~answered].isnull().all()
    assert_allclose(result.skewness[4], stats.skew(x[:7, 4]))
    assert result.skewness[[3, 5, 6, 7, 8]].isnull().all()


def read_only(x):
    x.flags.writeable = False
    return x


def unaligned(x):
    records = np.zeros(x.shape, [("pad", "i1"), ("value", "f8")])
    records["value"] = x
    return records["value"]


@pytest.mark.parametrize(
    "convert",
    [
        *(lambda x, kind=kind: x.astype(kind) for kind in "u1 i2 i4 i8 f2 >f4 >f8 >i2 g".split()),  # noqa: SIM905
        lambda x: x > 40,
        read_only,
        unaligned,
        np.asfortranarray,
        lambda x: x[::-1],
        lambda x: x[:, ::-1, ::-1],
        lambda x: x[::2, 1:, ::3],
        lambda x: x[:, :1, :1],
        lambda x: np.broadcast_to(x[:, :1, :1], x.shape),
        lambda x: x.transpose(1, 0, 2).copy().transpose(1, 0, 2),
    ],
)
def test_any_type_and_layout(convert):
    x = convert(np.round(10 * skewed(90, 6, 21)))
    result = ensemble(x).ng.skew_kurt()
    assert_allclose(result.skewness, stats.skew(x.astype(float)), rtol=1e-9, atol=1e-12)
    assert_allclose(result.excess_kurtosis, stats.kurtosis(x.astype(float)), rtol=1e-9)


def test_an_empty_selection_gives_an_empty_result(arrange):
    empty = arrange(skewed(90, 4, 5)).isel(y=slice(0))
    assert empty.ng.diagnose(PLAIN).compute().k2.shape == (0, 5)
    assert empty.ng.maxent().compute().multipliers.shape == (0, 5, 4)


def test_too_few_members_is_an_error_that_says_what_works():
    with pytest.raises(ngdiag.NgdiagError, match=r"at least 8.*has 7.*skewness"):
        ensemble(skewed(7, 3)).ng.k2()
    with pytest.raises(ngdiag.NgdiagError, match="at least 4"):
        ensemble(skewed(3, 3)).ng.skew_kurt()


def test_under_twenty_members_warns_once_at_the_callers_line():
    data = ensemble(skewed(19, 3))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        xr.Dataset({"a": data, "b": data}).chunk(y=1).ng.diagnose(["k2", "p_value"]).compute()
        data.ng.skew_kurt()
    assert [(w.category, w.filename) for w in caught] == [(ngdiag.NgdiagWarning, __file__)]


def test_an_unknown_statistic_is_named_with_its_nearest_match():
    with pytest.raises(ngdiag.NgdiagError, match="'kurtosis'. Did you mean"):  # noqa: RUF043
        ensemble(skewed(20, 3)).ng.diagnose(["kurtosis"])


@st.composite
def samples(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    x = rng.gamma(
        draw(st.floats(0.3, 30)), size=(draw(st.integers(20, 70)), draw(st.integers(1, 40)))
    )
    x[rng.random(x.shape) < draw(st.sampled_from([0, 0.02, 0.6]))] = np.nan
    return x


def assert_same(result, expected):
    xr.testing.assert_allclose(result.compute(), expected, rtol=1e-7, atol=1e-8)


@given(samples(), st.floats(-40, 40), st.floats(-1e3, 1e3))
def test_units_and_offset_do_not_matter(x, exponent, offset):
    moved = (x + offset) * 10.0**exponent
    assert_same(ensemble(moved).ng.diagnose(SHAPE), ensemble(x).ng.diagnose(SHAPE))


@given(samples(), st.integers(0, 1000))
def test_member_order_does_not_matter(x, seed):
    shuffled = np.random.default_rng(seed).permutation(x)
    assert_same(ensemble(shuffled).ng.diagnose(MOMENTS), ensemble(x).ng.diagnose(MOMENTS))


@given(samples(), st.integers(3, 70), st.integers(8, 40))
def test_chunks_do_not_matter(x, members, points):
    chunked = ensemble(x).chunk(member=members, y=points)
    assert_same(chunked.ng.diagnose(MOMENTS), ensemble(x).ng.diagnose(MOMENTS))


@given(samples())
def test_mirroring_flips_only_the_skewness_and_pearsons_bound_holds(x):
    result = ensemble(x).ng.diagnose(SHAPE)
    assert_same(ensemble(-x).ng.diagnose(SHAPE), result.assign(skewness=-result.skewness))
    assert not (result.excess_kurtosis < result.skewness**2 - 2 - 1e-9).any()
