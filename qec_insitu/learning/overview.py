"""The models of many circuits, at a glance."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qec_insitu.files.columns import Columns, to_columns
from qec_insitu.learning.learned import LearnedModel, fit_state_of
from qec_insitu.report.result import Panel, Result


@dataclass(frozen=True, repr=False, eq=False)
class Overview(Result):
    """A row for each model, the worst explained first."""

    models: Sequence[LearnedModel]

    @property
    def finding(self) -> str:
        shots, fitting = sum(model.shots for model in self.models), sum(model.fits for model in self.models)
        return f"Models of {len(self.models):,} circuits were learned from {shots:,} shots. {fitting:,} of them fit."

    @property
    def notes(self) -> tuple[str, ...]:
        left = Counter(kind for model in self.models for kind in fit_state_of(model).misfit.kinds)
        kinds = ", ".join(f"{kind} in {count:,}" for kind, count in left.most_common())
        return (
            *([f"What is left unexplained: {kinds}."] if left else []),
            "`learn` on one experiment gives its details, and `characterize` gives one model of the whole chip.",
        )

    def _columns(self) -> Columns:
        rows = [
            {
                "experiment": model.name,
                "shots": model.shots,
                "method": model.method,
                "errors per shot": float(fit_state_of(model).probability.sum()),
                "correlation explained": fit_state_of(model).misfit.explained,
                "left": ", ".join(fit_state_of(model).misfit.kinds),
            }
            for model in sorted(self.models, key=lambda model: fit_state_of(model).misfit.explained)
        ]
        return to_columns(rows)

    def _panels(self) -> list[Panel]:
        from qec_insitu.learning.figures import overview_panel

        columns = self._columns()
        return [overview_panel(columns["errors per shot"], columns["correlation explained"])]

    def _fields(self) -> Mapping[str, Any]:
        return {}
