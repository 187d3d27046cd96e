"""Turns raw measurements into detection events and observable flips, as the circuit defines them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.data.shots.checking import checked_order, sampled
from qec_insitu.data.shots.expected import ExpectedBits, name_of_source
from qec_insitu.data.shots.formats import Detections, companion_of, read_shots
from qec_insitu.data.shots.order_likelihood import as_words
from qec_insitu.data.shots.orders import reordered
from qec_insitu.data.shots.packed import Shots, chunk_shots, row_bytes
from qec_insitu.data.shots.saved import read_saved
from qec_insitu.dem.classical_bits import ClassicalBits
from qec_insitu.dem.instructions import instructions, qubits_of
from qec_insitu.dem.readings import Readings
from qec_insitu.dem.stim_files import Structure
from qec_insitu.dem.structure import CircuitStructure
from qec_insitu.errors import InputError, gist
from qec_insitu.parallel import spans


def read_measurements(
    structure: CircuitStructure, source: Any, sweep: Any, registers: Sequence[str] | None, bit_order: str | None
) -> Detections:
    """Reads measurements, and the sweep bits if the circuit has any, puts them in order and converts them once."""
    circuit = structure.source
    if not isinstance(circuit, stim.Circuit):
        raise InputError("measurements need the circuit: a detector error model does not say how they form detectors.")
    if sweep is None and circuit.num_sweep_bits:
        sweep = companion_of(source, "sweep bits")
    _check_sweep(circuit, sweep)
    if not circuit.num_measurements:
        raise InputError("the circuit measures nothing.")
    readings = Readings.of(circuit)
    saved = read_saved(source, readings, ClassicalBits.of(circuit), registers, bit_order)
    swept = None if sweep is None else _read_sweep(sweep, circuit, saved.shots)
    with _converting():
        converter = circuit.compile_m2d_converter()

    def convert(measured: Array, sweep_bits: Array | None, *, observables: bool) -> Array:
        with _converting():
            rows = converter.convert(
                measurements=measured, sweep_bits=sweep_bits, append_observables=observables, bit_packed=True
            )
        return np.asarray(rows)

    sample = sampled(saved.shots, saved.shots.width)
    zeros = np.zeros((len(sample), row_bytes(circuit.num_measurements)), np.uint8)
    of_zeros = convert(zeros, None if swept is None else sampled(swept, saved.shots.width), observables=False)
    order = checked_order(saved, structure, _parities(readings, as_words(of_zeros, circuit.num_detectors)))
    measured = reordered(saved.shots, saved.places(order))
    observables = not has_pauli_observable(circuit)
    ranges = spans(0, measured.count, chunk_shots(measured.width))
    chunks = (
        convert(measured.read(*span), None if swept is None else swept.read(*span), observables=observables)
        for span in ranges
    )
    width = circuit.num_detectors + (circuit.num_observables if observables else 0)
    return Detections.split(Shots.spooled(chunks, width, ordered=measured.ordered), circuit.num_detectors)


def _parities(readings: Readings, of_zeros: Array) -> Callable[[Array], Array]:
    """A function from [measurement, word] to [detector, word], which is far quicker than Stim for many orders.

    A detector is the parity of its measurements, and of the value that it has when they are all zero.
    """
    width = len(readings.observed)
    terms = [[*compared, width + detector] for detector, compared in enumerate(readings.compared)]
    rows = np.concatenate(terms)
    starts = np.cumsum([0, *map(len, terms[:-1])])
    return lambda words: np.bitwise_xor.reduceat(np.vstack([words, of_zeros])[rows], starts)


def has_pauli_observable(structure: Structure) -> bool:
    """Whether an observable includes a Pauli operator, whose value no measurement holds."""
    if not isinstance(structure, stim.Circuit):
        return False
    included = (item for item in instructions(structure) if item.name == "OBSERVABLE_INCLUDE")
    return any(qubits_of(item.targets_copy()) for item in included)


def _check_sweep(circuit: stim.Circuit, sweep: Any) -> None:
    if circuit.num_sweep_bits and sweep is None:
        raise InputError(
            f"the circuit has {circuit.num_sweep_bits} sweep bits, and without them its measurements would give false "
            "detection events. Name their file with --sweep."
        )
    if sweep is not None and not circuit.num_sweep_bits:
        raise InputError(f"{name_of_source(sweep, 'sweep bits')} was found, and the circuit has no sweep bits.")


def _read_sweep(source: Any, circuit: stim.Circuit, measured: Shots) -> Shots:
    if not measured.ordered:
        raise InputError(
            "counts do not say which shot was which, so they cannot be paired with sweep bits. Save the shots one by "
            "one, or use a circuit with each setting of the sweep bits written in."
        )
    swept = read_shots(source, ExpectedBits(circuit.num_sweep_bits, "sweep bits"))
    if swept.count != measured.count:
        raise InputError(f"there are {measured.count:,} shots of measurements, and {swept.count:,} of sweep bits.")
    return swept


@contextmanager
def _converting() -> Iterator[None]:
    try:
        yield
    except (ValueError, IndexError) as error:
        raise InputError(f"Stim cannot turn these measurements into detection events: {gist(error)}.") from None
