"""Does this model fit these shots, and where not?

The shots are compared with samples of the model, so the test needs nothing of it but that it can be sampled.
"""

import math

from qec_insitu import parallel
from qec_insitu.data.shots.experiment import Experiment, checked_experiment, recording_of
from qec_insitu.decoding.collector import Job, Recorded, collect
from qec_insitu.decoding.decoders import BEST, spec_of
from qec_insitu.device.loader import Model, model_for, name_of
from qec_insitu.device.model import check_size, sampler_of, was_learned_from
from qec_insitu.device.twin import Twin
from qec_insitu.device.validation.comparison import compared_with_samples, verdict_on
from qec_insitu.device.validation.result import ModelValidation
from qec_insitu.errors import InputError, warn
from qec_insitu.files.outputs import PathLike

_LIKELIHOOD_WORK = 2**37
"""The likelihood is worked out on as many shots as take about a quarter of a minute."""


def validate_model(
    experiment: Experiment | PathLike,
    model: Model,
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
        model: Anything that `load_model` takes. It is taken as exact, so test a learned one on fewer shots than it was
            learned from, or its own errors will show.
        alpha: The p-value below which the model is rejected.
        beam: For the log-likelihood: the most states that the sum over errors keeps where it is pruned.
        seed: Makes the model's samples repeatable. None takes a fresh seed.
        workers: A number of threads, an executor, or None for a thread on each core.

    Returns:
        The verdict, the tests that failed, and the mean log-likelihood.

    Raises:
        InputError: The model is of another size or is tuned, or `alpha` is not between 0 and 1.

    Examples:
        >>> import qec_insitu as qi
        >>> right, wrong = (qi.circuit("repetition:3", qi.Flips(p=p), rounds=2, noise=0.01) for p in (0.05, 0.06))
        >>> run = qi.sample_circuit(right, shots=10**5, seed=1)
        >>> qi.validate_model(run, right).agrees, qi.validate_model(run, wrong).agrees
        (True, False)
    """
    run = checked_experiment(experiment)
    noise = model_for(model, run.circuit)
    check_size(noise, name_of(model), run.circuit, run.name)
    if not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, not {alpha}.")
    if was_learned_from(noise, run):
        warn(f"{name_of(model)} was learned from these very shots, which flatters its p-value and its likelihood.")
    shots = recording_of(run).dets
    best = spec_of(BEST, beam).with_model(noise.dem)
    stride = best.compiled.stride_within(_LIKELIHOOD_WORK, shots.count, shots.width)
    compared = compared_with_samples(shots, sampler_of(noise), seed=parallel.root_seed(seed), workers=workers)
    ((counts,),) = collect([Job(Recorded(shots[::stride]), [best])], "decoding", workers)
    return ModelValidation(
        verdict_on(compared, alpha),
        compared,
        shots=shots.count,
        alpha=alpha,
        log_likelihood=float(counts["log_likelihood"] / counts["explained"]) if counts["explained"] else -math.inf,
        likelihood_shots=int(counts["explained"]),
        exact=best.compiled.is_exact,
        unexplained=int(counts["unexplained"]),
        of_twin=isinstance(noise, Twin),
    )
