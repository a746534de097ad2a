"""Damped Newton iteration for one maximum-entropy density (Pires et al., 2010, appendix).

The constraints are not written on u, u², u³ and u⁴ but on the equivalent features

    u,  p,  u p,  p² - eta,    where p = u² - s u - 1 and eta = k - s² + 2,

whose means must all vanish. Near the two-point bound, eta = 0, the mass gathers at the roots of p.
The powers of u then become collinear, while these features stay well conditioned. With
coefficients c, the function to minimise is ln ∫ exp(c · features), and its minimum is the entropy.
"""

import math

import numpy as np

from ngdiag._kernels.jit import inlined, kernel, summing_kernel
from ngdiag._kernels.maxent.quadrature import DEPTH, RULE, Quartic, place_nodes, value
from ngdiag._kernels.simd.vector_math import exp

Vector = tuple[float, float, float, float]

_MOMENT_TOLERANCE = 1e-6  # checked before a last step, which about squares it
_MAX_EVALUATIONS = 400


@inlined
def to_quartic(c: Vector, s: float) -> Quartic:
    """The multipliers of u to u⁴."""
    return (
        c[0] - s * c[1] - c[2] + 2.0 * s * c[3],
        c[1] - s * c[2] + (s * s - 2.0) * c[3],
        c[2] - 2.0 * s * c[3],
        c[3],
    )


@inlined
def constant_term(c: Vector, eta: float) -> float:
    """What `c · features` has beyond `to_quartic`."""
    return (1.0 - eta) * c[3] - c[1]


@inlined
def two_peak_guess(s: float, eta: float) -> Vector:
    """The limit of the solution as eta falls to 0, and a safe start anywhere."""
    gap = math.sqrt(s * s + 4.0)
    return math.log((gap - s) / (gap + s)) / gap, 0.0, 0.0, -0.5 / eta


@summing_kernel
def _newton_step(
    c: Vector, s: float, eta: float, peak: float, nodes: np.ndarray, weights: np.ndarray, count: int
) -> tuple[float, Vector, Vector]:
    """The function's value and gradient at `c`, and the Newton step from there."""
    z = g0 = g1 = g2 = g3 = 0.0
    h00 = h01 = h02 = h03 = h11 = h12 = h13 = h22 = h23 = h33 = 0.0
    for i in range(count):
        u = nodes[i]
        p = u * (u - s) - 1.0
        up, pp = u * p, p * p - eta
        w = weights[i] * exp(c[0] * u + c[1] * p + c[2] * up + c[3] * pp - peak)
        w0, w1, w2, w3 = w * u, w * p, w * up, w * pp
        z, g0, g1, g2, g3 = z + w, g0 + w0, g1 + w1, g2 + w2, g3 + w3
        h00, h01, h02, h03 = h00 + w0 * u, h01 + w0 * p, h02 + w0 * up, h03 + w0 * pp
        h11, h12, h13 = h11 + w1 * p, h12 + w1 * up, h13 + w1 * pp
        h22, h23, h33 = h22 + w2 * up, h23 + w2 * pp, h33 + w3 * pp
    r = 1.0 / z
    g0, g1, g2, g3 = g0 * r, g1 * r, g2 * r, g3 * r
    h00, h01, h02, h03 = h00 * r - g0 * g0, h01 * r - g0 * g1, h02 * r - g0 * g2, h03 * r - g0 * g3
    h11, h12, h13 = h11 * r - g1 * g1, h12 * r - g1 * g2, h13 * r - g1 * g3
    h22, h23, h33 = h22 * r - g2 * g2, h23 * r - g2 * g3, h33 * r - g3 * g3

    # Gaussian elimination, unrolled: a library call would cost more than all of the above.
    m1, m2, m3 = h01 / h00, h02 / h00, h03 / h00
    h11, h12, h13, b1 = h11 - m1 * h01, h12 - m1 * h02, h13 - m1 * h03, g1 - m1 * g0
    h22, h23, b2 = h22 - m2 * h02, h23 - m2 * h03, g2 - m2 * g0
    h33, b3 = h33 - m3 * h03, g3 - m3 * g0
    n2, n3 = h12 / h11, h13 / h11
    h22, h23, b2 = h22 - n2 * h12, h23 - n2 * h13, b2 - n2 * b1
    h33, b3 = h33 - n3 * h13, b3 - n3 * b1
    o3 = h23 / h22
    d3 = -(b3 - o3 * b2) / (h33 - o3 * h23)
    d2 = -b2 / h22 - o3 * d3
    d1 = -b1 / h11 - n2 * d2 - n3 * d3
    d0 = -g0 / h00 - m1 * d1 - m2 * d2 - m3 * d3
    return peak + math.log(z), (g0, g1, g2, g3), (d0, d1, d2, d3)


@inlined
def _largest_moment_error(g: Vector, s: float) -> float:
    second = g[1] + s * g[0]
    third = g[2] + s * second + g[0]
    fourth = g[3] + 2.0 * s * (third - g[0]) - (s * s - 2.0) * second
    return max(abs(g[0]), abs(second), abs(third), abs(fourth))


@inlined
def _safe_length(q: Quartic, change: Quartic, log_partition: float, support: float) -> float:
    """The share of a step that does not pile mass up at an end of the support.

    Newton's method takes the mass there to be linear in its logarithm, and so overshoots by far.
    """
    length = 1.0
    harmless = -4.0 * math.log(support)
    for end in (-support, support):
        rise = value(change, end)
        if rise > 0.5:
            allowed = max(math.log1p(rise), harmless - (value(q, end) - log_partition))
            length = min(length, allowed / rise)
    return length


@inlined
def _advance(c: Vector, step: Vector, length: float) -> Vector:
    return (
        c[0] + length * step[0],
        c[1] + length * step[1],
        c[2] + length * step[2],
        c[3] + length * step[3],
    )


@kernel
def minimise(
    c: Vector, s: float, eta: float, support: float, nodes: np.ndarray, weights: np.ndarray
) -> tuple[Vector, float]:
    """The coefficients and the entropy, starting from `c`. The entropy is NaN on failure."""
    best, best_c, best_step, length = math.inf, c, c, 1.0
    for _ in range(_MAX_EVALUATIONS):
        q, offset = to_quartic(c, s), constant_term(c, eta)
        count, peak = place_nodes(q, -support, support, DEPTH, RULE, nodes, weights)
        entropy, g, step = _newton_step(c, s, eta, peak + offset, nodes, weights, count)
        gain = -(g[0] * step[0] + g[1] * step[1] + g[2] * step[2] + g[3] * step[3])
        if entropy < best + 1e-11 and 0.0 <= gain < math.inf:
            best, best_c, best_step = entropy, c, step
            length = _safe_length(q, to_quartic(step, s), entropy - offset, support)
            if length == 1.0 and gain < 1e-11 and _largest_moment_error(g, s) < _MOMENT_TOLERANCE:
                return _advance(c, step, 1.0), entropy - 0.5 * gain
        elif best == math.inf:
            break
        else:
            length *= 0.4
        c = _advance(best_c, best_step, length)
    return c, math.nan
