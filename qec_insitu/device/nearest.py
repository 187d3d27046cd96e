"""The moment-matched model of hidden states: independent errors with their parities on every part of a mechanism."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from qec_insitu.arrays import Array
from qec_insitu.compiled import lean_kernel
from qec_insitu.dem.attenuation import SMALLEST_ATTENUATION
from qec_insitu.dem.chains import Chains
from qec_insitu.dem.mechanisms import PADDING, incidence, set_sizes, sum_by_detector
from qec_insitu.device.effects import Effects
from qec_insitu.learning.subsets import Subsets

_RESCALINGS = 200
"""Sweeps that bring each detector's rate back, to well within what any experiment could show."""


class MomentMatching:
    """Matches the parities of chains by attenuations of the mechanisms with these padded `detectors`."""

    def __init__(self, detectors: Array, width: int, effects: Effects) -> None:
        self._detectors = detectors
        self._width = width
        self._effects = effects
        self._subsets = Subsets(detectors, width)
        overlaps = scipy.sparse.csr_array(effects.flips[:, :width] @ incidence(self._subsets.tree.table(), width))
        overlaps.data %= 2
        overlaps.eliminate_zeros()
        self._flips_parity = overlaps
        """[error, subset]."""

    def of_each(self, chains: Chains) -> Iterator[Array]:
        """For each chain, [mechanism]: its attenuations. Some may be negative."""
        return map(self._solve, self._parity_attenuations(chains))

    def attenuations(self, base: Array, chains: Chains) -> Array:
        """[mechanism]: for the chains on top of `base`. None is negative, and every detector keeps its rate."""
        of_chains = sum(self._parity_attenuations(chains), np.zeros(len(self._subsets.tree)))
        wanted = sum_by_detector(self._detectors, base, self._width) + of_chains[: self._width]
        attenuation = np.maximum(base + self._solve(of_chains), np.maximum(base / 2, SMALLEST_ATTENUATION))
        for _ in range(_RESCALINGS):
            found = sum_by_detector(self._detectors, attenuation, self._width)
            shortfall = np.log(np.maximum(wanted, SMALLEST_ATTENUATION) / np.maximum(found, SMALLEST_ATTENUATION))
            by_member = np.where(self._detectors == PADDING, 0, shortfall[self._detectors])
            attenuation *= np.exp(by_member.sum(axis=1) / set_sizes(self._detectors))
        return attenuation

    def _solve(self, by_subset: Array) -> Array:
        return self._subsets.solve(by_subset, np.full(len(self._detectors), np.nan))

    def _parity_attenuations(self, chains: Chains) -> Iterator[Array]:
        """For each chain, [subset]: −ln E[(−1)^parity], by the forward algorithm."""
        effects = self._effects
        cause, error = chains.errors(effects)
        rows = chains.chain[cause] * effects.rounds + effects.round[error]
        shape = (len(chains) * effects.rounds, len(effects.round))
        when_on = scipy.sparse.csr_array((chains.attenuation[cause], (rows, error)), shape)
        on_probability = chains.on_probability(effects.rounds)
        for chain in range(len(chains)):
            added = scipy.sparse.csc_array(
                when_on[chain * effects.rounds : (chain + 1) * effects.rounds] @ self._flips_parity
            )
            bias = np.ones(added.shape[1])
            rate, stay = chains.rate[chain], chains.stay[chain]
            _forward(added.indptr, added.indices, np.exp(-added.data), on_probability[chain], rate, stay, bias)
            yield -np.log(np.maximum(bias, 1e-300))


@lean_kernel
def _forward(
    first: Array, round_: Array, decay: Array, on_probability: Array, rate: float, stay: float, bias: Array
) -> None:
    """bias[subset], from its entries of `round_` and `decay`. It follows only the rounds from the first to the last."""
    for subset in range(len(bias)):
        if first[subset] == first[subset + 1]:
            continue
        now = round_[first[subset]]
        on = on_probability[now]
        off = 1 - on
        for entry in range(first[subset], first[subset + 1]):
            for _ in range(round_[entry] - now):
                on, off = stay * on + rate * off, (1 - stay) * on + (1 - rate) * off
            now = round_[entry]
            on *= decay[entry]
        bias[subset] = on + off
