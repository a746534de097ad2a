"""The logarithms of both tails of the Gaussian, vectorised and accurate however far out."""

import math
from functools import cache
from typing import Any

import numpy as np

from ngdiag._kernels.jit import inlined, kernel
from ngdiag._kernels.simd.vector_math import exp, log

_KNEE = 4.0
_DEGREE = 23


@cache
def _tail_polynomial() -> tuple[float, ...]:
    """P with Φ(-a) = exp(-a²/2) t P(2t - 1) and t = 4/(4 + a), good to 1e-14 for all a >= 0."""
    from scipy.special import erfcx

    def target(u: Any) -> Any:
        t = (u + 1) / 2
        return erfcx(_KNEE * (1 / t - 1) / math.sqrt(2)) / (2 * t)

    chebyshev = np.polynomial.chebyshev
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(target, _DEGREE)).tolist())


@inlined
def _cubic(c: tuple[float, ...], u: float) -> float:
    return (c[0] + u * c[1]) + u * u * (c[2] + u * c[3])


@inlined
def _polynomial(c: tuple[float, ...], u: float) -> float:
    """Written out, because a loop over the coefficients would not vectorise."""
    u4 = (u * u) * (u * u)
    high = _cubic(c[12:16], u) + u4 * (_cubic(c[16:20], u) + u4 * _cubic(c[20:24], u))
    return _cubic(c[0:4], u) + u4 * (_cubic(c[4:8], u) + u4 * (_cubic(c[8:12], u) + u4 * high))


@kernel
def _log_tails(z: np.ndarray, c: tuple[float, ...], lower: np.ndarray, upper: np.ndarray) -> None:
    """In short loops that vectorise and overlap their iterations."""
    for i in range(z.size):
        t = _KNEE / (_KNEE + abs(z[i]))
        lower[i] = t * _polynomial(c, 2.0 * t - 1.0)
    for i in range(z.size):
        upper[i] = 1.0 - lower[i] * exp(-0.5 * z[i] * z[i])
    for i in range(z.size):
        small, large = log(lower[i]) - 0.5 * z[i] * z[i], log(upper[i])
        lower[i] = small if z[i] < 0.0 else large
        upper[i] = large if z[i] < 0.0 else small


def log_tails(z: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """Write ln Φ(z) to `lower` and ln Φ(-z) to `upper`. All three are contiguous."""
    _log_tails(z.ravel(), _tail_polynomial(), lower.ravel(), upper.ravel())
