"""The result of learning a twin."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from qec_insitu.device.twin import Twin, share_on_by_qubit
from qec_insitu.device.validation.comparison import SampleComparison
from qec_insitu.files.columns import Columns, to_columns
from qec_insitu.report.numbers import with_error
from qec_insitu.report.result import Panel, Result

_WORST_MISMATCH = 0.05
"""A twin fails its own test if the mean or the variance of its number of detection events is off by more."""
_MISMATCH_SIGMAS = 4


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LearnedTwin(Result):
    """A twin, and how its samples compare with the shots that it was learned from.

    Attributes:
        name: The experiment's.
        shots: How many it was learned from.
        twin: To save, sample or predict with.
    """

    _compared: SampleComparison = field(kw_only=False)
    name: str
    shots: int
    twin: Twin

    @property
    def hidden_states(self) -> list[dict[str, Any]]:
        """Each one's `name`, `qubits`, `rate`, `lifetime`, `start` and mean `effect`; each number has a NAME_stderr."""
        return [
            {
                "name": state.name,
                "qubits": list(state.qubits),
                "rate": state.rate,
                "lifetime": state.lifetime,
                "start": state.start,
                "effect": state.mean_effect,
                **{f"{name}_stderr": stderr for name, stderr in state.stderr.items()},
            }
            for state in self.twin.hidden_states
        ]

    @property
    def events(self) -> dict[str, float]:
        """The `mean` and `variance` of a shot's number of detection events, and the twin's beside them."""
        return self._compared.events

    @property
    def fits(self) -> bool:
        """Whether the twin has that mean and that variance, to 5% or within their noise."""
        events = self.events
        return all(
            abs(events[f"model_{name}"] - events[name]) <= _WORST_MISMATCH * events[name]
            or not abs(sigmas) > _MISMATCH_SIGMAS
            for name, sigmas in zip(("mean", "variance"), self._compared.event_sigmas, strict=True)
        )

    @property
    def finding(self) -> str:
        """How many hidden states were found, in one sentence. If the twin does not fit, that comes first."""
        count = len(self.twin.hidden_states)
        found = f"{self.shots:,} shots of {self.name} support {count or 'no'} hidden state{'s' * (count != 1)}."
        return found if self.fits else f"The twin's samples are unlike the shots, so distrust its predictions. {found}"

    @property
    def notes(self) -> tuple[str, ...]:
        """The twin's number of detection events beside the shots'."""
        events = self.events
        notes = [
            f"A shot has {events['mean']:.4g} detection events with a variance of {events['variance']:.4g}, and the "
            f"twin's have {events['model_mean']:.4g} with {events['model_variance']:.4g}. These are the shots that it "
            "was learned from; `validate` tests it on others."
        ]
        if self.twin.hidden_states:
            notes.append(
                "States are named by their lifetime alone: syndromes do not show whether a qubit really leaked."
            )
        return tuple(notes)

    def _columns(self) -> Columns:
        return to_columns([row | {"qubits": " ".join(map(str, row["qubits"]))} for row in self.hidden_states])

    def _brief(self) -> Columns:
        headings = {"rate": "rate per round", "lifetime": "lifetime in rounds", "effect": "mean effect"}
        return to_columns(
            [
                {"state": row["name"]}
                | {heading: with_error(row[key], row[f"{key}_stderr"]) for key, heading in headings.items()}
                for row in self.hidden_states
            ]
        )

    def _panels(self) -> list[Panel]:
        from qec_insitu.device.figures import leakage_panel
        from qec_insitu.device.validation.figures import validation_panels

        panels = validation_panels(self._compared.seen, self._compared.sampled, "twin")
        share_on = share_on_by_qubit(self.twin)
        if any(share_on.values()):
            panels.insert(1, leakage_panel(share_on, self.twin.circuit.get_final_qubit_coordinates()))
        return panels

    def _fields(self) -> Mapping[str, Any]:
        return {"hidden_states": self.hidden_states, "events": self.events, "twin_fits": self.fits}
