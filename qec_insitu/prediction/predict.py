"""Predicts a decoder's logical error rate, with no logical outcome of the device."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.decoding.collector import Job, Sampled, collect
from qec_insitu.decoding.decoders import DecoderLike, quickest_good_decoder, spec_of
from qec_insitu.device.loader import Model, load_model
from qec_insitu.device.model import sampler_of, uncertain_directions
from qec_insitu.device.sampler import Sampler
from qec_insitu.device.twin import Twin
from qec_insitu.errors import InputError, warn, whole
from qec_insitu.files.outputs import PathLike
from qec_insitu.prediction.result import Prediction
from qec_insitu.prediction.sources import Sources

_ENOUGH_ERRORS = 20_000
"""This many fix the rate to 0.7%, and a qubit's share to about a tenth of itself."""
_MOST_DETECTOR_SAMPLES = 2**28
"""Otherwise, shots times detectors stop at this: about ten seconds of matching. A slower decoder gets fewer."""
_FEW_ERRORS = 100


def predict(
    model: Model,
    *,
    decoder: DecoderLike | None = None,
    circuit: stim.Circuit | PathLike | None = None,
    without: Sequence[str] = (),
    shots: int | None = None,
    beam: int | None = None,
    seed: int | None = 0,
    workers: parallel.Workers = 1,
) -> Prediction:
    """Samples a twin or a model, decodes the samples, and says what their logical errors come from.

    Args:
        model: Anything that `load_model` takes.
        decoder: As for `decode`. It is given the moment-matched model. By default "correlated" if that splits into
            edges, and "best" if not.
        circuit: For a twin: the same qubits with another number of rounds, to carry it over to. For a detector error
            model: its own circuit, which names the qubits and operations. For a gate model: any circuit on its chip.
        without: Sources to take away, as the result names them: "leakage", "qubit 7" or "measurements", say.
        shots: How many to sample. By default, until 20,000 have failed or some seconds' work is done.
        beam: The most states that `best` keeps where it is pruned.
        seed: Makes the result repeatable. None takes a fresh seed.
        workers: A number of processes, an executor, or None for a process on each core.

    Returns:
        The rate with its interval, and each source's share of the logical errors.

    Raises:
        InputError: The model has no observable or is tuned, the circuit does not suit it, a source is unknown, or the
            decoder is unknown or cannot represent the model.

    Examples:
        >>> import qec_insitu as qi
        >>> memory = qi.circuit("repetition:3", qi.Flips(p=[0.01, 0.1, 0.01]), rounds=3, noise=0.001)
        >>> prediction = qi.predict(memory, shots=10**5)
        >>> next(row["source"] for row in prediction.sources if row["family"] == "place")
        'qubit 1'
    """
    noise = load_model(model, circuit)
    sampler = sampler_of(noise)
    if not sampler.observables:
        raise InputError("the model has no observable, so it has no logical errors to predict.")
    spec = spec_of(quickest_good_decoder(noise.dem) if decoder is None else decoder, beam).with_model(noise.dem)
    sources = Sources.of(noise)
    removed = sources.numbers_of([without] if isinstance(without, str) else without)
    # ln(rate) is differentiated by each source, by the level of all the noise, and along each uncertain direction.
    uncertain = uncertain_directions(noise)
    directions = scipy.sparse.hstack([sources.of_errors, np.ones((uncertain.shape[0], 1)), uncertain], "csr")
    most = _MOST_DETECTOR_SAMPLES // sampler.detectors // spec.cost + 1 if shots is None else whole("shots", shots)
    root = parallel.root_seed(seed)

    def counts_of(device: Sampler, stream: int) -> Array:
        job = Job(Sampled(device, most, parallel.chunk_seed(root, stream)), [spec], directions=directions)
        return collect([job], "predicting", workers, enough_errors=math.inf if shots else _ENOUGH_ERRORS)[0][0]

    with_all = counts_of(sampler, 0)
    counts = counts_of(sampler.scaled(sources.left_without(removed)), 1) if removed else with_all
    if counts["errors"] < _FEW_ERRORS:
        warn(
            f"only {counts['errors']} of {counts['shots']:,} samples failed, so the shares mean little. "
            "Give more --shots."
        )
    return Prediction(
        counts,
        with_all,
        bool(uncertain.count_nonzero()),
        sources,
        {} if noise.circuit is None else noise.circuit.get_final_qubit_coordinates(),
        decoder=spec.name,
        without=tuple(sources.sources[number].name for number in removed),
        fits=noise.origin.fits,
        has_memory=isinstance(noise, Twin),
    )
