"""Counts of logical errors on one experiment, and their intervals."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from qec_insitu.arrays import Array
from qec_insitu.report.numbers import Z95


def interval(errors: int, shots: int) -> tuple[float, float]:
    """Wilson's 95% interval for a rate.

    >>> [round(end, 4) for end in interval(10, 100)]
    [0.0552, 0.1744]
    """
    centre = errors + Z95**2 / 2
    reach = Z95 * (errors * (1 - errors / shots) + Z95**2 / 4) ** 0.5
    return max(centre - reach, 0) / (shots + Z95**2), min((centre + reach) / (shots + Z95**2), 1)


def per_round(rate: float, rounds: int) -> float:
    """The ε for which 1 − 2·rate = (1 − 2ε)^rounds."""
    return float(1 - max(1 - 2 * rate, 0) ** (1 / rounds)) / 2


class Entry(NamedTuple):
    """A contender: a decoder with a model, both by name."""

    decoder: str
    model: str


@dataclass(frozen=True, eq=False)
class Tally:
    """Some decoders and models, on all the shots of one experiment."""

    experiment: str
    fingerprint: str
    """Of the shots."""
    shots: int
    rounds: int
    stabilizers: int
    patch: int
    """Equal for memories that differ only in their length."""
    entries: Sequence[Entry]
    together: Array
    """[entry, entry]: the shots on which both failed."""
    seconds: Array
    """[entry]."""

    def results(self) -> list[dict[str, Any]]:
        return [self._result(index) for index in range(len(self.entries))]

    def differences(self) -> list[dict[str, Any]]:
        """Between entries that share a decoder or a model."""
        pairs = itertools.combinations(enumerate(self.entries), 2)
        return [self._difference(i, j) for (i, a), (j, b) in pairs if a.decoder == b.decoder or a.model == b.model]

    def _result(self, index: int) -> dict[str, Any]:
        errors = int(self.together[index, index])
        low, high = interval(errors, self.shots)
        return {
            "experiment": self.experiment,
            "decoder": self.entries[index].decoder,
            "model": self.entries[index].model,
            "shots": self.shots,
            "errors": errors,
            "rate": errors / self.shots,
            "low": low,
            "high": high,
            "rounds": self.rounds,
            "error_per_round": per_round(errors / self.shots, self.rounds),
            "stabilizers": self.stabilizers,
            "seconds_per_shot": float(self.seconds[index]) / self.shots,
        }

    def _difference(self, old: int, new: int) -> dict[str, Any]:
        """Only the shots on which the two differ add to the error."""
        change = int(self.together[new, new] - self.together[old, old])
        differing = self.together[old, old] + self.together[new, new] - 2 * self.together[old, new]
        reach = Z95 * float(max(differing - change**2 / self.shots, 0)) ** 0.5
        return {
            "experiment": self.experiment,
            "decoder": self.entries[new].decoder,
            "model": self.entries[new].model,
            "against_decoder": self.entries[old].decoder,
            "against_model": self.entries[old].model,
            "difference": change,
            "low": change - reach,
            "high": change + reach,
        }
