"""Does this model fit these shots, and where not?

The shots are compared with samples of the model, so the test needs nothing of it but that it can be sampled.
"""

import math

import stim

from qec_insitu import parallel
from qec_insitu.data.shots.packed import Shots
from qec_insitu.decoding.chunks import Contender
from qec_insitu.decoding.decoders import BEST
from qec_insitu.decoding.decoding import Totals
from qec_insitu.decoding.validation.comparison import verdict_on
from qec_insitu.decoding.validation.result import ModelValidation
from qec_insitu.decoding.validation.samples import DetectionSampler, compared_with_samples, sampler_of_model
from qec_insitu.errors import InputError

_LIKELIHOOD_WORK = 2**37
"""The likelihood is worked out on as many shots as take about a quarter of a minute."""


def validation_of(
    shots: Shots,
    dem: stim.DetectorErrorModel,
    twin: DetectionSampler | None,
    *,
    alpha: float,
    beam: int | None,
    seed: int,
    workers: parallel.Workers,
) -> ModelValidation:
    """Of the model, or of the `twin` whose nearest plain model that is."""
    if not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, not {alpha}.")
    contender = Contender(BEST, str(dem), beam)
    error_sum = contender.compiled.error_sum
    assert error_sum is not None
    compared = compared_with_samples(shots, dem, twin or sampler_of_model(dem), seed=seed, workers=workers)

    different_shots = min(shots.count, 2**shots.width)
    stride = max(math.ceil(error_sum.work * different_shots / _LIKELIHOOD_WORK), 1)
    totals = Totals()
    for chunk in contender.decode_shots(shots[::stride], workers):
        totals.add(chunk, obs=None)
    return ModelValidation(
        verdict_on(*compared, alpha),
        compared,
        shots=shots.count,
        alpha=alpha,
        log_likelihood=totals.mean_log_likelihood,
        likelihood_shots=totals.shots - totals.unexplained,
        exact=error_sum.is_exact,
        unexplained=totals.unexplained,
        of_twin=twin is not None,
    )
