"""The result of running the closed loop on many simulated devices."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from qec_insitu.channels.feedback.curves import thinned
from qec_insitu.errors import listing
from qec_insitu.files.columns import Columns
from qec_insitu.report.result import Panel, Result

_ROWS_IN_JSON = 60


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ControlRuns(Result):
    """What a strategy learned, and what it cost.

    `to_frame()` has, against the `round`, the median and the quartiles of each parameter's squared error (NAME_median,
    NAME_q1 and NAME_q3), and the chance of no uncorrectable error so far (`survival`) with its 95% interval.

    Attributes:
        strategy: Its name.
        runs: How many devices were simulated.
        rounds: How many rounds each ran.
        median_squared_error: Of each parameter's posterior mean after the last round, over the devices.
        mean_risk: The chance of an uncorrectable error in a round, averaged over the rounds and the devices.
        priors: As text, by parameter.
        failures: How the loop failed, if it did: it overspent its risk budget, or its posteriors missed the truth.
    """

    _curves: Columns = field(kw_only=False)
    _family_of: Mapping[str, str] = field(kw_only=False)
    failures: tuple[str, ...]
    strategy: str
    runs: int
    rounds: int
    median_squared_error: dict[str, float]
    mean_risk: float
    priors: dict[str, str]

    @property
    def finding(self) -> str:
        """The first parameter's error and the mean risk, in one sentence. A failure comes first."""
        failed = f"The loop failed: {', and '.join(self.failures)}. " if self.failures else ""
        name, error = next(iter(self.median_squared_error.items()))
        return (
            f"{failed}After {self.rounds:,} rounds of the strategy {self.strategy}, the median squared error of "
            f"{name} over {self.runs:,} devices is {error:.2g}, at a mean risk of {self.mean_risk:.2g} a round."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """The chance of surviving all the rounds, and the priors."""
        interval = f"{self._last('survival_low'):.2g} to {self._last('survival_high'):.2g}"
        return (
            f"The chance of no uncorrectable error in all the rounds is {self._last('survival'):.2g} ({interval}).",
            f"Priors: {listing(f'{name}={prior}' for name, prior in self.priors.items())}.",
        )

    def _last(self, column: str) -> float:
        return float(self._curves[column][-1])

    def _columns(self) -> Columns:
        return self._curves

    def _brief(self) -> Columns:
        names = list(self.median_squared_error)
        return {
            "parameter": names,
            "median squared error": [self._last(f"{name}_median") for name in names],
            "lower quartile": [self._last(f"{name}_q1") for name in names],
            "upper quartile": [self._last(f"{name}_q3") for name in names],
        }

    def _panels(self) -> list[Panel]:
        from qec_insitu.channels.feedback.figures import control_panels

        return control_panels(self._curves, self._family_of)

    def _fields(self) -> Mapping[str, Any]:
        return {
            "strategy": self.strategy,
            "runs": self.runs,
            "rounds": self.rounds,
            "median_squared_error": self.median_squared_error,
            "mean_risk": self.mean_risk,
            "priors": self.priors,
            "failures": self.failures,
            "curves": thinned(self._curves, _ROWS_IN_JSON),
        }
