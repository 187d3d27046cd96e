"""The result of estimating a channel's parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.objective import Objective
from qec_insitu.channels.estimate.optimize.priors import priors_in_words
from qec_insitu.channels.estimate.optimize.space import ChannelSpace, ParameterSpace
from qec_insitu.channels.estimate.validation import ALPHA, Validation
from qec_insitu.channels.model.channels import TURNS
from qec_insitu.channels.model.settings import Settings, as_controls
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.files.columns import Columns, to_rows
from qec_insitu.files.json_files import write_json
from qec_insitu.files.outputs import PathLike
from qec_insitu.report.numbers import with_error
from qec_insitu.report.result import Panel, Result, sections_of

if TYPE_CHECKING:
    import pandas as pd


class Estimate(NamedTuple):
    """One parameter of a fit.

    Attributes:
        value: In the parameter's own unit.
        stderr: Its standard error, or NaN where the data do not determine the value.
    """

    value: float
    stderr: float


class PosteriorSample(NamedTuple):
    points: Array
    """[particle, parameter]."""
    weights: Array
    """[particle]. They add up to 1."""
    log_evidence: float


@dataclass(frozen=True, eq=False, kw_only=True)
class FitDetails:
    space: ParameterSpace
    values: Array
    """[parameter]."""
    covariance: Array
    """[parameter, parameter], with NaN for those that are undetermined."""
    remarks: tuple[str, ...] = ()
    """The method's own notes, which come first."""
    left_open: str = "every parameter"
    """What a fit that is not identifiable leaves open, where each parameter has an error all the same."""
    p_value: float | None = None
    """Of a fit whose test of itself is no `Validation`."""
    sample: PosteriorSample | None = None
    objective: Objective | None = None
    """To draw the likelihood around its maximum."""
    track: Columns | None = None
    """Of a drifting rotation: `round`, and for each rate a column of its name and one of NAME_stderr."""

    @cached_property
    def stderr(self) -> Array:
        """[parameter]."""
        return np.asarray(np.sqrt(np.diag(self.covariance)))

    @property
    def correlation(self) -> Array:
        """[parameter, parameter], with NaN for those that have no error or an error of zero."""
        stderr = np.where(self.stderr == 0, np.nan, self.stderr)
        return np.asarray(self.covariance / np.outer(stderr, stderr))


def with_undetermined(covariance: Array, undetermined: Array) -> Array:
    """With NaN in the rows and columns of the undetermined parameters."""
    return np.where(undetermined[:, None] | undetermined, np.nan, covariance)


def cancelling_controls(space: ChannelSpace, point: Array) -> dict[str, Any]:
    """The counter-rotation that cancels this point's rotation, as controls.json holds it."""
    rotation = space.physics_at(point)[:, TURNS]
    no_length = np.full(1, np.nan)
    return as_controls(Settings(no_length, rotation[None]), range(len(rotation)))


# How much the finding and the notes spell out. The attributes hold the rest.
_MOST_VALUES = 3
_MOST_UNDETERMINED = 6
_MOST_KNOWN = 6
_MOST_ALTERNATIVES = 3
_NOTABLE_CORRELATION = 0.05


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Result):
    """Estimates with their errors, and whether the data can tell the parameters apart.

    Rates are per the unit of time that the data's tau is in, and rotation rates in radians per that unit.

    Attributes:
        method: "mle", "smc" or "qinfer".
        rounds: How much data there was.
        unit: What `rounds` counts: "rounds", or for experiments "shots".
        identifiable: Whether the data determine every parameter.
        alternatives: Other solutions that are as good, or the modes of the posterior, each with its `weight`.
        known: Where parameters are undetermined: the error probability `P` that a `setting` shows, with its `stderr`.
        suggested: Settings that would determine them.
        priors: As text, by parameter.
        log_likelihood: At the maximum, for a steady fit of records by maximum likelihood.
        log_evidence: The log probability of the data under the priors, for a posterior.
        validation: The goodness of fit at the best values, for records.
        controls: The counter-rotation that cancels the estimated rotation, as controls.json holds it.
    """

    _details: FitDetails = field(kw_only=False)
    method: str
    rounds: int
    unit: str = "rounds"
    identifiable: bool
    alternatives: Sequence[Mapping[str, float]] = ()
    known: Sequence[Mapping[str, Any]] = ()
    suggested: Sequence[Mapping[str, float]] = ()
    priors: Mapping[str, str] = field(default_factory=dict)
    log_likelihood: float | None = None
    log_evidence: float | None = None
    validation: Validation | None = None
    controls: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def parameters(self) -> dict[str, Estimate]:
        """Each one's `value` and `stderr`, by name. The error is NaN where the value is undetermined."""
        details = self._details
        estimates = map(Estimate, details.values.tolist(), details.stderr.tolist())
        return dict(zip(details.space.names, estimates, strict=True))

    @property
    def covariance(self) -> pd.DataFrame:
        """The parameters' covariance matrix, with NaN for those that are undetermined."""
        import pandas as pd

        return pd.DataFrame(self._details.covariance, index=list(self.parameters), columns=list(self.parameters))

    @property
    def correlation(self) -> pd.DataFrame:
        """The parameters' correlation matrix, with NaN for those that are undetermined."""
        import pandas as pd

        return pd.DataFrame(self._details.correlation, index=list(self.parameters), columns=list(self.parameters))

    @property
    def track(self) -> pd.DataFrame | None:
        """With `drift`: each rotation rate against the round, with its standard error."""
        import pandas as pd

        return None if self._details.track is None else pd.DataFrame(self._details.track)

    def interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Central credible intervals of a posterior, or confidence intervals from the standard errors.

        Args:
            level: The probability that an interval holds.

        Returns:
            The lower and the upper end by parameter, within its bounds. Both are NaN if it has no error.

        Raises:
            InputError: `level` is not between 0 and 1.
        """
        if not 0 < level < 1:
            raise InputError(f"an interval's level must be between 0 and 1, not {level}.")
        details = self._details
        shares = [(1 - level) / 2, (1 + level) / 2]
        if details.sample is not None:
            sample = details.sample
            ends = np.quantile(sample.points, shares, axis=0, weights=sample.weights, method="inverted_cdf")
        else:
            sigmas = [NormalDist().inv_cdf(share) for share in shares]
            ends = np.clip(details.values + np.outer(sigmas, details.stderr), details.space.low, details.space.high)
        return {name: (low, high) for name, (low, high) in zip(self.parameters, ends.T.tolist(), strict=True)}

    def write_controls(self, path: PathLike) -> None:
        """Writes `controls` for the next run, with a warning if the fit is not identifiable.

        Args:
            path: The JSON file to write.

        Raises:
            InsituError: The file cannot be written.
        """
        if not self.identifiable:
            warn(f"the data do not determine every parameter, so the controls in {path} may be far off.")
        write_json(path, self.controls)

    @property
    def fits(self) -> bool:
        """Whether the model passes its own test against the data. If not, the values and errors mean little."""
        return self._p_value is None or self._p_value >= ALPHA

    @property
    def _p_value(self) -> float | None:
        return self._details.p_value if self.validation is None else self.validation.p_value

    @property
    def finding(self) -> str:
        """The estimates, or what the data leave open, in one sentence. If the model does not fit, that comes first."""
        if self.fits:
            return self._estimates_in_words()
        return (
            f"The model does not fit the data (p = {self._p_value:.1g}), so distrust this: {self._estimates_in_words()}"
        )

    def _estimates_in_words(self) -> str:
        if not self.identifiable:
            undetermined = [name for name, estimate in self.parameters.items() if np.isnan(estimate.stderr)]
            left_open = listing(undetermined, _MOST_UNDETERMINED) or self._details.left_open
            return f"These controls cannot determine {left_open}."
        if len(self.parameters) > _MOST_VALUES:
            return f"All {len(self.parameters)} parameters were estimated from {self.rounds:,} {self.unit}."
        values = " and ".join(f"{name} = {with_error(*estimate)}" for name, estimate in self.parameters.items())
        return f"{values}, from {self.rounds:,} {self.unit}."

    @property
    def notes(self) -> tuple[str, ...]:
        """What is known all the same, how to learn the rest, rival solutions, correlations and priors."""
        notes = [*self._details.remarks, *self._notes_on_ambiguity(), *self._notes_on_correlation()]
        if self.priors:
            notes.append(f"Priors: {priors_in_words(self.priors)}.")
        if self.log_evidence is not None:
            notes.append(f"Log evidence: {self.log_evidence:.3f}.")
        return tuple(notes)

    def _notes_on_ambiguity(self) -> Iterator[str]:
        for row in self.known[:_MOST_KNOWN]:
            yield f"Known at {row['setting']}: a qubit errs with probability P = {with_error(row['P'], row['stderr'])}."
        for setting in self.suggested:
            yield f"To separate them, add rounds at {_spelled(setting)}."
        for other in self.alternatives[:_MOST_ALTERNATIVES]:
            yield f"As good a solution: {_spelled(other)}."
        if len(self.alternatives) > _MOST_ALTERNATIVES:
            yield f"{len(self.alternatives) - _MOST_ALTERNATIVES} more solutions are as good."

    def _notes_on_correlation(self) -> Iterator[str]:
        pairs = np.nan_to_num(np.triu(self._details.correlation, 1))
        first, second = np.unravel_index(abs(pairs).argmax(), pairs.shape)
        strongest = pairs[first, second]
        if abs(strongest) >= _NOTABLE_CORRELATION:
            names = list(self.parameters)
            yield f"The strongest correlation is {strongest:+.2f}, of {names[first]} with {names[second]}."

    def _columns(self) -> Columns:
        low, high = np.array(list(self.interval().values())).T
        return {
            "parameter": list(self.parameters),
            "value": self._details.values,
            "stderr": self._details.stderr,
            "low_95": low,
            "high_95": high,
        }

    def _brief(self) -> Columns:
        return {
            "parameter": list(self.parameters),
            "estimate": [_estimate_text(estimate) for estimate in self.parameters.values()],
            "95% interval": [_interval_text(low, high) for low, high in self.interval().values()],
        }

    def _panels(self) -> list[Panel]:
        from qec_insitu.channels.estimate.figures import fit_panels

        panels = fit_panels(self._details, self.identifiable)
        if self.validation is not None:
            (section,) = sections_of([self.validation])
            panels += reversed(section.panels)
        return panels

    def _fields(self) -> Mapping[str, Any]:
        intervals = self.interval()
        fields: dict[str, Any] = {
            "parameters": {
                name: {**estimate._asdict(), "interval": intervals[name], "interval_95": intervals[name]}
                for name, estimate in self.parameters.items()
            },
            "method": self.method,
            "rounds": self.rounds,
            "identifiable": self.identifiable,
            "alternatives": self.alternatives,
            "known": self.known,
            "suggested": self.suggested,
            "priors": self.priors,
            "controls": self.controls,
            "log_likelihood": self.log_likelihood,
            "log_evidence": self.log_evidence,
            "correlation": self._details.correlation,
            "fits": self.fits,
            "p_value": self._p_value,
        }
        if self._details.track is not None:
            fields["track"] = to_rows(self._details.track)
        return fields


def _spelled(values: Mapping[str, float]) -> str:
    return " ".join(f"{name}={value:.5g}" for name, value in values.items())


def _estimate_text(estimate: Estimate) -> str:
    text = with_error(estimate.value, estimate.stderr)
    return f"{text} (one of many)" if np.isnan(estimate.stderr) else text


def _interval_text(low: float, high: float) -> str:
    return "-" if np.isnan(low) else f"{low:.5g} to {high:.5g}"
