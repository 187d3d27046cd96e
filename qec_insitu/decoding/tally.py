"""Counts of logical errors on one experiment, and their intervals."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.decoding.postselection import ERRORS, postselection_curve
from qec_insitu.files.columns import Columns
from qec_insitu.report.numbers import Z95, wilson_interval


def per_round(rate: float, rounds: int, observables: int) -> float:
    """The chance that any observable flips in one round, if each does so independently, as sinter reckons it."""
    import sinter

    return float(sinter.shot_error_rate_to_piece_error_rate(rate, pieces=rounds, values=observables))


class Entry(NamedTuple):
    """A contender: a decoder with a model, both by name."""

    decoder: str
    model: str


@dataclass(frozen=True, eq=False)
class Tally:
    """Some decoders and models, on all the shots of one experiment."""

    experiment: str
    shots: int
    rounds: int
    stabilizers: int
    patch: int
    """Equal for memories that differ only in their length."""
    observables: int
    detection_rate: float
    """Of a detector in the middle rounds; NaN if there are none."""
    entries: Sequence[Entry]
    task_ids: Sequence[str]
    """[entry]: equal only for the same circuit, shots, decoder and model."""
    counts: Array
    """[entry], with the fields of `empty_counts`."""
    method: str
    """That of the learned models. The halves of the shots, or their stretches, may differ: "moments and likelihood"."""
    is_postselected: bool = False
    metadata: Mapping[str, Any] = field(default_factory=dict)

    @property
    def together(self) -> Array:
        """[entry, entry]: the shots on which both failed."""
        return np.asarray(self.counts["together"])

    def postselection(self) -> dict[Entry, Columns]:
        """For each entry that gives confidences, the errors left as the least sure shots are discarded."""
        by_entry = zip(self.entries, self.counts["by_failure_probability"], strict=True)
        return {entry: postselection_curve(counts, ERRORS) for entry, counts in by_entry if counts.any()}

    def results(self) -> list[dict[str, Any]]:
        return [self._result(index) for index in range(len(self.entries))]

    def differences(self) -> list[dict[str, Any]]:
        """Between entries that share a decoder or a model."""
        pairs = itertools.combinations(enumerate(self.entries), 2)
        return [self._difference(i, j) for (i, a), (j, b) in pairs if a.decoder == b.decoder or a.model == b.model]

    def _result(self, index: int) -> dict[str, Any]:
        errors = int(self.together[index, index])
        own = self.counts[index]
        kept = self.shots - int(own["discards"])
        rate = errors / kept if kept else math.nan
        low, high = wilson_interval(errors, kept)
        return {
            "experiment": self.experiment,
            "decoder": self.entries[index].decoder,
            "model": self.entries[index].model,
            "method": self.method if self.entries[index].model in ("learned", "tuned") else None,
            "shots": self.shots,
            "errors": errors,
            "discards": self.shots - kept,
            "rate": rate,
            "interval": (low, high),
            "low": low,
            "high": high,
            "rounds": self.rounds,
            "error_per_round": per_round(rate, self.rounds, self.observables) if kept else math.nan,
            "stabilizers": self.stabilizers,
            "seconds_per_shot": float(own["seconds"]) / self.shots,
            "log_likelihood": float(own["log_likelihood"] / own["explained"]) if own["explained"] else math.nan,
            "likelihood_shots": int(own["explained"]),
            "unexplained": int(own["unexplained"]),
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
            "interval": (change - reach, change + reach),
            "low": change - reach,
            "high": change + reach,
        }
