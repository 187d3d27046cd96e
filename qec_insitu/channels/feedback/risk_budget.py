"""The strategy that learns the most within a risk budget: a chance of an uncorrectable error for each round."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import betaincinv

from qec_insitu.channels.estimate.bayes.belief import Belief, tracker_of
from qec_insitu.channels.estimate.bayes.tracker import Tracker
from qec_insitu.channels.feedback.detunings import Detuning, best_detunings
from qec_insitu.channels.model.channels import Channel
from qec_insitu.channels.model.codes import Code
from qec_insitu.channels.model.logicals import distance
from qec_insitu.channels.model.physics import is_like_bitflip
from qec_insitu.channels.model.settings import Rotation
from qec_insitu.errors import InputError

# A search costs as much as many rounds, and the posterior changes ever more slowly. So the next one comes when the
# rounds have grown by one part in so many, and no sooner than after so many of them.
_SEARCH_AFTER_PART = 8
_FEWEST_ROUNDS_PER_SEARCH = 20

_X_AXIS = np.array([1.0, 0.0, 0.0])
_PAULI_X = 1


class RiskBudget:
    """Detunes to either side of the estimate in turn, by what the risk allows.

    `bitflip` has a closed form. Any other channel gets a search for the most expected information, repeated as the
    posterior narrows.
    """

    def __init__(self, risk: float, longest: float) -> None:
        if not 0 < risk < 0.5:
            raise InputError(f"risk must be between 0 and 0.5, not {risk}.")
        self.risk = risk
        self._longest = longest
        self._round = 0
        self._channel: Channel | None = None
        self._has_closed_form = False
        self._flip_chance = 0.0  # It depends on the code, which comes with the first round.
        self._detunings: list[Detuning] = []
        self._next_search = 0

    def choose(self, posterior: Belief, rng: np.random.Generator) -> tuple[float, Rotation]:
        self._round += 1
        side = 1.0 if self._round % 2 else -1.0
        if posterior.channel is not self._channel:  # Looked at once, since a round has no time for it.
            self._channel = posterior.channel
            self._has_closed_form = is_like_bitflip(posterior.channel)
        if self._has_closed_form:
            return self._closed_form(tracker_of(posterior), side)
        if self._round > self._next_search:
            self._detunings = best_detunings(posterior, self.risk, self._longest, rng)
            self._next_search = self._round + max(self._round // _SEARCH_AFTER_PART, _FEWEST_ROUNDS_PER_SEARCH)
        # Each axis in turn gets two rounds, one to each side.
        detuning = self._detunings[self._round // 2 % len(self._detunings)]
        rotation, _ = tracker_of(posterior).rotation_and_sd()
        return detuning.tau, rotation + side * detuning.offset

    def _closed_form(self, tracker: Tracker, side: float) -> tuple[float, Rotation]:
        """P ≈ 2γτ + (δτ)²/4 for a detuning δ. The posterior's variance adds to δ², and the offset gets the rest."""
        if not self._flip_chance:
            self._flip_chance = _flip_chance_at(tracker.code, self.risk)
        rotation, sd = tracker.rotation_and_sd()
        gamma = tracker.flip_rate()
        if isinstance(rotation, float):
            variance = sd * sd
            tau = self._round_length(gamma, variance)
        else:
            variance = sd[:, 0] ** 2  # [qubit]
            tau = self._round_length(float(np.mean(gamma)), float(np.mean(variance)))
        allowed_square = 4 * (self._flip_chance - 2 * gamma * tau) / tau**2
        if isinstance(rotation, float):
            return tau, rotation + side * math.sqrt(max(allowed_square - variance, 0.0))
        offset = np.sqrt(np.maximum(allowed_square - variance, 0))
        return tau, rotation + side * offset[:, None] * _X_AXIS

    def _round_length(self, gamma: float, variance: float) -> float:
        """The shortest of three lengths, each written as P/τ so that a rate of zero does no harm."""
        chance = self._flip_chance
        most_informative = 3 * gamma  # At a fixed P, the information on ω peaks at τ = P/3γ.
        # While the posterior is wide, its width alone may use up the risk budget.
        with_no_offset = gamma + math.sqrt(gamma * gamma + variance * chance / 4)
        return chance / max(most_informative, with_no_offset, chance / self._longest)


@lru_cache
def _flip_chance_at(code: Code, risk: float) -> float:
    """The flip probability that gives this risk. A binomial's tail is an incomplete beta function."""
    fatal_flips = min((distance(code, (_PAULI_X,)) + 1) // 2, code.qubits)
    return float(betaincinv(fatal_flips, code.qubits - fatal_flips + 1, risk))
