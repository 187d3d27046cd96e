"""What the optimizer maximizes."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.estimate.optimize.space import ParameterSpace


class Objective(ABC):
    """Something to maximize. Both methods take points[point, parameter]."""

    space: ParameterSpace

    @abstractmethod
    def log_likelihood(self, points: Array) -> Array: ...

    @abstractmethod
    def slopes(self, points: Array) -> tuple[Array, Array]:
        """The gradient, and the information: the curvature to be expected."""


def finite_differences(function: Callable[[Array], Array], points: Array, space: ParameterSpace) -> tuple[Array, Array]:
    """A function's values [point, ...] and derivatives [point, parameter, ...], by steps that stay within bounds."""
    step = np.where(space.turns, 1e-7 * space.scale, 1e-7 * abs(points) + 1e-10 * space.scale)
    step = np.where(space.chances & (points > 0.5), -step, step)
    shifted = points[:, None] + np.eye(points.shape[1] + 1, points.shape[1], -1) * step[:, None]
    values = function(shifted.reshape(-1, points.shape[1]))
    values = values.reshape(*shifted.shape[:2], *values.shape[1:])
    with np.errstate(invalid="ignore"):
        return values[:, 0], (values[:, 1:] - values[:, :1]) / step.reshape(*step.shape, *[1] * (values.ndim - 2))
