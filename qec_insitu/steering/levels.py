"""The device's noise apart from exploring: running means of the mechanisms, and the operations' rates behind them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from qec_insitu.arrays import Array
from qec_insitu.dem.attenuation import LARGEST_ATTENUATION
from qec_insitu.steering.response import Batch, Response

_MEMORY = 16
"""Epochs that the running means span. A sudden change clears them where it happened."""
_FIRST_LEVEL = 1e-3
"""A two-qubit gate's attenuation until there are shots. Only the proportions matter before then."""
_LEAST = 1e-9
"""Attenuation, so that a device with no errors divides nothing by zero."""
_SPREAD = 0.5
_OF_KIND = 0.7
"""The prior's widths, in natural logarithms: of a component within its kind, and of a kind beside what is typical."""
_ITERATIONS = 8
"""Of conjugate gradients in a step of the fit. Each epoch starts where the last one ended."""
_MOST_STEPS = 4
_SETTLED = 0.7
"""An epoch takes no further step once no logarithm has changed by this much."""
_LARGEST_FACTOR = 4
"""By which a step changes a rate."""
_PRIOR_COUNTS = 3
"""A mechanism's measured variance counts as much as the guess, once it rests on this many errors."""
_OVER_POISSON = 3
"""The guess, over a Poisson count's variance. Other errors also fire a mechanism's detectors together by accident."""


class Levels(NamedTuple):
    mean: Array
    """[mechanism]: its attenuation."""
    scatter: Array
    """[mechanism]: the variance of that, times the shots, from the differences between settings."""
    shots: Array
    squares: Array
    """[mechanism]: the sums of the shots' weights in the mean, and of their squares."""
    degrees: Array
    """[mechanism]: the degrees of freedom behind the scatter."""
    attenuation: Array
    """[component]."""

    @classmethod
    def unknown(cls, response: Response) -> Levels:
        nothing = np.zeros(len(response.mechanisms))
        return cls(nothing, nothing, nothing, nothing, nothing, _FIRST_LEVEL * response.typical)

    @property
    def effective_shots(self) -> Array:
        """[mechanism]."""
        return np.asarray(self.shots**2 / np.maximum(self.squares, _LEAST))

    def amounts(self, response: Response) -> Array:
        """[group]: its error."""
        return np.asarray(np.maximum(response.amount @ self.attenuation, _LEAST))

    def variance(self, response: Response) -> Array:
        """[mechanism]: of its attenuation as one shot would give it."""
        expected = response.design @ self.attenuation
        errors = expected * self.shots / 2
        counts = errors * self.degrees / np.maximum(2 * errors + self.degrees, _LEAST)
        return np.asarray(
            (counts * self.scatter + _PRIOR_COUNTS * _OVER_POISSON * 2 * expected) / (counts + _PRIOR_COUNTS)
        )

    def after(
        self,
        response: Response,
        batch: Batch,
        exploring: Array | float = 0.0,
        cleared: Array | bool = False,
        spoiled: Array | bool = False,
    ) -> Levels:
        """With a batch, in which exploring[mechanism] was added.

        The mechanisms that are `cleared` start anew, and those that are `spoiled` stay as they are.
        """
        kept = np.where(spoiled, 1, np.where(cleared | batch.hidden, 0, 1 - 1 / _MEMORY))
        is_seen = ~(batch.hidden | spoiled)
        new_shots, new_degrees = is_seen * batch.shots.sum(), is_seen * (len(batch.shots) - 1)
        shots, degrees = kept * self.shots + new_shots, kept * self.degrees + new_degrees
        mean = self.mean + new_shots / np.maximum(shots, 1) * (batch.mean - exploring - self.mean)
        scatter = (
            kept * self.degrees * self.scatter + is_seen * (batch.change**2 @ batch.shots.astype(batch.change.dtype))
        ) / np.maximum(degrees, 1)
        levels = Levels(mean, scatter, shots, kept**2 * self.squares + new_shots, degrees, self.attenuation)
        if not self.shots.any():
            levels = levels._replace(attenuation=levels.typical(response))
        for _ in range(_MOST_STEPS):
            before, levels = levels.attenuation, levels.fitted(response)
            if abs(np.log(levels.attenuation / before)).max() < _SETTLED:
                break
        return levels

    def typical(self, response: Response) -> Array:
        """[component]: the usual proportions, at the level of the mechanisms that are seen."""
        is_seen = self.shots > 0
        if not is_seen.any():
            return self.attenuation
        total = max(self.mean @ is_seen, 1 / self.shots.max())
        return np.asarray(response.typical * total / (is_seen @ (response.design @ response.typical)))

    def fitted(self, response: Response) -> Levels:
        """One Gauss-Newton step in the logarithms, towards the mode of the posterior.

        This is only a quick fit, which sizes the probes. The gate model has the full one.
        """
        design, transposed, attenuation = response.design, response.by_component, self.attenuation
        weight = self.shots / self.variance(response)

        def prior_precision(logarithm: Array) -> Array:
            members = np.bincount(response.component_kind)
            of_kind = np.bincount(response.component_kind, logarithm) / members
            between = of_kind / members / _OF_KIND**2
            return np.asarray(logarithm / _SPREAD**2 + (between - of_kind / _SPREAD**2)[response.component_kind])

        def precision(change: Array) -> Array:
            return attenuation * (transposed @ (weight * (design @ (attenuation * change)))) + prior_precision(change)

        gradient = attenuation * (transposed @ (weight * (self.mean - design @ attenuation)))
        gradient -= prior_precision(np.log(attenuation / self.typical(response)))
        diagonal = attenuation**2 * (response.squared_by_component @ weight) + _SPREAD**-2
        matrix, jacobi = (
            LinearOperator((len(gradient),) * 2, each, dtype=float) for each in (precision, lambda x: x / diagonal)
        )
        change, _ = cg(matrix, gradient, maxiter=_ITERATIONS, M=jacobi)
        factor = np.clip(1 + change, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        return self._replace(attenuation=np.clip(attenuation * factor, _LEAST, LARGEST_ATTENUATION))
