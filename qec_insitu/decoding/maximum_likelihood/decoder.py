"""The decoder of one model. Its sum over errors is exact if that is affordable, and otherwise pruned."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import stim

from qec_insitu import limits
from qec_insitu.arrays import Array, distinct_in_any_order, pack, unpack
from qec_insitu.decoding.maximum_likelihood.exact import ExactSum
from qec_insitu.decoding.maximum_likelihood.pruned import PrunedSum
from qec_insitu.decoding.maximum_likelihood.sweep import IndependentErrors, Likeliest, Sweep
from qec_insitu.dem.structure import CircuitStructure
from qec_insitu.errors import InputError, whole

DEFAULT_BEAM = 256
"""On samples of a distance-5 surface code near threshold, wider beams remove under 0.2% of the errors."""

# Work is counted in updates of one pattern of the exact sum, each about a tenth of a nanosecond.
_STATE_WORK = 200
"""What one state of the beam costs at one detector, with the beam as full as hard shots make it."""
_TRIFLING_WORK = 2**24
"""So little, a few milliseconds, is spent on being exact whatever the beam."""
_WIDEST_EXACT = 20
"""Bits. Their patterns take 64 MB."""


class MaximumLikelihoodDecoder:
    """Calling it decodes packed shots. No error of the model may be likelier than not.

    Attributes:
        is_exact: Whether nothing is pruned.
        work: About what a hard shot costs.
    """

    def __init__(self, dem: stim.DetectorErrorModel, beam: int | None = None) -> None:
        self._beam = DEFAULT_BEAM if beam is None else whole("beam", beam)
        limits.BEAM.check(self._beam, "the beam")
        self._detectors = dem.num_detectors
        self._sweep = narrowest_sweep(dem)
        width = self._sweep.width
        exact_work = np.exp2(width).sum() if width.max(initial=0) <= _WIDEST_EXACT else np.inf
        pruned_work = _STATE_WORK * self._beam * self._detectors
        self.is_exact = bool(exact_work <= max(pruned_work, _TRIFLING_WORK))
        self.work = float(exact_work if self.is_exact else pruned_work)

    @cached_property
    def _sum(self) -> ExactSum | PrunedSum:
        return ExactSum(self._sweep) if self.is_exact else PrunedSum(self._sweep, self._beam)

    def __call__(self, dets: Array) -> Likeliest:
        """With the flips packed."""
        first, label = distinct_in_any_order(dets)
        flips, *probabilities = self._sum(unpack(dets[first], self._detectors))
        return Likeliest(*(column[label] for column in (pack(flips), *probabilities)))


def narrowest_sweep(dem: stim.DetectorErrorModel) -> Sweep:
    """Round by round, or with no regard to time: a long code of few rounds is narrower from end to end."""
    errors = IndependentErrors.of(dem)
    sweeps = [Sweep.greedy(errors, layer=np.zeros(errors.detectors))]
    with suppress(InputError):  # A model that could not be learned has no layout.
        sweeps.insert(0, Sweep.greedy(errors, layer=CircuitStructure(dem).layout.time))
    return min(sweeps, key=lambda sweep: np.logaddexp2.reduce(sweep.width))
