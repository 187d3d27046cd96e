"""What a decoder says of some shots."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array


class Decoded(NamedTuple):
    predictions: Array
    """[shot, byte]: the observable flips, packed."""
    discarded: Array
    """[shot]: whether the decoder declined to answer."""
    doubt: Array
    """[shot]: the chance that the prediction is wrong, as the decoder reckons it. NaN if it does not."""
    log_likelihood: Array
    """[shot]: of its detection events. It is −∞ if no errors were found that give them, and NaN if unknown."""

    @classmethod
    def of_bare(cls, predictions: Array, discarded: Array) -> Decoded:
        """From a decoder that knows no probabilities."""
        unknown = np.full(len(predictions), np.nan)
        return cls(predictions, discarded, unknown, unknown)

    def failed(self, obs: Array) -> Array:
        """[shot]: whether it answered, and wrongly."""
        return np.asarray((self.predictions != obs).any(axis=1) & ~self.discarded)
