"""The risk that a loop really spends, from its syndromes. The loop's own forecast is only as good as its posterior."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.tracker import Tracker
from qec_insitu.channels.model.channels import Term
from qec_insitu.channels.model.codes import PAULI_I, PAULI_X
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.physics import has_pairs
from qec_insitu.channels.model.readout import has_readout
from qec_insitu.channels.model.risk import risk_of_errors
from qec_insitu.channels.model.settings import Settings

_SIGMAS = 3.3
"""The rate at which stabilizers fire is taken so many standard errors below what was seen."""
_FEWEST_FIRINGS = 30
"""Below this, that standard error is itself in doubt."""
_MOST_ERROR = 0.5
"""Beyond this chance of an error, more errors fire no more stabilizers."""


def least_risk_spent(tracker: Tracker, syndromes: Sequence[str], settings: Settings) -> float:
    """A lower bound on the mean risk of these rounds.

    The posterior gives the mix of errors at the settings, and the share of stabilizers that fired gives their size.
    Rounds are taken to be alike, which can only lower the risk, since that is convex in the errors.
    """
    fired = np.array([syndrome.count("1") for syndrome in syndromes])
    if np.count_nonzero(fired) < _FEWEST_FIRINGS:
        return 0.0
    least_fired = fired.mean() - _SIGMAS * fired.std() / np.sqrt(len(fired))

    channel = tracker.space.channel
    likelihood = Likelihood(tracker.code, channel)
    physics = tracker.space.physics(tracker.moments().mean[None])
    foreseen = likelihood.errors(physics, settings.acting_on(channel, tracker.code.qubits))[0].mean(axis=0)
    scalable = slice(len(foreseen) - has_readout(channel))  # Misread bits are no risk to the qubits.
    largest = (1 - foreseen[scalable, PAULI_I]).max()
    if largest <= 0:
        return 0.0

    def errors_at(size: float) -> Array:
        """[column, outcome], scaled so that the likeliest error has this chance."""
        errors = foreseen.copy()
        errors[scalable] *= size / largest
        errors[:, PAULI_I] = 1 - errors[:, PAULI_X:].sum(axis=1)
        return np.asarray(errors)

    def surplus(size: float) -> float:
        return float(likelihood.trellis.firing_chances(errors_at(size)).sum() - least_fired)

    if surplus(0) >= 0:
        return 0.0
    errors = errors_at(_MOST_ERROR if surplus(_MOST_ERROR) <= 0 else brentq(surplus, 0, _MOST_ERROR))
    pair = errors[likelihood.trellis.shared_column(Term.PAIR_FLIP), PAULI_X] if has_pairs(channel) else 0.0
    of_qubits = errors[: len(errors) - likelihood.trellis.shared_columns]
    return float(risk_of_errors(tracker.code, of_qubits[None], np.array([pair]))[0])
