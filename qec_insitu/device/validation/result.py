"""The result of testing a model against an experiment."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qec_insitu.dem.text import targets_text
from qec_insitu.device.validation.comparison import SampleComparison, Verdict
from qec_insitu.files.columns import Columns, to_columns
from qec_insitu.report.result import Panel, Result

_LEAST_PRINTED_P = 1e-99
_NOTES_PER_KIND = 2
_MISFITS_IN_JSON = 200
_COLUMNS = ("kind", "detectors", "observed", "expected", "sigmas")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ModelValidation(Result):
    """Whether an experiment's detection events could have come from a model, and where not.

    `to_frame()` has a row for each of the `misfits`.

    Attributes:
        shots: How many were tested.
        alpha: The p-value below which the model is rejected.
        log_likelihood: The mean of ln Pr(detection events). Among models of the same shots, higher is better.
        likelihood_shots: The shots that this is the mean of: all, or an even selection if they would take long.
        exact: Whether that is exact. If not, the sum over errors was pruned, and the truth is a little higher.
        unexplained: The shots of that selection which no errors of the model were found to give.
        of_twin: Whether a twin was tested. The likelihood is then that of its moment-matched model.
    """

    _verdict: Verdict = field(kw_only=False)
    _compared: SampleComparison = field(kw_only=False)
    shots: int
    alpha: float
    log_likelihood: float
    likelihood_shots: int
    exact: bool
    unexplained: int
    of_twin: bool

    @property
    def p_value(self) -> float:
        """The probability that a right model does as badly as this in any of the tests."""
        return 0.0 if self.unexplained and self.exact else self._verdict.p_value

    @property
    def agrees(self) -> bool:
        """Whether the p-value is at least `alpha`."""
        return self.p_value >= self.alpha

    @property
    def misfits(self) -> list[dict[str, Any]]:
        """The tests that failed, by `kind`: their `detectors`, the `observed` and `expected` values, and `sigmas`."""
        return self._verdict.misfits

    @property
    def events(self) -> dict[str, float]:
        """The `mean` and `variance` of a shot's number of detection events, and the model's beside them."""
        return self._compared.events

    @property
    def finding(self) -> str:
        """The verdict and its p-value, in one sentence."""
        if not self._verdict.families and self.agrees:
            return "There are too few detection events to test the model."
        verdict = "agrees with" if self.agrees else "disagrees with"
        p = f"p = {self.p_value:.2g}" if self.p_value > _LEAST_PRINTED_P else f"p < {_LEAST_PRINTED_P:g}"
        tested = "twin" if self.of_twin else "model"
        shots = f"{self.shots:,} shot{'s' * (self.shots > 1)}"
        return f"The {tested} {verdict} {shots}: {p}, against a threshold of {self.alpha:g}."

    @property
    def notes(self) -> tuple[str, ...]:
        """The worst misfits of each kind, and the log-likelihood."""
        notes = []
        if self.unexplained:
            notes.append(f"No errors of the model were found that give {self.unexplained:,} of the shots.")
        for kind in dict.fromkeys(misfit["kind"] for misfit in self.misfits):
            notes += map(_note_on, [misfit for misfit in self.misfits if misfit["kind"] == kind][:_NOTES_PER_KIND])
        if self.likelihood_shots:
            whose = ", under the twin's moment-matched model" if self.of_twin else ""
            bound = "" if self.exact else " or more"
            value = f"{self.log_likelihood:.4f}{bound}{whose}"
            notes.append(f"The mean log-likelihood of {self.likelihood_shots:,} shots is {value}.")
        return tuple(notes)

    def _columns(self) -> Columns:
        columns = {name: [misfit[name] for misfit in self.misfits] for name in _COLUMNS}
        return columns | {"detectors": [" ".join(map(str, detectors)) for detectors in columns["detectors"]]}

    def _brief(self) -> Columns:
        return to_columns(self._verdict.families)

    def _panels(self) -> list[Panel]:
        from qec_insitu.device.validation.figures import validation_panels

        return validation_panels(self._compared.seen, self._compared.sampled)

    def _fields(self) -> Mapping[str, Any]:
        names = ("agrees", "p_value", "alpha", "shots", "log_likelihood", "likelihood_shots", "exact", "unexplained")
        more = {"events": self.events, "tests": self._verdict.families, "misfits": self.misfits[:_MISFITS_IN_JSON]}
        return {name: getattr(self, name) for name in names} | more


def _note_on(misfit: Mapping[str, Any]) -> str:
    what = f"The {misfit['kind']} {targets_text(misfit['detectors'])}".strip()
    if np.isnan(misfit["observed"]):
        return f"{what} is unlike the model's ({misfit['sigmas']:.1f} σ)."
    verb = "fires at the rate" if misfit["detectors"] else "is"
    values = f"{misfit['observed']:.4g}, and in the model {misfit['expected']:.4g}"
    return f"{what} {verb} {values} ({misfit['sigmas']:+.1f} σ)."
