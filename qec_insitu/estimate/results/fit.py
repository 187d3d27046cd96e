"""The result of estimating a channel's parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.records.controls import as_controls
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.files.columns import Columns, to_rows
from qec_insitu.files.json_files import write_json
from qec_insitu.files.outputs import PathLike
from qec_insitu.model.channels import TURNS
from qec_insitu.model.settings import Settings
from qec_insitu.report.numbers import with_error
from qec_insitu.report.result import Result
from qec_insitu.report.section import Panel

if TYPE_CHECKING:
    import pandas as pd

    from qec_insitu.estimate.checking.goodness import Validation
    from qec_insitu.estimate.optimize.objective import Objective


class Estimate(NamedTuple):
    value: float
    stderr: float
    """NaN where the data do not determine the value."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Result):
    """Estimates with their errors, and whether the data can tell the parameters apart."""

    method: str
    rounds: int
    unit: str = "rounds"
    """What `rounds` counts: for experiments, shots."""
    parameters: dict[str, Estimate]
    identifiable: bool
    alternatives: Sequence[Mapping[str, float]] = ()
    """Other solutions that are as good, or other modes of the posterior with their `weight`."""
    known: Sequence[Mapping[str, Any]] = ()
    """Where parameters are undetermined: the error probability P that each setting does show."""
    suggested: Sequence[Mapping[str, float]] = ()
    """Settings that would determine them."""
    priors: Mapping[str, str] = field(default_factory=dict)
    log_likelihood: float | None = None
    log_evidence: float | None = None
    validation: Validation | None = None
    """The goodness of fit at the best values."""
    controls: Mapping[str, Any] = field(default_factory=dict)
    """The counter-rotation that cancels the estimated rotation, as controls.json holds it."""
    _covariance: Array
    _bounds: tuple[Array, ...]
    _remarks: tuple[str, ...] = ()
    _open: str = "every parameter"
    """What is left open, where each parameter has an error all the same."""
    _samples: tuple[Array, Array] | None = None
    """A posterior's points and weights."""
    _objective: Objective | None = None
    _track: Columns | None = None

    @property
    def covariance(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self._covariance, list(self.parameters), list(self.parameters))

    @property
    def correlation(self) -> pd.DataFrame:
        return self.covariance / self._error_products

    @property
    def track(self) -> pd.DataFrame | None:
        """With `drift`: each rotation rate against the round, with its standard error."""
        import pandas as pd

        return None if self._track is None else pd.DataFrame(self._track)

    def interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Central credible intervals of a posterior, or confidence intervals from the standard errors."""
        if not 0 < level < 1:
            raise InputError(f"an interval's level must be between 0 and 1, not {level}.")
        tails = [(1 - level) / 2, (1 + level) / 2]
        if self._samples is not None:
            ends = np.quantile(self._samples[0], tails, axis=0, weights=self._samples[1], method="inverted_cdf")
        else:
            value, stderr = np.array(list(self.parameters.values())).T
            ends = np.clip(value + np.outer([NormalDist().inv_cdf(tail) for tail in tails], stderr), *self._bounds)
        return {name: (low, high) for name, (low, high) in zip(self.parameters, ends.T.tolist(), strict=True)}

    def write_controls(self, path: PathLike) -> None:
        """Writes `controls`, for the next run."""
        if not self.identifiable:
            warn(f"the data do not determine every parameter, so the controls in {path} may be far off.")
        write_json(path, self.controls)

    @property
    def _error_products(self) -> Array:
        stderr = np.array([estimate.stderr or np.nan for estimate in self.parameters.values()])
        return np.outer(stderr, stderr)

    @property
    def finding(self) -> str:
        if not self.identifiable:
            open_ = [name for name, estimate in self.parameters.items() if np.isnan(estimate.stderr)]
            return f"These controls cannot determine {listing(open_, 6) or self._open}."
        if len(self.parameters) > 3:
            return f"All {len(self.parameters)} parameters were estimated from {self.rounds:,} {self.unit}."
        values = " and ".join(f"{name} = {with_error(*estimate)}" for name, estimate in self.parameters.items())
        return f"{values}, from {self.rounds:,} {self.unit}."

    @property
    def notes(self) -> tuple[str, ...]:
        def spelled(values: Mapping[str, float]) -> str:
            return " ".join(f"{name}={value:.5g}" for name, value in values.items())

        notes = [f"Known at {row['setting']}: P = {with_error(row['P'], row['stderr'])}." for row in self.known[:6]]
        notes += [f"To separate them, add rounds at {spelled(setting)}." for setting in self.suggested]
        notes += [f"As good a solution: {spelled(other)}." for other in self.alternatives[:3]]
        notes += [f"{len(self.alternatives) - 3} more solutions are as good."] if len(self.alternatives) > 3 else []
        correlation = np.nan_to_num(np.triu(self._covariance / self._error_products, 1))
        if abs(correlation).max() >= 0.05:
            i, j = np.unravel_index(abs(correlation).argmax(), correlation.shape)
            names = list(self.parameters)
            notes.append(f"The strongest correlation is {correlation[i, j]:+.2f}, of {names[i]} with {names[j]}.")
        if self.priors:
            notes.append(f"Priors: {listing(f'{name}={prior}' for name, prior in self.priors.items())}.")
        if self.log_evidence is not None:
            notes.append(f"Log evidence: {self.log_evidence:.3f}.")
        return (*self._remarks, *notes)

    def _columns(self) -> Columns:
        value, stderr = np.array(list(self.parameters.values())).T
        low, high = np.array(list(self.interval().values())).T
        return {"parameter": list(self.parameters), "value": value, "stderr": stderr, "low_95": low, "high_95": high}

    def _brief(self) -> Columns:
        return {
            "parameter": list(self.parameters),
            "estimate": [
                with_error(*e) + (" (one of many)" if np.isnan(e.stderr) else "") for e in self.parameters.values()
            ],
            "95% interval": ["-" if np.isnan(a) else f"{a:.5g} to {b:.5g}" for a, b in self.interval().values()],
        }

    def _panels(self) -> list[Panel]:
        from qec_insitu.estimate.results.figures import fit_panels

        return fit_panels(self)

    def _fields(self) -> Mapping[str, Any]:
        intervals, correlation = self.interval(), self._covariance / self._error_products
        plain = ("method", "rounds", "identifiable", "alternatives", "known", "suggested", "priors", "controls")
        return {
            "parameters": {
                name: {**e._asdict(), "interval_95": intervals[name]} for name, e in self.parameters.items()
            },
            **{name: getattr(self, name) for name in (*plain, "log_likelihood", "log_evidence")},
            "correlation": correlation,
            "p_value": self.validation and self.validation.p_value,
            **({"track": to_rows(self._track)} if self._track else {}),
        }


def estimates(names: Sequence[str], values: Array, covariance: Array) -> dict[str, Estimate]:
    return {
        n: Estimate(float(v), float(np.sqrt(s))) for n, v, s in zip(names, values, np.diag(covariance), strict=True)
    }


def blanked(covariance: Array, undetermined: Array) -> Array:
    return np.where(undetermined[:, None] | undetermined, np.nan, covariance)


def cancelling(space: ChannelSpace, point: Array) -> dict[str, Any]:
    rotation = space.physics(point[None])[..., TURNS]
    return as_controls(Settings(np.full(1, np.nan), rotation), range(rotation.shape[1]))
