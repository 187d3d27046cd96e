"""The pruned sum, for a model of any width.

It follows the frontier decoder of Leverrier and Urbanke (arXiv:2606.20513).
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array, unpack
from qec_insitu.compiled import vector_kernel
from qec_insitu.decoding.maximum_likelihood.beam import Winners, Workspace, follow
from qec_insitu.decoding.maximum_likelihood.steps import COMPLETE_GROUP, NONE, Steps, steps_of
from qec_insitu.decoding.maximum_likelihood.sweep import Likeliest, Sweep
from qec_insitu.decoding.propagation import Tanner, propagate, signs_of
from qec_insitu.parallel import spans

_SHOTS_AT_ONCE = 32
"""For the heuristic: enough to fill the vector units, and few enough for its messages to stay in the cache."""
_LARGEST_GROUP = 32
"""Errors in a step. Fewer of their pairs fit among a larger group's moves, and smaller groups mean more steps."""
_STATES_PER_BLOCK = 256
"""A wider beam reaches less likely moves, so this many more states give each step one more block of them."""
_SPARE_GAP = 5.5
"""The gap is ln(beam) and this. A gap serves better than a number of states, since it spends them on the ambiguous
steps; this one fills the beam only in a hard shot's hardest steps."""
_STATES_PER_GAP = 1024
"""This many more states widen the gap by one as well, so that a huge beam becomes exact."""

_RETRIES = 3
_WIDENING = 4
"""A shot that empties the beam is tried again, each time with this many times the states and twice the gap."""

_ITERATIONS = 2
"""More make the messages overconfident, on samples of surface, colour and bicycle codes alike, and cost time."""
_TRUST = 0.99
"""Keeps any one detector's message short of certainty."""
_LEAST_ODDS = np.float32(1e-30)
"""For a detector with no error to come."""
_MOST_ODDS = np.float32(1e6)
"""Keeps products within single precision."""


class _Search:
    """A sweep cut into steps, with their heuristic."""

    def __init__(self, sweep: Sweep, largest_group: int, blocks: int) -> None:
        self._log_no_error = sweep.errors.log_no_error
        self._steps = steps_of(sweep, largest_group, blocks)
        self._heuristic = _Heuristic(sweep, self._steps)

    def run(self, fired: Array, beam: int, gap: float) -> Likeliest:
        work = Workspace.of(self._steps, beam)
        winners = Winners.of(self._steps, len(fired))
        batches = [slice(*span) for span in spans(0, len(fired), _SHOTS_AT_ONCE)]
        for batch, gains in zip(batches, self._heuristic(fired[batch] for batch in batches), strict=True):
            theirs = Winners(*(column[batch] for column in winners))
            follow(self._steps, fired[batch], gains, beam, gap, work, theirs)

        slot = self._steps.observable_slot
        flips = unpack(winners.bits.view(np.uint8), 64 * winners.bits.shape[1])[:, slot] * (slot != NONE)
        flips[:, :1] = winners.first[:, None]
        return Likeliest(flips, winners.failure_probability, winners.log_odds + self._log_no_error)


class PrunedSum:
    def __init__(self, sweep: Sweep, beam: int) -> None:
        self._sweep = sweep
        self._beam = beam
        self._quick = _Search(sweep, _LARGEST_GROUP, blocks=-(-beam // _STATES_PER_BLOCK))

    @cached_property
    def _thorough(self) -> _Search:
        """Its steps are so small that they leave out no set of errors."""
        return _Search(self._sweep, COMPLETE_GROUP, blocks=1)

    def __call__(self, fired: Array) -> Likeliest:
        """From fired[shot, detector]."""
        gap = _SPARE_GAP + math.log(self._beam) + self._beam / _STATES_PER_GAP
        found = self._quick.run(fired, self._beam, gap)
        for retry in range(1, _RETRIES + 1):
            failed = np.isneginf(found.log_likelihood)
            if not failed.any():
                break
            beam = min(self._beam * _WIDENING**retry, limits.BEAM.most)
            for column, values in zip(found, self._thorough.run(fired[failed], beam, gap * 2**retry), strict=True):
                column[failed] = values
        return found


class _Heuristic:
    """How likely the errors that are still to come are to give each live detector the parity that it needs.

    It comes from belief propagation, and only ranks the states: it never enters their weight.
    """

    def __init__(self, sweep: Sweep, steps: Steps) -> None:
        errors = sweep.errors
        self._tanner = Tanner.of(errors.by_detector, errors.odds)
        self._detector = steps.entry_detector
        # A detector's edges are in the order of their errors, so those still to come are the ones from some edge on.
        edge_detector = np.repeat(np.arange(errors.detectors), np.diff(self._tanner.start))
        applied = np.repeat(steps.first_error[1:], np.diff(steps.first_entry))
        keys = edge_detector * (len(errors) + 1) + self._tanner.member
        self._last_applied = np.searchsorted(keys, self._detector * (len(errors) + 1) + applied) - 1

    def __call__(self, batches: Iterable[Array]) -> Iterator[Array]:
        """[shot, entry] for each batch: by how much a state's score changes if it has that detector flipped."""
        for fired, beliefs in propagate(self._tanner, batches, _ITERATIONS, _TRUST):
            _odds_of_later_errors(self._tanner, beliefs.odds, beliefs.message)
            log_odds = np.log(beliefs.message[self._last_applied])
            # If the detector fired, a state that has not flipped it is the one that needs those errors.
            yield np.ascontiguousarray((signs_of(fired)[self._detector] * log_odds).T)


@vector_kernel
def _odds_of_later_errors(tanner: Tanner, belief: Array, message: Array) -> None:
    """Overwrites message[edge, lane] with the odds that the errors of the detector's later edges flip it."""
    one = np.float32(1)
    lanes = belief.shape[1]
    later = np.empty(lanes, np.float32)
    for detector in range(len(tanner.start) - 1):
        later[:] = _LEAST_ODDS
        for edge in range(tanner.start[detector + 1] - 1, tanner.start[detector] - 1, -1):
            own = belief[tanner.member[edge]]
            its_message = message[edge]
            for lane in range(lanes):
                odds = min(own[lane] / its_message[lane], _MOST_ODDS)  # By its other detectors alone.
                its_message[lane] = later[lane]
                later[lane] = (later[lane] + odds) / (one + later[lane] * odds)
