"""The change of variable z = (x_p, ln x_q), in which a mixed distribution is Gaussian."""

from typing import Any

import numpy as np

from ngdiag._base.errors import NgdiagError
from ngdiag.assimilation._shared.checks import (
    Array,
    Flattened,
    Mask,
    OutsideDomain,
    as_floats,
    describe_first,
    require_finite,
    require_positive,
)
from ngdiag.assimilation._shared.operators import Linearisation, Operator


def to_gaussian(x: Array, lognormal: Mask) -> Array:
    return np.log(x, out=x.copy(), where=lognormal)


def from_gaussian(z: Array, lognormal: Mask) -> Array:
    return np.exp(z, out=z.copy(), where=lognormal)


def stretch(x: Array, lognormal: Mask) -> Array:
    """dx/dz."""
    return np.where(lognormal, x, 1.0)


class Transform:
    """z is x, or ln x where `lognormal`, or ln(`bound` - x) where `reverse`."""

    def __init__(self, lognormal: Mask, reverse: Mask | None = None, bound: Any = 0.0) -> None:
        self._lognormal, self._bound = lognormal, bound
        self._reverse = reverse if reverse is not None and reverse.any() else None
        self.logarithmic = lognormal if self._reverse is None else lognormal | self._reverse
        self.is_identity = not self.logarithmic.any()

    def _reflected(self, x: Array) -> Array:
        return x if self._reverse is None else np.where(self._reverse, self._bound - x, x)

    def to_gaussian(self, x: Array) -> Array:
        return x.copy() if self.is_identity else to_gaussian(self._reflected(x), self.logarithmic)

    def from_gaussian(self, z: Array) -> Array:
        return z.copy() if self.is_identity else self._reflected(from_gaussian(z, self.logarithmic))

    def stretch(self, x: Array) -> Array:
        """dx/dz, which on logarithmic components is d²x/dz² too."""
        slope = stretch(x, self._lognormal)
        return slope if self._reverse is None else np.where(self._reverse, x - self._bound, slope)

    def require_inside(self, name: str, values: Array, shape: tuple[int, ...] = (-1,)) -> None:
        """`shape` is that of one state within `values`."""
        if self.is_identity:
            return
        require_positive(name, values, self._lognormal.reshape(shape))
        if self._reverse is None:
            return
        beyond = self._reverse.reshape(shape) & (values >= self._bound.reshape(shape))
        if beyond.any():
            raise OutsideDomain(
                f"{describe_first(name, values, beyond)}, but a reverse-lognormal component must "
                "lie below upper_bound. Correct either, or treat that component as Gaussian."
            )


def state_transform(state: Flattened, lognormal: Any, reverse: Any, bound: Any) -> Transform:
    """From the solvers' arguments `lognormal_state`, `reverse_lognormal_state`, `upper_bound`."""
    lognormal = state.lognormal_mask("lognormal_state", lognormal)
    if (reverse is None) != (bound is None):
        raise NgdiagError(
            "reverse_lognormal_state and upper_bound go together. Pass best_fit's "
            "`reverse_lognormal`, and the bound that best_fit was given."
        )
    if reverse is None:
        return Transform(lognormal)
    reverse = state.mask("reverse_lognormal_state", reverse)
    if (both := lognormal & reverse).any():
        raise NgdiagError(
            f"Component {both.argmax()} of {state.name} is marked both lognormal and reverse "
            "lognormal. Clear it in one of the masks."
        )
    bound = as_floats("upper_bound", state.spread_over("upper_bound", bound))
    bound = np.where(reverse, state.flattened("upper_bound", bound), 0.0)
    require_finite("upper_bound", bound.reshape(state.shape))
    transform = Transform(lognormal, reverse, bound)
    transform.require_inside(state.name, state.values.reshape(state.shape), state.shape)
    return transform


def linearise_transformed(
    operator: Operator, z: Array, inputs: Transform, outputs: Transform, name: str
) -> Linearisation:
    """An operator between transformed variables."""
    x = inputs.from_gaussian(z)
    inputs.require_inside("the state", x)  # exp can underflow
    inner = operator._linearise(x)
    require_finite(name, inner.value)
    if inputs.is_identity and outputs.is_identity:
        return inner
    outputs.require_inside(name, inner.value)
    into, out_of = inputs.stretch(x), 1 / outputs.stretch(inner.value)

    def tangent(dz: Array) -> Array:
        return out_of * inner.tangent(into * dz)

    def adjoint(weights: Array) -> Array:
        return into * inner.adjoint(out_of * weights)

    def curvature(dz: Array, weights: Array) -> Array:
        total = into * inner.curvature(into * dz, out_of * weights)
        if not inputs.is_identity:
            total += inputs.logarithmic * dz * adjoint(weights)
        if not outputs.is_identity:
            total -= adjoint(outputs.logarithmic * weights * tangent(dz))
        return total

    return Linearisation(outputs.to_gaussian(inner.value), tangent, adjoint, curvature)
