"""A learned detector error model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import stim

from qec_insitu.dem.attenuation import probability
from qec_insitu.dem.instructions import has_noise
from qec_insitu.dem.levels import Levels
from qec_insitu.dem.mechanisms import PADDING
from qec_insitu.dem.origin import LEARNED, Origin, Uncertainty, model_text
from qec_insitu.dem.text import ErrorList, targets_text
from qec_insitu.errors import listing
from qec_insitu.files.columns import Columns, write_table
from qec_insitu.files.outputs import PathLike, write_text
from qec_insitu.learning import misfit
from qec_insitu.learning.defects import NO_CLASS
from qec_insitu.learning.fitting import FitState
from qec_insitu.learning.methods import MOMENTS
from qec_insitu.report.numbers import with_error
from qec_insitu.report.result import Panel, Result

if TYPE_CHECKING:
    import pandas as pd

_BRIEF_ROWS = 8
_NOISIEST = 0.01
_BEYOND_MOMENTS = (
    "This model is from the moments alone. Given such shots, `learn` by default refits by the likelihood, and allows "
    "for noisy shots."
)
_WHAT_IS_LEFT = {
    misfit.DRIFT: "The device drifts within these shots.",
    misfit.NOISY_SHOTS: "The misfit is diffuse: distant detectors fire together, as if some shots were noisier.",
    misfit.LEAKAGE: "A stabilizer's detectors fire together over several rounds, as when a qubit leaks.",
    misfit.MISSING_MECHANISMS: "A few pairs stand out, as if their mechanisms were missing.",
    misfit.OTHER: "That fits no one cause: errors may depend on the qubits' states, or on each other.",
}


class Segment(NamedTuple):
    """The model of the shots from `start` up to `stop`."""

    start: int
    stop: int
    dem: stim.DetectorErrorModel


@dataclass(frozen=True, repr=False, eq=False)
class LearnedModel(Result):
    """Each mechanism's probability with its standard error, what the model fails to explain, and when it changed.

    Attributes:
        name: The experiment's name; those of joined experiments have + between them.
        shots: How many shots it was learned from.
    """

    name: str
    shots: int
    _state: FitState

    @cached_property
    def dem(self) -> stim.DetectorErrorModel:
        """The whole run as independent errors, untuned, with the circuit's observables and decomposition.

        It has the shots' mean number of detection events. `load_model` of the result also has their levels of noise.
        """
        return self._state.errors.dem()

    @property
    def method(self) -> str:
        """The one that gave the model, "moments" or "likelihood"."""
        return self._state.method

    @property
    def fits(self) -> bool:
        """Whether the model passed its check against the shots, so that nothing is `unexplained`."""
        return self._state.check.passed

    @property
    def table(self) -> pd.DataFrame:
        """A row for each mechanism: its `detectors`, its `probability` in a shot, the `stderr`, and the `given` one."""
        return self.to_frame()

    @property
    def unexplained(self) -> pd.DataFrame:
        """The `detectors` and pairs that the model gets wrong, worst first, with their `excess` and its `sigmas`."""
        import pandas as pd

        return pd.DataFrame(self._state.check.unexplained())

    @property
    def discovered(self) -> list[tuple[int, ...]]:
        """The detectors of each mechanism that `discover` added."""
        state = self._state
        return state.mechanisms.sets[-state.discovered :] if state.discovered else []

    @property
    def dead_qubits(self) -> tuple[str, ...]:
        """The qubits whose errors are about as likely as not, or whose readout is stuck, such as "qubit 7".

        "or" joins those that look alike.
        """
        return tuple(dict.fromkeys([*self._state.dead, *self._state.stuck]))

    @property
    def change_points(self) -> tuple[int, ...]:
        """With `drift`, the first shot of each segment after the first."""
        return self._state.timeline.change_points

    @cached_property
    def stretches(self) -> tuple[Segment, ...]:
        """The `start`, `stop` and `dem` of each segment of shots between change points. Without any, there is one."""
        edges = (0, *self.change_points, self.shots)
        dems = [segment.mechanisms.dem(segment.attenuation) for segment in self._state.segments]
        return tuple(map(Segment, edges, edges[1:], dems or [self.dem]))

    def write_dem(self, path: PathLike, dem: stim.DetectorErrorModel | None = None) -> None:
        """Writes the model. Comments hold its origin, its uncertainty and its levels, which `load_model` reads.

        Args:
            path: The file to write. It is gzipped if its name ends in .gz.
            dem: A model made from this one, such as a tuned one or a segment's, to write in its place.

        Raises:
            InsituError: The file cannot be written.
        """
        state = self._state
        origin = origin_of(self)
        if dem is None or dem == self.dem:
            write_text(path, model_text(state.errors, origin, uncertainty_of(self), state.levels))
            return
        for segment, own in zip(self.stretches, state.segments, strict=False):
            if segment.dem == dem:  # It was learned from its own shots, and checked against them.
                origin = origin._replace(shots=segment.stop - segment.start, fits=own.fits)
        write_text(path, model_text(dem, origin, None))

    def write_table(self, path: PathLike) -> None:
        """Writes `table`.

        Args:
            path: The file to write: CSV, or TSV or Parquet if its name says so.

        Raises:
            InsituError: The file cannot be written.
        """
        write_table(path, self._columns())

    @property
    def finding(self) -> str:
        mechanisms = self._state.mechanisms
        learned = probability(self._state.model.value).sum()
        given = probability(mechanisms.given).sum()
        return (
            f"{len(mechanisms):,} mechanisms were learned by {self.method} from {self.shots:,} shots of {self.name}: "
            f"{learned:.3g} errors per shot, where the given model has {given:.3g}."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        notes = [self._verdict()]
        if levels := self._state.levels:
            notes.insert(0, self._noisy_shots(levels))
        if stuck := self._state.stuck:
            notes.insert(0, f"The readout of {listing(stuck)} seems stuck: it never shows an error.")
        if dead := self._state.dead:
            notes.insert(0, f"Errors are about as likely as not on {listing(dead)}.")
        if self.discovered:
            notes.append(
                f"{len(self.discovered):,} of the mechanisms were discovered. Syndromes do not show their "
                "observables: those are guesses."
            )
        if self._state.timeline.searched:
            changes = listing(self.change_points)
            notes.append(f"The device changed at shot {changes}." if changes else "The device did not change.")
        return tuple(notes)

    def _verdict(self) -> str:
        """What the check of the model found."""
        state = self._state
        missed = state.check.unexplained()["detectors"]
        if not len(missed):
            width, band = state.check.pair_score.shape
            scope = f" within {band:,} of each other" if band < width - 1 else ""
            if (state.unpooled.label == NO_CLASS).any():
                return f"The model explains every detector's rate, and every pair of unsaturated detectors{scope}."
            return f"The model explains every detector and pair{scope}."
        worst = listing((f"D{name.replace(' ', '+D')}" for name in missed), 3)
        verdict = (
            f"The model has {math.floor(1000 * state.misfit.explained) / 1000:.1%} of the detectors' squared "
            f"correlation. It fails to explain {len(missed):,} detectors and pairs: {worst}."
        )
        for kind in state.misfit.kinds:
            verdict += f" {_WHAT_IS_LEFT[kind]}{self._advice(kind)}"
        if state.method == MOMENTS:
            verdict += f" {_BEYOND_MOMENTS}"
        # Noise on two-qubit gates gives most mechanisms more than two detectors.
        may_lack_gate_noise = state.mechanisms.weight.mean() <= 2
        if may_lack_gate_noise and isinstance(state.structure, stim.Circuit) and has_noise(state.structure):
            verdict += " If the circuit has only some of the device's kinds of noise, give it with none."
        return verdict

    def _advice(self, kind: str) -> str:
        """Only what has not been tried, and can be."""
        state = self._state
        if kind == misfit.MISSING_MECHANISMS and not state.discovered:
            return " --discover adds them."
        if kind == misfit.DRIFT and not state.timeline.searched:
            return " --drift learns its stretches apart."
        needs_states = kind == misfit.LEAKAGE or (kind == misfit.NOISY_SHOTS and state.method != MOMENTS)
        if needs_states and isinstance(state.structure, stim.Circuit):
            return " --twin learns such states for each qubit."
        return ""

    def _noisy_shots(self, levels: Levels) -> str:
        level, share = levels.distribution()
        noisiest = level[np.searchsorted(np.cumsum(share), 1 - _NOISIEST)] / levels.quiet
        tail = f", and {_NOISIEST:.0%} have {noisiest:.0f} times or more" if noisiest > 2 else ""
        return (
            f"The level of noise varies: {1 - share[0]:.1%} of the shots have at least twice a quiet shot's{tail}. "
            "The model's own samples have that too."
        )

    def _columns(self) -> Columns:
        state = self._state
        return {
            "detectors": [" ".join(map(str, members)) for members in state.mechanisms.sets],
            "probability": state.probability,
            "stderr": state.probability_stderr,
            "given": state.given_probability,
        }

    def _brief(self) -> Columns:
        state = self._state
        top = np.argsort(-state.probability, kind="stable")[:_BRIEF_ROWS]
        return {
            "likeliest": [targets_text(row[row != PADDING]) for row in state.mechanisms.detectors[top]],
            "probability": list(map(with_error, state.probability[top], state.probability_stderr[top])),
            "given": state.given_probability[top],
        }

    def _panels(self) -> list[Panel]:
        from qec_insitu.learning.figures import learned_panels

        return learned_panels(self._state)

    def _fields(self) -> Mapping[str, Any]:
        state = self._state
        return {
            "shots": self.shots,
            "method": self.method,
            "fits": self.fits,
            "explained": state.misfit.explained,
            "misfit": state.misfit.kinds,
            "noisy_shots": 0.0 if state.levels is None else 1 - float(state.levels.distribution()[1][0]),
            "detectors": state.mechanisms.width,
            "mechanisms": len(state.mechanisms),
            "discovered": self.discovered,
            "dead_qubits": self.dead_qubits,
            "change_points": self.change_points,
            "unexplained": [list(map(int, name.split())) for name in state.check.unexplained()["detectors"]],
        }


def origin_of(learned: LearnedModel) -> Origin:
    return Origin(LEARNED, learned.shots, learned.fits, fit_state_of(learned).fingerprint)


def uncertainty_of(learned: LearnedModel, written: ErrorList | None = None) -> Uncertainty:
    """For the errors of its `dem`, or for others that its mechanisms were `written` as."""
    state = fit_state_of(learned)
    written = state.errors if written is None else written
    return Uncertainty.of(*state.model, state.group).taken(state.mechanisms.owners_of(written))


def fit_state_of(learned: LearnedModel) -> FitState:
    return learned._state  # noqa: SLF001 (our own class)
