"""Observation operators and models with their derivatives, and the adjoint test."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ngdiag._base.errors import NgdiagError
from ngdiag.assimilation._shared.checks import Array, OutsideDomain, as_finite, as_floats

# Central differences take this fraction of a perturbation of about one standard deviation.
DIFFERENCE_STEP = 1e-4


class Linearisation(NamedTuple):
    """An operator f and its derivatives at one point."""

    value: Array
    tangent: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    curvature: Callable[[Array, Array], Array]  # (dx, w) -> Σ w_k Hess(f_k) dx


def central_difference(
    function: Callable[[Array], Array], x: Array, dx: Array, step: float = DIFFERENCE_STEP
) -> Array:
    return (function(x + step * dx) - function(x - step * dx)) / (2 * step)


class Operator:
    """A nonlinear observation operator or model f, acting on flat vectors.

    Parameters
    ----------
    forward
        ``forward(x)`` gives f(x).
    adjoint
        ``adjoint(x, w)`` gives Fᵀw, where F is the Jacobian of f at x.
    tangent
        ``tangent(x, dx)`` gives F dx. By default, a central difference of `forward`.
    curvature
        ``curvature(x, dx, w)`` gives Σ w_k Hess(f_k) dx. By default, a central difference of
        `adjoint`.

    The last two enter only the Hessians, so differences do not move the analysis.
    """

    def __init__(
        self,
        forward: Callable[[Array], Any],
        *,
        adjoint: Callable[[Array, Array], Any],
        tangent: Callable[[Array, Array], Any] | None = None,
        curvature: Callable[[Array, Array, Array], Any] | None = None,
    ) -> None:
        if not (callable(forward) and callable(adjoint)):
            raise NgdiagError("Operator takes the functions forward(x) and adjoint(x, w).")
        self._forward, self._adjoint = forward, adjoint
        self._tangent, self._curvature = tangent, curvature

    def __call__(self, x: Any) -> Array:
        return _call("forward", self._forward, None, x)

    def _each(self, states: Array) -> Array:
        """The operator applied to each row."""
        return np.array([self(state) for state in states])

    def _linearise(self, x: Array) -> Linearisation:
        value = self(x)

        def tangent(dx: Array) -> Array:
            if self._tangent is None:
                return central_difference(self, x, dx)
            return _call("tangent", self._tangent, value.size, x, dx)

        def adjoint(weights: Array, at: Array = x) -> Array:
            return _call("adjoint", self._adjoint, x.size, at, weights)

        def curvature(dx: Array, weights: Array) -> Array:
            if self._curvature is None:
                return central_difference(lambda at: adjoint(weights, at), x, dx)
            return _call("curvature", self._curvature, x.size, x, dx, weights)

        return Linearisation(value, tangent, adjoint, curvature)


def _call(role: str, function: Callable[..., Any], size: int | None, *arguments: Any) -> Array:
    """Call a user's function on copies, as it may work in place."""
    copies = (np.array(argument, dtype=np.float64) for argument in arguments)
    result = as_floats(f"The result of the operator's {role}", function(*copies)).ravel()
    if size is not None and result.size != size:
        raise NgdiagError(f"The operator's {role} returned {result.size} values, not {size}.")
    return result


class DerivedOperator(Operator):
    """An operator whose subclass supplies `__init__`, `__call__` and `_linearise` itself."""

    def _differenced_curvature(self, x: Array) -> Callable[[Array, Array], Array]:
        return lambda dx, w: central_difference(lambda at: self._linearise(at).adjoint(w), x, dx)


class MatrixOperator(DerivedOperator):
    def __init__(self, matrix: Any) -> None:
        self._matrix, self._transpose = matrix, matrix.T

    def __call__(self, x: Any) -> Array:
        return self._matrix @ x

    def _each(self, states: Array) -> Array:
        if isinstance(self._matrix, LinearOperator):
            return super()._each(states)
        return (self._matrix @ states.T).T

    def _linearise(self, x: Array) -> Linearisation:
        # The tangent takes rows of vectors too.
        def tangent(dx: Array) -> Array:
            return self(dx) if dx.ndim == 1 else self._each(dx)

        return Linearisation(
            self(x), tangent, lambda w: self._transpose @ w, lambda dx, w: np.zeros_like(dx)
        )


def as_linear_map(name: str, value: Any) -> Any:
    """A dense array, a sparse array or a LinearOperator with an adjoint."""
    if isinstance(value, LinearOperator):
        try:
            value.rmatvec(np.zeros(value.shape[0]))
        except NotImplementedError:
            raise NgdiagError(f"{name} has no adjoint. Give the LinearOperator rmatvec.") from None
        return value
    if not sparse.issparse(value):
        matrix = np.atleast_2d(as_finite(name, value))
        if matrix.ndim > 2:
            raise NgdiagError(f"{name} must be a matrix, but it has shape {matrix.shape}.")
        return matrix
    entries = sparse.coo_array(value, dtype=np.float64)
    for bad in np.flatnonzero(~np.isfinite(entries.data))[:1]:
        place = f"{name}[{entries.row[bad]}, {entries.col[bad]}]"
        raise NgdiagError(f"{place} is {entries.data[bad]}; values must be finite.")
    return entries.tocsr()


def is_plain_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, Operator | LinearOperator)


def as_operator(name: str, value: Any, state_size: int) -> Operator:
    if isinstance(value, Operator):
        return value
    if is_plain_function(value):
        raise NgdiagError(
            f"{name} is a function without an adjoint. Pass Operator({name}, adjoint=...), or "
            "use mlef, which needs none."
        )
    matrix = as_linear_map(name, value)
    if matrix.shape[1] != state_size:
        raise NgdiagError(
            f"{name} has shape {matrix.shape}, but it needs one column for each of the "
            f"{state_size} values of the state."
        )
    return MatrixOperator(matrix)


@dataclass(frozen=True)
class AdjointTest:
    """The relative errors that `adjoint_test` found. True if both are small enough."""

    adjoint_error: float
    derivative_error: float
    passed: bool

    def __bool__(self) -> bool:
        return self.passed


def adjoint_test(operator: Any, x: Any, *, seed: int = 0) -> AdjointTest:
    """Check an operator's derivatives at `x`, along random vectors dx and w.

    `adjoint_error` compares ⟨F dx, w⟩ with ⟨dx, Fᵀw⟩ and should be at rounding level: below
    1e-10, or 1e-6 if the tangent is left to differences. `derivative_error` compares F dx with
    central differences of the operator itself and should be below 1e-6.
    """
    x = as_finite("x", x).ravel()
    operator = as_operator("operator", operator, x.size)
    rng = np.random.default_rng(seed)
    dx = rng.standard_normal(x.size) * np.where(x == 0, np.abs(x).mean() or 1.0, np.abs(x))
    differenced = getattr(operator, "_tangent", True) is None
    at_x = operator._linearise(x)
    change = at_x.tangent(0.01 * dx) / 0.01
    # Weighing each output by its own size lets those in small units count as much as the rest.
    size = np.abs(at_x.value) + np.abs(change)
    size[size == 0] = size.mean() or 1.0
    weights = rng.standard_normal(size.size) / size
    left, right = change * weights, dx * at_x.adjoint(weights)
    adjoint_error = _relative(left.sum() - right.sum(), left, right)
    derivative_error = min(
        _difference_error(operator, x, dx, step, change, size) for step in np.logspace(-3, -9, 7)
    )
    passed = adjoint_error < (1e-6 if differenced else 1e-10) and derivative_error < 1e-6
    return AdjointTest(adjoint_error, derivative_error, passed)


def _difference_error(
    operator: Operator, x: Array, dx: Array, step: float, change: Array, size: Array
) -> float:
    try:
        with np.errstate(all="ignore"):
            difference = central_difference(operator, x, dx, step)
    except OutsideDomain:
        return np.inf
    return _relative((difference - change) / size, difference / size, change / size)


def _relative(error: Any, first: Array, second: Array) -> float:
    scale = max(np.linalg.norm(first), np.linalg.norm(second), np.finfo(float).tiny)
    return float(np.nan_to_num(np.linalg.norm(error) / scale, nan=np.inf))
