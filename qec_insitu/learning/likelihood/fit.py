"""Climbs from the pooled moments to the maximum of the windows' likelihood.

The unknowns are a log factor for each group of mechanisms that the moments pooled: one fault in its different rounds,
and in different experiments. A weak prior holds each near the moments. That settles what the windows cannot see, such
as a mechanism with more detectors than a window holds.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial

import numpy as np
import scipy.optimize

from qec_insitu.arrays import Array, pack
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.attenuation import LARGEST_ATTENUATION, SMALLEST_ATTENUATION
from qec_insitu.errors import warn
from qec_insitu.learning.counting import Counter
from qec_insitu.learning.likelihood.histograms import Histograms
from qec_insitu.learning.moments import Moments
from qec_insitu.learning.pooling.hierarchy import Attenuations, Pooled

_LOOSENESS = 2.0
"""The prior's width, in standard errors of the moments. Those came from the same shots, so it must be wider."""
_AMPLE_ERRORS = 50
"""With fewer errors a group, pooling has weighed each one already, and a loose prior would weigh it a second time."""
_TIGHTEST = 0.1
"""Even where the windows can add nothing, the prior's tail lets them correct a gross error of the moments."""
_TAIL = 4
"""It is Student's t with so many degrees of freedom, so that it yields where the likelihood clearly disagrees."""
_WIDEST = 1.0
"""In the log factor. A relative error beyond this says only that the moments know next to nothing."""
_FURTHEST = 12
"""No log factor goes beyond this, so that a trial step cannot overflow."""

_MOST_STEPS = 500
_SETTLED = 0.02
"""The climb ends once no slope, per width of the prior, is above this."""

_PROBES = 16
"""Error bars come from the scatter of so many simulated estimates, to within a fifth of themselves."""
_MOST_ITERATIONS = 40
_RESIDUAL = 0.05
"""Their equations are solved until this share is left."""


def fit_likelihood(circuits: Sequence[Moments], start: Pooled, counter: Counter, *, pooled: bool) -> Attenuations:
    """Every array runs through the mechanisms of each circuit in turn."""
    # A factor could never lift a mechanism from next to nothing.
    value = np.maximum(start.value, np.minimum(start.stderr, start.value.max()) / 4)
    looseness = _looseness(circuits, start) if pooled else _LOOSENESS
    with ThreadPoolExecutor(counter.threads) as threads:
        posterior = _Posterior(circuits, value, start, looseness, counter, threads)
        point = posterior.maximum()
        fitted = posterior.attenuation(point)
        narrowing = _narrowing(posterior.prior_shares(point), looseness)[start.group]
    # The likelihood narrows what a group's members share. What each differs by stays as the moments found it.
    own_variance = np.maximum(start.stderr**2 - start.group_stderr**2, 0)
    shared_variance = narrowing * (start.group_stderr * np.maximum(fitted / value, 1)) ** 2
    stderr = np.sqrt(own_variance + shared_variance)
    return Attenuations(np.clip(fitted, SMALLEST_ATTENUATION, LARGEST_ATTENUATION), stderr)


def _looseness(circuits: Sequence[Moments], start: Pooled) -> float:
    """The prior loosens only as far as the windows can tell more than the moments did, or it would undo the pooling.

    No estimate is better than a count of the errors themselves. In quiet shots, errors seldom overlap, and the moments
    are as good as that. The windows have ample room once the moments' variance is twice a count's.
    """
    exposure = np.concatenate([np.full(len(each.mechanisms), each.shots.count / 2) for each in circuits])
    errors = start.value @ exposure
    variance = np.concatenate([each.inversion.variance for each in circuits]) @ exposure**2
    room = np.clip(variance / errors - 1, 0, 1)
    ampleness = min(errors / (start.group.max() + 1) / _AMPLE_ERRORS, 1)
    return float(max(_LOOSENESS * room * np.sqrt(ampleness), _TIGHTEST))


def _upright(moments: Moments) -> Shots:
    """Attenuations keep every rate below one half, so a detector that fires more often than not is inverted."""
    return moments.shots.mapped(partial(np.bitwise_xor, pack(moments.inversion.inverted)))


def _narrowing(share: Array, looseness: float) -> Array:
    """An estimate's variance over that of the moments, if the prior has this share in it.

    It mixes the likelihood's own estimate with the moments'. The two come from the same shots, so their errors go
    together, and the posterior's variance alone would be too small.
    """
    return np.asarray(looseness**2 * share * (1 - share) + share * (2 - share))


class _Posterior:
    """A point is [group]: its log factor, in units of its prior's width."""

    def __init__(
        self,
        circuits: Sequence[Moments],
        value: Array,
        start: Pooled,
        looseness: float,
        counter: Counter,
        threads: Executor,
    ) -> None:
        self._value = value
        self._group = start.group
        self._threads = threads
        relative_error = np.bincount(start.group, start.group_stderr) / np.bincount(start.group, value)
        self._width = looseness * np.clip(relative_error, np.finfo(float).eps, _WIDEST)
        self._cuts = np.cumsum([len(moments.mechanisms) for moments in circuits])[:-1]
        self._histograms = [
            Histograms(moments.mechanisms.detectors, own, moments.layout.time, _upright(moments), counter)
            for moments, own in zip(circuits, np.split(value, self._cuts), strict=True)
        ]

    def attenuation(self, point: Array) -> Array:
        return np.asarray(self._value * np.exp(np.clip(point * self._width, -_FURTHEST, _FURTHEST))[self._group])

    def maximum(self) -> Array:
        options = {"maxiter": _MOST_STEPS, "gtol": _SETTLED, "ftol": 0, "maxcor": 20}
        found = scipy.optimize.minimize(
            self._cost, np.zeros(len(self._width)), jac=True, method="L-BFGS-B", options=options
        )
        if abs(found.jac).max() > 1:
            warn("the likelihood's climb did not settle, so the model may be short of its maximum.")
        return np.asarray(found.x)

    def _cost(self, point: Array) -> tuple[float, Array]:
        """Minus the log posterior, and its gradient."""
        attenuation = self.attenuation(point)
        pairs = zip(self._histograms, np.split(attenuation, self._cuts), strict=True)
        heights, slopes = zip(*(each.log_likelihood(own, self._threads) for each, own in pairs), strict=True)
        of_prior = (_TAIL + 1) / 2 * np.log1p(point**2 / _TAIL).sum()
        return of_prior - sum(heights), point * _stiffness(point) - self._by_group(np.concatenate(slopes), attenuation)

    def _by_group(self, slopes: Array, attenuation: Array) -> Array:
        """From slopes by the attenuations to slopes by a point."""
        return np.asarray(np.bincount(self._group, slopes * attenuation) * self._width)

    def prior_shares(self, point: Array) -> Array:
        """[group]: its posterior variance over its prior's: 1 if the windows say nothing of it.

        The information is too large to invert. But if it is Q, and b is noise of covariance Q, then the solutions of
        Q x = b scatter as its inverse says.
        """
        attenuation = self.attenuation(point)
        pairs = list(zip(self._histograms, np.split(attenuation, self._cuts), strict=True))
        stiffness = _stiffness(point)

        def by_group(parts: list[Array]) -> Array:
            return np.array([self._by_group(row, attenuation) for row in np.hstack(parts)])

        def information_times(rows: Array) -> Array:
            changes = np.split((rows * self._width)[:, self._group] * attenuation, self._cuts, axis=1)
            parts = [
                each.information_times(own, np.ascontiguousarray(change), self._threads)
                for (each, own), change in zip(pairs, changes, strict=True)
            ]
            return np.asarray(by_group(parts) + stiffness * rows)

        noise = by_group(
            [each.chance_slopes(own, _PROBES, seed, self._threads) for seed, (each, own) in enumerate(pairs)]
        )
        noise += np.sqrt(stiffness) * np.random.default_rng(0).choice([-1, 1], noise.shape)
        solutions = _conjugate_gradients(information_times, noise)
        return np.asarray(np.minimum((solutions**2).mean(axis=0), 1))


def _stiffness(point: Array) -> Array:
    """The prior's pull, over the distance from its centre."""
    return np.asarray((_TAIL + 1) / (_TAIL + point**2))


def _conjugate_gradients(times: Callable[[Array], Array], targets: Array) -> Array:
    """Solves times(x) = targets for each row at once."""
    solutions = np.zeros_like(targets)
    residual = targets.copy()
    direction = targets.copy()
    left = first = (residual**2).sum(axis=1, keepdims=True)
    for _ in range(_MOST_ITERATIONS):
        image = times(direction)
        step = left / (direction * image).sum(axis=1, keepdims=True)
        solutions += step * direction
        residual -= step * image
        before = left
        left = (residual**2).sum(axis=1, keepdims=True)
        if (left < _RESIDUAL**2 * first).all():
            break
        direction = residual + left / before * direction
    return solutions
