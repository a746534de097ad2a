"""Elementary functions without calls or branches, so that loops around them vectorise.

Each is accurate to a few units in the last place.
"""

import math
from typing import Any

from numba import types

from ngdiag._kernels.jit import inlined, intrinsic

_LN2_HIGH = 0.6931471803691238  # ends in zero bits, so that its small multiples are exact
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROUNDER_BITS = 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_LOWEST_EXPONENT = -708.0
_CUBE_ROOT_BIAS = float(0x553EF0FF)  # 4/3 of the high word of 1.0, lowered to centre the error


def _bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _to_bits(typing_context: Any, value: Any) -> Any:
    return types.int64(types.float64), _bitcast


@intrinsic
def _from_bits(typing_context: Any, bits: Any) -> Any:
    return types.float64(types.int64), _bitcast


@inlined
def exp(x: float) -> float:
    """e**x for x up to 709; 0 below -708."""
    rounded = x * (1 / math.log(2.0)) + _ROUNDER
    power = rounded - _ROUNDER
    r = (x - power * _LN2_HIGH) - power * _LN2_LOW
    # The Taylor series to r**12, grouped to shorten the chain of dependent operations.
    r2 = r * r
    r4 = r2 * r2
    low = (1.0 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = (1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800 + r * (1 / 39916800))
    series = low + r4 * (middle + r4 * (high + r4 * (1 / 479001600)))
    scale = _from_bits((_to_bits(rounded) + 1023) << 52)
    return 0.0 if x < _LOWEST_EXPONENT else series * scale


@inlined
def log(x: float) -> float:
    """ln x for finite x above 1e-308; NaN for NaN and for x <= 0."""
    bits = _to_bits(x)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (exponent << 52))
    power = _from_bits(exponent + _ROUNDER_BITS) - _ROUNDER
    # ln m = 2 artanh t, with abs(t) below 0.172.
    t = (mantissa - 1.0) / (mantissa + 1.0)
    z = t * t
    z2 = z * z
    z4 = z2 * z2
    low = (1 / 3 + z * (1 / 5)) + z2 * (1 / 7 + z * (1 / 9))
    high = (1 / 11 + z * (1 / 13)) + z2 * (1 / 15 + z * (1 / 17))
    series = z * (low + z4 * (high + z4 * (1 / 19)))
    result = power * _LN2_HIGH + (2.0 * t + (2.0 * t * series + power * _LN2_LOW))
    return result if x > 0.0 else math.nan


@inlined
def inverse_cube_root(x: float) -> float:
    """x**(-1/3) for x from 1e-300 to 1e300; NaN for NaN."""
    # The high word of a float is nearly linear in its logarithm, which gives a start within 4%.
    high_word = _from_bits((_to_bits(x) >> 32) + _ROUNDER_BITS) - _ROUNDER
    y = _from_bits(_to_bits(_CUBE_ROOT_BIAS - high_word * (1 / 3) + _ROUNDER) << 32)
    for _ in range(2):  # the root is y (1 - e)**(-1/3), and four terms of that series suffice
        e = 1.0 - (x * y) * (y * y)
        y += (y * e) * (1 / 3 + e * (2 / 9 + e * (14 / 81)))
    return y
