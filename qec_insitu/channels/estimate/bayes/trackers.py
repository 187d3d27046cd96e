"""The engines of a running estimate: one cloud of particles over all the parameters, or a cloud for each qubit."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.belief import Tracker
from qec_insitu.channels.estimate.bayes.one_round import OneRound
from qec_insitu.channels.estimate.bayes.particles import Cloud, LogDensity, MeanAndSd, resample
from qec_insitu.channels.estimate.diagnosis import may_be_misread, readout_remarks
from qec_insitu.channels.estimate.optimize.design import information_per_round
from qec_insitu.channels.estimate.optimize.objective import CountsObjective
from qec_insitu.channels.estimate.optimize.priors import Prior, Priors, Uniform, extent_of
from qec_insitu.channels.estimate.optimize.search import maximize_locally
from qec_insitu.channels.estimate.optimize.solution import generic_point, hidden_directions, solve
from qec_insitu.channels.estimate.optimize.space import ChannelSpace, implied_unit, space_before_data
from qec_insitu.channels.estimate.validation import Validation, goodness, pools_by_length
from qec_insitu.channels.model.channels import TURNS, Channel
from qec_insitu.channels.model.codes import Code, syndrome_bits
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.settings import Rotation, Settings, settings_of_rounds
from qec_insitu.channels.records.counts import Counts

_FEW_KINDS_OF_ROUND = 33
"""Exact moves cost time for each distinct round, so beyond this they are made only at need."""
_MOST_KINDS_OF_ROUND = 2**17
"""About 25 MB. Beyond this the older half is dropped, and the rest serves only to test the fit."""
_MOST_SETTINGS = 32
"""More might reveal a parameter that these do not, and each costs time in every estimate."""

SettingKey: TypeAlias = tuple[Any, Any]
"""tau and omega_c, in a form that a set can hold."""


class History:
    """The rounds so far. They let the particles be moved exactly, and the posterior be tested.

    Attributes:
        settings: The first different ones, to say whether they determine the parameters. These are never dropped.
        batches: The sum of what came as records, if anything did.
        singles: How often each (syndrome, tau, omega_c) came as a single round.
        is_whole: Whether these are all the rounds, so that with the priors they give the posterior.
    """

    def __init__(self, one_round: OneRound, *, is_whole: bool) -> None:
        self._one_round = one_round
        self.settings: set[SettingKey] = set()
        self.batches: Counts | None = None
        self.singles: dict[tuple[str, Any, Any], int] = {}
        self.is_whole = is_whole

    @property
    def is_cheap(self) -> bool:
        """Whether the exact posterior is quick enough to use at every renewal."""
        return self.is_whole and len(self.singles) <= _FEW_KINDS_OF_ROUND

    def add_round(self, syndrome: str, tau: float | None, omega_c: Rotation, turned: Any = None) -> None:
        """The round is kept with its control less the rotation `turned`, if that is given."""
        if not (isinstance(omega_c, float | int) and isinstance(tau, float | int | None)):
            tau, omega_c = setting_key(self._one_round.setting(tau, omega_c))
        if len(self.settings) < _MOST_SETTINGS:
            self.settings.add((tau, omega_c))
        if turned is not None:
            omega_c = _less(omega_c, turned)
        kind = (syndrome, tau, omega_c)
        self.singles[kind] = self.singles.get(kind, 0) + 1
        if len(self.singles) > _MOST_KINDS_OF_ROUND:
            self.singles = dict(itertools.islice(self.singles.items(), _MOST_KINDS_OF_ROUND // 2, None))
            self.batches = None
            self.is_whole = False

    def add_counts(self, counts: Counts, turned: Any = None) -> None:
        """As `add_round`."""
        settings = counts.settings
        for index in range(min(len(settings), _MOST_SETTINGS)):
            self.settings.add(setting_key(settings[index : index + 1]))
        if turned is not None:
            shifted = Settings(settings.tau, settings.omega_c - Settings.one(None, turned).omega_c)
            counts = Counts(shifted, counts.setting, counts.syndromes, counts.count)
        # Once the history is not whole, the latest batch is test enough.
        self.batches = Counts.total([self.batches, counts]) if self.batches is not None and self.is_whole else counts

    def settings_seen(self) -> Settings:
        """There must be at least one."""
        return Settings.join([self._one_round.setting(tau, omega_c) for tau, omega_c in self.settings])

    def counts(self) -> Counts | None:
        """All that is kept, with the settings as the channel feels them. None before the first round."""
        parts = [] if self.batches is None else [self.batches]
        if self.singles:
            syndromes, taus, rotations = zip(*self.singles, strict=True)
            settings = self._one_round.as_felt(settings_of_rounds(taus, rotations))
            bits = syndrome_bits(syndromes, len(syndromes[0]))
            parts.append(Counts(settings, np.arange(len(bits)), bits, np.array(list(self.singles.values()))))
        return Counts.total(parts) if parts else None


def setting_key(setting: Settings) -> SettingKey:
    """Of a list of one setting."""
    return float(setting.tau[0]), tuple(map(tuple, setting.omega_c[0].tolist()))


def _less(omega_c: Any, rotation: Any) -> Any:
    """Their difference, in the form of a key."""
    if isinstance(omega_c, float | int) and isinstance(rotation, float):
        return omega_c - rotation
    difference = Settings.one(None, omega_c).omega_c - Settings.one(None, rotation).omega_c
    return tuple(map(tuple, difference[0].tolist()))


_PROBES = 4
"""About this many particles are asked whether a syndrome is possible at all."""
_CANDIDATES = 32
"""The fit is tested at the best of about this many particles and the mean, which alone might lie between two modes."""


class JointTracker(Tracker):
    """With `drift`, each rotation rate walks at random by that much per round.

    Attributes:
        rounds: How many it has taken in.
        unsettled: The parameters whose priors are defaults that still follow the data.
    """

    def __init__(
        self, likelihood: Likelihood, space: ChannelSpace, particles: int, drift: float, rng: np.random.Generator
    ) -> None:
        super().__init__(likelihood.code, space, drift)
        self.likelihood = likelihood
        self.rounds = 0
        self.time_unit = implied_unit(space)
        self.unsettled = unstated(space)
        self.cloud = Cloud(space, particles, rng)
        self._one_round = OneRound(likelihood, space, len(self.cloud.weights))
        # Under drift, past rounds speak of values that have since moved.
        self.history = History(self._one_round, is_whole=not drift)

    def update(self, syndrome: str, tau: float | None, omega_c: Rotation) -> None:
        if self.unsettled and self.rounds.bit_count() <= 1:  # At the start, and whenever the rounds have doubled.
            self._one_round.bits(syndrome)  # A malformed round must change nothing.
            self._suit_priors_to(self._one_round.setting(tau, omega_c))
        cloud = self.cloud
        predicted = self._predicted_rotation() if self.drift else None
        needs_renewing = cloud.weigh(self._one_round.likelihoods(cloud.columns, syndrome, tau, omega_c))
        self.history.add_round(syndrome, tau, omega_c, predicted)
        self.rounds += 1
        if needs_renewing:
            self._renew()
        if self.drift:
            cloud.diffuse(self.drift)

    def update_counts(self, counts: Counts) -> None:
        """Takes in many rounds, with their settings as the channel feels them. Any drift comes after them all."""
        probes = self.cloud.points[:: len(self.cloud.weights) // _PROBES]
        CountsObjective(self.likelihood, self.space, counts).check_possible(probes)
        if self.unsettled:
            self._suit_priors_to(counts.settings)
        objective = CountsObjective(self.likelihood, self.space, counts)
        self.cloud.temper(objective.log_likelihood, self._log_posterior() if self.history.is_cheap else None)
        self.history.add_counts(counts, self.rotation_and_sd()[0] if self.drift else None)
        self.rounds += counts.rounds
        if self.history.is_whole and not self.history.is_cheap and self.cloud.has_travelled:
            self.cloud.catch_up(self._log_posterior())
        if self.drift:
            self.cloud.diffuse(self.drift * math.sqrt(counts.rounds))

    def moments(self) -> MeanAndSd:
        return self.cloud.moments

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.cloud.draw(count, rng)

    def is_identifiable(self) -> bool:
        """Whether the settings so far would determine every parameter, given enough rounds."""
        if not self.history.settings:
            return False
        settings = self.history.settings_seen()
        space = ChannelSpace(self.space.channel, self.code.qubits, settings)  # For the scales of these settings.
        near_mean = generic_point(space, self.cloud.moments.mean)
        information = information_per_round(self.likelihood, space, near_mean, settings)
        return not hidden_directions(information.sum(axis=0), space.scale).size

    def validation(self) -> Validation | None:
        counts = self.history.counts()
        if counts is None:
            return None
        physics = self.space.physics(self._candidates())
        if self.drift:
            physics[..., TURNS] = (
                0  # The history holds each round's control less the rotation that was predicted for it.
            )
        logs = self.likelihood.log_rows(physics, counts.settings, counts.setting, counts.syndromes) @ counts.count
        # A predicted rotation is right only on average over its two sides, so no pool may sort rounds by side.
        pools = pools_by_length(counts) if self.drift and self.history.singles else None
        return goodness(self.likelihood, physics[logs.argmax()], counts, pools=pools)

    def readout_remarks(self) -> tuple[str, ...]:
        """What `fit` would say of readout error on these rounds. Under drift, they have no one maximum to say it of."""
        counts = self.history.counts()
        if counts is None or self.drift:
            return ()
        space = ChannelSpace(self.space.channel, self.code.qubits, counts.settings)
        objective = CountsObjective(self.likelihood, space, counts)
        if not may_be_misread(objective):
            return ()
        candidates = self._candidates()
        start = candidates[[objective.log_likelihood(candidates).argmax()]]
        return readout_remarks(objective, solve(objective, maximize_locally(objective, start)), counts)

    def _candidates(self) -> Array:
        """[point, parameter]: the mean, and some of the particles."""
        cloud = self.cloud
        picked = resample(cloud.weights, offset=0.5)[:: len(cloud.weights) // _CANDIDATES + 1]
        return np.vstack([cloud.moments.mean, cloud.points[picked]])

    def _predicted_rotation(self) -> Any:
        """The mean, plus or minus a standard deviation: on average, these flip a qubit as the posterior predicts."""
        mean, sd = self.rotation_and_sd()
        # The Thue–Morse sequence never falls into step with a strategy that alternates its own sides.
        return mean + sd if self.rounds.bit_count() % 2 else mean - sd

    # Moving the particles.

    def _renew(self) -> None:
        if self.history.is_cheap:
            self.cloud.renew(self._log_posterior())
        elif self.history.is_whole and self.cloud.has_travelled:
            self.cloud.catch_up(self._log_posterior())
        else:
            self.cloud.renew(target=None)

    def _log_posterior(self) -> LogDensity:
        log_likelihood = self._log_likelihood()
        return lambda points: np.asarray(self.space.log_prior(points) + log_likelihood(points))

    def _log_likelihood(self) -> LogDensity:
        """Of the rounds that were kept, for as many points as there are particles."""
        history = self.history
        one_by_one = self._one_round.is_polynomial and not history.is_cheap
        together = history.batches if one_by_one else history.counts()
        objective = None if together is None else CountsObjective(self.likelihood, self.space, together)

        def log_likelihood(points: Array) -> Array:
            logs = np.zeros(len(points)) if objective is None else objective.log_likelihood(points)
            if one_by_one:
                logs += self._one_round.log_likelihoods(np.ascontiguousarray(points.T), history.singles)
            return np.where(self.space.valid(points), logs, -np.inf)

        return log_likelihood

    # Priors that were not stated.

    def settle(self, time_unit: float) -> None:
        if self.unsettled and not self.rounds and time_unit != (self.time_unit or 1):
            self.time_unit = time_unit
            self._start_over(self._defaults_for(Settings.one(time_unit)))
        self.time_unit = time_unit
        self.unsettled = []

    def _suit_priors_to(self, coming: Settings) -> None:
        """The first rounds set the default priors, and later ones may widen them."""
        if not (coming.tau > 0).any():
            return
        kept = self.history.counts()
        if kept is None:
            self.time_unit = self.time_unit or float(np.median(coming.tau[coming.tau > 0]))
            self._start_over(self._defaults_for(coming))
        elif self.history.is_whole:
            wanted = self._defaults_for(Settings.join([kept.settings, coming]))
            if wider := _widened(self.space, wanted):
                self._start_over(wider)

    def _defaults_for(self, settings: Settings) -> dict[str, Prior]:
        """The priors, with the defaults for these settings in place of the unsettled ones."""
        names = self.space.names
        kept = {name: prior for name, prior in zip(names, self.space.priors, strict=True) if name not in self.unsettled}
        return dict(zip(names, ChannelSpace(self.space.channel, self.code.qubits, settings, kept).priors, strict=True))

    def _start_over(self, priors: Mapping[str, Prior]) -> None:
        self.space = space_before_data(self.space.channel, self.code.qubits, priors)
        self.cloud = Cloud(self.space, len(self.cloud.weights), self.cloud.rng)
        if self.rounds:
            self.cloud.temper(self._log_likelihood(), self.space.log_prior)


# The priors that a running posterior was not given. They follow the rounds' lengths and controls, as `fit`'s do.

_WORTH_WIDENING = 1.25
"""A wider prior means starting over from the kept rounds, so it must be wider by this factor."""


def unstated(space: ChannelSpace) -> list[str]:
    """The parameters whose default prior depends on the unit of time."""
    rows = zip(space.names, space.stated_priors, space.is_probability, strict=True)
    return [name for name, prior, is_probability in rows if prior is None and not is_probability]


def _widened(space: ChannelSpace, wanted: dict[str, Prior]) -> dict[str, Prior] | None:
    """Priors that hold both the space's and the wanted ones, or None if the space's nearly do."""
    priors = dict(zip(space.names, space.priors, strict=True))
    is_changed = False
    for name, prior in priors.items():
        ends = [*extent_of(prior), *extent_of(wanted[name])]
        if np.ptp(ends) > _WORTH_WIDENING * np.ptp(extent_of(prior)):
            priors[name] = Uniform(min(ends), max(ends))
            is_changed = True
    return priors if is_changed else None


# A running estimate in which every qubit has its own parameters, at a cost that is linear in the qubits.


class QubitTracker(Tracker):
    """A cloud for each qubit. A round updates each exactly, given the others; what it would correlate is dropped.

    The space's parameters run through the qubits for one family, and then for the next: omega_0, omega_1, gamma_0, ...
    """

    def __init__(self, code: Code, channel: Channel, priors: Priors, particles: int, drift: float, seed: int) -> None:
        super().__init__(code, space_before_data(channel, code.qubits, priors, per_qubit=True), drift)
        self._likelihood = Likelihood(code, channel)
        rng = np.random.default_rng(seed)
        spaces = [self._space_of(qubit) for qubit in range(code.qubits)]
        self._clouds = [Cloud(space, particles, rng) for space in spaces]
        # The qubits' spaces differ only in their priors, so one serves to work out the errors of all.
        self._one_round = OneRound(self._likelihood, spaces[0], particles)

    def _space_of(self, qubit: int) -> ChannelSpace:
        whole = self.space
        parameters = zip(whole.families, whole.priors, whole.qubit_of, strict=True)
        priors = {family: prior for family, prior, owner in parameters if owner == qubit}
        return ChannelSpace(whole.channel, 1, whole.settings, priors)

    def update(self, syndrome: str, tau: float | None, omega_c: Rotation) -> None:
        errors = [
            self._one_round.errors(cloud.columns, tau, control)
            for cloud, control in zip(self._clouds, self._controls_by_qubit(tau, omega_c), strict=True)
        ]
        # The likelihood is linear in one qubit's error probabilities, so its derivatives are that qubit's evidence.
        bits = self._one_round.bits(syndrome)
        (evidence,) = self._likelihood.trellis.gradients(self._mean_errors(errors), np.zeros(1, int), bits)
        for cloud, own_errors, own_evidence in zip(self._clouds, errors, evidence, strict=True):
            needs_renewing = cloud.weigh(own_evidence[: len(own_errors)] @ own_errors)
            if needs_renewing:
                cloud.renew(target=None)
            if self.drift:
                cloud.diffuse(self.drift)

    def _controls_by_qubit(self, tau: float | None, omega_c: Rotation) -> list[Rotation]:
        """A plain number where the rotation is about x alone, since that takes the fast path."""
        rotations = self._one_round.setting(tau, omega_c).omega_c[0]
        by_qubit = np.broadcast_to(rotations, (self.code.qubits, 3)).tolist()
        return [[[x, y, z]] if y or z else x for x, y, z in by_qubit]

    def _mean_errors(self, errors: list[Array]) -> Array:
        """[1, qubit, Pauli], from each qubit's errors[Pauli, particle]."""
        mean = np.zeros((1, self.code.qubits, 4))
        for qubit, (cloud, own_errors) in enumerate(zip(self._clouds, errors, strict=True)):
            mean[0, qubit, : len(own_errors)] = own_errors @ cloud.weights
        return mean

    def moments(self) -> MeanAndSd:
        return MeanAndSd(
            mean=np.array([cloud.moments.mean for cloud in self._clouds]).T.ravel(),
            sd=np.array([cloud.moments.sd for cloud in self._clouds]).T.ravel(),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        by_qubit = [cloud.draw(count, rng) for cloud in self._clouds]
        return np.stack(by_qubit, axis=2).reshape(count, -1)
