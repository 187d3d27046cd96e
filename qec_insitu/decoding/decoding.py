"""The result of decoding an experiment."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.decoding.postselection import EXPECTED_ERRORS, postselection_curve
from qec_insitu.files.columns import Columns
from qec_insitu.report.result import Result
from qec_insitu.report.section import Panel

if TYPE_CHECKING:
    import pandas as pd

_SHARES_SHOWN = (0, 0.01, 0.1, 0.5)
"""The brief table has the first row that discards at least each of these."""
_MISCOUNT_SIGMAS = 4
_MISCOUNT_SHARE = 0.1
"""Errors are unlike those foretold if they differ by so many standard deviations, and by this share."""


@dataclass(frozen=True, repr=False, eq=False)
class Decoding(Result):
    """A decoder's predictions for an experiment's shots.

    `to_frame()` shows postselection: the `shots` and the expected `errors` that are left once the least confident share
    is `discarded`.

    Attributes:
        table: A row for each shot, unless they went to a file: the `prediction` as text of 0 and 1, the `confidence`
            that it is right, and the `log_likelihood` of the detection events. Only `best` fills the last two.
        decoder: Its name.
        exact: Whether the sum over errors was complete, so that no decoder could do better under this model.
    """

    _counts: Array
    _has_outcomes: bool
    table: pd.DataFrame | None
    decoder: str
    exact: bool

    @property
    def shots(self) -> int:
        """How many were decoded."""
        return int(self._counts["shots"])

    @property
    def expected_errors(self) -> float:
        """How many predictions the confidences expect to be wrong. NaN if the decoder gives none."""
        by_bin = self._counts["by_failure_probability"]
        return float(by_bin[:, EXPECTED_ERRORS].sum()) if by_bin.any() else math.nan

    @property
    def errors(self) -> int | None:
        """How many were wrong, if the experiment has logical outcomes."""
        return int(self._counts["errors"]) if self._has_outcomes else None

    @property
    def log_likelihood(self) -> float:
        """The mean over the shots that were explained. Pruning can only lower it. NaN if the decoder gives none."""
        if not self._counts["explained"]:
            return -math.inf if self.unexplained else math.nan
        return float(self._counts["log_likelihood"] / self._counts["explained"])

    @property
    def unexplained(self) -> int:
        """The shots for which no errors were found, even with a wider beam. Their confidence is 0."""
        return int(self._counts["unexplained"])

    @property
    def finding(self) -> str:
        """The errors that are expected, and those that were made, in one sentence."""
        shots = "1 shot was" if self.shots == 1 else f"{self.shots:,} shots were"
        parts = [f"{shots} decoded by {self.decoder}{', exactly' if self.exact else ''}"]
        if not math.isnan(self.expected_errors):
            parts.append(f"the model expects {self.expected_errors:,.1f} logical errors")
        if self.errors is not None:
            parts.append("1 prediction is wrong" if self.errors == 1 else f"{self.errors:,} predictions are wrong")
        return f"{'; '.join(parts)}."

    @property
    def notes(self) -> tuple[str, ...]:
        """The log-likelihood, and anything that casts doubt on the confidences."""
        if math.isnan(self.expected_errors):
            return ("Only the decoder best gives confidences and log-likelihoods.",)
        bound = "" if self.exact else " or more, since the sum is pruned"
        notes = [f"The mean log-likelihood of a shot is {self.log_likelihood:.4f}{bound}."]
        allowed = max(_MISCOUNT_SIGMAS * (self.expected_errors + 1) ** 0.5, _MISCOUNT_SHARE * self.expected_errors)
        if self.errors is not None and abs(self.errors - self.expected_errors) > allowed:
            notes.insert(0, "The confidences do not foretell these shots' errors. `validate` tests the model.")
        return tuple(notes)

    def _columns(self) -> Columns:
        by_bin = self._counts["by_failure_probability"]
        return postselection_curve(by_bin, EXPECTED_ERRORS) if by_bin.any() else {}

    def _brief(self) -> Columns:
        if not (curve := self._columns()):
            return {}
        rows = np.unique(np.searchsorted(curve["discarded"][:-1], _SHARES_SHOWN))
        return {
            "least confident discarded": [f"{share:.1%}" for share in curve["discarded"][rows]],
            "shots left": curve["shots"][rows],
            "errors expected": [f"{errors:,.1f}" for errors in curve["errors"][rows]],
        }

    def _panels(self) -> list[Panel]:
        from qec_insitu.decoding.figures import postselection_panel

        curve = self._columns()
        return [postselection_panel({"as the model expects": curve}, counted=False)] if curve else []

    def _fields(self) -> Mapping[str, Any]:
        names = ("shots", "decoder", "exact", "expected_errors", "errors", "log_likelihood", "unexplained")
        return {name: getattr(self, name) for name in names} | {"discards": int(self._counts["discards"])}
