"""A decoder's failure rate on a model, and how it changes with the noise: by sampling, or else by splitting."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.decoding.collector import Job, Sampled, collect
from qec_insitu.decoding.decoders import DecoderSpec
from qec_insitu.device.sampler import Perturbations, Sampler
from qec_insitu.device.states import is_number
from qec_insitu.errors import InputError
from qec_insitu.prediction.splitting import Split, split
from qec_insitu.report.numbers import wilson_interval

SAMPLING = "sampling"
SPLITTING = "splitting"

_ENOUGH_ERRORS = 20_000
"""This many fix the rate to 0.7%, and a qubit's share to about a tenth of itself."""
_MOST_DETECTOR_SAMPLES = 2**28
"""Otherwise, shots times detectors stop at this: about ten seconds of matching. A slower decoder gets fewer."""
_USUAL_PRECISION = 0.06
"""Sampling that leaves a larger relative standard error gives way to splitting, which aims for this."""
_SPLITTING_WORK = 8
"""Splitting may decode this many times as much, and more in proportion to any better precision that is asked for."""
_FINEST_PRECISION = 1e-3
_COST_OF_SPLITTING = 2**22
"""Roughly, in samples. Its shots are fewer, and noisier."""
_MARGIN = 2
"""Sampling is given up once it is sure to fall this many times short of the errors that it needs, within that cost."""


@dataclass(frozen=True)
class Effort:
    """How hard to work on a rate."""

    precision: float = _USUAL_PRECISION
    errors: float = _ENOUGH_ERRORS
    """Sampling goes on beyond that precision, for the sake of the shares, until this many have failed."""
    shots: int | None = None
    """To sample, in place of all else."""
    share: float = 1.0
    """Of the work, for a rate that is one of several to be averaged."""

    @classmethod
    def of(cls, precision: float | None, shots: int | None = None) -> Effort:
        if precision is None:
            return cls(shots=shots)
        if shots is not None:
            raise InputError("give shots or precision, and not both.")
        if not is_number(precision) or not _FINEST_PRECISION <= precision < 1:
            raise InputError(
                f"precision is a relative standard error from {_FINEST_PRECISION} to below 1, not {precision}."
            )
        return cls(precision, errors=precision**-2)


@dataclass(frozen=True, eq=False)
class RateEstimate:
    """Its errors are those of the sampling alone."""

    rate: float
    """NaN if there is only a bound."""
    relative_stderr: float
    interval: tuple[float, float]
    effects: Array
    """[(mean, stderr), perturbation]: the gradient of ln(rate) in each direction, and the factors' ratio of rates."""
    shots: int
    errors: int
    """Those two are of the direct samples, even where they were too few to be used."""
    split: Split | None = None

    @property
    def method(self) -> str:
        return SAMPLING if self.split is None else SPLITTING


def estimate_rate(
    sampler: Sampler,
    decoder: DecoderSpec,
    perturbations: Perturbations,
    effort: Effort,
    seed: int,
    workers: parallel.Workers,
) -> RateEstimate:
    decoder = decoder.for_predictions()
    precision = effort.precision / effort.share**0.5
    most = int(effort.share * _MOST_DETECTOR_SAMPLES / max(sampler.detectors, 1) / decoder.cost) + 1
    more = max(_USUAL_PRECISION / effort.precision, 1) ** 2

    def is_done(counts: Array) -> bool:
        """If it has enough errors, or clearly never will."""
        shots, errors = int(counts["shots"][0]), int(counts["errors"][0])
        is_hopeless = wilson_interval(errors, shots)[1] * min(most, _COST_OF_SPLITTING) < precision**-2 / _MARGIN
        return is_hopeless or errors >= effort.share * effort.errors

    job = Job(Sampled(sampler, effort.shots or most, seed), [decoder], perturbations=perturbations)
    ((counts,),) = collect([job], "sampling", workers, is_done=None if effort.shots else is_done)
    sampled = _of_counts(counts)
    if effort.shots or sampled.relative_stderr <= precision or not sampled.shots:
        return sampled
    most_decoded = _SPLITTING_WORK * more * most
    found = split(
        sampler, decoder, perturbations, precision=precision, most_decoded=most_decoded, seed=seed, workers=workers
    )
    if found is None or _is_no_better(found, sampled):
        return sampled
    answered = sampled.shots / int(counts["shots"])  # A rate is of the shots that the decoder does not discard.
    low, high = (end / answered for end in found.interval)
    return replace(
        sampled,
        rate=found.rate / answered,
        relative_stderr=found.relative_stderr,
        interval=(low, min(high, sampled.interval[1] if math.isnan(found.rate) else 1)),
        effects=found.effects,
        split=found,
    )


def _is_no_better(found: Split, sampled: RateEstimate) -> bool:
    return bool(sampled.errors) and not found.relative_stderr < sampled.relative_stderr


def _of_counts(counts: Array) -> RateEstimate:
    shots, errors = int(counts["shots"] - counts["discards"]), int(counts["errors"])
    rate = errors / shots if shots else math.nan
    total, squares = counts["perturbations"]
    failures = max(errors, 1)
    effects = np.array([total, np.sqrt(np.maximum(squares - total**2 / failures, 0))]) / failures
    stderr = math.sqrt(max(1 - rate, 0) / failures)
    return RateEstimate(rate, stderr, wilson_interval(errors, shots), effects, shots, errors)


def model_stderr(gradient: Array) -> float:
    """Of ln(rate), from its gradient[(value, stderr), direction] along the model's uncertain directions.

    The gradient's own noise would add to its square, and is taken off. What that noise could hide stays.
    """
    value, stderr = np.nan_to_num(gradient)
    return math.sqrt(max(value @ value - stderr @ stderr, math.sqrt(2 * (stderr**4).sum())))
