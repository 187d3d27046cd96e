"""exp and ln in forms that run on the vector units. The library's own take one number at a time."""

import numpy as np

from qec_insitu.compiled import inlined

_LEAST_MANTISSA = np.float64(0.5**0.5).view(np.int64)


@inlined
def decay(exponent: float) -> float:
    """exp(−exponent), to within about 1e-16 for an exponent from 0 up.

    It is a short series for a small part of the exponent, doubled up as D → 2D + D² with D = exp − 1.
    """
    part = -min(exponent, 40.0) / 256
    change = 0.0
    for order in (10, 9, 8, 7, 6, 5, 4, 3, 2, 1):
        change = part * (1 / order) * (1 + change)
    for _ in range(8):
        change = change * (2 + change)
    return 1 + change


@inlined
def logarithm(value: float) -> float:
    """Of a positive, normal number: its binary exponent, and the series of 2 artanh z for its mantissa."""
    bits = np.float64(value).view(np.int64)
    exponent = (bits - _LEAST_MANTISSA) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    z = (mantissa - 1) / (mantissa + 1)
    series = 0.0
    for odd in (19, 17, 15, 13, 11, 9, 7, 5, 3, 1):
        series = 1 / odd + z * z * series
    return float(exponent * np.log(2) + 2 * z * series)
