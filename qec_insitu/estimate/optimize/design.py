"""Chooses controls that tell a channel's parameters apart, by their Fisher information."""

import itertools

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.errors import listing
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.estimate.optimize.objective import finite_differences
from qec_insitu.estimate.optimize.uncertainty import generic, hidden_directions
from qec_insitu.model.channels import TURNS
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.model.physics import rotation_axes
from qec_insitu.model.settings import Settings


def information(likelihood: Likelihood, space: ChannelSpace, point: Array, settings: Settings) -> Array:
    """[setting, parameter, parameter], for one round. For a large code, the sum over windows of its stabilizers."""
    if not likelihood.tabulated:
        return np.asarray(sum(information(part, space, point, settings) for _, part in likelihood.windows))
    (table,), (slope,) = finite_differences(lambda x: likelihood.table(space.physics(x), settings), point[None], space)
    return np.asarray(np.einsum("ksc,lsc->skl", slope / np.maximum(table, 1e-12), slope))


def candidates(space: ChannelSpace, point: Array, tau: float) -> Settings:
    """Three round lengths, with the rotation cancelled or detuned by up to a radian, along axes and diagonals."""
    axes = rotation_axes(space.channel)
    directions = np.zeros((3 ** len(axes), 3))
    directions[:, axes] = list(itertools.product((0, -1, 1), repeat=len(axes)))
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1)
    centre = space.physics(point[None])[0, :, TURNS].mean(axis=0)
    rows = [
        (length, *(centre + direction * angle / length))
        for length in tau * np.array([1, 0.5, 2])
        for angle in (0.4, 0.9)
        for direction in directions
    ]
    # Three digits are easier to set, and to read.
    table = np.array([[float(f"{value:.3g}") for value in row] for row in rows])
    table[:, 1:][abs(table[:, 1:]) * tau < 1e-6] = 0
    return Settings(table[:, 0], table[:, None, 1:]).distinct()[0]


def choose(
    likelihood: Likelihood,
    space: ChannelSpace,
    point: Array,
    tau: float,
    *,
    have: Settings | None = None,
    count: int | None = None,
) -> tuple[Settings, list[str]]:
    """Greedily adds the setting that most shrinks the error ellipsoid: `count` of them, or as few as will do.

    Also describes the directions that no control can reveal.
    """
    pool, near = candidates(space, point, tau), generic(space, point)
    unit = np.outer(space.scale, space.scale)
    each = information(likelihood, space, near, pool)
    hidden = hidden_directions(each.mean(axis=0), space.scale)
    total = 0 * each[0] if have is None else information(likelihood, space, near, have).mean(axis=0)
    chosen: list[int] = []
    while len(chosen) < min(count or len(space.names), len(pool)):
        if count is None and hidden_directions(total, space.scale).shape[1] <= hidden.shape[1]:
            break
        volume = np.linalg.slogdet((total + each) * unit + 1e-7 * np.eye(len(unit)))[1]
        volume[chosen] = -np.inf
        chosen.append(int(volume.argmax()))
        total = total + each[chosen[-1]]
    return pool[np.array(chosen, int)], describe(hidden, space.names)


def describe(directions: Array, names: tuple[str, ...]) -> list[str]:
    """Each direction by its parameters, with as few to a direction as elimination leaves.

    >>> describe(np.array([[0.0], [0.7], [-0.7]]), ("px", "py", "pz"))
    ['a trade between py, pz']
    """
    rows = directions.T.copy()
    for index, row in enumerate(rows):
        pivot = abs(row).argmax()
        row /= row[pivot]
        rows -= np.outer(rows[:, pivot] * (np.arange(len(rows)) != index), row)
    groups = [[name for name, part in zip(names, row, strict=True) if abs(part) > 1e-3] for row in rows]
    return [group[0] if len(group) == 1 else f"a trade between {listing(group)}" for group in groups]
