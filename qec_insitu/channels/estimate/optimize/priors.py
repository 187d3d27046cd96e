"""Priors on one parameter. Each is cut off at the parameter's own bounds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.errors import InputError, listing

_NORMAL_REACH = 6
"""Standard deviations. A normal prior has two billionths of its weight beyond them."""


@dataclass(frozen=True)
class Normal:
    """A Gaussian prior on one parameter, cut off at that parameter's bounds. As text, it is "normal:MEAN,SD".

    Args:
        mean: Its centre, in the parameter's unit.
        sd: Its standard deviation, in the same unit.

    Raises:
        InputError: A number is not finite, or `sd` is not above 0.

    Examples:
        >>> print(Normal(1, 0.1))
        normal:1,0.1
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        if not (math.isfinite(self.mean) and 0 < self.sd < math.inf):
            raise InputError(f"the prior {self} needs a finite mean and a standard deviation above 0.")

    def __str__(self) -> str:
        return f"normal:{self.mean:g},{self.sd:g}"


@dataclass(frozen=True)
class Uniform:
    """A flat prior on one parameter, cut off at that parameter's bounds. As text, it is "uniform:LOW,HIGH".

    Args:
        low: Its lower end, in the parameter's unit.
        high: Its upper end, in the same unit.

    Raises:
        InputError: An end is not finite, or `low` is not below `high`.

    Examples:
        >>> print(Uniform(0, 0.1))
        uniform:0,0.1
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        if not -math.inf < self.low < self.high < math.inf:
            raise InputError(f"the prior {self} needs finite ends, the lower first.")

    def __str__(self) -> str:
        return f"uniform:{self.low:g},{self.high:g}"


Prior: TypeAlias = Normal | Uniform
Priors: TypeAlias = Mapping[str, Prior | str]
"""Priors as users give them: by the parameter's name, as objects or as text."""

_KINDS: dict[str, type[Prior]] = {"normal": Normal, "uniform": Uniform}


def as_prior(prior: Prior | str) -> Prior:
    """A prior, or its text on the command line.

    >>> as_prior("normal:1,0.1")
    Normal(mean=1.0, sd=0.1)
    """
    if isinstance(prior, Normal | Uniform):
        return prior
    name, _, numbers = str(prior).strip().lower().partition(":")
    try:
        first, second = map(float, numbers.split(","))
        kind = _KINDS[name]
    except (ValueError, KeyError):
        raise InputError(f"{prior!r} is no prior. Write normal:MEAN,SD or uniform:LOW,HIGH.") from None
    return kind(first, second)


def extent_of(prior: Prior) -> tuple[float, float]:
    """The interval that holds all of a prior's weight, or all that matters."""
    if isinstance(prior, Normal):
        return prior.mean - _NORMAL_REACH * prior.sd, prior.mean + _NORMAL_REACH * prior.sd
    return prior.low, prior.high


def priors_in_words(priors: Priors) -> str:
    return listing(f"{name}={prior}" for name, prior in priors.items())


def spread_of(prior: Prior) -> float:
    """How far from its centre a value is still ordinary."""
    return prior.sd if isinstance(prior, Normal) else (prior.high - prior.low) / 2


def log_density(prior: Prior, values: Array) -> Array:
    """Up to a constant."""
    if isinstance(prior, Normal):
        return -(((values - prior.mean) / prior.sd) ** 2) / 2
    return np.where((prior.low <= values) & (values <= prior.high), 0.0, -np.inf)


def quantiles(prior: Prior, shares: Array, low: float, high: float) -> Array:
    """The values below which these shares of the weight lie, once the prior is cut off at `low` and `high`."""
    if isinstance(prior, Uniform):
        low = max(low, prior.low)
        high = min(high, prior.high)
        return low + shares * (high - low)

    from scipy.special import ndtr, ndtri

    below_low, below_high = ndtr((np.array([low, high]) - prior.mean) / prior.sd)
    sigmas = ndtri(below_low + shares * (below_high - below_low))
    return np.asarray(np.clip(prior.mean + prior.sd * sigmas, low, high))
