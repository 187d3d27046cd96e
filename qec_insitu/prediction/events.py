"""A sampler's noise as one Poisson process, with random moves that leave its distribution as it is.

An *event* is of one of three *types*, and does the same whether it happens once or several times:

- an error of the model, whose mean number of events is −ln(1 − p);
- an episode: a hidden state turns on in one round and stays on until another, unless it was on already;
- an effect: an error that a hidden state causes in one round. It happens only in a *slot*, a state in a round, that
  is on. Errors and episodes belong to one more slot, which is always on.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qec_insitu.arrays import Array
from qec_insitu.compiled import kernel
from qec_insitu.dem.attenuation import probability
from qec_insitu.device.sampler import Events, Sampler, onset_mean

_EVEN_ODDS = np.log(2)
"""The mean at which an error is as likely as not. More would make no shot harder to decode."""
_NEGLIGIBLE = 1e-12
"""Episodes are cut short where no more than this share of them would last longer."""


class Shots(NamedTuple):
    """Some shots, by what happened in them."""

    count: int  # type: ignore[assignment]
    events: Events
    """Each `cause` is a type."""
    on: Events
    """Each `cause` is a slot of a hidden state."""

    def taken(self, chosen: Array) -> Shots:
        """These shots in this order, each as often as it is named."""
        return Shots(len(chosen), *(_taken(each, self.count, chosen) for each in (self.events, self.on)))

    def where(self, is_replaced: Array, other: Shots) -> Shots:
        """With the other's shots in place of some."""
        pairs = ((self.events, other.events), (self.on, other.on))
        mixed = (_joined(_only(old, ~is_replaced[old.shot]), _only(new, is_replaced[new.shot])) for old, new in pairs)
        return Shots(self.count, *mixed)

    def plus(self, other: Shots) -> Shots:
        pairs = ((self.events, other.events), (self.on, other.on))
        both = (_joined(ours, Events(theirs.shot + self.count, theirs.cause)) for ours, theirs in pairs)
        return Shots(self.count + other.count, *both)


class _Episodes(NamedTuple):
    """Each array is [episode]. They are in order of state, then of first round, and then the longest first."""

    state: Array
    first: Array
    stop: Array
    mean: Array

    @classmethod
    def of(cls, sampler: Sampler) -> _Episodes:
        """Of several that begin together the longest counts, so those of k rounds or more have the mean of
        an onset of probability rate × stay^(k − 1)."""
        chains, rounds = sampler.chains, sampler.rounds
        parts = [(np.zeros(0, int),) * 3 + (np.zeros(0),)]
        for state in range(len(chains)):
            lasting = chains.stay[state] ** np.arange(rounds)
            lasting = lasting[lasting > _NEGLIGIBLE]
            for first in range(rounds):
                at_least = onset_mean((chains.rate if first else chains.start)[state] * lasting[: rounds - first])
                mean = np.diff(at_least[::-1], prepend=0)
                stop = (first + len(mean) - np.arange(len(mean)))[mean > 0]
                parts.append((np.full(len(stop), state), np.full(len(stop), first), stop, mean[mean > 0]))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class EventTypes:
    """The errors come first, then the episodes, and then the effects by their slots.

    Attributes:
        mean: [type]: its number of events in a shot, while its slot is on.
        slot: [type]. Slot 0 is always on.
        places: [type, place]: 1 where it has a detector, or for an episode a beginning or an end. No place is in two
            slots.
    """

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        self._episodes = episodes = _Episodes.of(sampler)
        effects = scipy.sparse.coo_array(sampler.when_on)
        effects.eliminate_zeros()
        self._errors = np.flatnonzero(sampler.mean)
        self._first_effect = len(self._errors) + len(episodes.mean)
        of_errors, of_effects = (-np.log1p(-probability(2 * each)) for each in (sampler.mean, effects.data))
        self.mean = np.concatenate([of_errors[self._errors], episodes.mean, of_effects])
        self.slot = np.concatenate([np.zeros(self._first_effect, int), 1 + effects.row])
        self.slots = 1 + effects.shape[0]
        self._flipping = np.concatenate([self._errors, np.full(len(episodes.mean), -1), effects.col])
        """[type]: its row of the sampler's flips."""
        self.places = self._places()
        self.by_place = scipy.sparse.csc_array(self.places)

    def _places(self) -> scipy.sparse.csr_array:
        flipping = np.flatnonzero(self._flipping >= 0)
        bits = scipy.sparse.coo_array(self.sampler.flips[self._flipping[flipping]][:, : self.sampler.detectors])
        types, places = [flipping[bits.row]], [self.slot[flipping[bits.row]] * self.sampler.detectors + bits.col]
        episodes = self._episodes
        for end in (2 * episodes.first, 2 * episodes.stop - 1):
            types.append(len(self._errors) + np.arange(len(end)))
            places.append(-1 - episodes.state * 2 * self.sampler.rounds - end)
        typed, place = np.concatenate(types), np.unique(np.concatenate(places), return_inverse=True)[1]
        lone = np.setdiff1d(np.arange(len(self.mean)), typed)  # Those that fire no detector have a place each.
        typed, place = np.append(typed, lone), np.append(place, place.max(initial=-1) + 1 + np.arange(len(lone)))
        return scipy.sparse.csr_array((np.ones(len(typed)), (typed, place)))

    def amplification(self, factor: float) -> Array:
        """[type]: the logarithm of the factor on its mean, when the noise is about this many times as high.

        One rare error or burst may cause most of the failures at low noise, and so must be among those at high noise.
        So each error and each state is made at least as common as the median error.
        """
        errors, episodes = len(self._errors), self._episodes
        whole = self.mean.copy()  # The episodes of a state keep their proportions.
        whole[errors : self._first_effect] = np.bincount(episodes.state, episodes.mean)[episodes.state]
        least = np.median(whole[: errors or self._first_effect]) * (self.slot == 0)
        return np.asarray(np.log(np.maximum(np.minimum(factor * np.maximum(whole, least), _EVEN_ODDS) / whole, 1)))

    def slots_on(self, events: Events) -> Events:
        """Those that these events' episodes turn on."""
        episodes = _only(events, (events.cause >= len(self._errors)) & (events.cause < self._first_effect))
        shot, episode = np.divmod(np.sort(_keys(episodes, len(self.mean))), len(self.mean))
        state, first, stop, _ = (column[episode - len(self._errors)] for column in self._episodes)
        states = len(self.sampler.chains)
        own, round_ = _runs(first, np.where(_is_begun(shot * states + state, first, stop), stop - first, 0))
        return Events(shot[own], 1 + round_ * states + state[own])

    def rows(self, shots: Shots) -> Array:
        """[shot, byte]: as the sampler gives them."""
        keys = np.sort(_keys(shots.events, len(self.mean)))
        shot, happened = np.divmod(keys[np.diff(keys, prepend=-1) > 0], len(self.mean))
        errors = Events(shot, self._flipping[happened])
        return self.sampler.rows_with(shots.count, _only(errors, errors.cause >= 0))

    def causes(self, shots: Shots) -> Events:
        """As the sampler counts them: the errors, and the onsets of each hidden state."""
        events = _only(shots.events, shots.events.cause < self._first_effect)
        return Events(events.shot, self._cause[events.cause])

    @property
    def cause_mean(self) -> Array:
        """[cause]: the mean number of those in a shot."""
        causes = len(self.sampler.mean) + len(self.sampler.chains)
        return np.bincount(self._cause, self.mean[: self._first_effect], causes)

    @property
    def _cause(self) -> Array:
        return np.append(self._errors, len(self.sampler.mean) + self._episodes.state)


@kernel
def _is_begun(owner: Array, first: Array, stop: Array) -> Array:
    """[episode]: whether its state was off in the round before it. They are in order of owner and first round."""
    is_begun = np.zeros(len(owner), np.bool_)
    off_from = -1
    for episode in range(len(owner)):
        if episode == 0 or owner[episode] != owner[episode - 1] or first[episode] > off_from:
            is_begun[episode] = True
            off_from = stop[episode]
    return is_begun


class _Choice:
    """Picks an entry from rows of a sparse matrix, in proportion to the entries' weights."""

    def __init__(self, first: Array, weights: Array) -> None:
        """Row r has the entries from first[r] to first[r + 1]."""
        row = np.repeat(np.arange(len(first) - 1), np.diff(first))
        self._first = first
        self.total = np.bincount(row, weights, len(first) - 1)
        self._cumulative = np.append(0, np.cumsum(weights / np.maximum(self.total, 1e-300)[row]))

    def __call__(self, rows: Array, rng: np.random.Generator) -> Array:
        first, stop = self._first[rows], self._first[rows + 1]
        found = np.searchsorted(self._cumulative, self._cumulative[first] + rng.random(len(rows)), "right") - 1
        return np.asarray(np.clip(found, first, stop - 1))


@dataclass(frozen=True, eq=False)
class Noise:
    """The process at one level of noise. Its moves are reversible, so Metropolis accepts any that still fails."""

    types: EventTypes
    mean: Array
    """[type]."""

    def sample(self, count: int, rng: np.random.Generator) -> Shots:
        nothing = Events(np.zeros(0, int), np.zeros(0, int))
        return self.topped_up(Shots(count, nothing, nothing), self, rng)

    def thinned(self, shots: Shots, above: Noise, rng: np.random.Generator) -> Shots:
        """Shots of a higher level, made into shots of this one by dropping events."""
        types = shots.events.cause
        return self._settled(
            shots, _only(shots.events, rng.random(len(types)) * above.mean[types] < self.mean[types]), rng
        )

    def topped_up(self, shots: Shots, extra: Noise, rng: np.random.Generator, share: float = 1.0) -> Shots:
        """Shots of a lower level, made into shots of this one by adding this share of the `extra` noise."""
        slots = _joined(Events(np.arange(shots.count), np.zeros(shots.count, int)), shots.on)
        return self._settled(shots, _joined(shots.events, extra.drawn(slots, share, rng)), rng)

    def resampled(self, shots: Shots, share: float, rng: np.random.Generator) -> Shots:
        """This share of the events is dropped, and the same share of a new shot's is added."""
        kept = _only(shots.events, rng.random(len(shots.events.shot)) >= share)
        return self.topped_up(shots._replace(events=kept), self, rng, share)

    def shifted(self, shots: Shots, share: float, rng: np.random.Generator) -> Shots:
        """This share of the events each picks one of its places, and becomes one of the types that have it."""
        places = self.types.places
        types = shots.events.cause.copy()
        moving = np.flatnonzero(rng.random(len(types)) < share)
        place = places.indices[rng.integers(places.indptr[types[moving]], places.indptr[types[moving] + 1])]
        types[moving] = self.types.by_place.indices[self._at_place(place, rng)]
        return self._settled(shots, Events(shots.events.shot, types), rng)

    def drawn(self, slots: Events, share: float, rng: np.random.Generator) -> Events:
        """This share of the events of these slots."""
        own = np.repeat(np.arange(len(slots.shot)), rng.poisson(share * self._in_slot.total[slots.cause]))
        return Events(slots.shot[own], self._in_slot(slots.cause[own], rng))

    def _settled(self, old: Shots, events: Events, rng: np.random.Generator) -> Shots:
        """The episodes may have changed. Slots that are now off lose their effects, and those newly on get theirs."""
        types = self.types
        if types.slots == 1:
            return old._replace(events=events)
        on = types.slots_on(events)
        slots = Events(events.shot, types.slot[events.cause])
        is_kept = (slots.cause == 0) | np.isin(_keys(slots, types.slots), _keys(on, types.slots))
        newly_on = _only(on, ~np.isin(_keys(on, types.slots), _keys(old.on, types.slots)))
        return Shots(old.count, _joined(_only(events, is_kept), self.drawn(newly_on, 1.0, rng)), on)

    @cached_property
    def _in_slot(self) -> _Choice:
        return _Choice(np.searchsorted(self.types.slot, np.arange(self.types.slots + 1)), self.mean)

    @cached_property
    def _at_place(self) -> _Choice:
        """A type is picked in proportion to its mean over its number of places, which makes a shift reversible."""
        by_place = self.types.by_place
        return _Choice(by_place.indptr, (self.mean / np.diff(self.types.places.indptr))[by_place.indices])


def _keys(events: Events, causes: int) -> Array:
    return np.asarray(events.shot * causes + events.cause)


def _only(events: Events, is_kept: Array) -> Events:
    return Events(events.shot[is_kept], events.cause[is_kept])


def _joined(one: Events, other: Events) -> Events:
    return Events(np.append(one.shot, other.shot), np.append(one.cause, other.cause))


def _taken(events: Events, count: int, chosen: Array) -> Events:
    sizes = np.bincount(events.shot, minlength=count)
    shot, place = _runs((np.cumsum(sizes) - sizes)[chosen], sizes[chosen])
    return Events(shot, events.cause[np.argsort(events.shot, kind="stable")[place]])


def _runs(first: Array, length: Array) -> tuple[Array, Array]:
    """Runs of consecutive numbers, end to end: each one's run, and the number.

    >>> [each.tolist() for each in _runs(np.array([5, 2]), np.array([2, 1]))]
    [[0, 0, 1], [5, 6, 2]]
    """
    run = np.repeat(np.arange(len(length)), length)
    return run, (first - np.cumsum(length) + length)[run] + np.arange(len(run))
