"""Second-order finite differences on an orthogonal grid. Fields end in the axes (y, x)."""

from typing import Any, NamedTuple

import numpy as np


class Metric(NamedTuple):
    """A grid's geometry, as (y, x) arrays."""

    x: Any
    y: Any
    scale_x: Any  # metres per unit of x; 0 at a pole
    scale_y: Any  # either is negative along an axis that is stored backwards
    turn: Any  # the angle from the winds' first component to the x axis


def steps(coordinate: np.ndarray, periodic: bool) -> np.ndarray:
    """Between neighbours. A periodic coordinate, in radians, gains the step back to its start."""
    if not periodic:
        return np.diff(coordinate)
    return (np.diff(coordinate, append=coordinate[0]) + np.pi) % (2 * np.pi) - np.pi


def derivative(values: np.ndarray, coordinate: np.ndarray, periodic: bool = False) -> np.ndarray:
    """Along the last axis: the slope of the parabola through three neighbours.

    It is built from differences, so that a uniform field gives exactly 0.
    """
    step = steps(coordinate, periodic)
    if periodic:
        ahead = np.diff(values, append=values[..., :1]) / step
        behind = np.roll(ahead, 1, axis=-1)
        return ahead + (behind - ahead) * (step / (step + np.roll(step, 1)))
    slope = np.diff(values) / step
    bend = np.diff(slope) / (step[1:] + step[:-1])
    result = np.empty_like(values)
    result[..., 0] = slope[..., 0] - bend[..., 0] * step[0]
    result[..., 1:-1] = slope[..., :-1] + bend * step[:-1]
    result[..., -1] = slope[..., -1] + bend[..., -1] * step[-1]
    return result


def _along_x(values: np.ndarray, metric: Metric, periodic: bool) -> np.ndarray:
    return derivative(values, metric.x[0], periodic)


def _along_y(values: np.ndarray, metric: Metric) -> np.ndarray:
    return derivative(values.swapaxes(-1, -2), metric.y[:, 0]).swapaxes(-1, -2)


def reciprocal(scale: np.ndarray) -> np.ndarray:
    return 1 / np.where(scale == 0, np.nan, scale)


def _on_axes(u: np.ndarray, v: np.ndarray, metric: Metric) -> tuple[np.ndarray, np.ndarray]:
    if not metric.turn.any():
        return u, v
    cos, sin = np.cos(metric.turn), np.sin(metric.turn)
    return cos * u + sin * v, cos * v - sin * u


def gradient_x(field: np.ndarray, metric: Metric, periodic: bool) -> np.ndarray:
    return _along_x(field, metric, periodic) * reciprocal(metric.scale_x)


def gradient_y(field: np.ndarray, metric: Metric, periodic: bool) -> np.ndarray:
    return _along_y(field, metric) * reciprocal(metric.scale_y)


def vorticity(u: np.ndarray, v: np.ndarray, metric: Metric, periodic: bool) -> np.ndarray:
    u, v = _on_axes(u, v, metric)
    curl = _along_x(metric.scale_y * v, metric, periodic) - _along_y(metric.scale_x * u, metric)
    return curl * reciprocal(metric.scale_x * metric.scale_y)


def divergence(u: np.ndarray, v: np.ndarray, metric: Metric, periodic: bool) -> np.ndarray:
    return vorticity(-v, u, metric, periodic)
