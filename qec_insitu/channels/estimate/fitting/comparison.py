"""The result of weighing noise models against each other."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from qec_insitu.channels.estimate.checking.goodness import ALPHA
from qec_insitu.channels.estimate.fitting.evidence import ProbabilityCurve
from qec_insitu.errors import listing
from qec_insitu.files.columns import Columns, to_columns
from qec_insitu.report.result import Panel, Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison(Result):
    """How well each of some channels explains the same records.

    Attributes:
        rounds: How many the records hold.
        models: By channel: its `log_evidence`, its posterior `probability` if all were equally likely beforehand, its
            `aic`, the `p_value` of its best fit, and its `priors` as text.
        readout_rivals: The channels that would fit at least as well as the best one if syndromes were misread, each
            with the readout error that it needs. It is empty if `readout` was given.
    """

    _curve: ProbabilityCurve | None = field(kw_only=False)
    rounds: int
    models: Mapping[str, Mapping[str, Any]]
    readout_rivals: Mapping[str, float]

    @property
    def best(self) -> str:
        """The name of the likeliest channel."""
        return max(self.models, key=lambda name: self.models[name]["probability"])

    @property
    def fits(self) -> bool:
        """Whether the best model fits the data at all."""
        return bool(self.models[self.best]["p_value"] >= ALPHA)

    @property
    def curve(self) -> pd.DataFrame | None:
        """Each channel's probability against the number of rounds, if that was asked for.

        NAME_q1 and NAME_q3 are its quartiles over other orders of the same rounds.
        """
        import pandas as pd

        return None if self._curve is None else pd.DataFrame(self._curve.columns)

    @property
    def finding(self) -> str:
        """The likeliest channel, and whether even it fails, in one sentence."""
        best = self.models[self.best]
        found = f"After {self.rounds:,} rounds {self.best} is the likeliest, with probability {best['probability']:.3g}"
        if not self.fits:
            return f"{found}, but even it does not fit the data (p = {best['p_value']:.1g})."
        if self.readout_rivals:
            return f"{found}, but {listing(self.readout_rivals)} with readout error would fit at least as well."
        return f"{found}."

    @property
    def notes(self) -> tuple[str, ...]:
        """Where readout error would do as well, and each channel's priors, on which its evidence depends."""
        notes = [
            f"With a readout error of {readout:.2g}, {name} fits these records. --readout allows for it."
            for name, readout in self.readout_rivals.items()
        ]
        for name, model in self.models.items():
            if model["priors"]:
                priors = listing(f"{parameter}={prior}" for parameter, prior in model["priors"].items())
                notes.append(f"Priors of {name}: {priors}.")
        if self._curve is not None and self._curve.shuffled:
            notes.append("Counts have no order, so the curve takes their rounds in a random one.")
        return tuple(notes)

    def _columns(self) -> Columns:
        columns = to_columns([{"channel": name, **model} for name, model in self.models.items()])
        del columns["priors"]
        return columns

    def _brief(self) -> Columns:
        columns = self._columns()
        for name in ("log_evidence", "aic"):
            columns[name] = [f"{value:,.2f}" for value in columns[name]]
        return columns

    def _panels(self) -> list[Panel]:
        from qec_insitu.channels.estimate.fitting.comparison_figures import bars_panel, curve_panel

        if self._curve is None:
            return [bars_panel({name: model["probability"] for name, model in self.models.items()})]
        return [curve_panel(list(self.models), self._curve.columns)]

    def _fields(self) -> Mapping[str, Any]:
        return {
            "models": self.models,
            "best": self.best,
            "fits": self.fits,
            "readout_rivals": self.readout_rivals,
            "rounds": self.rounds,
            "curve": None if self._curve is None else self._curve.columns,
        }
