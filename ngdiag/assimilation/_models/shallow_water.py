"""Rotating shallow water on a ring."""

from typing import Any

import numpy as np

from ngdiag._base.checks import check_count
from ngdiag.assimilation._models.runge_kutta import MAX_POINTS, Model, require_wet, shifted
from ngdiag.assimilation._shared.checks import Array, require_positive_number
from ngdiag.assimilation._shared.operators import Linearisation
from ngdiag.assimilation._shared.transform import from_gaussian, stretch, to_gaussian


class ShallowWater(Model):
    """The non-dimensional rotating shallow-water equations on a periodic line, with gravity 1.

        h_t = -(h u)_x + viscosity h_xx
        u_t = -(u²/2 + h)_x + coriolis v + viscosity u_xx - drag u
        v_t = -u v_x - coriolis u + viscosity v_xx - drag v

    The state is h, then u, then v, each at `points` points; u and v lie half a cell to the right
    of h. The scheme steps ln h, so the height is positive by construction, and mass is conserved
    up to the time-stepping error. A call advances by `steps` steps of length `dt`.
    """

    fields = ("h", "u", "v")

    def __init__(
        self,
        *,
        points: int = 32,
        length: float = 2 * np.pi,
        coriolis: float = 1.0,
        viscosity: float = 0.03,
        drag: float = 0.02,
        dt: float = 0.05,
        steps: int = 1,
    ) -> None:
        check_count("points", points, 4, MAX_POINTS)
        require_positive_number("length", length)
        super().__init__(3 * points, dt, steps)
        self.coriolis, self.viscosity, self.drag = coriolis, viscosity, drag
        self._spacing = length / points
        self._is_height = np.arange(self.size) < points

    def __call__(self, x: Any) -> Array:
        """Advance one state, or an ensemble with members along the first axis."""
        stepped = self._advance(self._with_log_height(self._checked(x)), None)
        return from_gaussian(stepped, self._is_height)

    def _with_log_height(self, x: Array) -> Array:
        require_wet(x, self._is_height)
        return to_gaussian(x, self._is_height)

    def _linearise(self, x: Array) -> Linearisation:
        inner = super()._linearise(self._with_log_height(x))
        value = from_gaussian(inner.value, self._is_height)
        before, after = stretch(x, self._is_height), stretch(value, self._is_height)
        return Linearisation(
            value,
            lambda dx: after * inner.tangent(dx / before),
            lambda weights: inner.adjoint(after * weights) / before,
            self._differenced_curvature(x),
        )

    # The tendencies act on (ln h, u, v). The forward and backward differences are minus adjoints.

    def _forward_difference(self, a: Array) -> Array:
        return (shifted(a, 1) - a) / self._spacing

    def _backward_difference(self, a: Array) -> Array:
        return (a - shifted(a, -1)) / self._spacing

    def _centred_difference(self, a: Array) -> Array:
        return (shifted(a, 1) - shifted(a, -1)) / (2 * self._spacing)

    def _diffusion(self, a: Array) -> Array:
        return (shifted(a, 1) - 2 * a + shifted(a, -1)) * (self.viscosity / self._spacing**2)

    def _friction(self, a: Array) -> Array:
        return self._diffusion(a) - self.drag * a

    def _height_tendency(self, h: Array, u: Array) -> Array:
        return self._diffusion(h) - self._backward_difference(_to_faces(h) * u)

    def _tendency(self, x: Array) -> Array:
        log_h, u, v = _split(x)
        h = np.exp(log_h)
        pressure = self._forward_difference(h) + self._centred_difference(u * u / 2)
        u_t = self.coriolis * v - pressure + self._friction(u)
        v_t = self._friction(v) - u * (self.coriolis + self._centred_difference(v))
        return np.concatenate((self._height_tendency(h, u) / h, u_t, v_t), axis=-1)

    def _tendency_tangent(self, x: Array, dx: Array) -> Array:
        (log_h, u, v), (d_log_h, du, dv) = _split(x), _split(dx)
        h = np.exp(log_h)
        dh = h * d_log_h
        h_t = self._height_tendency(dh, u) - self._backward_difference(_to_faces(h) * du)
        log_h_t = (h_t - self._height_tendency(h, u) * d_log_h) / h
        pressure = self._forward_difference(dh) + self._centred_difference(u * du)
        u_t = self.coriolis * dv - pressure + self._friction(du)
        vorticity = self.coriolis + self._centred_difference(v)
        v_t = self._friction(dv) - du * vorticity - u * self._centred_difference(dv)
        return np.concatenate((log_h_t, u_t, v_t))

    def _tendency_adjoint(self, x: Array, weights: Array) -> Array:
        (log_h, u, v), (on_log_h, on_u, on_v) = _split(x), _split(weights)
        h = np.exp(log_h)
        on_h = on_log_h / h
        on_flux = self._forward_difference(on_h)
        of_h = self._diffusion(on_h) + _to_cells(u * on_flux) + self._backward_difference(on_u)
        of_log_h = h * of_h - self._height_tendency(h, u) * on_h
        vorticity = self.coriolis + self._centred_difference(v)
        of_u = _to_faces(h) * on_flux + u * self._centred_difference(on_u) - vorticity * on_v
        of_v = self.coriolis * on_u + self._centred_difference(u * on_v)
        return np.concatenate((of_log_h, of_u + self._friction(on_u), of_v + self._friction(on_v)))


def _split(x: Array) -> tuple[Array, Array, Array]:
    points = x.shape[-1] // 3
    return x[..., :points], x[..., points : 2 * points], x[..., 2 * points :]


def _to_faces(a: Array) -> Array:
    return (a + shifted(a, 1)) / 2


def _to_cells(a: Array) -> Array:
    return (a + shifted(a, -1)) / 2
