"""Does this model fit these shots, and where not?

The shots are compared with samples of the model, so the test needs nothing of it but that it can be sampled.
"""

import math
from collections.abc import Iterator

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.experiment import Experiment, checked_experiment, recording_of
from qec_insitu.data.shots.packed import Shots, chunk_shots
from qec_insitu.decoding.chunks import Contender
from qec_insitu.decoding.decoders import BEST
from qec_insitu.decoding.decoding import Totals
from qec_insitu.decoding.models import check_size, read_model, was_learned_from
from qec_insitu.decoding.sums.faults import Faults
from qec_insitu.decoding.validation.comparison import verdict_on
from qec_insitu.decoding.validation.features import Features
from qec_insitu.decoding.validation.result import ModelValidation
from qec_insitu.dem.stim_files import Structure
from qec_insitu.errors import InputError, warn
from qec_insitu.files.outputs import PathLike, is_path
from qec_insitu.learning.likelihood.windows import windows_of

_SAMPLES_PER_SHOT = 4
"""The samples' own noise then widens every error by an eighth."""
_MOST_SPARE_BITS = 2**32
"""Beyond this size, there are only as many samples as shots."""
_WINDOW = 6
"""Detectors. The patterns of more would be too rare to test."""
_LIKELIHOOD_WORK = 2**37
"""The likelihood is worked out on as many shots as take about a quarter of a minute."""


def validate_model(
    experiment: Experiment | PathLike,
    dem: Structure | PathLike,
    *,
    alpha: float = 0.001,
    beam: int | None = None,
    seed: int | None = 0,
    workers: parallel.Workers = 1,
) -> ModelValidation:
    """Tests whether an experiment's detection events could have come from a model. It needs no logical outcomes.

    It compares each detector's rate, each pair's, the patterns in small windows, and the number of events in a shot.

    Args:
        experiment: The shots, or their folder.
        dem: A detector error model or a noisy circuit, or its file. It is taken as exact, so test a learned model on
            fewer shots than it was learned from, or its own errors will show.
        alpha: The p-value below which the model is rejected.
        beam: For the log-likelihood: the most states that the sum over errors keeps where it is pruned.
        seed: Makes the model's samples repeatable. None takes a fresh seed.
        workers: A number of threads, an executor, or None for a thread on each core.

    Returns:
        The verdict, the tests that failed, and the mean log-likelihood.

    Raises:
        InputError: The model is of another size, or `alpha` is not between 0 and 1.

    Examples:
        >>> import qec_insitu as qi
        >>> right, wrong = (qi.circuit("repetition:3", qi.Flips(p=p), rounds=2, noise=0.01) for p in (0.05, 0.06))
        >>> run = qi.sample_circuit(right, shots=10**5, seed=1)
        >>> qi.validate_model(run, right).agrees, qi.validate_model(run, wrong).agrees
        (True, False)
    """
    if not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, not {alpha}.")
    run = checked_experiment(experiment)
    shots = recording_of(run).dets
    model = read_model(dem)
    check_size(model, dem if is_path(dem) else "the model", run.circuit, run.name)
    if is_path(dem) and was_learned_from(dem, run):
        warn(f"{dem} was learned from these very shots, which flatters its p-value and its likelihood.")

    faults = Faults.of(model)
    windows = windows_of(faults.by_detector.astype(float), faults.probability, np.arange(shots.width), _WINDOW)
    samples = Shots.spooled(_samples(model, _sample_size(shots), parallel.root_seed(seed)), shots.width)
    seen, sampled = (Features.of(each, windows, workers) for each in (shots, samples))

    contender = Contender(BEST, str(model), beam)
    error_sum = contender.compiled.error_sum
    assert error_sum is not None
    different_shots = min(shots.count, 2**shots.width)
    totals = Totals()
    for chunk in contender.decode_shots(
        shots[:: math.ceil(error_sum.work * different_shots / _LIKELIHOOD_WORK) or 1], workers
    ):
        totals.add(chunk, obs=None)
    return ModelValidation(
        verdict_on(seen, sampled, windows, alpha),
        seen,
        sampled,
        shots=shots.count,
        alpha=alpha,
        log_likelihood=totals.mean_log_likelihood,
        likelihood_shots=totals.shots - totals.unexplained,
        exact=error_sum.is_exact,
        unexplained=totals.unexplained,
    )


def _sample_size(shots: Shots) -> int:
    return max(min(_SAMPLES_PER_SHOT * shots.count, _MOST_SPARE_BITS // shots.width), shots.count)


def _samples(model: stim.DetectorErrorModel, count: int, seed: int) -> Iterator[Array]:
    # The user's shots may have come from this very seed, so the sampler gets one that is made from it.
    sampler = model.compile_sampler(seed=parallel.chunk_seed(seed, count))
    for start, stop in parallel.spans(0, count, chunk_shots(model.num_detectors)):
        yield sampler.sample(stop - start, bit_packed=True)[0]
