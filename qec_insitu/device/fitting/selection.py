"""Offers every likely hidden state, fits them together, and keeps those that held-out shots support."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qec_insitu.arrays import Array, pack, scrambled
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.chains import Chains
from qec_insitu.dem.layout import translation_keys
from qec_insitu.device.effects import Effects
from qec_insitu.device.fitting.windows import twin_windows
from qec_insitu.device.nearest import MomentMatching
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.fitting import FitState
from qec_insitu.learning.likelihood.composite import CompositeLikelihood
from qec_insitu.learning.likelihood.fit import off_zero
from qec_insitu.learning.likelihood.merging import MergedWindows, WindowedShots
from qec_insitu.learning.likelihood.parameters import (
    CHAIN_ROLES,
    ChainPrior,
    LikelihoodParameters,
    Role,
    natural_parameters,
)
from qec_insitu.learning.likelihood.posterior import FisherInformation, Preconditioner, maximize, standard_errors

WHOLE_DEVICE = -1
"""In place of the qubit that owns a chain."""

_OUTLIER = 2.0
"""A mechanism that differs from its other rounds by this factor has an attenuation of its own."""
_LEAST_BASE_WIDTH = 0.7
"""In its logarithm. Near a leaking qubit the moments are off by a factor of two, which no false state should mend."""
_DEEPEST_CUT = 10
"""Independent errors that stand in for a chain may lower a mechanism by at most this factor."""

_HELD_OUT = 5
"""One shot in this many is held out, until the states have been chosen."""
_LEAST_SUPPORT = 15
"""In log-likelihood, over all shots. A qubit's chain has some twenty parameters, which gain up to ten from noise."""
_LEAST_HELD_OUT = 0.5
"""And this much of it must come from the held-out shots, on which a chain that fits only noise loses."""
_LEAST_GAIN = 10
"""All the states together must raise the held-out log-likelihood by this, or there are none."""
_FAINT = 1 / 10
"""A chain with less than this share of a neighbour's support may only be doing some of that one's work."""

_REACH = 1.5
"""A rough fit moves no logarithm or log odds further. A new chain would overshoot, to where it has no gradient."""
# Steps of the optimizer. New chains soon change their scale, so their first stage is short.
_WITH_EVEN_EFFECTS = (10, 20)
_WITH_FREE_EFFECTS = 15
_WITH_FEWER = 20
_AT_LAST = 30


class SplitLogLikelihood(NamedTuple):
    training: float
    held_out: float


class StateSelection:
    """Some experiments' shots, counted in windows, and the search for their hidden states.

    Args:
        experiments: With their effects.
        prior: With no chains.
        by_owner: For each qubit, by any number, the names of the effects of its leakage.
        counter: Of the shots.
        threads: For the likelihood.
        stand_ins: For each of some chains, the changes of the base that imitate it. Without this, a chain's stand-in
            is its own effects, at their mean in every round.
    """

    def __init__(
        self,
        experiments: Sequence[WindowedShots],
        prior: LikelihoodParameters,
        by_owner: Mapping[int, Iterable[str]],
        counter: ShotCounter,
        threads: Executor,
        stand_ins: Callable[[Chains], Iterable[Array]] | None = None,
    ) -> None:
        self._prior = prior
        self._threads = threads
        self._stand_ins = stand_ins
        self._windows = MergedWindows(experiments, counter)
        self.effect_names = self._windows.effect_names
        number = {name: effect for effect, name in enumerate(self.effect_names)}
        self._by_owner = {owner: [number[name] for name in dict.fromkeys(names)] for owner, names in by_owner.items()}
        self._latest = CompositeLikelihood(self._windows, self._prior.chains, threads)
        self._latest_blocks: Preconditioner | None = None
        counts = self._windows.counts
        held_out = self._windows.counts_of(lambda shots: shots[::_HELD_OUT]).shots
        self._split = counts._replace(shots=np.vstack([counts.shots - held_out, held_out]))
        """The training shots, which are the ones that a fit takes, and the held-out ones."""

    def best_model(self, detection_rate: float) -> LikelihoodParameters:
        """Fitted to the training shots. The chains' priors scale with the share of detectors that fire."""
        by_cause = self._by_owner
        plain = self._roughly_fitted(self._prior, _WITH_FEWER)

        model = plain
        leak = ChainPrior(0.4, spread=1.5, rate=detection_rate / 100, lifetime=3, start=detection_rate / 100)
        for qubit, caused in by_cause.items():
            model = model.with_chain(qubit, caused, leak)
        slow = ChainPrior(detection_rate / 10, spread=1, rate=0.002, lifetime=30, start=0.2)
        brief = ChainPrior(detection_rate / 5, spread=1, rate=0.03, lifetime=1.2, start=0.03)
        for prior in (slow, brief):
            model = model.with_chain(WHOLE_DEVICE, list(range(len(self.effect_names))), prior)
        # With effects of its own choosing, a qubit's chain can pass for its neighbour's. So they are alike at first.
        even = self._roughly_fitted(model.with_fixed(Role.SHAPE), *_WITH_EVEN_EFFECTS)
        model, _ = self._supported(self._roughly_fitted(model.at(even.value), _WITH_FREE_EFFECTS))
        if not len(model.owner):
            return plain

        # A qubit's first chain has taken whatever it shows most. If that lasts, the qubit may have bursts as well.
        model = self._fitted(model)
        for qubit in model.owner[(model.owner != WHOLE_DEVICE) & (model.chains.stay > 1 / 2)].tolist():
            model = model.with_chain(qubit, by_cause[qubit], leak._replace(lifetime=1))
        model = self._simplified(*self._supported(self._fitted(model)))
        needed = self._log_likelihood(plain).held_out + _LEAST_GAIN
        return plain if self._log_likelihood(model).held_out < needed else model

    def refitted(self, model: LikelihoodParameters) -> tuple[LikelihoodParameters, Array]:
        """To all the shots. Also gives the standard errors [chain, (level, rate, stay, start)] of its parameters."""
        likelihood = self._likelihood(model)
        model = maximize(likelihood, model, self._windows.counts, self._preconditioner(model), steps=_AT_LAST)
        if not len(model.owner):
            return model, np.zeros((0, len(CHAIN_ROLES)))
        stderr = standard_errors(FisherInformation(likelihood, model).error_draws())
        return model, np.column_stack([stderr[model.indices(role)] for role in CHAIN_ROLES])

    def _supported(self, model: LikelihoodParameters) -> tuple[LikelihoodParameters, Array]:
        """With only the chains that the shots support, and each one's gain over independent errors like it."""
        likelihood = self._likelihood(model)
        base, chains, rounds = model.base, model.chains, self._windows.rounds
        with_all = likelihood.log_likelihoods(natural_parameters(base, chains, rounds), self._split)
        support = np.zeros((2, len(chains)))
        for chain, replaced in enumerate(self._without_each(base, chains)):
            natural = natural_parameters(*replaced, rounds)
            windows = likelihood.windows_of(chain)
            without = likelihood.log_likelihoods(natural, self._split, windows)
            support[:, chain] = (with_all - without)[:, windows].sum(axis=1)
        total, held_out = support.sum(axis=0), support[1]
        is_kept = (held_out > _LEAST_HELD_OUT) & (total > _LEAST_SUPPORT)
        return model.only_chains(is_kept), total[is_kept]

    def _without_each(self, base: Array, chains: Chains) -> Iterator[tuple[Array, Chains]]:
        """The model with independent errors in the place of each chain in turn."""
        is_own = np.eye(len(chains), dtype=bool)
        if self._stand_ins is not None:
            for own, change in zip(is_own, self._stand_ins(chains), strict=True):
                yield np.maximum(base + change, base / _DEEPEST_CUT), chains.scaled(~own)
            return
        for own, share_on in zip(is_own, chains.on_probability(self._windows.rounds).mean(axis=1), strict=True):
            rate, stay, start = (np.where(own, 1, each) for each in (chains.rate, chains.stay, chains.start))
            attenuation = chains.attenuation * np.where(own[chains.chain], share_on, 1)
            yield base, replace(chains, rate=rate, stay=stay, start=start, attenuation=attenuation)

    def _simplified(self, model: LikelihoodParameters, support: Array) -> LikelihoodParameters:
        """Without the chains that are faint beside a neighbour, if the others can do their work."""
        has_effect = scipy.sparse.csr_array(
            (np.ones(len(model.chain)), (model.chain, model.effect)), shape=(len(support), len(self.effect_names))
        )
        are_neighbours = (has_effect @ has_effect.T).toarray() > 0
        is_faint = support < _FAINT * (are_neighbours * support).max(axis=1, initial=0)
        if not is_faint.any():
            return model
        whole = self._fitted(model)
        needed = sum(self._log_likelihood(whole)) - _LEAST_SUPPORT * is_faint.sum()

        # The fit of the rest goes on for as long as one more gain like its last would be enough.
        rest = model.only_chains(~is_faint)
        reached = sum(self._log_likelihood(rest))
        while True:
            rest = self._fitted(rest)
            before, reached = reached, sum(self._log_likelihood(rest))
            if reached >= needed:
                return rest
            if not reached - before > needed - reached:
                return self._supported(whole)[0]

    def _roughly_fitted(self, model: LikelihoodParameters, *stages: int) -> LikelihoodParameters:
        """To the training shots. Each stage is a number of steps, and takes the parameters' scales anew."""
        likelihood = self._likelihood(model)
        for steps in stages:
            preconditioner = FisherInformation(likelihood, model).diagonal_preconditioner()
            model = maximize(likelihood, model, self._split, preconditioner, steps=steps, reach=_REACH)
        return model

    def _fitted(self, model: LikelihoodParameters) -> LikelihoodParameters:
        """To the training shots."""
        return maximize(self._likelihood(model), model, self._split, self._preconditioner(model), steps=_WITH_FEWER)

    def _preconditioner(self, model: LikelihoodParameters) -> Preconditioner:
        """It serves for as long as its likelihood does."""
        likelihood = self._likelihood(model)
        self._latest_blocks = self._latest_blocks or FisherInformation(likelihood, model).block_preconditioner()
        return self._latest_blocks

    def _log_likelihood(self, model: LikelihoodParameters) -> SplitLogLikelihood:
        natural = natural_parameters(model.base, model.chains, self._windows.rounds)
        return SplitLogLikelihood(*self._likelihood(model).log_likelihoods(natural, self._split).sum(axis=1))

    def _likelihood(self, model: LikelihoodParameters) -> CompositeLikelihood:
        """The last one serves again until a chain is added or dropped."""
        if not self._latest.suits(model.chains):
            self._latest = CompositeLikelihood(self._windows, model.chains, self._threads)
            self._latest_blocks = None
        return self._latest


def selection_for(
    found: FitState, effects: Effects, shots: Shots, counter: ShotCounter, threads: Executor
) -> tuple[StateSelection, Array]:
    """For a twin. Also gives [mechanism]: its base parameter, which one fault shares between its rounds."""
    mechanisms = found.mechanisms
    group = _groups(found)

    def group_means(values: Array) -> Array:
        return np.asarray(np.bincount(group, values) / np.bincount(group))

    stderr = group_means(found.model.stderr)
    base = off_zero(group_means(found.model.value), stderr)
    prior = LikelihoodParameters.without_chains(base, np.hypot(2 * np.minimum(stderr / base, 1), _LEAST_BASE_WIDTH))
    windows, weight = twin_windows(mechanisms.detectors, base[group], found.layout, effects)
    experiment = WindowedShots(
        shots=shots.mapped(partial(np.bitwise_xor, pack(mechanisms.usually_firing()))),
        position=found.layout.position,
        windows=windows,
        mechanisms=mechanisms.detectors,
        design=scipy.sparse.eye_array(len(base), format="csr")[group],
        weight=weight,
        effects=effects,
    )
    matching = MomentMatching(mechanisms.detectors, mechanisms.width, effects)
    by_qubit = {qubit: [effects.names[effect] for effect in own] for qubit, own in effects.by_cause.items()}
    selection = StateSelection(
        [experiment], prior, by_qubit, counter, threads, lambda chains: map(group_means, matching.of_each(chains))
    )
    return selection, group


def _groups(found: FitState) -> Array:
    keys = translation_keys(found.mechanisms, found.layout)
    label = np.unique(keys, return_inverse=True)[1]
    value = found.model.value
    medians = value[np.lexsort((value, label))][np.cumsum(np.bincount(label)) - np.bincount(label) // 2 - 1]
    steps_apart = np.trunc(np.log(value / medians[label]) / np.log(_OUTLIER)).astype(np.int64)
    return np.asarray(np.unique(keys + scrambled(steps_apart), return_inverse=True)[1])
