"""Foretells a decoder's logical error rate, with no logical outcome of the device."""

import math
from collections.abc import Sequence

import stim

from qec_insitu import parallel
from qec_insitu.decoding.chunks import Contender
from qec_insitu.decoding.decoders import BEST, one_decoder
from qec_insitu.decoding.graph import is_matchable
from qec_insitu.decoding.models import check_size, read_model
from qec_insitu.dem.chains import Chains
from qec_insitu.dem.stim_files import Structure, read_circuit, read_structure
from qec_insitu.errors import InputError, warn, whole
from qec_insitu.files.outputs import PathLike, is_path
from qec_insitu.learning.learned import LearnedModel, findings_of, provenance_of
from qec_insitu.learning.provenance import Provenance
from qec_insitu.twin.doubt import counting_doubt
from qec_insitu.twin.prediction.result import Prediction
from qec_insitu.twin.prediction.sources import Sources
from qec_insitu.twin.prediction.trials import Trials
from qec_insitu.twin.sampler import Sampler
from qec_insitu.twin.twin import Twin, sampler_of, twin_or_other

_ENOUGH_ERRORS = 20_000
"""So many fix the rate to 0.7%, and a qubit's share to about a tenth of itself."""
_MOST_DETECTORS = 2**28
"""Otherwise, shots times detectors stop at this: about ten seconds of matching."""
_SLOW_DECODER = 32
"""Other decoders get fewer shots by this factor."""
_MATCHERS = ("pymatching", "correlated", "pymatching-correlated")
_FEW_ERRORS = 100


def predict(
    model: Twin | LearnedModel | Structure | PathLike,
    *,
    decoder: str | None = None,
    circuit: stim.Circuit | PathLike | None = None,
    without: Sequence[str] = (),
    shots: int | None = None,
    beam: int | None = None,
    seed: int | None = 0,
    workers: parallel.Workers = 1,
) -> Prediction:
    """Samples a twin or a model, decodes the samples, and says what their logical errors come from.

    Args:
        model: A `Twin`, what `learn` returns, a detector error model or a noisy circuit; or its file, which for a twin
            ends in .json. A bare `stim.DetectorErrorModel` is taken as exact: it does not know where it came from.
        decoder: As for `decode`. It is given the nearest plain model. By default "correlated" if that splits into
            edges, and "best" if not.
        circuit: For a twin: the same qubits with another number of rounds, to carry it over to. For a detector error
            model: its own circuit, which names the qubits and operations.
        without: Sources to take away, as the result names them: "leakage", "qubit 7" or "measurements", say.
        shots: How many to sample. By default, until 20,000 have failed or some seconds' work is done.
        beam: The most states that `best` keeps where it is pruned.
        seed: Makes the result repeatable. None takes a fresh seed.
        workers: A number of processes, an executor, or None for a process on each core.

    Returns:
        The rate with its interval, and each source's share of the logical errors.

    Raises:
        InputError: The model has no observable, the circuit does not suit it, a source is unknown, or the decoder is
            unknown or cannot represent the model.

    Examples:
        >>> import qec_insitu as qi
        >>> memory = qi.circuit("repetition:3", qi.Flips(p=[0.01, 0.1, 0.01]), rounds=3, noise=0.001)
        >>> prediction = qi.predict(memory, shots=10**5)
        >>> next(row["source"] for row in prediction.sources if row["family"] == "place")
        'qubit 1'
    """
    device = _device(model, None if circuit is None else read_circuit(circuit))
    dem = device.dem
    if not dem.num_observables:
        raise InputError("the model has no observable, so it has no logical errors to foretell.")
    name = one_decoder(decoder or ("correlated" if is_matchable(dem) else BEST), beam)
    twin = device if isinstance(device, Twin) else None
    sampler = Sampler.of(dem, Chains.none(), None) if twin is None else sampler_of(twin)
    states = () if twin is None else twin.hidden_states
    sources = Sources.of(dem if twin is None else twin.errors, device.circuit, states)
    removed = sources.numbers_of([without] if isinstance(without, str) else without)
    trials = Trials(sampler, Contender(name, str(dem), beam), sources)

    most = _MOST_DETECTORS // dem.num_detectors // (1 if name in _MATCHERS else _SLOW_DECODER) + 1
    budget: tuple[int, float] = (most, _ENOUGH_ERRORS) if shots is None else (whole("shots", shots), math.inf)
    root = parallel.root_seed(seed)
    whole_device = trials.run(*budget, parallel.chunk_seed(root, 0), workers)
    counts = trials.without(removed).run(*budget, parallel.chunk_seed(root, 1), workers) if removed else whole_device
    if counts.errors < _FEW_ERRORS:
        warn(f"only {counts.errors} of {counts.shots:,} samples failed, so the shares mean little. Give more --shots.")
    return Prediction(
        counts,
        whole_device,
        sources,
        {} if device.circuit is None else device.circuit.get_final_qubit_coordinates(),
        decoder=name,
        without=tuple(sources.sources[number].name for number in removed),
        doubt=device.doubt,
        fits=device.fits,
        has_memory=twin is not None,
    )


class _PlainDevice:
    """A model with no hidden states, and perhaps no circuit."""

    def __init__(self, structure: Structure, circuit: stim.Circuit | None, provenance: Provenance) -> None:
        self.dem = read_model(structure)
        self.circuit = structure if isinstance(structure, stim.Circuit) else circuit
        if circuit is not None:
            check_size(self.dem, "the model", circuit, "the circuit (only a twin can be carried over to another)")
        self.doubt = 0.0 if provenance.shots is None else counting_doubt(self.dem, provenance.shots)
        self.fits = provenance.fits


def _device(model: Twin | LearnedModel | Structure | PathLike, circuit: stim.Circuit | None) -> Twin | _PlainDevice:
    if isinstance(model, LearnedModel):
        own = findings_of(model).structure
        return _PlainDevice(
            model.dem, own if circuit is None and isinstance(own, stim.Circuit) else circuit, provenance_of(model)
        )
    source = twin_or_other(model)
    if not isinstance(source, Twin):
        structure = read_structure(source)
        return _PlainDevice(structure, circuit, Provenance.of_file(source) if is_path(source) else Provenance())
    is_same = circuit is None or circuit.without_noise() == source.circuit.without_noise()
    return source if is_same else source.carried_to(circuit)
