"""Which detectors fire far more than they would with no defect, and which never fire although they should."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.layout import Layout
from qec_insitu.dem.mechanisms import PADDING, Mechanisms, holding_any, sum_by_detector
from qec_insitu.dem.readings import Readings
from qec_insitu.dem.text import detectors_of, joined, observables_of, parts_of, targets_text
from qec_insitu.learning.inversion import Inversion, least_detectable_bias

_HEAVY = 1.0
"""A given attenuation beyond this, a probability of 0.32, is itself that of a dead qubit."""
_SATURATING_SHARE = 1 / 3
"""Two errors can saturate a detector between them, so each may have less than half of what saturates."""

_MISSED_EVENTS = 30
"""A detector that should have fired this often, and never did, is stuck, even if the noise is a third of that."""


@dataclass(frozen=True, eq=False)
class Health:
    """What the detectors would show if no qubit were dead."""

    attenuation: Array
    """[mechanism]: the given one, at the level of noise that most detectors show."""
    by_detector: Array
    """[detector]: the sum of those."""
    least_excess: float
    """Less than this beyond the healthy attenuation is no sign of a dead qubit."""

    @classmethod
    def of(cls, mechanisms: Mechanisms, inversion: Inversion) -> Health:
        given = np.where(mechanisms.given < _HEAVY, mechanisms.given, 0)
        by_detector = sum_by_detector(mechanisms.detectors, given, mechanisms.width)
        usable = inversion.informative & (by_detector > 0)
        ratios = -np.log1p(-2 * inversion.rates[usable]) / by_detector[usable]
        level = np.median(ratios) if usable.any() else 1.0
        return cls(
            level * given, level * by_detector, -_SATURATING_SHARE * np.log(least_detectable_bias(inversion.shots))
        )

    def failing(self, inversion: Inversion) -> Array:
        """[detector]: saturated, or far too noisy and so near to it that the inversion would be mostly noise."""
        bias = 1 - 2 * inversion.rates
        return np.asarray(inversion.saturated | inversion.nearly_saturated & (~self.is_healthy(bias, self.by_detector)))

    def is_healthy(self, bias: Array, healthy: Array) -> Array:
        """Whether parities with this bias are about as noisy as their `healthy` attenuation says: at most twice."""
        return np.asarray(abs(bias) > np.exp(-healthy - np.maximum(healthy, self.least_excess)))


def silenced(mechanisms: Mechanisms, inversion: Inversion) -> Array:
    """[detector]. One that always fires counts too: the first of a readout that is stuck at 1 does that."""
    silent = np.isin(inversion.rates, (0, 1))
    if not silent.any():
        return np.asarray(silent)
    return np.asarray(silent & (Health.of(mechanisms, inversion).by_detector * inversion.shots / 2 > _MISSED_EVENTS))


def stuck_qubits(circuit: stim.Circuit, silent: Array, rates: Array) -> list[str]:
    """Such as "qubit 7": those whose readings no detector ever sees change. The arrays are [detector]."""
    readings = Readings.of(circuit)
    own_detectors = defaultdict(list)
    for detector, compared in enumerate(readings.compared):
        products = {readings.observed[measurement] for measurement in compared}
        if len(products) == 1:
            own_detectors[products.pop()].append(detector)
    stuck = [
        product
        for product, own in own_detectors.items()
        if product and silent[own].any() and np.isin(rates[own], (0, 1)).all()
    ]
    names = (f"the measurement {product}" if "*" in product else f"qubit {product[1:]}" for product in stuck)
    return list(dict.fromkeys(names))


def with_silenced_forms(mechanisms: Mechanisms, silent: Array, layout: Layout) -> Mechanisms:
    """An error that would flip a silent detector flips only its others, or shows at its site's next working detector.

    The model is given whichever of the two forms it lacks, and the shots decide between them.
    """
    unseen = dict.fromkeys(np.flatnonzero(silent).tolist(), PADDING)
    seen_later = {detector: _next_working(detector, silent, layout) for detector in unseen}
    touched = np.flatnonzero(holding_any(mechanisms.detectors, silent))
    known = {(), *mechanisms.sets}
    new = []
    for error in np.flatnonzero(np.isin(mechanisms.owner, touched)).tolist():
        for moves in (unseen, seen_later):
            targets = _moved(mechanisms.errors.targets[error], moves)
            if detectors_of(targets) not in known:
                known.add(detectors_of(targets))
                new.append(targets)
    return mechanisms.plus(new) if new else mechanisms


def _next_working(detector: int, silent: Array, layout: Layout) -> int:
    while detector != PADDING and silent[detector]:
        detector = int(layout.successor[detector])
    return detector


def _moved(targets: str, moves: Mapping[int, int]) -> str:
    """With some detectors replaced, or dropped where they move to `PADDING`. The decomposition stays."""
    parts = []
    for part in parts_of(targets):
        moved = [moves.get(detector, detector) for detector in detectors_of(part)]
        kept = detectors_of(targets_text(detector for detector in moved if detector != PADDING))
        parts.append(targets_text(kept, observables_of(part)))
    return joined(filter(None, parts))
