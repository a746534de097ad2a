"""How often a test detects a given non-Gaussian distribution, by simulation."""

from collections.abc import Callable, Iterable
from functools import cache
from itertools import islice
from typing import Any, cast

import numpy as np
import xarray as xr

from ngdiag._base import checks
from ngdiag._base.errors import NgdiagError, unknown_name
from ngdiag._kernels.moments.sample import MIN_FOR_TESTS, Sample
from ngdiag._statistics.registry import P_VALUES, STATISTICS

Draw = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]

_BATCH_VALUES = 2**20
_MOST_MEMBERS, _MOST_SIZES, _MOST_REPLICATES, _MOST_DRAWS = 10**6, 10**4, 10**8, 10**11


def _mixture(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    return rng.standard_normal(shape) * rng.choice([0.1, 0.05, 0.02], shape, p=[0.2, 0.5, 0.3])


# The distributions of Legrand et al. (2016), figure 1.
SAMPLERS: dict[str, Draw] = {
    "uniform": lambda rng, shape: rng.random(shape),
    "lognormal": lambda rng, shape: np.exp(rng.standard_normal(shape)),
    "mixture": _mixture,
}


def detection_probability(
    sampler: Any,
    members: int | Iterable[int],
    *,
    alpha: float = 0.05,
    statistic: str = "p_value",
    replicates: int = 100_000,
    seed: int = 0,
) -> xr.DataArray:
    """The share of simulated ensembles with p <= alpha (Legrand et al. 2016, section 2.2).

    Parameters
    ----------
    sampler
        "uniform", "lognormal" (σ = 1) or "mixture" as in the paper, a scipy distribution,
        or a function `(rng, shape)` that returns an array of that shape.
    members
        One ensemble size, or several, which become the dimension `members`.
    statistic
        "p_value", "p_value_chi2" as in the paper, or another p-value, such as "shapiro_p_value".
    replicates
        At most 10⁸, of at most 10⁶ members, and at most 10¹¹ values in all.

    Returns
    -------
    The shares, with the coordinate `standard_error` of the simulation. A constant sample is no
    detection.
    """
    sizes = _sizes(members)
    rate = _rate_function(sampler, alpha, statistic, replicates, seed)
    checks.check_count("replicates × members", int(replicates) * int(sizes.sum()), 1, _MOST_DRAWS)
    rates = np.array([rate(size) for size in sizes.ravel().tolist()]).reshape(sizes.shape)
    dims = ("members",) * sizes.ndim
    error = np.sqrt(rates * (1 - rates) / replicates)
    return xr.DataArray(
        rates,
        {"members": (dims, sizes), "standard_error": (dims, error)},
        dims,
        name="detection_probability",
        attrs={"long_name": "probability of detection", "units": "1", "alpha": alpha},
    )


def members_needed(
    sampler: Any,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    statistic: str = "p_value",
    replicates: int = 20_000,
    seed: int = 0,
    max_members: int = 10_000,
) -> int:
    """The smallest ensemble whose `detection_probability` reaches `power`.

    It is found by doubling and bisection, and carries the simulation's noise: about 1% of the
    answer with the default `replicates`.

    It is an error if `max_members` is not enough.
    """
    checks.check_probability("power", power, 0.8)
    checks.check_count("The number of members", max_members, MIN_FOR_TESTS, _MOST_MEMBERS)
    rate = _rate_function(sampler, alpha, statistic, replicates, seed)
    checks.check_count(
        "replicates × max_members", int(replicates) * int(max_members), 1, _MOST_DRAWS
    )
    too_few, enough = MIN_FOR_TESTS - 1, MIN_FOR_TESTS
    while rate(enough) < power:
        if enough == max_members:
            raise NgdiagError(
                f"Even {max_members} members detect this distribution with probability only "
                f"{rate(enough):.3f}. Raise max_members or alpha, or ask for less power."
            )
        too_few, enough = enough, min(2 * enough, max_members)
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (middle, enough) if rate(middle) < power else (too_few, middle)
    return int(enough)


def _sizes(members: Any) -> np.ndarray:
    if isinstance(members, range) or (np.iterable(members) and not np.ndim(cast(Any, members))):
        members = list(islice(members, _MOST_SIZES + 1))
    sizes = np.asarray(members)
    if sizes.size > _MOST_SIZES:
        raise NgdiagError(f"members may list at most {_MOST_SIZES:,} ensemble sizes.")
    if sizes.ndim > 1 or not sizes.size:
        raise NgdiagError("members must be one ensemble size or a list of them, such as [20, 90].")
    for size in sizes.ravel().tolist():
        checks.check_count("The number of members", size, MIN_FOR_TESTS, _MOST_MEMBERS)
    return sizes


def as_draw(sampler: Any) -> Draw:
    if isinstance(sampler, str):
        if sampler not in SAMPLERS:
            raise unknown_name("sampler", sampler, SAMPLERS)
        return SAMPLERS[sampler]
    if hasattr(sampler, "rvs"):
        return lambda rng, shape: sampler.rvs(size=shape, random_state=rng)
    if hasattr(sampler, "sample") and hasattr(sampler, "pdf"):  # scipy's newer distributions
        return lambda rng, shape: sampler.sample(shape, rng=rng)
    if callable(sampler):
        return sampler
    raise NgdiagError(
        f"The sampler must be one of {', '.join(SAMPLERS)}, a scipy distribution, or a function "
        "such as lambda rng, shape: rng.gamma(2, size=shape)."
    )


def _rate_function(
    sampler: Any, alpha: float, statistic: str, replicates: int, seed: int
) -> Callable[[int], float]:
    """The detection probability as a function of the ensemble size."""
    draw = as_draw(sampler)
    checks.check_alpha(alpha)
    if statistic not in P_VALUES:
        raise unknown_name("statistic", statistic, P_VALUES)
    checks.check_count("replicates", replicates, 1, _MOST_REPLICATES)
    checks.check_seed(seed)

    @cache
    def rate(members: int) -> float:
        rng, rows = np.random.default_rng([seed, members]), max(1, _BATCH_VALUES // members)
        detected = 0
        for start in range(0, replicates, rows):
            values = _drawn(draw, rng, (min(rows, replicates - start), members))
            detected += int(
                (STATISTICS[statistic].bind().compute(Sample.of(values)) <= alpha).sum()
            )
        return detected / replicates

    return rate


def _drawn(draw: Draw, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    values = np.asarray(draw(rng, shape), np.float64)
    if values.shape != shape:
        raise NgdiagError(
            f"The sampler returned the shape {values.shape} when asked for {shape}. Pass the shape "
            "on, as in lambda rng, shape: rng.gamma(2, size=shape)."
        )
    if not np.isfinite(values).all():
        raise NgdiagError("The sampler returned NaN or an infinity. Check its parameters.")
    return values
