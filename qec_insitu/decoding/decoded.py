"""What a decoder says of some shots."""

from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array


class Decoded(NamedTuple):
    predictions: Array
    """[shot, byte]: the observable flips, packed."""
    discarded: Array
    """[shot]: whether the decoder declined to answer."""

    def failed(self, obs: Array) -> Array:
        """[shot]: whether it answered, and wrongly."""
        return np.asarray((self.predictions != obs).any(axis=1) & ~self.discarded)
