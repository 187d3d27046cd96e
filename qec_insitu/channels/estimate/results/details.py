"""The arrays behind a fit, from which its intervals, notes and figures are made."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.channels.estimate.optimize.objective import Objective
from qec_insitu.channels.estimate.optimize.space import Box
from qec_insitu.channels.model.channels import TURNS
from qec_insitu.channels.model.settings import Settings, as_controls
from qec_insitu.files.columns import Columns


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
    names: Sequence[str]
    values: Array
    """[parameter]."""
    covariance: Array
    """[parameter, parameter], with NaN for those that are undetermined."""
    bounds: Box
    remarks: tuple[str, ...] = ()
    """The method's own notes, which come first."""
    left_open: str = "every parameter"
    """What a fit that is not identifiable leaves open, where each parameter has an error all the same."""
    p_value: float | None = None
    """Of a fit whose test of itself is no `Validation`."""
    families: Sequence[str] | None = None
    """[parameter]: its name in the channel, where qubits have their own."""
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

    def estimates(self) -> dict[str, Estimate]:
        rows = zip(self.names, self.values.tolist(), self.stderr.tolist(), strict=True)
        return {name: Estimate(value, stderr) for name, value, stderr in rows}


def blanked(covariance: Array, undetermined: Array) -> Array:
    """With NaN in the rows and columns of the undetermined parameters."""
    return np.where(undetermined[:, None] | undetermined, np.nan, covariance)


def cancelling_controls(space: ChannelSpace, point: Array) -> dict[str, Any]:
    """The counter-rotation that cancels this point's rotation, as controls.json holds it."""
    rotation = space.physics_at(point)[:, TURNS]
    no_length = np.full(1, np.nan)
    return as_controls(Settings(no_length, rotation[None]), range(len(rotation)))
