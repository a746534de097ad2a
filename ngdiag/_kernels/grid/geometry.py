"""Scale factors and the direction of east, from the positions of a grid's points.

Vorticity needs the curvature of the grid lines, a second derivative of the positions. Rounding
to float32 moves a point by up to a metre, which at a spacing of 1 km is more than the whole
signal. So the positions are first replaced by the smooth surface that they are a rounding of.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from ngdiag._base.errors import NgdiagError
from ngdiag._kernels.grid.differences import derivative

Projection = Callable[..., Any]  # as pyproj.Proj
LatLon = tuple[np.ndarray, np.ndarray]  # latitude and longitude, in degrees, on (y, x)

_FITTED_POINTS = 64  # along each axis
_HIGHEST_DEGREE = 12
_COST_OF_A_TERM = 20  # in chi-square; twice that of Schwarz's criterion, as rounding is not white
_HARMLESS_CURVATURE = 1e-4  # in units of the sphere's own
_LARGEST_SKEW = np.sin(np.radians(2))


def has_extent(latitude: np.ndarray, longitude: np.ndarray) -> bool:
    """False for the placeholders of an idealised run, which put all its points on one spot."""
    return all(
        np.nanmax(a, initial=-np.inf) > np.nanmin(a, initial=np.inf) for a in (latitude, longitude)
    )


def in_space(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Unit vectors along a new last axis, from degrees."""
    lon, lat = np.radians(longitude), np.radians(latitude)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def is_separable(latitude: np.ndarray, longitude: np.ndarray) -> bool:
    """Whether the rows are parallels and the columns meridians."""
    return bool((latitude == latitude[:, :1]).all() and (longitude == longitude[:1]).all())


def tangents(positions: LatLon, y: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
    """The eastward + i northward displacement on the unit sphere, per unit of x and of y."""
    latitude, longitude = np.radians(positions)
    # Differences of positions in space know nothing of the date line or the poles.
    meridian, cosine, up = np.exp(1j * longitude), np.cos(latitude), np.sin(latitude)
    found = []
    for along in (lambda f: derivative(f, x), lambda f: derivative(f.T, y).T):
        local = along(cosine * meridian) / meridian
        found.append(local.imag + 1j * (cosine * along(up) - up * local.real))
    return found


def measure(
    positions: LatLon,
    y: np.ndarray,
    x: np.ndarray,
    projection: Projection | None,
    *,
    is_indexed: bool,
    may_be_skewed: bool,
) -> list[np.ndarray]:
    """Radians per unit of x and of y, and the angle from east to the x axis.

    A scale is negative along an axis that is stored backwards. If x and y only count the points
    (`is_indexed`), which axis that is follows from the projection, or else from where east is.
    """
    along_x, along_y = tangents(_unrounded(positions, y, x, projection), y, x)
    product = along_x.conj() * along_y
    if np.mean(np.abs(product.real) > _LARGEST_SKEW * np.abs(product)) > 0.05:
        if may_be_skewed:  # the scales' product is still the cells' area
            return [np.abs(product.imag), np.ones(product.shape), np.zeros(product.shape)]
        raise NgdiagError(
            "The grid's lines do not cross at right angles, as on the face of a cubed sphere, so "
            "its derivatives would be wrong. Regrid to latitude and longitude first."
        )
    handedness = np.copysign(1, product.imag)
    # Either axis gives the direction, and a row at a pole has only the second.
    direction = along_x - 1j * along_y * handedness
    if is_indexed and projection is not None:
        row = projection(*(angle[len(y) // 2] for angle in positions[::-1]))[0]
        is_backwards = np.median(np.diff(row)) < 0
    else:
        is_mirrored = is_indexed and np.nanmean(handedness) < 0
        is_backwards = is_mirrored and np.nanmean(np.cos(np.angle(direction))) < -0.5
    sign = -1 if is_backwards else 1
    return [sign * np.abs(along_x), sign * handedness * np.abs(along_y), np.angle(sign * direction)]


def with_map_factor(scale: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The scale that a model's own map factor gives, if that is the factor of these points."""
    steps = scale * factor
    step = np.median(steps)
    return step / factor if np.abs(steps - step).max() < 0.01 * abs(step) else scale


def _unrounded(
    positions: LatLon, y: np.ndarray, x: np.ndarray, projection: Projection | None
) -> LatLon:
    """The positions on the simplest surface that fits them to within their rounding, if any."""
    # Where rows are parallels, rounding leaves the lines' curvature as it is.
    if min(len(y), len(x)) < 5 or not np.isfinite(positions).all() or is_separable(*positions):
        return positions
    chart = _Stereographic(*(angle[len(y) // 2, len(x) // 2] for angle in positions))
    points = chart.to_plane(positions)
    # The fourth difference of white noise has 70 times its variance.
    noise = np.sqrt(np.mean([_rms(np.diff(points, 4, axis)) ** 2 for axis in (0, 1)]) / 70)
    step = min(_rms(np.diff(points, axis=axis)) for axis in (0, 1))
    if not noise > _HARMLESS_CURVATURE * step**2:
        return positions
    for surface in _surfaces(positions, points, y, x, chart, projection):
        misfit = surface - points
        if _rms(misfit) < 10 * noise and np.abs(misfit).max() < 0.1 * step:
            return chart.to_sphere(surface)
    return positions


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


class _Stereographic:
    """The conformal map of the unit sphere to the complex plane that touches it at one point."""

    def __init__(self, latitude: float, longitude: float) -> None:
        self._longitude, self._centre = longitude, np.tan(np.radians(90 - latitude) / 2)

    def to_plane(self, positions: LatLon) -> np.ndarray:
        colatitude, longitude = np.radians([90 - positions[0], positions[1] - self._longitude])
        polar = np.tan(colatitude / 2) * np.exp(1j * longitude)
        return 2 * (polar - self._centre) / (1 + self._centre * polar)

    def to_sphere(self, points: np.ndarray) -> LatLon:
        polar = (points / 2 + self._centre) / (1 - self._centre * points / 2)
        latitude = 90 - 2 * np.degrees(np.arctan(np.abs(polar)))
        return latitude, self._longitude + np.degrees(np.angle(polar))


def _surfaces(
    positions: LatLon,
    points: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
    chart: _Stereographic,
    projection: Projection | None,
) -> Iterator[np.ndarray]:
    """In the chart: the projection's own even grid, then the best polynomial."""
    if projection is not None:
        east, north = projection(*positions[::-1])
        if np.isfinite([east, north]).all():
            even = np.meshgrid(_straight(x, east.mean(axis=0)), _straight(y, north.mean(axis=1)))
            yield chart.to_plane(projection(*even, inverse=True)[::-1])
    yield _best_polynomial(points, y - y.mean(), x - x.mean())


def _straight(coordinate: np.ndarray, values: np.ndarray) -> np.ndarray:
    return polynomial.Polynomial.fit(coordinate, values, 1)(coordinate)


def _best_polynomial(points: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Of x ± iy, as a conformal grid is, or of x and y apart, which takes many more terms."""
    some = np.ix_(
        *(np.linspace(0, n - 1, min(n, _FITTED_POINTS)).astype(int) for n in points.shape)
    )
    degrees = range(2, min(_HIGHEST_DEGREE, min(points.shape) - 2) + 1)
    values, fits = points[some].ravel(), []
    for sign in (1, -1):
        z = (x + sign * 1j * y[:, None]) / np.hypot(x[0], y[0])
        basis = polynomial.polyvander(z[some].ravel(), degrees[-1])
        score, coefficients = _fit(basis, values, [degree + 1 for degree in degrees])
        fits.append((score, z, coefficients))
    along_y, along_x = (chebyshev.chebvander(c / np.abs(c).max(), degrees[-1]) for c in (y, x))
    j, i = np.array([(j, n - j) for n in range(degrees[-1] + 1) for j in range(n + 1)]).T
    basis = (along_y[some[0]][..., j] * along_x[some[1]][..., i]).reshape(len(values), -1)
    score, general = _fit(basis, values, [(n + 1) * (n + 2) // 2 for n in degrees])
    conformal_score, z, coefficients = min(fits, key=lambda fit: fit[0])
    if conformal_score <= score:
        return polynomial.polyval(z, coefficients)
    return (along_y[:, j[: len(general)]] * general) @ along_x[:, i[: len(general)]].T


def _fit(basis: np.ndarray, values: np.ndarray, counts: list[int]) -> tuple[float, np.ndarray]:
    """Least squares on as many of the first columns as are worth it: the score, and the fit."""
    q, r = np.linalg.qr(basis)
    parts = q.conj().T @ values
    left = np.sum(np.abs(values - q @ parts) ** 2) + np.finfo(float).tiny
    score, count = min(
        (2 * len(values) * np.log(left + np.sum(np.abs(parts[n:]) ** 2)) + _COST_OF_A_TERM * n, n)
        for n in counts
    )
    return score, np.linalg.solve(r[:count, :count], parts[:count])
