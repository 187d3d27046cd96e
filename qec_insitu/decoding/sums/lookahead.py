"""How likely the faults that are still to come are to give each live detector the parity that it needs.

It comes from belief propagation, and only ranks the states of the pruned sum: it never enters their mass.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.compiled import vector_kernel
from qec_insitu.decoding.propagation import Tanner, propagate, signs_of
from qec_insitu.decoding.sums.steps import Steps
from qec_insitu.decoding.sums.sweep import Sweep

_SWEEPS = 2
"""More make the messages overconfident, on samples of surface, colour and bicycle codes alike, and cost time."""
_TRUST = 0.99
"""Keeps any one detector's message short of certainty."""
_LEAST_ODDS = np.float32(1e-30)
"""For a detector with no fault to come."""
_MOST_ODDS = np.float32(1e6)
"""Keeps products within single precision."""


class Lookahead:
    def __init__(self, sweep: Sweep, steps: Steps) -> None:
        faults = sweep.faults
        self._tanner = Tanner.of(faults.by_detector, faults.odds)
        self._detector = steps.entry_detector
        # A detector's edges are in the order of their faults, so those still to come are the ones from some edge on.
        edge_detector = np.repeat(np.arange(faults.detectors), np.diff(self._tanner.start))
        applied = np.repeat(steps.first_fault[1:], np.diff(steps.first_entry))
        keys = edge_detector * (len(faults) + 1) + self._tanner.member
        self._last_applied = np.searchsorted(keys, self._detector * (len(faults) + 1) + applied) - 1

    def __call__(self, batches: Iterable[Array]) -> Iterator[Array]:
        """[shot, entry] for each batch: by how much a state's score changes if it has that detector flipped."""
        for fired, beliefs in propagate(self._tanner, batches, _SWEEPS, _TRUST):
            _odds_of_later_faults(self._tanner, beliefs.odds, beliefs.message)
            log_odds = np.log(beliefs.message[self._last_applied])
            # If the detector fired, a state that has not flipped it is the one that needs those faults.
            yield np.ascontiguousarray((signs_of(fired)[self._detector] * log_odds).T)


@vector_kernel
def _odds_of_later_faults(tanner: Tanner, belief: Array, message: Array) -> None:
    """Overwrites message[edge, lane] with the odds that the faults of the detector's later edges flip it."""
    one = np.float32(1)
    lanes = belief.shape[1]
    later = np.empty(lanes, np.float32)
    for detector in range(len(tanner.start) - 1):
        later[:] = _LEAST_ODDS
        for edge in range(tanner.start[detector + 1] - 1, tanner.start[detector] - 1, -1):
            own = belief[tanner.member[edge]]
            said = message[edge]
            for lane in range(lanes):
                odds = min(own[lane] / said[lane], _MOST_ODDS)  # What the fault's other detectors say of it.
                said[lane] = later[lane]
                later[lane] = (later[lane] + odds) / (one + later[lane] * odds)
