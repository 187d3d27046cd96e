"""Moves that spread resampled copies apart, and leave the posterior as it is.

Points are [particle, parameter], of equal weight. `groups` lists the members of each mode.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.space import ParameterSpace

LogDensity: TypeAlias = Callable[[Array], Array]
"""From points[point, parameter] to [point], up to a constant."""

_MEMORY = 0.98
"""How much of its place a particle keeps in a shake. Less parts the copies further, and makes modes more Gaussian."""
_MEMORY_ON_THE_MOVE = 0.5
"""The same for a posterior that is travelling. It lives off the tail on one side, which must be filled again."""

_MOST_SWEEPS = 40
_MOVES_PER_PARTICLE = 1.5
"""The sweeps end once a particle has moved so often on average, and half a time more for each parameter."""
_FIRST_STRIDE = 1.7
"""Over √parameters. It is about 2.38/√2: the best random walk on a Gaussian, for a difference of two of its points."""
_STRIDE_SPREAD = 0.5
"""Each particle's stride varies by a log-normal factor of this width, so that some suit any shape."""
_WANTED_ACCEPTANCE = 0.3
_STRIDE_GAIN = 2
"""How fast the stride's logarithm follows the acceptance."""

# In every other sweep, each particle draws a lot from 0 to 1, which picks its kind of proposal.
_MIRROR_BELOW = 0.3
_LEAP_BELOW = 0.5


def shake(
    points: Array, groups: list[Array], space: ParameterSpace, rng: np.random.Generator, *, travelling: bool = False
) -> Array:
    """Liu and West's kernel, which needs no likelihood: it preserves only each mode's mean and covariance."""
    memory = _MEMORY_ON_THE_MOVE if travelling else _MEMORY
    moved = points.copy()
    for members in groups:
        mean = points[members].mean(axis=0)
        deviations = points[members] - mean
        covariance_root = np.linalg.qr(deviations, mode="r") / np.sqrt(len(members))
        noise = rng.standard_normal((len(members), len(covariance_root))) @ covariance_root
        moved[members] = mean + memory * deviations + np.sqrt(1 - memory**2) * noise
    return np.where(space.valid(moved)[:, None], moved, points)


def metropolis(
    points: Array, groups: list[Array], target: LogDensity, space: ParameterSpace, rng: np.random.Generator
) -> Array:
    """Sweeps of Metropolis steps within each mode, and of jumps between modes, which keep their weights right."""
    count, parameters = points.shape
    heights = target(points)
    stride = _FIRST_STRIDE / np.sqrt(parameters)
    moves_per_particle = 0.0
    for sweep in range(_MOST_SWEEPS):
        steps = _steps_within_modes(points, groups, stride, rng)
        proposal = _with_jumps(points, steps, space, rng, jumping=sweep % 2 == 1)
        with np.errstate(invalid="ignore"):
            proposed_heights = target(proposal.points)
            log_uniform = -rng.exponential(size=count)
            accepted = proposed_heights - heights > log_uniform
        points = np.where(accepted[:, None], proposal.points, points)
        heights = np.where(accepted, proposed_heights, heights)

        acceptance = accepted[proposal.is_step].mean()
        stride *= np.exp(_STRIDE_GAIN * (acceptance - _WANTED_ACCEPTANCE))
        moves_per_particle += acceptance
        if moves_per_particle > _MOVES_PER_PARTICLE + parameters / 2:
            break
    return points


def _steps_within_modes(points: Array, groups: list[Array], stride: float, rng: np.random.Generator) -> Array:
    """Proposals by differential evolution: the difference of two particles in a mode has that mode's shape."""
    partners = np.empty((2, len(points)), int)
    for members in groups:
        partners[:, members] = rng.choice(members, (2, len(members)))
    first, second = points[partners]
    strides = stride * rng.lognormal(0, _STRIDE_SPREAD, (len(points), 1))
    return np.asarray(points + strides * (first - second))


class _Proposal(NamedTuple):
    points: Array
    is_step: Array
    """[particle]: those whose lot was a step within their mode. Only they tune the stride."""


def _with_jumps(
    points: Array, steps: Array, space: ParameterSpace, rng: np.random.Generator, *, jumping: bool
) -> _Proposal:
    """If `jumping`, replaces some steps: by a mirror image, or by a leap across the gap between any two particles."""
    count = len(points)
    lot = rng.random(count) if jumping else np.ones(count)
    leaps = points + points[rng.permutation(count)] - points[rng.permutation(count)]
    mirror_images = space.mirrored(points, rng)
    is_mirrored = (lot < _MIRROR_BELOW) & space.is_rotation.any()
    is_leap = (lot > _MIRROR_BELOW) & (lot < _LEAP_BELOW)
    proposed = np.where(is_mirrored[:, None], mirror_images, steps)
    proposed = np.where(is_leap[:, None], leaps, proposed)
    return _Proposal(proposed, is_step=lot >= _LEAP_BELOW)
