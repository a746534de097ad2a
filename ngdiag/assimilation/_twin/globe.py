"""The world of a Rossby-Haurwitz wave, with random errors that are the same all over the sphere."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ngdiag._base.errors import NgdiagError
from ngdiag.assimilation._mlef.localisation import Localisation
from ngdiag.assimilation._models.sphere import GRAVITY, RADIUS, SphericalShallowWater
from ngdiag.assimilation._shared.checks import Array, Indices, Mask
from ngdiag.assimilation._twin.settings import ObservationSettings, TwinSettings
from ngdiag.assimilation._twin.world import DIGITS, World

# One wave has no climate to sample, so errors of this length, in km, stand in for it.
_CLIMATE_LENGTH = 1000.0


class Globe(World):
    model: SphericalShallowWater

    def __init__(self, settings: TwinSettings, model: Any, wavenumber: int) -> None:
        self._wave = model.rossby_haurwitz(wavenumber)
        self._places = np.reshape(
            np.meshgrid(model.latitude, model.longitude, indexing="ij"), (2, -1)
        ).T
        super().__init__(settings, model)
        self.area = np.repeat(model._harmonics.area, model.longitude.size)
        self.coordinates = {
            name: (name, getattr(model, name), {"standard_name": name, "units": units})
            for name, units in (("latitude", "degrees_north"), ("longitude", "degrees_east"))
        }

    @cached_property
    def climate(self) -> Array:
        """The wave at 64 phases or so."""
        grids = self._wave.reshape(-1, self.model.longitude.size)
        shifts = range(0, grids.shape[1], max(1, grids.shape[1] // 64))
        return np.array([np.roll(grids, by, axis=1).ravel() for by in shifts])

    @cached_property
    def error_root(self) -> LinearOperator | None:
        if (error := self.settings.model_error) is None:
            return None
        amplitude = _amplitudes(self.model, error.correlation_length)
        # Winds have no degree 0, and their variance is shared between u and v.
        amplitude[self.model._rotational][:, :, 0] = amplitude[self.model._divergent][:, :, 0] = 0
        amplitude[self.model._wind] *= np.sqrt(2) / np.linalg.norm(amplitude[self.model._wind])
        amplitude[self.model._depth] /= np.linalg.norm(amplitude[self.model._depth])
        sigma = [error.sigma.get(name, 0.0) for name in self.model.fields]
        return _RandomFields(self.model, amplitude, np.repeat(sigma, self.points), balanced=False)

    def climate_root(self, lognormal: Mask) -> LinearOperator:
        """Rotational winds as strong as the wave's own, with the height in linear balance."""
        amplitude = _amplitudes(self.model, _CLIMATE_LENGTH)
        amplitude[self.model._divergent] = amplitude[self.model._depth] = 0
        amplitude[:, :, 0] = 0
        speed = np.sqrt(self.field_means(self.climate.var(axis=0))[1:].sum())
        amplitude *= speed / np.linalg.norm(amplitude)
        scale = 1 / np.where(lognormal, self.climate.mean(axis=0), 1.0)
        return _RandomFields(self.model, amplitude, scale, balanced=True)

    def localisation(self, half_width: float, rows: Mask) -> Localisation:
        state = np.tile(self._places, (len(self.model.fields), 1))
        return Localisation.on_sphere(half_width, state, self._places[self.network.position[rows]])

    def _observed_points(self, group: ObservationSettings) -> Indices:
        grid = np.arange(self.points).reshape(self.model.latitude.size, -1)
        first = min(group.every, len(grid)) // 2
        points = grid[first :: group.every, :: group.every].ravel()
        (south, north), latitude = group.latitudes, self._places[points, 0]
        points = points[(south <= latitude) & (latitude <= north)]
        if not points.size:
            raise NgdiagError(
                f"No observation of {group.field!r} lies within latitudes = {group.latitudes}. "
                "Give [south, north] further apart, or lower `every`."
            )
        return points

    def _true_states(self, rng: np.random.Generator) -> Array:
        start = self._perturb(self._wave, self._initial_root, rng).round(DIGITS)
        return np.vstack([start, self._free_run(start, self.settings.cycles, rng)])


def _amplitudes(model: SphericalShallowWater, length: float) -> Array:
    """For each of the model's coefficients: a spectrum of correlation about exp(-d²/2 length²)."""
    degrees = np.arange(model._harmonics.degrees)
    # Longer than the Earth makes no difference, but would underflow.
    spectrum = np.exp(-((model._wavenumber[:, 0] * min(1000 * length, 8 * RADIUS)) ** 2) / 4)
    amplitude = np.tile(spectrum * (degrees >= degrees[:, None, None]), (1, 2, 3))[..., np.newaxis]
    # Order 0 has one phase, which differs between the two kinds of scalar.
    amplitude[model._rotational][0, 1] = 0
    amplitude[model._divergent][0, 0] = amplitude[model._depth][0, 0] = 0
    return amplitude


class _RandomFields(LinearOperator):
    """From white noise, for the coefficients that have an amplitude, to states times `scale`."""

    def __init__(
        self, model: SphericalShallowWater, amplitude: Array, scale: Array, *, balanced: bool
    ) -> None:
        self._model, self._scale, self._balanced = model, scale, balanced
        self._active = amplitude[..., 0] > 0
        self._amplitude = amplitude[self._active]
        wavenumber = model._wavenumber
        self._to_depth = np.divide(
            1 / GRAVITY, wavenumber, where=wavenumber > 0, out=0 * wavenumber
        )
        super().__init__(np.float64, (model.size, len(self._amplitude)))

    def _turned(self, wind: Array) -> Array:
        """The Coriolis force on a wind. Its transpose is its negative."""
        winds, weight = (
            self._model._harmonics.wind,
            self._model._harmonics.area * self._model._coriolis,
        )
        u, v = winds.synthesis(wind)
        return winds.transpose(weight * v, -weight * u)

    def _matmat(self, white: Array) -> Array:
        model, x = self._model, np.zeros((*self._active.shape, white.shape[1]))
        x[self._active] = self._amplitude * white
        if self._balanced:
            x[model._depth] += self._to_depth * self._turned(x[model._wind])[model._divergent]
        return (self._scale * model._to_state(x)).T

    def _rmatmat(self, states: Array) -> Array:
        model = self._model
        x = model._to_coefficients(self._scale * states.T)
        if self._balanced:
            on_force = np.zeros_like(x[model._wind])
            on_force[model._divergent] = self._to_depth * x[model._depth]
            x[model._wind] -= self._turned(on_force)
        return self._amplitude * x[self._active]

    def _rmatvec(self, state: Array) -> Array:
        return self._rmatmat(state.reshape(-1, 1))
