"""The result of a prediction."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.dem.faults import GATE2
from qec_insitu.errors import listing
from qec_insitu.files.columns import Columns, to_columns
from qec_insitu.prediction.estimate import RateEstimate, model_stderr
from qec_insitu.prediction.sources import CAUSE, KIND, NOWHERE, OPERATION, PLACE, STATE, Sources
from qec_insitu.report.numbers import Z95, log_interval, with_interval
from qec_insitu.report.result import Panel, Result

_RANKINGS = {OPERATION: ("coupler", 5), PLACE: ("place", 5), STATE: ("hidden state", 3), CAUSE: ("cause", 8)}
"""By family: its heading in the table for people, and its most rows."""
FEW_ERRORS = 100
"""With fewer failures, the shares mean little."""
_CLEAR_SIGMAS = 3
"""Shares are given only if the logical errors are seen to grow with the noise, by this many standard errors."""
_FEWEST_REWEIGHTED = 100
"""With fewer failures than this, their spread says too little of the error of their mean likelihood ratio."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Prediction(Result):
    """A decoder's logical error rate on a twin or a model, and what causes it.

    Attributes:
        decoder: Its name.
        without: The sources that were taken away. The rate and the shares are those of what is left.
        scale: The factor on each source that was scaled. They are then those of the scaled noise.
        fits: False if the model failed its test against the shots that it was learned from.
        has_memory: Whether the model was a twin.
    """

    _after: RateEstimate = field(kw_only=False)
    _before: RateEstimate = field(kw_only=False)
    _can_reweight: bool = field(kw_only=False)
    _is_uncertain: bool = field(kw_only=False)
    _is_gate_model: bool = field(kw_only=False)
    _sources: Sources = field(kw_only=False)
    _coordinates: Mapping[int, Sequence[float]] = field(kw_only=False)
    decoder: str
    without: tuple[str, ...]
    scale: Mapping[str, float]
    fits: bool
    has_memory: bool

    @property
    def shots(self) -> int:
        """How many were sampled and decoded, apart from those of splitting."""
        return self._after.shots

    @property
    def method(self) -> str:
        """Either "sampling", or "splitting" if too few samples failed."""
        return self._after.method

    @property
    def rate(self) -> float:
        """Logical errors per shot. It is NaN if splitting failed its test, and the `interval` then gives a bound."""
        return self._after.rate

    @property
    def interval(self) -> tuple[float, float]:
        """95%, for the sampling noise and the model's uncertainty together."""
        low, high = self._after.interval
        of_samples = self._after.relative_stderr
        if math.isnan(of_samples):
            return low, high
        widening = math.exp(Z95 * (math.hypot(of_samples, self._model_stderr) - of_samples))
        return low / widening, min(high * widening, 1.0)

    @property
    def doubt(self) -> float:
        """The model's uncertainty, as a relative standard error of its level of noise. 0 unless it was learned."""
        return self._model_stderr / float(np.fmax(self._gradient[0, len(self._sources.sources)], 1))

    @property
    def _gradient(self) -> Array:
        """[(value, stderr), direction]: of ln(rate), by the directions that `predict` lists."""
        return self._after.effects[:, :-1]

    def _along_uncertain(self, estimate: RateEstimate) -> Array:
        return estimate.effects[:, len(self._sources.sources) + 1 : -1]

    @property
    def _model_stderr(self) -> float:
        return model_stderr(self._along_uncertain(self._after))

    @property
    def gain(self) -> float:
        """The share of the logical errors that `without` and `scale` save. It is negative if they add errors."""
        return 1 - self._ratio[0]

    @property
    def gain_interval(self) -> tuple[float, float]:
        """95%, for the sampling noise and the model's uncertainty together."""
        low, high = self._ratio[1]
        return 1 - high, 1 - low

    @property
    def _ratio(self) -> tuple[float, tuple[float, float]]:
        """Of the rate after the change to that before it, with its interval.

        A small change is lost between two runs' noise, so the failures before it are reweighted if that is better.
        """
        after, before = self._after, self._before
        if after is before:
            return 1.0, (1.0, 1.0)
        if not (after.rate > 0 and before.rate > 0):
            high = after.interval[1] / before.interval[0] if before.interval[0] else math.inf
            return (after.rate / before.rate if before.rate else math.nan), (
                after.interval[0] / before.interval[1],
                high,
            )
        ratio, stderr = after.rate / before.rate, math.hypot(after.relative_stderr, before.relative_stderr)
        reweighted, its_stderr = before.effects[:, -1].tolist()
        has_failures = before.split is not None or before.errors * min(reweighted, 1) >= _FEWEST_REWEIGHTED
        if self._can_reweight and has_failures and its_stderr < stderr * reweighted:
            ratio, stderr = reweighted, its_stderr / reweighted
        new, old = self._along_uncertain(after), self._along_uncertain(before)
        of_model = model_stderr(np.array([new[0] - old[0], np.hypot(new[1], old[1])]))
        return ratio, log_interval(ratio, math.hypot(stderr, of_model))

    @property
    def _rate_before(self) -> float:
        """In keeping with the rate and the gain."""
        return self.rate / self._ratio[0] if self._ratio[0] > 0 else self._before.rate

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
            if not stderr or source.family == KIND:
                continue  # It gave no errors at all, or its cause stands for it.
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
        """The rate, and what to fix or what a change gains. If the model did not fit its shots, that comes first."""
        misfit = f"The {self._kind} did not fit its shots, so the device may lie outside these intervals."
        rest = self._what_to_fix() if self._after is self._before else self._states_left()
        return " ".join(filter(None, [misfit * (not self.fits), self._rate_sentence(), rest]))

    def _ranked(self, family: str) -> list[dict[str, Any]]:
        """Of the operations, only the couplers."""
        known = (row for row in self.sources if not math.isnan(row["share"]) and row["kind"] in (None, GATE2))
        return [row for row in known if row["family"] == family]

    def _what_to_fix(self) -> str:
        couplers = self._ranked(OPERATION)
        has_failures = self._after.split is not None or self._after.errors >= FEW_ERRORS
        if not couplers or couplers[0]["rough"] or not has_failures:
            return ""
        first, *others = couplers
        level = [
            row for row in others if first["share"] - row["share"] < Z95 * math.hypot(first["stderr"], row["stderr"])
        ]
        rivals = f", level with {listing((' '.join(row['qubits']) for row in level), 2)}" if level else ""
        return f"The coupler that causes most is {' '.join(first['qubits'])}{rivals}."

    def _states_left(self) -> str:
        """A change of the operations' noise may on the device change its hidden states too."""
        changed = [self._sources.find(name) for name in (*self.without, *self.scale)]
        if not self.has_memory or not all(each and self._sources.is_of_operations(each) for each in changed):
            return ""
        return "Leakage and bursts are left as they are; if those operations cause them, the change is larger."

    @property
    def _kind(self) -> str:
        return "twin" if self.has_memory and not self._is_gate_model else "model"

    def _rate_sentence(self) -> str:
        low, high = self.interval
        found = f"the decoder {self.decoder} makes {self.rate:.4g} logical errors per shot ({low:.4g} to {high:.4g})"
        if math.isnan(self.rate):
            found = f"the decoder {self.decoder} makes fewer than {high:.2g} logical errors per shot"
        if self._after is self._before:
            return f"On samples of the {self._kind}, {found}."
        changes = [f"without {listing(self.without)}"] * bool(self.without)
        changes += [f"with {listing(f'{name} × {factor:g}' for name, factor in self.scale.items())}"] * bool(self.scale)
        return f"W{' and '.join(changes)[1:]}, {found}: {self._gain_in_words()}."

    def _gain_in_words(self) -> str:
        ratio, (low, high) = self._ratio
        before = f"{self._rate_before:.4g}"
        if math.isnan(ratio):
            return "there are too few failures to say what that gains"
        if high < 1:
            return f"{self.gain:.1%} fewer than {before} ({1 - high:.1%} to {1 - low:.1%})"
        if low > 1:
            return f"{with_interval(ratio, (low, high))} times as many as {before}"
        return f"no clear change from {before}, at {low:.3g} to {high:.3g} times that"

    @property
    def notes(self) -> tuple[str, ...]:
        """What the interval covers, and what it does not."""
        notes = [*self._notes_on_method()]
        if any(self._ranked(family) for family in _RANKINGS):
            notes.append("Each ranking shares out the same errors anew. ± is one standard error of the sampling.")
        if any(row["source"] == NOWHERE.name for row in self._ranked(PLACE)):
            notes.append(f'"{NOWHERE.name.capitalize()}" is noise that strikes many qubits at once.')
        if self._after is not self._before and self._ratio[1][0] < 1 < self._ratio[1][1] and self._is_uncertain:
            notes.append("The interval of the change holds the model's uncertainty too, which no more samples narrow.")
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
        if not math.isnan(self.rate) and any(math.isnan(row["share"]) for row in self.sources):
            notes.append(
                "These samples do not show how the logical errors grow with the noise, so there are no shares."
            )
        return tuple(notes)

    def _notes_on_method(self) -> Iterator[str]:
        if (found := self._after.split) is None:
            return
        few = f"Only {self._after.errors:,} of {self.shots:,} samples failed, so splitting took over from sampling."
        if math.isnan(found.rate):
            yield f"{few} Its populations stopped agreeing on the way down, so the bound is the rate at higher noise."
        else:
            yield f"{few} Its {found.populations} populations agree, and passed the test of their mixing."

    def _columns(self) -> Columns:
        return to_columns([row | {"qubits": " ".join(row["qubits"])} for row in self.sources])

    def _brief(self) -> Columns:
        rows = [
            {"by": "" if rank else heading} | _for_people(row, self._sources.with_place(row["source"]))
            for family, (heading, most) in _RANKINGS.items()
            for rank, row in enumerate(self._ranked(family)[:most])
        ]
        return to_columns(rows)

    def _panels(self) -> list[Panel]:
        from qec_insitu.prediction.figures import prediction_panels

        return prediction_panels([row for row in self.sources if not math.isnan(row["share"])], self._coordinates)

    def _fields(self) -> Mapping[str, Any]:
        names = ("rate", "interval", "method", "shots", "decoder", "doubt", "fits", "without", "scale", "sources")
        fields = {name: getattr(self, name) for name in names} | {"errors": self._after.errors}
        if (found := self._after.split) is not None:
            fields["mixing"] = {
                "passed": not math.isnan(found.rate),
                "populations": found.populations,
                "independent_shots": found.independent,
            }
        if self._after is not self._before:
            fields |= {"gain": self.gain, "gain_interval": self.gain_interval, "rate_with_all": self._rate_before}
        return fields


def _for_people(row: Mapping[str, Any], name: str) -> dict[str, str]:
    """A rough share gets no error bar, which would promise too much."""
    if row["rough"]:
        share = _roughly(row["share"])
        gain = _roughly(row["halving_gain"])
    else:
        share = f"{row['share']:.1%} ± {row['stderr']:.1%}"
        gain = f"{row['halving_gain']:.1%}"
    return {"source": name, "share of logical errors": share, "halving it saves": gain}


def _roughly(share: float) -> str:
    return f"roughly {share:z.{0 if share >= 0.01 else 1}%}"
