"""Tests a twin, or a plain model, against an experiment."""

from qec_insitu import parallel
from qec_insitu.data.shots.experiment import Experiment, checked_experiment, recording_of
from qec_insitu.decoding.models import check_size, read_model, was_learned_from
from qec_insitu.decoding.validation.result import ModelValidation
from qec_insitu.decoding.validation.validate import validation_of
from qec_insitu.dem.stim_files import Structure
from qec_insitu.errors import warn
from qec_insitu.files.outputs import PathLike, is_path
from qec_insitu.twin.twin import Twin, detection_sampler, twin_or_other


def validate_model(
    experiment: Experiment | PathLike,
    model: Twin | Structure | PathLike,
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
        model: A `Twin`, a detector error model or a noisy circuit; or its file, which for a twin ends in .json. It is
            taken as exact, so test a learned one on fewer shots than it was learned from, or its own errors will show.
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
    run = checked_experiment(experiment)
    source = twin_or_other(model)
    if isinstance(source, Twin):
        dem = source.dem
        sampler = detection_sampler(source)
    else:
        dem = read_model(source)
        sampler = None
        if is_path(source) and was_learned_from(source, run):
            warn(f"{source} was learned from these very shots, which flatters its p-value and its likelihood.")
    check_size(dem, model if is_path(model) else "the model", run.circuit, run.name)
    shots = recording_of(run).dets
    return validation_of(shots, dem, sampler, alpha=alpha, beam=beam, seed=parallel.root_seed(seed), workers=workers)
