"""The result of testing syndromes against a likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qec_insitu.files.columns import Columns, to_columns, to_rows
from qec_insitu.report.result import Panel, Result

_LEAST_PRINTED_P = 1e-99
_NOTABLE_SIGMAS = 2
_CELLS_IN_NOTES = 5
_CELLS_IN_JSON = 100
_MOST_SETTINGS_IN_ORDER = 64
"""A longer table is sorted, so that its worst settings come first."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Validation(Result):
    """Whether syndromes follow the likelihood: overall, at each setting, and syndrome by syndrome.

    `to_frame()` has a row for each setting and syndrome, with its `observed` and `expected` counts, and their
    difference in standard deviations as `sigmas`.

    Attributes:
        p_value: The chance of so poor a match if the likelihood is right.
        alpha: The p-value below which the likelihood is rejected.
        rounds: How many were tested.
        settings: For each, its `setting` as text, its `rounds` and its own `p_value`.
    """

    _cells: Columns = field(kw_only=False)
    p_value: float
    alpha: float
    rounds: int
    settings: Sequence[Mapping[str, Any]]

    @property
    def agrees(self) -> bool:
        """Whether the p-value is at least `alpha`."""
        return bool(self.p_value >= self.alpha)

    @property
    def finding(self) -> str:
        """The verdict and its p-value, in one sentence."""
        verdict = "agrees with" if self.agrees else "disagrees with"
        p = f"p = {self.p_value:.2g}" if self.p_value > _LEAST_PRINTED_P else f"p < {_LEAST_PRINTED_P:g}"
        return f"The likelihood {verdict} {self.rounds:,} rounds: {p}, against a threshold of {self.alpha:g}."

    @property
    def notes(self) -> tuple[str, ...]:
        """If the likelihood disagrees: the syndromes that are furthest off."""
        return tuple(
            f"{cell['syndrome']} at {cell['setting']}: seen {cell['observed']:,} times, "
            f"expected {cell['expected']:,.1f} ({cell['sigmas']:+.1f} σ)."
            for cell in self._disagreeing(_CELLS_IN_NOTES)
        )

    def _disagreeing(self, most: int) -> list[dict[str, Any]]:
        if self.agrees:
            return []
        distance = abs(self._cells["sigmas"])
        worst = np.argsort(-distance, kind="stable")[:most]
        notable = worst[distance[worst] > _NOTABLE_SIGMAS]
        return to_rows({name: values[notable] for name, values in self._cells.items()})

    def _columns(self) -> Columns:
        return self._cells

    def _brief(self) -> Columns:
        if len(self.settings) <= _MOST_SETTINGS_IN_ORDER:
            return to_columns(self.settings)
        return to_columns(sorted(self.settings, key=lambda setting: setting["p_value"]))

    def _panels(self) -> list[Panel]:
        from qec_insitu.channels.estimate.checking.figures import validation_panels

        return validation_panels(self._cells)

    def _fields(self) -> Mapping[str, Any]:
        return {
            "agrees": self.agrees,
            "p_value": self.p_value,
            "alpha": self.alpha,
            "rounds": self.rounds,
            "settings": self.settings,
            "disagreeing": self._disagreeing(_CELLS_IN_JSON),
        }
