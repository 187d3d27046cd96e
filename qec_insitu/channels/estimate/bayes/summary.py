"""A weighted sample of a posterior, as a result."""

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.particles import modes, resample
from qec_insitu.channels.estimate.optimize.solution import Solution
from qec_insitu.channels.estimate.optimize.space import ChannelSpace
from qec_insitu.channels.estimate.result import Fit, FitDetails, PosteriorSample, cancelling_controls
from qec_insitu.files.columns import spare_heading

_SAME_SOLUTION_SIGMAS = 4
"""A maximum with a particle within this many standard errors of it is part of the posterior."""


def summarize(
    space: ChannelSpace,
    sample: PosteriorSample,
    *,
    method: str,
    rounds: int,
    identifiable: bool,
    remarks: tuple[str, ...] = (),
    solution: Solution | None = None,
) -> Fit:
    """The values are the posterior's means. The controls cancel its heaviest mode, since a mean may lie between two."""
    mean = sample.weights @ sample.points
    deviations = sample.points - mean
    covariance = deviations.T * sample.weights @ deviations

    equal_points = sample.points[resample(sample.weights, offset=0.5)]
    groups = sorted(modes(equal_points), key=len, reverse=True)
    centres = [equal_points[members].mean(axis=0) for members in groups]
    weight = spare_heading("weight", space.names)
    alternatives = []
    if len(groups) > 1:
        alternatives = [
            space.named(centre) | {weight: len(members) / len(equal_points)}
            for centre, members in zip(centres, groups, strict=True)
        ]
        remarks = (f"The posterior has {len(groups)} modes, and the values are means over them all.", *remarks)
    if solution is not None and (excluded := _excluded_aliases(solution, equal_points)):
        alternatives += [space.named(point) | {weight: 0.0} for point in excluded]
        remarks = (*remarks, f"Solutions of {weight} 0 fit the data as well. Only the priors rule them out.")

    details = FitDetails(space=space, values=mean, covariance=covariance, remarks=remarks, sample=sample)
    return Fit(
        details,
        method=method,
        rounds=rounds,
        identifiable=identifiable,
        alternatives=alternatives,
        priors=space.prior_texts(),
        log_evidence=sample.log_evidence,
        controls=cancelling_controls(space, centres[0]),
    )


def _excluded_aliases(solution: Solution, particles: Array) -> list[Array]:
    """Among several maxima that the data cannot choose between, those that the priors have left with no particle."""
    aliases = [solution.point, *solution.alternatives] if len(solution.alternatives) else []
    reach = _SAME_SOLUTION_SIGMAS * solution.stderr
    return [point for point in aliases if not (abs(particles - point) <= reach).all(axis=1).any()]
