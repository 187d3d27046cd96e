"""Reads the ends of a search: the best point, its errors, its rivals, and what the data leave open."""

from dataclasses import dataclass

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.climbing import Climbs
from qec_insitu.channels.estimate.optimize.objective import TINY, Objective
from qec_insitu.channels.estimate.optimize.ridges import INVOLVED, hidden_near, preferred_on_ridge
from qec_insitu.channels.estimate.optimize.search import maxima
from qec_insitu.channels.estimate.optimize.uncertainty import covariance_at, widths_at


@dataclass(frozen=True, eq=False)
class Solution:
    point: Array
    """[parameter]: the preferred one of the best points."""
    height: float
    covariance: Array
    """[parameter, parameter], of what the data determine: it is zero along hidden directions."""
    undetermined: Array
    """[parameter]: whether it has a part in a hidden direction, or an interval without end."""
    hidden: Array
    """[parameter, direction], in units of the parameters' scales."""
    alternatives: Array
    """[maximum, parameter]: others that are as good."""
    climbs: Climbs
    """All that the search made."""

    @property
    def rank(self) -> int:
        """How many combinations of the parameters were fitted."""
        return len(self.point) - int(self.hidden.shape[1])


def solve(objective: Objective, climbs: Climbs) -> Solution:
    """The best of the climbs is either a point on a ridge, or one of some separate maxima."""
    hidden = hidden_near(objective, climbs.best_end)
    others: list[Array] = []
    if hidden.size:
        point = preferred_on_ridge(objective, climbs)
        # A ridge may bend, so its directions are taken anew, unless the new point is special and has more or fewer.
        hidden_there = hidden_near(objective, point)
        if hidden_there.shape == hidden.shape:
            hidden = hidden_there
    else:
        point, *others = maxima(objective, climbs)

    covariance = covariance_at(objective, point, hidden=hidden.shape[1])
    stderr = np.sqrt(np.diag(covariance))
    along_ridge = np.linalg.norm(hidden, axis=1) > INVOLVED
    widths = widths_at(objective, point, stderr, undetermined=along_ridge)
    undetermined = along_ridge | np.isinf(widths)
    # The widths replace the standard errors, and the correlations stay.
    stretch = np.where(undetermined, 1, widths / np.maximum(stderr, TINY))
    beyond_errors = [other for other in others if (abs(other - point) > widths).any()]
    return Solution(
        point=point,
        height=objective.height_at(point),
        covariance=covariance * np.outer(stretch, stretch),
        undetermined=undetermined,
        hidden=hidden,
        alternatives=np.reshape(beyond_errors, (-1, len(point))),
        climbs=climbs,
    )
