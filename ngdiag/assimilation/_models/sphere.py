"""Shallow water on the rotating sphere, by the spectral transform method."""

from typing import Any

import numpy as np

from ngdiag._base.checks import check_count
from ngdiag._base.errors import NgdiagError
from ngdiag.assimilation._models.harmonics import Harmonics
from ngdiag.assimilation._models.runge_kutta import Model, require_wet
from ngdiag.assimilation._shared.checks import Array
from ngdiag.assimilation._shared.operators import Linearisation

# The constants of Williamson et al. (1992), in SI units.
RADIUS, ROTATION, GRAVITY = 6.37122e6, 7.292e-5, 9.80616
_WAVE_RATE, _WAVE_DEPTH = 7.848e-6, 8000.0
_STEADY_SPEED, _STEADY_GEOPOTENTIAL = 2 * np.pi * RADIUS / (12 * 86400), 2.94e4

MAX_TRUNCATION = 213
# Members advance in batches of about this many values a field, which stay in the cache.
_BATCH_VALUES = 2**14


class SphericalShallowWater(Model):
    """The shallow-water equations on the rotating Earth, in SI units (Williamson et al., 1992).

        ∂v/∂t = -(ζ + f) k × v - ∇(g h + v²/2)        ∂h/∂t = -∇·(h v)

    The state is the depth h, then the eastward wind u, then the northward wind v, each on the
    Gaussian grid (`latitude`, `longitude`), in degrees. A call projects it on the spherical
    harmonics, and advances by `steps` Runge-Kutta steps. Mass is conserved to rounding.

    Parameters
    ----------
    truncation
        The highest degree. 21 gives 32 × 64 points, and 42 gives 64 × 128.
    hyperdiffusion
        The rate, per second, at which ∇⁴ damps winds of that degree. Solid rotation is spared.
    dt
        In seconds. The default, 25,200/truncation, is stable for the Rossby-Haurwitz wave.
    """

    fields = ("h", "u", "v")

    def __init__(
        self,
        *,
        truncation: int = 21,
        hyperdiffusion: float = 1e-5,
        dt: float | None = None,
        steps: int = 1,
    ) -> None:
        check_count("truncation", truncation, 5, MAX_TRUNCATION)
        if not (isinstance(hyperdiffusion, int | float | np.number) and 0 <= hyperdiffusion < 1):
            raise NgdiagError(f"hyperdiffusion must lie in [0, 1), not {hyperdiffusion!r}.")
        self._harmonics = harmonics = Harmonics(truncation)
        self.latitude, self.longitude = map(np.degrees, (harmonics.latitude, harmonics.longitude))
        size = 3 * self.latitude.size * self.longitude.size
        super().__init__(size, 25_200 / truncation if dt is None else dt, steps)
        self._coriolis = 2 * ROTATION * np.sin(harmonics.latitude)[:, np.newaxis]
        self._wavenumber = harmonics.wavenumber / RADIUS
        roughness = np.maximum(harmonics.wavenumber**2 - 2, 0)
        self._damping = np.tile(hyperdiffusion * (roughness / roughness[-1]) ** 2, (2, 1))
        # Coefficients run along one axis: the rotational wind, the divergent wind, the depth.
        n = harmonics.degrees
        self._rotational, self._divergent = np.s_[:, :, :n], np.s_[:, :, n : 2 * n]
        self._wind, self._depth = np.s_[:, :, : 2 * n], np.s_[:, :, 2 * n :]

    def __call__(self, x: Any) -> Array:
        """Advance one state, or an ensemble with members along the first axis."""
        x = self._checked(x)
        require_wet(x, np.arange(self.size) < self.size // 3)
        rows, count = x.reshape(-1, self.size), max(8, 3 * _BATCH_VALUES // self.size)
        for start in range(0, len(rows), count):
            batch = rows[start : start + count]
            batch[:] = self._to_state(self._advance(self._project(batch), None))
        return rows.reshape(x.shape)

    def steady_flow(self) -> Array:
        """Case 2 of Williamson et al.: solid rotation, once in 12 days, in balance with h."""
        latitude, _ = self._angles()
        drop = (RADIUS * ROTATION + _STEADY_SPEED / 2) * _STEADY_SPEED * np.sin(latitude) ** 2
        h, u = (_STEADY_GEOPOTENTIAL - drop) / GRAVITY, _STEADY_SPEED * np.cos(latitude)
        return np.ravel([h, u, np.zeros_like(u)])

    def rossby_haurwitz(self, wavenumber: int = 4) -> Array:
        """Case 6 of Williamson et al., with ω = K = 7.848e-6 s⁻¹ and 8,000 m at the poles.

        Without divergence, zonal wavenumber R would travel east at the angular speed
        (R(R + 3)ω - 2Ω)/((R + 1)(R + 2)).
        """
        highest = (self._harmonics.degrees - 3) // 2  # the depth reaches degree 2R + 2
        check_count("At this truncation, the wavenumber", wavenumber, 1, highest)
        (latitude, longitude), R, K = self._angles(), wavenumber, _WAVE_RATE
        c, s, phase = np.cos(latitude), np.sin(latitude), wavenumber * longitude
        u = RADIUS * K * (c + c ** (R - 1) * (R * s**2 - c**2) * np.cos(phase))
        v = -RADIUS * K * R * c ** (R - 1) * s * np.sin(phase)
        square = (K * c**R / 2) ** 2
        zonal = K * (ROTATION + K / 2) * c**2
        zonal += square * ((R + 1) * c**2 + 2 * R**2 - R - 2 - 2 * (R / c) ** 2)
        first = 2 * (ROTATION + K) * K * c**R * ((R + 1) ** 2 * s**2 + 1) / ((R + 1) * (R + 2))
        second = square * ((R + 1) * c**2 - R - 2)
        shape = zonal + first * np.cos(phase) + second * np.cos(2 * phase)
        return np.ravel([_WAVE_DEPTH + RADIUS**2 * shape / GRAVITY, u, v])

    def _angles(self) -> tuple[Array, ...]:
        return np.meshgrid(self._harmonics.latitude, self._harmonics.longitude, indexing="ij")

    def _to_state(self, coefficients: Array, weights: Array | float = 1.0) -> Array:
        harmonics = self._harmonics
        h = harmonics.potential.synthesis(coefficients[self._depth])
        grids = (h, *harmonics.wind.synthesis(coefficients[self._wind]))
        return harmonics.to_rows(*(weights * grid for grid in grids))

    def _to_coefficients(self, states: Array, weights: Array | float = 1.0) -> Array:
        """The transpose of `_to_state`."""
        harmonics = self._harmonics
        h, u, v = weights * harmonics.to_grids(np.atleast_2d(states))
        return _joined(harmonics.wind.transpose(u, v), harmonics.potential.transpose(h))

    def _project(self, states: Array) -> Array:
        return self._to_coefficients(states, self._harmonics.area)

    def _linearise(self, x: Array) -> Linearisation:
        require_wet(x, np.arange(self.size) < self.size // 3)
        inner, area = super()._linearise(self._project(x)), self._harmonics.area
        return Linearisation(
            self._to_state(inner.value)[0],
            lambda dx: self._to_state(inner.tangent(self._project(dx)))[0],
            lambda w: self._to_state(inner.adjoint(self._to_coefficients(w)), area)[0],
            self._differenced_curvature(x),
        )

    # The tendencies act on coefficients.

    def _on_grid(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """h, u, v and the relative vorticity."""
        harmonics = self._harmonics
        u, v = harmonics.wind.synthesis(x[self._wind])
        vorticity = harmonics.vorticity.synthesis(-self._wavenumber * x[self._rotational])
        return harmonics.potential.synthesis(x[self._depth]), u, v, vorticity

    def _collect(
        self, x: Array, force: tuple[Array, Array], flux: tuple[Array, Array], energy: Array
    ) -> Array:
        """The tendency, from its products on the grid, which come multiplied by the area."""
        harmonics = self._harmonics
        wind = harmonics.wind.transpose(*force) - self._damping * x[self._wind]
        head = harmonics.potential.transpose(energy) + GRAVITY * x[self._depth]
        wind[self._divergent] -= self._wavenumber * head
        return _joined(wind, self._wavenumber * harmonics.wind.transpose(*flux)[self._divergent])

    def _tendency(self, x: Array) -> Array:
        h, u, v, spin = self._on_grid(x)
        spin += self._coriolis
        au, av = self._harmonics.area * u, self._harmonics.area * v
        return self._collect(x, (spin * av, -spin * au), (h * au, h * av), (u * au + v * av) / 2)

    def _tendency_tangent(self, x: Array, dx: Array) -> Array:
        h, u, v, vorticity = self._on_grid(x)
        dh, du, dv, d_spin = (self._harmonics.area * grid for grid in self._on_grid(dx))
        spin = vorticity + self._coriolis
        force = d_spin * v + spin * dv, -d_spin * u - spin * du
        return self._collect(dx, force, (dh * u + h * du, dh * v + h * dv), u * du + v * dv)

    def _tendency_adjoint(self, x: Array, weights: Array) -> Array:
        harmonics, area = self._harmonics, self._harmonics.area
        h, u, v, vorticity = self._on_grid(x)
        spin = vorticity + self._coriolis
        on_head = -self._wavenumber * weights[self._divergent]
        on_divergence = self._wavenumber * weights[self._depth]
        on_east, on_north = harmonics.wind.synthesis(weights[self._wind])
        on_hu, on_hv = harmonics.wind.synthesis(_joined(0 * on_divergence, on_divergence))
        on_energy = harmonics.potential.synthesis(on_head)
        of_u = h * on_hu + u * on_energy - spin * on_north
        of_v = h * on_hv + v * on_energy + spin * on_east
        wind = harmonics.wind.transpose(area * of_u, area * of_v)
        wind -= self._damping * weights[self._wind]
        of_spin = harmonics.vorticity.transpose(area * (v * on_east - u * on_north))
        wind[self._rotational] -= self._wavenumber * of_spin
        of_h = harmonics.potential.transpose(area * (u * on_hu + v * on_hv))
        return _joined(wind, of_h + GRAVITY * on_head)


def _joined(*parts: Array) -> Array:
    return np.concatenate(parts, axis=2)
