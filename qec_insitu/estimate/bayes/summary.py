"""A weighted sample of a posterior, as a result."""

from collections.abc import Mapping, Sequence

from qec_insitu.estimate.bayes.resampling import modes, resample
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.estimate.results.details import FitDetails, PosteriorSample, cancelling_controls
from qec_insitu.estimate.results.fit import Fit


def summarize(
    space: ChannelSpace,
    sample: PosteriorSample,
    *,
    method: str,
    rounds: int,
    identifiable: bool,
    remarks: tuple[str, ...] = (),
) -> Fit:
    """The values are the posterior's means. The controls cancel its heaviest mode, since a mean may lie between two."""
    mean = sample.weights @ sample.points
    deviations = sample.points - mean
    covariance = deviations.T * sample.weights @ deviations

    equal_points = sample.points[resample(sample.weights, offset=0.5)]
    groups = sorted(modes(equal_points), key=len, reverse=True)
    centres = [equal_points[members].mean(axis=0) for members in groups]
    alternatives: Sequence[Mapping[str, float]] = ()
    if len(groups) > 1:
        alternatives = [
            space.named(centre) | {"weight": len(members) / len(equal_points)}
            for centre, members in zip(centres, groups, strict=True)
        ]
        remarks = (f"The posterior has {len(groups)} modes, and the values are means over them all.", *remarks)

    details = FitDetails(
        names=space.names, values=mean, covariance=covariance, bounds=space.bounds, remarks=remarks, sample=sample
    )
    return Fit(
        details,
        method=method,
        rounds=rounds,
        parameters=details.estimates(),
        identifiable=identifiable,
        alternatives=alternatives,
        priors=space.prior_texts(),
        log_evidence=sample.log_evidence,
        controls=cancelling_controls(space, centres[0]),
    )
