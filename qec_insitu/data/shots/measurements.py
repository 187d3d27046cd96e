"""Turns raw measurements into detection events and observable flips, as the circuit defines them."""

from collections.abc import Iterator, Sequence
from typing import Any

import stim

from qec_insitu.arrays import Array
from qec_insitu.data.shots.formats import Detections, read_shots
from qec_insitu.data.shots.layout import Layout, name_of_source
from qec_insitu.data.shots.packed import Shots, chunk_shots
from qec_insitu.dem.stim_files import Structure
from qec_insitu.errors import InputError, gist
from qec_insitu.parallel import spans


def read_measurements(circuit: Structure, source: Any, sweep: Any, registers: Sequence[str] | None) -> Detections:
    """Reads measurements, and the sweep bits if the circuit has any, and converts them once."""
    if not isinstance(circuit, stim.Circuit):
        raise InputError("measurements need the circuit: a detector error model does not say how they form detectors.")
    _check_sweep(circuit, sweep)
    if not circuit.num_measurements:
        raise InputError("the circuit measures nothing.")

    measured = read_shots(source, Layout(circuit.num_measurements, "measurements"), registers)
    swept = None if sweep is None else read_shots(sweep, Layout(circuit.num_sweep_bits, "sweep bits"))
    if swept is not None and swept.count != measured.count:
        raise InputError(f"there are {measured.count:,} shots of measurements, and {swept.count:,} of sweep bits.")

    width = circuit.num_detectors + circuit.num_observables
    both = Shots.spooled(_converted(circuit, measured, swept), width, ordered=measured.ordered)
    return Detections.split(both, circuit.num_detectors)


def _check_sweep(circuit: stim.Circuit, sweep: Any) -> None:
    if circuit.num_sweep_bits and sweep is None:
        raise InputError(
            f"the circuit has {circuit.num_sweep_bits} sweep bits, and without them its measurements would give false "
            "detection events. Name their file with --sweep."
        )
    if sweep is not None and not circuit.num_sweep_bits:
        raise InputError(f"{name_of_source(sweep, 'sweep bits')} was found, and the circuit has no sweep bits.")


def _converted(circuit: stim.Circuit, measured: Shots, swept: Shots | None) -> Iterator[Array]:
    """Packed chunks in which the observables follow the detectors."""
    try:
        converter = circuit.compile_m2d_converter()
        for start, stop in spans(0, measured.count, chunk_shots(measured.width)):
            yield converter.convert(
                measurements=measured.read(start, stop),
                sweep_bits=None if swept is None else swept.read(start, stop),
                append_observables=True,
                bit_packed=True,
            )
    except InputError:
        raise
    except (ValueError, IndexError) as error:
        raise InputError(f"Stim cannot turn these measurements into detection events: {gist(error)}.") from None
