"""Vorticity and divergence of a member's perturbation, together and on a band of rows.

The differences are those of `differences.py`, in one pass where that takes two dozen.
"""

import numpy as np

from ngdiag._kernels.grid.differences import Metric, reciprocal, steps
from ngdiag._kernels.jit import inlined, kernel, read_only


def _weights(coordinate: np.ndarray, periodic: bool) -> np.ndarray:
    """Of the two differences between a point's three neighbours, in the slope at that point."""
    step = steps(coordinate, periodic)
    if periodic:
        behind, ahead = np.roll(step, 1), step
        lean = behind / (behind + ahead)
    else:
        behind, ahead = np.pad(step[:-1], 1, mode="edge"), np.pad(step[1:], 1, mode="edge")
        lean = behind / (behind + ahead)
        lean[0], lean[-1] = -lean[0], 2 - lean[-1]
    return np.stack([(1 - lean) / behind, lean / ahead])


@kernel
def _components(
    u: np.ndarray,
    v: np.ndarray,
    u_mean: np.ndarray,
    v_mean: np.ndarray,
    factors: np.ndarray,
    turned: bool,
    out: np.ndarray,
) -> None:
    """h_y v, h_x u, h_y u and h_x v along the grid's axes."""
    cos, sin, scale_x, scale_y = factors[0], factors[1], factors[2], factors[3]
    a, b, c, d = out[0], out[1], out[2], out[3]
    for i in range(u.size):
        a[i], b[i] = v[i] - v_mean[i], u[i] - u_mean[i]
    if turned:
        for i in range(u.size):
            a[i], b[i] = cos[i] * a[i] - sin[i] * b[i], cos[i] * b[i] + sin[i] * a[i]
    for i in range(u.size):
        c[i], d[i] = scale_y[i] * b[i], scale_x[i] * a[i]
    for i in range(u.size):
        a[i], b[i] = scale_y[i] * a[i], scale_x[i] * b[i]


@inlined
def _slope(first: float, second: float, third: float, behind: float, ahead: float) -> float:
    return behind * (second - first) + ahead * (third - second)


@kernel
def _along_row(values: np.ndarray, weights: np.ndarray, periodic: bool, out: np.ndarray) -> None:
    behind, ahead, last = weights[0], weights[1], values.size - 1
    for i in range(last - 1):
        out[i + 1] = _slope(values[i], values[i + 1], values[i + 2], behind[i + 1], ahead[i + 1])
    a, b, c = (last, 0, 1) if periodic else (0, 1, 2)
    out[0] = _slope(values[a], values[b], values[c], behind[0], ahead[0])
    a, b, c = (last - 1, last, 0) if periodic else (last - 2, last - 1, last)
    out[last] = _slope(values[a], values[b], values[c], behind[last], ahead[last])


@kernel
def _derive(
    u: np.ndarray,
    v: np.ndarray,
    u_mean: np.ndarray,
    v_mean: np.ndarray,
    factors: np.ndarray,
    x_weights: np.ndarray,
    y_weights: np.ndarray,
    periodic: bool,
    turned: bool,
    skipped: int,
    vorticity: np.ndarray,
    divergence: np.ndarray,
) -> None:
    rows, width = u.shape
    ring, made = np.empty((3, 4, width)), 0  # the components of the last three rows
    for row in range(skipped, skipped + len(vorticity)):
        first = min(max(row - 1, 0), rows - 3)
        while made < first + 3:
            _components(
                u[made], v[made], u_mean[made], v_mean[made], factors[made], turned, ring[made % 3]
            )
            made += 1
        p, q, r = ring[first % 3], ring[(first + 1) % 3], ring[(first + 2) % 3]
        behind, ahead, per_area = y_weights[0, row], y_weights[1, row], factors[row, 4]
        for part, sign, out in ((0, -1.0, vorticity), (2, 1.0, divergence)):
            line, a, b, c = out[row - skipped], p[part + 1], q[part + 1], r[part + 1]
            _along_row(ring[row % 3, part], x_weights, periodic, line)
            for i in range(width):
                line[i] = (line[i] + sign * _slope(a[i], b[i], c[i], behind, ahead)) * per_area[i]


class WindRows:
    """For the rows `inner` of a grid, from winds on the rows `outer`, which include a halo."""

    def __init__(self, metric: Metric, periodic: bool, inner: slice, outer: slice) -> None:
        scale_x, scale_y, turn = (part[outer] for part in metric[2:])
        per_area = reciprocal(scale_x * scale_y)
        self._constants = (
            np.stack([np.cos(turn), np.sin(turn), scale_x, scale_y, per_area], axis=1),
            _weights(metric.x[0], periodic),
            np.ascontiguousarray(_weights(metric.y[:, 0], False)[:, outer]),
            bool(periodic),
            bool(metric.turn.any()),
            inner.start - outer.start,
        )

    def __call__(self, *planes: np.ndarray, vorticity: np.ndarray, divergence: np.ndarray) -> None:
        """Fill both from one plane each of u, v and their means."""
        kind = np.float32 if planes[0].dtype == planes[1].dtype == np.float32 else np.float64
        winds = (read_only(plane, kind) for plane in planes[:2])
        means = (read_only(plane, np.float64) for plane in planes[2:])
        _derive(*winds, *means, *self._constants, vorticity, divergence)  # type: ignore[call-arg, arg-type]
