"""One experiment's shots, counted and made ready for hidden states to be fitted to them."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qec_insitu import parallel
from qec_insitu.arrays import Array, pack, scrambled
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.layout import translation_keys
from qec_insitu.learning.counting import Counter
from qec_insitu.learning.findings import Findings
from qec_insitu.learning.likelihood.windows import count_patterns
from qec_insitu.twin.effects import Effects
from qec_insitu.twin.fitting.climbing import climbed, roughly_climbed
from qec_insitu.twin.fitting.information import Information
from qec_insitu.twin.fitting.likelihood import Likelihood
from qec_insitu.twin.fitting.model import Model
from qec_insitu.twin.fitting.table import MergedWindows
from qec_insitu.twin.fitting.windows import twin_windows
from qec_insitu.twin.nearest import Imitation

HELD_OUT = 5
"""One shot in so many is held out, until the states have been chosen."""
_OUTLIER = 2.0
"""A mechanism that differs from its other rounds by this factor has an attenuation of its own."""
_LEAST_BASE_WIDTH = 0.3
"""In its logarithm: about the share of a mechanism that hidden states may turn out to account for."""
_DEEPEST_CUT = 10
"""Independent errors that stand in for a chain may lower a mechanism by at most this factor."""
_ERROR_PROBES = 12
"""Each gives a row for every window. A chain's rows must far outnumber the parameters that its errors allow for."""
_STRETCHES = 16
"""The errors come from how so many stretches of the shots differ, and so are themselves known to about a fifth."""


class Height(NamedTuple):
    """A log-likelihood."""

    training: float
    held_out: float


class Problem:
    """It holds what does not change from one set of chains to the next.

    Attributes:
        group: [mechanism]: those that share an attenuation, which are one fault in different rounds.
        plain: The model of the moments, with no chains.
        all_counts: [window, pattern], weighted.
        training: The same without the shots that are held out.
    """

    def __init__(
        self, found: Findings, effects: Effects, shots: Shots, workers: parallel.Workers, threads: Executor
    ) -> None:
        mechanisms = found.mechanisms
        self.effects = effects
        self.group = _groups(found)
        self._members = np.bincount(self.group)
        self._workers = workers
        self._threads = threads
        stderr = self._by_group(found.model.stderr)
        base = np.maximum(self._by_group(found.model.value), np.minimum(stderr, found.model.value.max()) / 4)
        self.plain = Model.plain(base, width=np.hypot(2 * np.minimum(stderr / base, 1), _LEAST_BASE_WIDTH))
        self._imitation = Imitation(mechanisms.detectors, mechanisms.width, effects)

        windows = twin_windows(mechanisms.detectors, base[self.group], found.layout, effects)
        self._windows = MergedWindows(
            windows.detectors, mechanisms.detectors, self.group, effects, found.layout.position
        )
        self._watched = windows.detectors
        self._merging = scipy.sparse.csr_array((windows.weight, (self._windows.label, np.arange(len(windows.weight)))))
        certain = pack(mechanisms.usually_firing())
        self._shots = replace(shots, read=lambda start, stop: shots.read(start, stop) ^ certain)
        self.all_counts = self._counts(self._shots)
        held_out = self._counts(self._shots[::HELD_OUT])
        self._parts = np.stack([self.all_counts - held_out, held_out])
        self.training = self._parts[0]

    def likelihood(self, model: Model) -> Likelihood:
        return Likelihood(self._windows, model.chains, self.effects.rounds, self._threads)

    def roughly_fitted(self, model: Model, *stages: int) -> Model:
        """To the training shots. Each stage is so many steps; the parameters' scales are taken anew for each."""
        likelihood = self.likelihood(model)
        for steps in stages:
            model = roughly_climbed(model, likelihood, self.training, steps)
        return model

    def fitted(self, model: Model, counts: Array, steps: int) -> Model:
        return climbed(model, self.likelihood(model), counts, steps)

    def height(self, model: Model) -> Height:
        return Height(*self.likelihood(model).heights(model.base, model.chains, self._parts).sum(axis=1))

    def chain_stderrs(self, model: Model) -> Array:
        """[chain, (level, rate, stay, start)], on the parameters' own scales."""
        likelihood = self.likelihood(model)
        edges = np.linspace(0, self._shots.count, _STRETCHES + 1).astype(int).tolist()
        stretches = (self._counts(self._shots[start:stop]) for start, stop in pairwise(edges))
        slopes = np.array([likelihood.slopes(model.base, model.chains, counts)[1] for counts in stretches])
        return Information(model, likelihood, self.all_counts, _ERROR_PROBES).chain_stderrs(slopes @ model.jacobian())

    def support(self, model: Model) -> tuple[Array, Array]:
        """[chain], in the training and the held-out shots: its log-likelihood beyond independent errors like it."""
        likelihood = self.likelihood(model)
        base = model.base
        chains = model.chains
        with_all = likelihood.heights(base, chains, self._parts)
        support = np.zeros((2, len(chains)))
        for chain, imitation in enumerate(self._imitation.of_each(chains)):
            windows = likelihood.windows_of(chain)
            in_its_place = np.maximum(base + self._by_group(imitation), base / _DEEPEST_CUT)
            without = likelihood.heights(
                in_its_place, chains.scaled(np.arange(len(chains)) != chain), self._parts, windows
            )
            support[:, chain] = (with_all - without)[:, windows].sum(axis=1)
        return support[0], support[1]

    def _counts(self, shots: Shots) -> Array:
        return np.asarray((self._merging @ count_patterns(shots, self._watched, Counter(self._workers))).toarray())

    def _by_group(self, values: Array) -> Array:
        return np.asarray(np.bincount(self.group, values) / self._members)


def _groups(found: Findings) -> Array:
    keys = translation_keys(found.mechanisms, found.layout)
    label = np.unique(keys, return_inverse=True)[1]
    value = found.model.value
    medians = value[np.lexsort((value, label))][np.cumsum(np.bincount(label)) - np.bincount(label) // 2 - 1]
    steps_apart = np.trunc(np.log(value / medians[label]) / np.log(_OUTLIER)).astype(np.int64)
    return np.asarray(np.unique(keys + scrambled(steps_apart), return_inverse=True)[1])
