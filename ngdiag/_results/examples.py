"""The kinds of non-Gaussianity in one sampled plane, and the members at its typical points."""

import json
import warnings
from collections.abc import Hashable

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagWarning
from ngdiag._conventions.coordinate_text import value_texts
from ngdiag._conventions.labels import unitless_attrs
from ngdiag._kernels.normality.kinds import Kind
from ngdiag._significance.sampling import POINT, Points
from ngdiag._statistics.registry import diagnose, look_up

KINDS = [kind for kind in Kind if kind != Kind.NO_TEST]
_QUANTILES = (0.25, 0.5, 0.75)  # of K², among the points of the commonest kind
_MOST_POINTS = 4096
_MEANING = "share of each kind where it is least Gaussian"


def examples_of(
    sample: xr.DataArray,
    dim: Hashable,
    inside: xr.DataArray | None,
    points: Points,
    grid: xr.DataArray,
) -> xr.Dataset | None:
    """`kind_share` and `members` of the sampled points `inside` a stratum, if it has any."""
    outer = {name: size for name, size in sample.sizes.items() if name != dim}
    chosen = Points.draw(outer, _MOST_POINTS)
    members = chosen.gather(sample.reset_coords(drop=True), dim).compute()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NgdiagWarning)  # the run has given them already
        found = diagnose(members, look_up(["k2", "kind"]), dim)
    kinds, k2 = found["kind"].values, found["k2"].values
    tested = kinds != Kind.NO_TEST
    if inside is not None:
        tested &= chosen.gather(inside).values.reshape(-1, kinds.size).any(axis=0)
    if not tested.any():
        return None
    shares = np.array([(kinds[tested] == kind).mean() for kind in KINDS])
    commonest = KINDS[1 + shares[1:].argmax()] if shares[1:].any() else Kind.GAUSSIAN
    ranked = np.flatnonzero(tested & (kinds == commonest))
    ranked = ranked[np.argsort(k2[ranked])]
    typical = list(dict.fromkeys(ranked[int(q * ranked.size)] for q in _QUANTILES))
    values = np.full((len(_QUANTILES), members.sizes[dim]), np.nan)
    values[: len(typical)] = members.values.T[typical]
    places = [_place(points, chosen.indices[POINT][at], grid) for at in typical]

    name = str(sample.name)
    units = {"units": sample.attrs["units"]} if "units" in sample.attrs else {}
    share_attrs = unitless_attrs("kind_share", _MEANING, name) | {"points": int(tested.sum())}
    member_attrs = units | {
        "long_name": f"{name}: the members at typical points there",
        "statistic": "members",
        "kind": commonest.name.lower(),
        "places": json.dumps(places),
    }
    source = {"source_variable": name}
    variables = {
        "kind_share": ("example_kind", shares, share_attrs | source),
        "members": (("example", "example_member"), values, member_attrs | source),
    }
    labels = np.array([kind.name.lower() for kind in KINDS], object)
    return xr.Dataset(variables, {"example_kind": labels})


def _place(points: Points, at: int, grid: xr.DataArray) -> str:
    """Such as `latitude 50.5, longitude 3`."""
    texts = []
    for dim, index in points.indices.items():
        label = grid[dim][index[at]]
        label.attrs = {}
        texts += value_texts(label)
    return ", ".join(texts)
