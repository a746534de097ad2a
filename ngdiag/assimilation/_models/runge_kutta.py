"""Small forecast models, stepped by fourth-order Runge-Kutta, with exact discrete adjoints."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ngdiag._base.checks import check_count
from ngdiag._base.errors import NgdiagError
from ngdiag.assimilation._shared import checks
from ngdiag.assimilation._shared.checks import Array, Mask, OutsideDomain
from ngdiag.assimilation._shared.operators import DerivedOperator, Linearisation

MAX_STEPS, MAX_POINTS = 1_000_000, 100_000_000

# Each stage starts this far along the slope of the one before, and has this weight in the step.
_OFFSETS = (0.0, 0.5, 0.5, 1.0)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def require_wet(x: Array, is_height: Mask) -> None:
    dry = is_height & (x <= 0)
    if dry.any():
        raise OutsideDomain(f"{checks.describe_first('state', x, dry)}; heights must be positive.")


def shifted(values: Array, by: int) -> Array:
    """Element i is values[i + by] on a ring. Several times quicker than `numpy.roll`."""
    return np.concatenate((values[..., by:], values[..., :by]), axis=-1)


class Model(DerivedOperator, ABC):
    """`steps` steps of length `dt`. A state is `fields`, one after the other."""

    fields: tuple[str, ...]

    def __init__(self, size: int, dt: float, steps: int) -> None:
        checks.require_positive_number("dt", dt)
        check_count("steps", steps, 1, MAX_STEPS)
        self.size, self.dt, self.steps = size, dt, steps

    @abstractmethod
    def _tendency(self, x: Array) -> Array:
        """dx/dt, for one state or for rows of them."""

    @abstractmethod
    def _tendency_tangent(self, x: Array, dx: Array) -> Array: ...

    @abstractmethod
    def _tendency_adjoint(self, x: Array, weights: Array) -> Array: ...

    def __call__(self, x: Any) -> Array:
        """Advance one state, or an ensemble with members along the first axis."""
        return self._advance(self._checked(x), None)

    def _checked(self, x: Any) -> Array:
        x = checks.as_floats("The state", x)
        if x.shape[-1:] != (self.size,):
            raise NgdiagError(
                f"The state has shape {x.shape}, but this {type(self).__name__} advances "
                f"{self.size} values."
            )
        return x

    def _advance(self, x: Array, stages: list[list[Array]] | None) -> Array:
        """`stages` collects the four points at which each step takes the tendency."""
        for _ in range(self.steps):
            points, slope, end = [], x, x
            for offset, weight in zip(_OFFSETS, _WEIGHTS, strict=True):
                points.append(x + (offset * self.dt) * slope if offset else x)
                slope = self._tendency(points[-1])
                end = end + (weight * self.dt) * slope
            x = end
            if stages is not None:
                stages.append(points)
        return x

    def _advance_tangent(self, stages: list[list[Array]], dx: Array) -> Array:
        for points in stages:
            slope, end = dx, dx
            for point, offset, weight in zip(points, _OFFSETS, _WEIGHTS, strict=True):
                slope = self._tendency_tangent(point, dx + (offset * self.dt) * slope)
                end = end + (weight * self.dt) * slope
            dx = end
        return dx

    def _advance_adjoint(self, stages: list[list[Array]], weights: Array) -> Array:
        for points in reversed(stages):
            start, from_next_stage = weights, np.zeros_like(weights)
            for stage in (3, 2, 1, 0):
                of_slope = (_WEIGHTS[stage] * self.dt) * weights + from_next_stage
                of_point = self._tendency_adjoint(points[stage], of_slope)
                start, from_next_stage = start + of_point, (_OFFSETS[stage] * self.dt) * of_point
            weights = start
        return weights

    def _linearise(self, x: Array) -> Linearisation:
        stages: list[list[Array]] = []
        return Linearisation(
            self._advance(x, stages),
            lambda dx: self._advance_tangent(stages, dx),
            lambda weights: self._advance_adjoint(stages, weights),
            self._differenced_curvature(x),
        )


class Lorenz63(Model):
    """Lorenz (1963): dx/dt = sigma (y - x), dy/dt = x (rho - z) - y, dz/dt = x y - beta z.

    A call advances the state (x, y, z) by `steps` steps of length `dt`.
    """

    fields = ("x", "y", "z")

    def __init__(
        self,
        *,
        sigma: float = 10.0,
        rho: float = 28.0,
        beta: float = 8 / 3,
        dt: float = 0.01,
        steps: int = 1,
    ) -> None:
        super().__init__(3, dt, steps)
        self.sigma, self.rho, self.beta = sigma, rho, beta

    def _tendency(self, x: Array) -> Array:
        a, b, c = x.T
        return np.array([self.sigma * (b - a), a * (self.rho - c) - b, a * b - self.beta * c]).T

    def _jacobian(self, x: Array) -> Array:
        a, b, c = x.tolist()
        return np.array([[-self.sigma, self.sigma, 0], [self.rho - c, -1, -a], [b, a, -self.beta]])

    def _tendency_tangent(self, x: Array, dx: Array) -> Array:
        return self._jacobian(x) @ dx

    def _tendency_adjoint(self, x: Array, weights: Array) -> Array:
        return weights @ self._jacobian(x)


class Lorenz96(Model):
    """Lorenz (1996) on a ring of `points`: dx_i/dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + forcing.

    A call advances the state by `steps` steps of length `dt`.
    """

    fields = ("x",)

    def __init__(
        self, *, points: int = 40, forcing: float = 8.0, dt: float = 0.05, steps: int = 1
    ) -> None:
        check_count("points", points, 4, MAX_POINTS)
        super().__init__(points, dt, steps)
        self.forcing = forcing

    def _tendency(self, x: Array) -> Array:
        return _gradient_across(x) * shifted(x, -1) - x + self.forcing

    def _tendency_tangent(self, x: Array, dx: Array) -> Array:
        return _gradient_across(dx) * shifted(x, -1) + _gradient_across(x) * shifted(dx, -1) - dx

    def _tendency_adjoint(self, x: Array, weights: Array) -> Array:
        carried = shifted(x, -1) * weights
        across = shifted(_gradient_across(x) * weights, 1)
        return shifted(carried, -1) - shifted(carried, 2) + across - weights


def _gradient_across(x: Array) -> Array:
    return shifted(x, 1) - shifted(x, -2)
