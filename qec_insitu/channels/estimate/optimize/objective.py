"""What the optimizer maximizes, and its derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.space import ParameterSpace

TINY = 1e-300
"""Stands in for zero in a divisor or a logarithm."""

_RELATIVE_STEP = 1e-7
"""Near the square root of a float's precision, where a one-sided difference's rounding and curvature errors meet."""
_STEP_AT_ZERO = 1e-10
"""In units of a parameter's scale. A step in proportion to the value would vanish at a rate of zero."""


class Slopes(NamedTuple):
    gradient: Array
    """[point, parameter]."""
    information: Array
    """[point, parameter, parameter]: Fisher's, which is the downward curvature to be expected."""


class Objective(ABC):
    """A log-likelihood to maximize. Its value at a point is that point's height."""

    space: ParameterSpace

    @abstractmethod
    def log_likelihood(self, points: Array) -> Array:
        """[point], from points[point, parameter]."""

    @abstractmethod
    def slopes(self, points: Array) -> Slopes:
        """At points[point, parameter]."""

    def height_at(self, point: Array) -> float:
        return float(self.log_likelihood(point[None])[0])

    def information_at(self, point: Array) -> Array:
        """[parameter, parameter]."""
        return np.asarray(self.slopes(point[None]).information[0])


class Derivatives(NamedTuple):
    value: Array
    """[point, ...]."""
    slope: Array
    """[point, parameter, ...]."""


def finite_differences(function: Callable[[Array], Array], points: Array, space: ParameterSpace) -> Derivatives:
    """Differentiates a function from [point, parameter] to [point, ...], with a single call of it."""
    count, parameters = points.shape
    steps = _steps_within_bounds(points, space)
    # Copy 0 of each point stays where it is, and copy k + 1 takes the step in parameter k.
    moves = np.eye(parameters + 1, parameters, -1)
    copies = points[:, None] + moves * steps[:, None]
    values = function(copies.reshape(-1, parameters))
    value_shape = values.shape[1:]
    values = values.reshape(count, parameters + 1, *value_shape)
    steps = steps.reshape(count, parameters, *[1] * len(value_shape))
    with np.errstate(invalid="ignore"):
        return Derivatives(value=values[:, 0], slope=(values[:, 1:] - values[:, :1]) / steps)


def _steps_within_bounds(points: Array, space: ParameterSpace) -> Array:
    """[point, parameter]: upward, except for a probability in the upper half of its range."""
    for_rotations = _RELATIVE_STEP * space.scale
    for_others = _RELATIVE_STEP * abs(points) + _STEP_AT_ZERO * space.scale
    steps = np.where(space.is_rotation, for_rotations, for_others)
    return np.where(space.is_probability & (points > 0.5), -steps, steps)
