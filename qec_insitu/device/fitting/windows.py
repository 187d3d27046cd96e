"""The windows by which hidden states are fitted. Each is a detector, and earlier ones that it is conditioned on.

There are four families, since no one small window sees a state's shape, its lifetime and its reach.
"""

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.dem.layout import Layout
from qec_insitu.dem.mechanisms import PADDING, incidence, padded
from qec_insitu.device.effects import Effects
from qec_insitu.learning.likelihood.windows import windows_of

_NEAR_SIZE = 9
_QUBIT_SIZE = 8
_FAR_SIZE = 7
"""Detectors in a window of each family. Each one more doubles that family's work, and hardly narrows an error bar."""
_SITES_OF_QUBIT = 4
_OFTEN = 1 / 4
"""A qubit's windows hold up to this many stabilizers: those that it flips at least this often, beside the first."""
_LAGS = (1, 2, 3, 4, 6, 8)
"""The rounds back at which a stabilizer's own past is read."""
_FAR_WINDOWS = 3
"""For each detector. With one, too little of the noise of the whole device is found."""
_FAR_ROUNDS = 12
"""They reach across this many rounds. More would cost more, and tell little more of a state's lifetime."""


def twin_windows(mechanisms: Array, attenuation: Array, layout: Layout, effects: Effects) -> tuple[Array, Array]:
    """The padded [window, place], and the weight of each one's log-likelihood. `mechanisms` are padded detectors."""
    near = windows_of(incidence(mechanisms, len(layout.site)), attenuation, layout.time, _NEAR_SIZE)
    # The first three see the same neighbours, and share a weight of about 1 for each detector. Each far window has
    # pairs of its own, and so a whole weight.
    families = [
        ([row[row != PADDING].tolist() for row in near], 1 / 2),
        (_around_qubits(layout, effects), 1 / 2),
        (_own_past(layout), 1 / 4),
        (_far_apart(layout), _FAR_WINDOWS),
    ]
    weights = []
    for windows, total in families:
        first = np.array([members[0] for members in windows], int)
        weights.append(total / np.bincount(first)[first])
    return padded([members for windows, _ in families for members in windows]), np.concatenate(weights)


def _around_qubits(layout: Layout, effects: Effects) -> list[list[int]]:
    """The last few rounds of a data qubit's stabilizers, which show it stay leaked and return."""
    in_order = np.lexsort((layout.site_number, layout.time))
    watched = {_sites_of(qubit, layout, effects) for qubit in effects.by_cause.keys() - effects.ancillas}
    windows = []
    for sites in sorted(watched - {()}):
        detectors = in_order[np.isin(layout.site_number[in_order], sites)].tolist()
        size = min(_QUBIT_SIZE, len(detectors))
        windows += [detectors[last - size : last][::-1] for last in range(size, len(detectors) + 1)]
    return windows


def _sites_of(qubit: int, layout: Layout, effects: Effects) -> tuple[int, ...]:
    bits = effects.flips[effects.victim[effects.effect] == qubit].indices
    flipped = np.bincount(layout.site_number[bits[bits < len(layout.site)]])
    most = np.argsort(-flipped, kind="stable")[:_SITES_OF_QUBIT]
    return tuple(sorted(most[flipped[most] > _OFTEN * flipped.max(initial=0)].tolist()))


def _own_past(layout: Layout) -> list[list[int]]:
    """One stabilizer over many rounds, which shows how long a state lasts."""
    windows = []
    for site in range(layout.sites):
        own = np.flatnonzero(layout.site_number == site)
        detectors = own[np.argsort(layout.time[own])].tolist()
        windows += [[detectors[place - lag] for lag in (0, *_LAGS) if lag <= place] for place in range(len(detectors))]
    return windows


def _far_apart(layout: Layout) -> list[list[int]]:
    """Detectors at random, which only a state of the whole device makes fire together.

    A long shot is cut into stretches that all get the same choice, so that their windows merge.
    """
    in_order = np.lexsort((layout.site_number, layout.time))
    length = _FAR_ROUNDS * layout.sites
    if len(in_order) <= length:
        return _at_random(np.arange(len(in_order)))
    # The first detectors are unlike the rest, and may be fewer than a whole round.
    first = int((layout.time == layout.time.min()).sum())
    starts = [*range(first, len(in_order) - length, length), len(in_order) - length]
    return [window for start in starts for window in _at_random(in_order[start : start + length])]


def _at_random(detectors: Array) -> list[list[int]]:
    rng = np.random.default_rng(0)
    others = detectors[rng.integers(len(detectors), size=(_FAR_WINDOWS * len(detectors), _FAR_SIZE - 1))]
    return [list(dict.fromkeys(row)) for row in np.column_stack([np.tile(detectors, _FAR_WINDOWS), others]).tolist()]
