"""Evaluate a costly, piecewise smooth function of two variables at very many points.

The points are split into boxes until a Chebyshev series converges on each. Points beside a jump,
such as the posterior mode's, end up in small boxes and are evaluated directly.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

_DEGREE = 16
_TOLERANCE = 1e-9
_BLOCK = 2048  # points whose polynomial values stay in the processor's cache
# These nodes include the ends, so that a jump cannot hide beside them.
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))


class _Nodes:
    """One variable's values in a box. A constant one needs a single node."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        low, high = values.min(), values.max()
        self.middle, self.half = (low + high) / 2, (high - low) / 2
        self.varies = bool(low < self.middle < high)
        self.nodes = self.middle + self.half * _NODES if self.varies else values[:1]
        self.to_coefficients = _TO_COEFFICIENTS if self.varies else np.ones((1, 1))

    def polynomials(self, block: slice) -> np.ndarray:
        values = self.values[block]
        if not self.varies:
            return np.ones((1, values.size))
        return chebyshev.chebvander((values - self.middle) / self.half, _DEGREE).T

    def error(self, coefficients: np.ndarray, axis: int) -> float:
        if not self.varies:
            return 0.0
        return np.nan_to_num(np.abs(coefficients.take([-2, -1], axis)).max(), nan=np.inf)


def _blocks(size: int) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, size, _BLOCK)]


def _sum_series(coefficients: np.ndarray, x: _Nodes, y: _Nodes) -> np.ndarray:
    result = np.empty((len(coefficients), x.values.size))
    by_x = coefficients.reshape(-1, x.nodes.size)
    for block in _blocks(x.values.size):
        by_y = (by_x @ x.polynomials(block)).reshape(*coefficients.shape[:2], -1)
        result[:, block] = np.einsum("ojp,jp->op", by_y, y.polynomials(block))
    return result


def interpolate(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    x_values: np.ndarray,
    y_values: np.ndarray,
    outputs: int,
) -> np.ndarray:
    """`function(x_values, y_values)`, of shape (outputs, points), to about 1e-8 absolute."""
    result = np.empty((outputs, x_values.size))
    boxes = [np.arange(x_values.size)] if x_values.size else []
    while boxes:
        points = boxes.pop()
        x, y = _Nodes(x_values[points]), _Nodes(y_values[points])
        if points.size <= 3 * x.nodes.size * y.nodes.size:
            result[:, points] = function(x.values, y.values)
            continue
        exact = function(np.tile(x.nodes, y.nodes.size), np.repeat(y.nodes, x.nodes.size))
        coefficients = y.to_coefficients @ exact.reshape(outputs, y.nodes.size, -1)
        coefficients = coefficients @ x.to_coefficients.T
        errors = x.error(coefficients, 2), y.error(coefficients, 1)
        if max(errors) <= _TOLERANCE:
            result[:, points] = _sum_series(coefficients, x, y)
        else:
            worse = x if errors[0] >= errors[1] else y
            below = worse.values < worse.middle
            boxes += [points[below], points[~below]]
    return result


def averaging_rule(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights that give the mean over `values` of a smooth function."""
    axis = _Nodes(values)
    sums = sum(axis.polynomials(block).sum(axis=1) for block in _blocks(values.size))
    return axis.nodes, sums / values.size @ axis.to_coefficients
