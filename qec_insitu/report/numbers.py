"""Numbers with their errors."""

import math

Z95 = 1.959964
"""The half-width of a 95% interval, in standard errors."""

_MOST_DECIMALS = 9
"""A smaller error reads better in scientific notation."""
_LARGEST_EXPONENT = 700
"""Of e, in a float."""


def with_error(value: float, error: float) -> str:
    """A value to the precision that its error deserves.

    >>> with_error(1.002345, 0.00123)
    '1.0023 ± 0.0012'
    """
    if not 0 < error < math.inf:
        return f"{value:z.4g}"
    decimals = max(0, 1 - math.floor(math.log10(error)))  # Enough for two significant digits of the error.
    if decimals > _MOST_DECIMALS:
        return f"{value:z.6g} ± {error:.2g}"
    return f"{value:z.{decimals}f} ± {error:.{decimals}f}"


def wilson_interval(count: int, trials: int) -> tuple[float, float]:
    """Wilson's 95% interval for a probability. Every interval is such a pair, (low, high).

    >>> [round(end, 4) for end in wilson_interval(10, 100)]
    [0.0552, 0.1744]
    """
    centre = count + Z95**2 / 2
    half_width = Z95 * (count * (1 - count / max(trials, 1)) + Z95**2 / 4) ** 0.5
    return max(centre - half_width, 0) / (trials + Z95**2), min((centre + half_width) / (trials + Z95**2), 1)


def log_interval(value: float, relative_stderr: float) -> tuple[float, float]:
    """The 95% interval of a value whose logarithm is normal.

    >>> [round(end, 2) for end in log_interval(2, 0.1)]
    [1.64, 2.43]
    """
    reach = math.exp(min(Z95 * relative_stderr, _LARGEST_EXPONENT))
    return value / reach, value * reach


def with_interval(value: float, interval: tuple[float, float], form: str = ".3g") -> str:
    """A value with its interval.

    >>> with_interval(0.123, (0.1, 0.15), ".0%")
    '12% (10% to 15%)'
    """
    return f"{value:z{form}} ({interval[0]:z{form}} to {interval[1]:z{form}})"
