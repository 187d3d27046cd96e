"""Chooses controls that tell a channel's parameters apart, by their Fisher information."""

import itertools
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.objective import finite_differences
from qec_insitu.channels.estimate.optimize.solution import generic_point, hidden_directions, name_directions
from qec_insitu.channels.estimate.optimize.space import ChannelSpace
from qec_insitu.channels.model.channels import TURNS, rotation_axes
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.settings import Settings

_LEAST_PROBABILITY = 1e-12
"""Keeps an impossible syndrome from passing for infinite information."""

_LENGTH_FACTORS = (1, 0.5, 2)
_ANGLES = (0.4, 0.9)
"""Radians that a detuning turns a qubit in a round. They stay below π/2, where a flip is as likely as not."""
_DIGITS = 3
"""Short numbers are easier to set, and to read."""
_NO_ANGLE = 1e-6
"""Radians per round. A counter-rotation below this is rounding, and is written as 0."""

_PRIOR_INFORMATION = 1e-7
"""Per scale². It keeps the error ellipsoid's volume finite while some directions are still hidden."""


class Design(NamedTuple):
    settings: Settings
    hidden: list[str]
    """The directions that no control can reveal, in words."""


def information_per_round(likelihood: Likelihood, space: ChannelSpace, point: Array, settings: Settings) -> Array:
    """[setting, parameter, parameter]. For a large code, the sum over windows of its stabilizers."""
    if not likelihood.tabulated:
        by_window = (information_per_round(window, space, point, settings) for _, window in likelihood.windows)
        return np.asarray(sum(by_window))
    table = finite_differences(lambda points: likelihood.table(space.physics(points), settings), point[None], space)
    (probability,) = table.value
    (jacobian,) = table.jacobian
    return np.asarray(np.einsum("ksc,lsc->skl", jacobian / np.maximum(probability, _LEAST_PROBABILITY), jacobian))


def choose_settings(
    likelihood: Likelihood,
    space: ChannelSpace,
    point: Array,
    tau: float,
    *,
    have: Settings | None = None,
    count: int | None = None,
) -> Design:
    """Greedily adds the setting that most shrinks the error ellipsoid.

    Args:
        likelihood: Of the code and the channel.
        space: The parameters to tell apart.
        point: A guess at their values.
        tau: A round length near which to choose.
        have: Settings at which there are data already.
        count: How many to choose. By default, as few as reveal all that can be revealed.
    """
    candidates = _candidates(space, point, tau)
    near = generic_point(space, point)
    offered = information_per_round(likelihood, space, near, candidates)
    always_hidden = hidden_directions(offered.mean(axis=0), space.scale)
    if have is None:
        gathered = np.zeros_like(offered[0])
    else:
        gathered = information_per_round(likelihood, space, near, have).mean(axis=0)

    chosen: list[int] = []
    while len(chosen) < min(count or len(space.names), len(candidates)):
        if count is None and hidden_directions(gathered, space.scale).shape[1] <= always_hidden.shape[1]:
            break
        merit = _log_determinants(gathered + offered, space.scale)
        merit[chosen] = -np.inf
        best = int(merit.argmax())
        chosen.append(best)
        gathered = gathered + offered[best]
    return Design(candidates[np.array(chosen, int)], name_directions(always_hidden, space.names))


def _log_determinants(information: Array, scale: Array) -> Array:
    """[setting]: the larger, the smaller the error ellipsoid."""
    scaled = information * np.outer(scale, scale) + _PRIOR_INFORMATION * np.eye(len(scale))
    return np.asarray(np.linalg.slogdet(scaled).logabsdet)


def _candidates(space: ChannelSpace, point: Array, tau: float) -> Settings:
    """Three round lengths, with the rotation cancelled or detuned by up to a radian, along axes and diagonals."""
    rotation = space.physics_at(point)[:, TURNS].mean(axis=0)
    choices = itertools.product(tau * np.array(_LENGTH_FACTORS), _ANGLES, _directions(rotation_axes(space.channel)))
    lengths = []
    controls = []
    for length, angle, direction in choices:
        lengths.append(_shortened(length))
        controls.append([_shortened(rate) for rate in rotation + direction * angle / length])
    omega_c = np.array(controls)
    omega_c[abs(omega_c) * tau < _NO_ANGLE] = 0
    different, _ = Settings(np.array(lengths), omega_c[:, None]).distinct()
    return different


def _directions(axes: list[int]) -> Array:
    """[direction, axis]: zero, and the unit vectors along these axes and their diagonals."""
    directions = np.zeros((3 ** len(axes), 3))
    directions[:, axes] = list(itertools.product((0, -1, 1), repeat=len(axes)))
    return np.asarray(directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1))


def _shortened(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")
