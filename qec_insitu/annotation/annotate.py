"""Finds the detectors of a circuit that has none."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import stim

from qec_insitu.annotation.basis import Basis, local_basis
from qec_insitu.annotation.coordinates import Detector, placed, qubit_places
from qec_insitu.annotation.faults import Regions
from qec_insitu.annotation.names import Names
from qec_insitu.annotation.size import check_size, renumbered
from qec_insitu.annotation.sources import read_any_circuit
from qec_insitu.annotation.stretch import Stretch
from qec_insitu.dem.instructions import add
from qec_insitu.dem.qubits import DRAWN, Coordinates, with_coordinates
from qec_insitu.dem.stim_files import error_model, file_text
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.files.names import file_part
from qec_insitu.files.outputs import PathLike, check_outputs, is_path, write_text


def annotate(
    circuit: Any,
    observables: str | Sequence[str | Sequence[str | int]] = (),
    *,
    coordinates: Coordinates | None = None,
    out: PathLike | None = None,
) -> stim.Circuit:
    """Finds local detectors for a circuit that has none, and gives each the coordinates (x, y, round).

    Args:
        circuit: A Qiskit `QuantumCircuit` of Clifford gates, transpiled or not; its file as OpenQASM 2 or 3 or as QPY;
            or a `stim.Circuit` or its file. Qiskit's forms need the extra `qiskit`.
        observables: For each logical observable, the bits whose parity it is, such as "data[0]", "data[0],data[3]",
            "data[0:3]" or "data". Every circuit also has the register "rec", of all its measurements in order.
            Observables that a Stim circuit declares are kept, and come first.
        coordinates: Where the qubits are on the chip, which then names them: (x, y) for each index, as a list or a
            dictionary; or a JSON file of either, or a table with the columns `qubit`, `x` and `y`. By default, those
            that a Stim circuit has, or else a drawing of the couplings, which names nothing.
        out: A .stim file to write the result to.

    Returns:
        The Stim circuit with its detectors and observables, and with any loops unrolled. One from Qiskit remembers the
        classical registers, so `Experiment` reads a job's result with it and needs no `registers`.

    Raises:
        InputError: A gate is not Clifford, feedback is no Pauli gate on a parity, a measured bit is overwritten, an
            observable has no fixed value, a qubit has no coordinates, or the circuit has detectors already or can have
            none.
        InsituError: Qiskit is needed and is not installed, or the file cannot be written.

    Examples:
        >>> import stim
        >>> memory = stim.Circuit("REPEAT 3 {\\nMZZ 0 1 1 2\\n}\\nM 0 1 2")
        >>> found = annotate(memory, "rec[-1]")
        >>> found.num_detectors, found.num_observables
        (8, 1)
    """
    given = read_any_circuit(circuit)
    check_outputs([out], [file_part(circuit).path] if is_path(circuit) and "\n" not in str(circuit) else [])
    if given.num_detectors:
        raise InputError(f"the circuit has {given.num_detectors:,} detectors already, and can be used as it is.")
    if not given.num_measurements:
        raise InputError("the circuit measures nothing, so it can have no detectors.")
    check_size(given)
    bare = given.flattened() if coordinates is None else with_coordinates(given.flattened(), coordinates)
    names = Names(bare)
    for bits in [observables] if isinstance(observables, str) else observables:
        _add_observable(bare, names.parity(bits), names)

    error_model(bare.without_noise())  # Refuses an observable of its own that is random.
    plain = renumbered(bare)
    basis = _from_fewer_rounds(plain) or _searched(plain)
    if not basis.detectors:
        raise InputError("the circuit has no detector: it measures nothing whose value is known and is no observable.")
    if basis.unnamed and basis.trivial:  # With no lasting parity left over, it may be a stability experiment.
        warn(
            f"observable {listing(basis.trivial)} is a product of measured stabilizers, so it holds no logical qubit, "
            "and its errors are not logical ones. Name the bits of one logical operator instead."
        )
    if basis.unnamed:
        count = len(basis.unnamed)
        warn(
            f"{count} more {'parity lasts' if count == 1 else 'parities last'} from the circuit's start to its end, as "
            "a logical observable does. Such a parity is no detector, and was left out. To count logical errors, name "
            f"it, as with --observable '{names.text(min(basis.unnamed, key=len))}'."
        )
    elif basis.reads_data and not bare.num_observables:
        warn(
            "no observable was named, and no parity stands out as a logical one, so every fixed parity became a "
            "detector. If one of them is a logical operator, name its bits with --observable."
        )
    places = qubit_places(bare)
    result = _qubit_coordinates(places, bare) + _with_detectors(bare, placed(basis.detectors, bare, places))
    if out is not None:
        write_text(out, file_text(result))
    return result


def _add_observable(circuit: stim.Circuit, measurements: Sequence[int], names: Names) -> None:
    records = _records(measurements, circuit.num_measurements)
    probe = _without_observables(circuit)
    add(probe, "DETECTOR", records)
    try:
        error_model(probe)
    except InputError:
        raise InputError(
            f"the observable {names.text(measurements)} is random even without noise. Name the bits of a whole "
            "logical operator, in the basis that the circuit prepares."
        ) from None
    add(circuit, "OBSERVABLE_INCLUDE", records, circuit.num_observables)


def _without_observables(circuit: stim.Circuit) -> stim.Circuit:
    """And without noise."""
    return stim.Circuit(re.sub(r"(?m)^OBSERVABLE_INCLUDE.*", "", str(circuit.without_noise())))


def _searched(circuit: stim.Circuit) -> Basis:
    """Stim gives some basis of the parities that have a fixed value, and the search makes it local."""
    fixed = circuit + _without_observables(circuit).missing_detectors()
    return local_basis(Regions.of(fixed), circuit.num_observables)


def _from_fewer_rounds(circuit: stim.Circuit) -> Basis | None:
    """None unless the circuit repeats itself, and Stim finds the repeated parities fixed, with none missing."""
    if (stretch := Stretch.of(circuit)) is None:
        return None
    with suppress(InputError):
        error_model(stretch.short)
        short = _searched(stretch.short)
        gained = circuit.count_determined_measurements() - stretch.short.count_determined_measurements()
        if (basis := stretch.basis_from(short)) and len(basis.detectors) == len(short.detectors) + gained:
            parities = (Detector(0, own, (0, 0)) for own in basis.detectors + basis.unnamed)
            error_model(_with_detectors(circuit, parities))
            return basis
    return None


def _qubit_coordinates(places: Mapping[int, tuple[float, float]], circuit: stim.Circuit) -> stim.Circuit:
    """Nothing, if the circuit has some of its own."""
    lines = stim.Circuit()
    if not circuit.get_final_qubit_coordinates():
        for qubit, place in places.items():
            add(lines, "QUBIT_COORDS", [qubit], *place, tag=DRAWN)
    return lines


def _with_detectors(circuit: stim.Circuit, detectors: Iterable[Detector]) -> stim.Circuit:
    """Each follows the block of measurements that completes it."""
    completed_by: defaultdict[int, list[Detector]] = defaultdict(list)
    for detector in detectors:
        completed_by[detector.measurements[-1]].append(detector)
    result = stim.Circuit()
    measured = declared = 0
    for instruction in [*circuit, None]:
        if instruction is None or not instruction.num_measurements:
            ready = [detector for index in range(declared, measured) for detector in completed_by[index]]
            for time, measurements, place in sorted(ready, key=lambda detector: detector.time):
                add(result, "DETECTOR", _records(measurements, measured), *place, time)
            declared = measured
        if instruction is not None:
            result.append(instruction)
            measured += instruction.num_measurements
    return result


def _records(measurements: Iterable[int], measured: int) -> list[str]:
    """As Stim names them after so many measurements."""
    return [f"rec[{index - measured}]" for index in measurements]
