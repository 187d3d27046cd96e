"""Predicts a decoder's logical error rate, with no logical outcome of the device."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse
import stim

from qec_insitu import parallel
from qec_insitu.decoding.decoders import DecoderLike, quickest_good_decoder, spec_of
from qec_insitu.device.loader import Model, is_gate_model, load_model
from qec_insitu.device.model import sampler_of, uncertain_directions
from qec_insitu.device.sampler import Perturbations
from qec_insitu.device.twin import Twin
from qec_insitu.errors import InputError, warn, whole
from qec_insitu.files.outputs import PathLike
from qec_insitu.prediction.estimate import SAMPLING, Effort, estimate_rate
from qec_insitu.prediction.result import FEW_ERRORS, Prediction
from qec_insitu.prediction.sources import Sources

_MOST_EVENTS_REWEIGHTED = 1.0
"""Where a shot loses no more events than this on average, its likelihood ratio is at most e, and so averages well."""


def predict(
    model: Model,
    *,
    decoder: DecoderLike | None = None,
    circuit: stim.Circuit | PathLike | None = None,
    without: Sequence[str] = (),
    scale: Mapping[str, float] | None = None,
    shots: int | None = None,
    precision: float | None = None,
    beam: int | None = None,
    seed: int | None = 0,
    workers: parallel.Workers = 1,
) -> Prediction:
    """Samples a twin or a model, decodes the samples, and says what their logical errors come from.

    Where too few samples fail, it finds the rate by splitting instead, and says so.

    Args:
        model: Anything that `load_model` takes.
        decoder: As for `decode`. It is given the moment-matched model. By default "correlated" if that splits into
            edges, and "best" if not.
        circuit: For a twin: the same qubits with another number of rounds, to carry it over to. For a detector error
            model: its own circuit, which names the qubits and operations. For a gate model: any circuit on its chip.
        without: Sources to take away, as the result names them: "leakage", "qubit 7" or "measurements", say.
        scale: A factor for each of some sources, such as {"gate2": 0.5, "coupler 3,4 3,5": 0.1}. A source may also be
            a kind of operation, or "all". The decoder keeps the model as it was.
        shots: How many to sample, with no splitting. By default, until 20,000 fail or some seconds' work is done.
        precision: The relative standard error to work for, by default 0.06 or better.
        beam: The most states that `best` keeps where it is pruned.
        seed: Makes the result repeatable. None takes a fresh seed.
        workers: A number of processes, an executor, or None for a process on each core.

    Returns:
        The rate with its interval, and each source's share of the logical errors, and what a change gains.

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
    removed = [sources.name_of(name) for name in ([without] if isinstance(without, str) else without)]
    changed = sources.named(dict.fromkeys(removed, 0.0) | sources.named(scale or {}))
    if both := [name for name in removed if changed[name]]:
        raise InputError(f"{both[0]} cannot be both taken away and scaled.")
    factors = sources.factors(changed)
    effort = Effort.of(precision, None if shots is None else whole("shots", shots))

    # ln(rate) is differentiated by each source, by the level of all the noise, and along each uncertain direction.
    uncertain = uncertain_directions(noise)
    directions = scipy.sparse.hstack([sources.of_errors, np.ones((uncertain.shape[0], 1)), uncertain], "csr")
    perturbations = Perturbations(directions, factors)
    root = parallel.root_seed(seed)
    before = after = estimate_rate(sampler, spec, perturbations, effort, parallel.chunk_seed(root, 0), workers)
    if changed:
        after = estimate_rate(
            sampler.scaled(factors), spec, perturbations, effort, parallel.chunk_seed(root, 1), workers
        )
    if after.method == SAMPLING and after.errors < FEW_ERRORS:
        advice = " Without --shots, splitting takes over from sampling." * bool(shots)
        warn(f"only {after.errors} of {after.shots:,} samples failed, so the shares mean little.{advice}")
    return Prediction(
        after,
        before,
        bool(factors.max(initial=1) <= 1 and sampler.cause_mean @ (1 - factors) <= _MOST_EVENTS_REWEIGHTED),
        bool(uncertain.count_nonzero()),
        is_gate_model(model),
        sources,
        {} if noise.circuit is None else noise.circuit.get_final_qubit_coordinates(),
        decoder=spec.name,
        without=tuple(dict.fromkeys(removed)),
        scale={name: factor for name, factor in changed.items() if name not in removed},
        fits=noise.origin.fits,
        has_memory=isinstance(noise, Twin),
    )
