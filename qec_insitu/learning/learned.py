"""A learned detector error model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.instructions import has_noise
from qec_insitu.dem.layout import Layout
from qec_insitu.dem.mechanisms import Mechanisms, probability
from qec_insitu.dem.stim_files import Structure, file_text
from qec_insitu.errors import listing
from qec_insitu.files.columns import Columns, write_table
from qec_insitu.files.outputs import PathLike, write_text
from qec_insitu.learning.check import Check
from qec_insitu.learning.drift import Timeline
from qec_insitu.report.numbers import with_error
from qec_insitu.report.result import Result
from qec_insitu.report.section import Panel

if TYPE_CHECKING:
    import pandas as pd

LEARNED_FROM = "learned from the shots"
_IGNORANCE = 0.25
"""The standard error of a guess: any probability up to one half is within two of them."""


class Stretch(NamedTuple):
    """The model of the shots from `start` up to `stop`."""

    start: int
    stop: int
    dem: stim.DetectorErrorModel


@dataclass(frozen=True, repr=False, eq=False)
class LearnedModel(Result):
    """Each mechanism's probability with its standard error, what the model fails to explain, and when it changed."""

    name: str
    shots: int
    _structure: Structure
    _fingerprint: str
    _mechanisms: Mechanisms
    _discovered: int
    _layout: Layout
    _attenuation: Array
    _stderr: Array
    _plain: tuple[Array, Array]
    """The plain inversion's attenuations and variances, the latter infinite where it is blind."""
    _check: Check
    _timeline: Timeline
    _stretches: tuple[Array, ...]

    @cached_property
    def dem(self) -> stim.DetectorErrorModel:
        """The faithful model of the whole run."""
        return self._mechanisms.dem(self._attenuation)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each mechanism: detectors, probability, stderr, given."""
        return self.to_frame()

    @property
    def unexplained(self) -> pd.DataFrame:
        """The detectors and pairs that the model gets significantly wrong, worst first."""
        import pandas as pd

        return pd.DataFrame(self._check.unexplained())

    @property
    def discovered(self) -> list[tuple[int, ...]]:
        return self._mechanisms.sets[len(self._mechanisms) - self._discovered :]

    @property
    def change_points(self) -> tuple[int, ...]:
        """The first shot of each stretch after the first."""
        return self._timeline.change_points

    @cached_property
    def stretches(self) -> tuple[Stretch, ...]:
        edges = (0, *self.change_points, self.shots)
        dems = [self._mechanisms.dem(attenuation) for attenuation in self._stretches] or [self.dem]
        return tuple(map(Stretch, edges, edges[1:], dems))

    def write_dem(self, path: PathLike, dem: stim.DetectorErrorModel | None = None) -> None:
        """Writes the model, or `dem` made from it, with a mark by which `bench` knows the shots it has seen."""
        write_text(path, file_text(self.dem if dem is None else dem, f"{LEARNED_FROM} {self._fingerprint}"))

    def write_table(self, path: PathLike) -> None:
        write_table(path, self._columns())

    @property
    def finding(self) -> str:
        learned = probability(self._attenuation).sum()
        given = probability(self._mechanisms.given).sum()
        return (
            f"{len(self._mechanisms):,} mechanisms were learned from {self.shots:,} shots of {self.name}: "
            f"{learned:.3g} errors a shot, where the given model has {given:.3g}."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        missed = self._check.unexplained()["detectors"]
        width, band = self._check.pair_score.shape
        scope = "every detector and pair" + (f" within {band:,} of each other" if band < width - 1 else "")
        notes = [f"The model explains {scope}."]
        if len(missed):
            worst = listing((f"D{name.replace(' ', '+D')}" for name in missed), 3)
            advice = "" if self._discovered else " --discover adds missing mechanisms."
            if (
                isinstance(self._structure, stim.Circuit)
                and self._mechanisms.weight.mean() <= 2
                and has_noise(self._structure)
            ):
                advice += " If the circuit has only some of the device's kinds of noise, give it with none."
            notes = [f"The model fails to explain {len(missed):,} detectors and pairs: {worst}.{advice}"]
        if self._discovered:
            notes.append(
                f"{self._discovered:,} of the mechanisms were discovered. Syndromes do not show their "
                "observables: those are guesses."
            )
        if self._timeline.searched:
            changes = listing(self.change_points)
            notes.append(f"The device changed at shot {changes}." if changes else "The device did not change.")
        return tuple(notes)

    def _columns(self) -> Columns:
        return {
            "detectors": [" ".join(map(str, members)) for members in self._mechanisms.sets],
            "probability": self._mechanisms.probabilities(self._attenuation),
            "stderr": np.where(np.isinf(self._plain[1]), _IGNORANCE, self._stderr * np.exp(-self._attenuation) / 2),
            "given": self._mechanisms.probabilities(self._mechanisms.given),
        }

    def _brief(self) -> Columns:
        columns = self._columns()
        top = np.argsort(-columns["probability"], kind="stable")[:8]
        return {
            "likeliest": [" ".join(f"D{d}" for d in self._mechanisms.sets[m]) for m in top],
            "probability": [with_error(columns["probability"][m], columns["stderr"][m]) for m in top],
            "given": columns["given"][top],
        }

    def _panels(self) -> list[Panel]:
        from qec_insitu.learning.figures import learned_panels

        return learned_panels(self)

    def _fields(self) -> Mapping[str, Any]:
        return {
            "shots": self.shots,
            "detectors": len(self._check.rates),
            "mechanisms": len(self._mechanisms),
            "discovered": self.discovered,
            "change_points": self.change_points,
            "unexplained": [list(map(int, name.split())) for name in self._check.unexplained()["detectors"]],
        }
