"""Priors on one parameter. Each is cut off at the parameter's own bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.errors import InputError


@dataclass(frozen=True)
class Normal:
    mean: float
    sd: float

    def __post_init__(self) -> None:
        if not (math.isfinite(self.mean) and 0 < self.sd < math.inf):
            raise InputError(f"the prior {self} needs a finite mean and a standard deviation above 0.")

    def __str__(self) -> str:
        return f"normal:{self.mean:g},{self.sd:g}"

    @property
    def _range(self) -> tuple[float, float]:
        return self.mean - 6 * self.sd, self.mean + 6 * self.sd

    def _log_density(self, x: Array) -> Array:
        return -(((x - self.mean) / self.sd) ** 2) / 2

    def _quantile(self, u: Array, low: float, high: float) -> Array:
        from scipy.special import ndtr, ndtri

        first, last = ndtr((np.array([low, high]) - self.mean) / self.sd)
        return np.asarray(np.clip(self.mean + self.sd * ndtri(first + u * (last - first)), low, high))


@dataclass(frozen=True)
class Uniform:
    low: float
    high: float

    def __post_init__(self) -> None:
        if not -math.inf < self.low < self.high < math.inf:
            raise InputError(f"the prior {self} needs finite ends, the lower first.")

    def __str__(self) -> str:
        return f"uniform:{self.low:g},{self.high:g}"

    @property
    def _range(self) -> tuple[float, float]:
        return self.low, self.high

    def _log_density(self, x: Array) -> Array:
        return np.where((self.low <= x) & (x <= self.high), 0.0, -np.inf)

    def _quantile(self, u: Array, low: float, high: float) -> Array:
        low, high = max(low, self.low), min(high, self.high)
        return low + u * (high - low)


Prior: TypeAlias = Normal | Uniform
_FAMILIES: dict[str, type[Prior]] = {"normal": Normal, "uniform": Uniform}


def as_prior(prior: Prior | str) -> Prior:
    """A prior, or its text on the command line.

    >>> as_prior("normal:1,0.1")
    Normal(mean=1.0, sd=0.1)
    """
    if isinstance(prior, Normal | Uniform):
        return prior
    kind, _, numbers = str(prior).strip().lower().partition(":")
    try:
        first, second = map(float, numbers.split(","))
        family = _FAMILIES[kind]
    except (ValueError, KeyError):
        raise InputError(f"{prior!r} is no prior. Write normal:MEAN,SD or uniform:LOW,HIGH.") from None
    return family(first, second)
