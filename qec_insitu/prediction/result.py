"""The result of a prediction."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.dem.faults import GATE2
from qec_insitu.errors import listing
from qec_insitu.files.columns import Columns, to_columns
from qec_insitu.prediction.sources import CAUSE, OPERATION, PLACE, STATE, Sources
from qec_insitu.report.numbers import Z95, wilson_interval
from qec_insitu.report.result import Panel, Result

_ROWS_SHOWN = {PLACE: 5, OPERATION: 5, STATE: 3, CAUSE: 8}
_CLEAR_SIGMAS = 3
"""Shares are given only if the logical errors are seen to grow with the noise, by this many standard errors."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Prediction(Result):
    """A decoder's logical error rate on a twin or a model, and what causes it.

    Attributes:
        decoder: Its name.
        without: The sources that were taken away. The rate and the shares are those of what is left.
        fits: False if the model failed its test against the shots that it was learned from.
        has_memory: Whether the model was a twin.
    """

    _counts: Array = field(kw_only=False)
    _with_all_sources: Array = field(kw_only=False)
    _is_uncertain: bool = field(kw_only=False)
    _sources: Sources = field(kw_only=False)
    _coordinates: Mapping[int, Sequence[float]] = field(kw_only=False)
    decoder: str
    without: tuple[str, ...]
    fits: bool
    has_memory: bool

    @property
    def shots(self) -> int:
        """How many were sampled and decoded."""
        return int(self._counts["shots"] - self._counts["discards"])

    @property
    def rate(self) -> float:
        """Logical errors per shot."""
        return _rate(self._counts)

    @property
    def interval(self) -> tuple[float, float]:
        """95%, for the sampling noise and the model's uncertainty together."""
        errors = int(self._counts["errors"])
        low, high = wilson_interval(errors, self.shots)
        of_samples = math.sqrt(max(1 - self.rate, 0) / max(errors, 1))
        widening = math.exp(Z95 * (math.hypot(of_samples, self._model_stderr) - of_samples))
        return low / widening, min(high * widening, 1.0)

    @property
    def doubt(self) -> float:
        """The model's uncertainty, as a relative standard error of its level of noise. 0 unless it was learned."""
        return self._model_stderr / max(float(self._gradient[0, len(self._sources.sources)]), 1)

    @property
    def _gradient(self) -> Array:
        """[(value, stderr), direction]: of ln(rate), by the directions that `predict` lists."""
        total, squares = self._counts["score"]
        errors = max(self._counts["errors"], 1)
        return np.array([total, np.sqrt(np.maximum(squares - total**2 / errors, 0))]) / errors

    @property
    def _model_stderr(self) -> float:
        """Of ln(rate), by the delta method. The gradient's own noise would add to its square, and is taken off."""
        value, stderr = self._gradient[:, len(self._sources.sources) + 1 :]
        return math.sqrt(max(value @ value - stderr @ stderr, 0))

    @property
    def gain(self) -> float:
        """The share of the logical errors that `without` saves."""
        before = _rate(self._with_all_sources)
        return 1 - self.rate / before if before else math.nan

    @property
    def sources(self) -> list[dict[str, Any]]:
        """Each `source` with its `share` of the logical errors and the `stderr`, the largest first.

        The `family` "place" has the qubits, and "cause" the kinds of operation and of hidden state; the shares of
        either add up to 1. "operation" has each coupler, readout and so on, with its `kind` and the names of its
        `qubits`. `halving_gain` is the share of the logical errors that halving the source would save.

        The `stderr` is that of the sampling alone. A share is `rough` if it also rests on a guess: syndromes do not
        show how a learned model's noise divides among the kinds of operation.
        """
        (*derivatives, total), (*stderrs, total_stderr) = self._gradient[:, : len(self._sources.sources) + 1].tolist()
        if not total > _CLEAR_SIGMAS * total_stderr:
            total = math.nan
        rows = []
        for source, derivative, stderr in zip(self._sources.sources, derivatives, stderrs, strict=True):
            if not stderr:
                continue  # It gave no errors at all.
            share = derivative / total
            # A failure takes about `total` errors, each of which is this source's with probability `share`.
            gain = 1 - max(1 - share / 2, 0) ** total
            rows.append(
                {
                    "source": source.name,
                    "family": source.family,
                    "share": share,
                    "stderr": stderr / total,
                    "halving_gain": gain,
                    "rough": source.name in self._sources.rough,
                    "kind": source.kind,
                    "qubits": list(source.qubits),
                }
            )
        return sorted(rows, key=lambda row: -np.nan_to_num(row["share"]))

    @property
    def finding(self) -> str:
        """The rate and its interval. If the model did not fit its shots, that comes first."""
        if self.fits:
            return self._rate_sentence()
        misfit = f"The {self._kind} did not fit its shots, so the device's rate may lie far outside this interval."
        return f"{misfit} {self._rate_sentence()}"

    @property
    def _kind(self) -> str:
        return "twin" if self.has_memory else "model"

    def _rate_sentence(self) -> str:
        low, high = self.interval
        found = f"{self.decoder} makes {self.rate:.4g} logical errors per shot ({low:.4g} to {high:.4g})"
        if self.without:
            before = _rate(self._with_all_sources)
            return f"Without {listing(self.without)}, {found}: {self.gain:.1%} fewer than {before:.4g}."
        return f"On samples of the {self._kind}, {found}."

    @property
    def notes(self) -> tuple[str, ...]:
        """What the interval covers, and what it does not."""
        notes = []
        if not self._is_uncertain:
            notes.append("The model is taken as exact, so the interval holds only the sampling noise.")
        elif not self.has_memory:
            notes.append(
                "This model's errors are independent. A device with leakage fails more often, as its twin would show."
            )
        else:
            notes.append("The interval leaves out errors that fire no detector, so the device's rate may be higher.")
        if any(row["rough"] and row["kind"] in (None, GATE2) for row in self.sources):
            notes.append(
                "A rough share is that of operations that fire the same detectors as others. It follows the prior, "
                "and can be far off."
            )
        if any(math.isnan(row["share"]) for row in self.sources):
            notes.append(
                "These samples do not show how the logical errors grow with the noise, so there are no shares."
            )
        return tuple(notes)

    def _columns(self) -> Columns:
        return to_columns([row | {"qubits": " ".join(row["qubits"])} for row in self.sources])

    def _brief(self) -> Columns:
        known = [row for row in self.sources if not math.isnan(row["share"]) and row["kind"] in (None, GATE2)]
        rows = [
            row for family, most in _ROWS_SHOWN.items() for row in [r for r in known if r["family"] == family][:most]
        ]
        return to_columns([_for_people(row) for row in rows])

    def _panels(self) -> list[Panel]:
        from qec_insitu.prediction.figures import prediction_panels

        return prediction_panels([row for row in self.sources if not math.isnan(row["share"])], self._coordinates)

    def _fields(self) -> Mapping[str, Any]:
        names = ("rate", "interval", "shots", "decoder", "doubt", "fits", "without", "sources")
        fields = {name: getattr(self, name) for name in names} | {"errors": int(self._counts["errors"])}
        return fields | {"gain": self.gain, "rate_with_all": _rate(self._with_all_sources)} if self.without else fields


def _for_people(row: Mapping[str, Any]) -> dict[str, str]:
    """A rough share gets no error bar, which would promise too much."""
    if row["rough"]:
        share = f"roughly {row['share']:.0%}"
        gain = f"roughly {row['halving_gain']:.0%}"
    else:
        share = f"{row['share']:.1%} ± {row['stderr']:.1%}"
        gain = f"{row['halving_gain']:.1%}"
    return {"source": row["source"], "share of logical errors": share, "halving it saves": gain}


def _rate(counts: Array) -> float:
    kept = counts["shots"] - counts["discards"]
    return float(counts["errors"] / kept) if kept else math.nan
