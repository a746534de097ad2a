"""Spherical harmonic transforms of a batch of fields, as real matrix products.

Coefficients have the axes (order m, phase, degree n, batch), and grids (longitude, latitude,
batch). With the batch last, no step needs a transpose. The harmonics are orthonormal under the
area mean, so each analysis is the transpose of a synthesis, applied to values times `area`.
"""

import numpy as np
from scipy import special

from ngdiag.assimilation._shared.checks import Array


class Scalars:
    """A Legendre matrix for each order, then a Fourier matrix."""

    def __init__(self, legendre: Array, fourier: Array) -> None:
        self._legendre, self._fourier = legendre[:, np.newaxis], fourier

    def synthesis(self, coefficients: Array) -> Array:
        return _along_circles(self._fourier, self._legendre @ coefficients)

    def transpose(self, grid: Array) -> Array:
        return self._legendre.mT @ _from_circles(self._fourier, grid)


class WindTransform:
    """Coefficients hold the rotational degrees and then the divergent ones."""

    def __init__(self, legendre: Array, eastward: Array, northward: Array) -> None:
        self._legendre, self._eastward, self._northward = legendre[:, None], eastward, northward

    def synthesis(self, coefficients: Array) -> tuple[Array, Array]:
        waves = self._legendre @ coefficients
        rows = waves.shape[2] // 2
        u = _along_circles(self._eastward, waves[:, :, :rows])
        return u, _along_circles(self._northward, waves[:, :, rows:])

    def transpose(self, u: Array, v: Array) -> Array:
        waves = _from_circles(self._eastward, u), _from_circles(self._northward, v)
        return self._legendre.mT @ np.concatenate(waves, axis=2)


def _along_circles(fourier: Array, waves: Array) -> Array:
    return (fourier @ waves.reshape(fourier.shape[1], -1)).reshape(-1, *waves.shape[2:])


def _from_circles(fourier: Array, grid: Array) -> Array:
    return (fourier.T @ grid.reshape(len(grid), -1)).reshape(-1, 2, *grid.shape[1:])


class Harmonics:
    """A triangular truncation, on a Gaussian grid that is free of aliasing for products of two.

    On the unit sphere, with `wavenumber` = √(n(n + 1)): the `vorticity` coefficients of a wind are
    -wavenumber times its rotational ones, and the gradient of a `potential` has wavenumber times
    its coefficients as divergent ones. The two kinds of scalar lie a quarter wave apart, which
    keeps every matrix real.
    """

    def __init__(self, truncation: int) -> None:
        rows = 2 * -(-(3 * truncation + 1) // 4)
        sine, weights = special.roots_legendre(rows)
        self.latitude, self.longitude = np.arcsin(sine), np.arange(2 * rows) * (np.pi / rows)
        self.area = (weights / (4 * rows))[:, np.newaxis]
        self.degrees = truncation + 1
        n = np.arange(self.degrees)
        self.wavenumber = np.sqrt(n * (n + 1.0))[:, np.newaxis]
        angle = np.outer(self.longitude, n)
        cosines, sines = (np.where(n > 0, np.sqrt(2), 1) * f(angle) for f in (np.cos, np.sin))
        even = np.stack([cosines, sines], axis=-1).reshape(2 * rows, -1)
        odd = np.stack([sines, -cosines], axis=-1).reshape(2 * rows, -1)
        values, northward = _legendre(truncation, self.latitude)
        eastward = values * n[:, None, None] / np.cos(self.latitude)[:, None]
        scale = np.tile(1 / np.maximum(self.wavenumber[:, 0], 1), 2)
        self.vorticity, self.potential = Scalars(values, even), Scalars(values, odd)
        blocks = np.block([[-northward, eastward], [-eastward, northward]])
        self.wind = WindTransform(blocks * scale, even, odd)

    def to_grids(self, states: Array) -> Array:
        """From rows of (field, latitude, longitude) to (field, longitude, latitude, batch)."""
        shape = (len(states), -1, self.latitude.size, self.longitude.size)
        return np.ascontiguousarray(states.reshape(shape).transpose(1, 3, 2, 0))

    def to_rows(self, *grids: Array) -> Array:
        return np.stack(grids).transpose(3, 0, 2, 1).reshape(grids[0].shape[-1], -1)


def _legendre(truncation: int, latitude: Array) -> tuple[Array, Array]:
    """Functions of unit mean square and their slopes in latitude, by (order, latitude, degree)."""
    table = special.sph_legendre_p_all(truncation, truncation, np.pi / 2 - latitude, diff_n=1)
    values, southward = np.sqrt(4 * np.pi) * table[:, :, : truncation + 1].transpose(0, 2, 3, 1)
    return np.ascontiguousarray(values), -southward
