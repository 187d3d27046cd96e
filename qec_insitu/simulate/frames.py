"""Runs one chunk of shots through Stim's FlipSimulator. Circuits come as text, which travels to workers whole.

The constants here decide how random numbers are drawn, so a change to them can change what a seed gives.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.parallel import spans

_BATCH_SHOTS = 2**16
_BATCH_BITS = 2**29
"""The most shots, and about the most bits, in a simulator. Larger batches cost less overhead, and more memory."""
_SIMD_SHOTS = 256
"""Stim's widest word holds this many shots. Batches are whole words."""

_FREQUENT = 0.02
"""An X error at least this likely becomes a coin. Rarer ones cost little to draw one at a time."""


@lru_cache(maxsize=4)
def parsed(text: str) -> stim.Circuit:
    """The circuit as it is run."""
    circuit = stim.Circuit(text)
    return circuit if "REPEAT" in text else with_coins(circuit)


def with_coins(circuit: stim.Circuit) -> stim.Circuit:
    """The same loop-free circuit, with each frequent X error as a coin in the measurement record that controls an X.

    Stim draws X_ERROR one error at a time, but a record's noise 64 shots at a time: several times faster at p = 0.1.
    """
    out = stim.Circuit()
    length = 0  # Of the new record.
    places: list[int] = []  # Where each of the circuit's own measurements is in it.
    for instruction in circuit:
        if instruction.name == "X_ERROR" and instruction.gate_args_copy()[0] >= _FREQUENT:
            (probability,) = instruction.gate_args_copy()
            for target in instruction.targets_copy():
                out.append_from_stim_program_text(f"MPAD({probability!r}) 0\nCX rec[-1] {target.value}")
                length += 1
        else:
            has_coins = length > len(places)
            out.append(_looking_past_coins(instruction, places, length) if has_coins else instruction)
            places += range(length, length + instruction.num_measurements)
            length += instruction.num_measurements
    return out


def _looking_past_coins(
    instruction: stim.CircuitInstruction, places: list[int], length: int
) -> stim.CircuitInstruction:
    """The instruction with each rec[-k] pointing at the same measurement in the new record."""
    targets = instruction.targets_copy()
    if not any(target.is_measurement_record_target for target in targets):
        return instruction
    moved = [
        stim.target_rec(places[target.value] - length) if target.is_measurement_record_target else target
        for target in targets
    ]
    return stim.CircuitInstruction(instruction.name, moved, instruction.gate_args_copy())


def _batch_size(circuit: stim.Circuit, shots: int) -> int:
    bits_per_shot = 2 * circuit.num_qubits + circuit.num_measurements + circuit.num_detectors + 1
    wanted = min(_BATCH_BITS // bits_per_shot, shots)
    in_whole_words = (wanted // _SIMD_SHOTS + 1) * _SIMD_SHOTS
    return min(_BATCH_SHOTS, in_whole_words)


def batches(text: str, shots: int, seed: int) -> Iterator[tuple[stim.FlipSimulator, int]]:
    """The simulator after each batch, and how many of its shots count.

    Stabilizer randomization is off, for speed. That would hide a non-deterministic detector, so callers check first.
    """
    circuit = parsed(text)
    size = _batch_size(circuit, shots)
    simulator = stim.FlipSimulator(
        batch_size=size, num_qubits=circuit.num_qubits, disable_stabilizer_randomization=True, seed=seed
    )
    for start, stop in spans(0, shots, size):
        simulator.clear()
        simulator.do(circuit)
        yield simulator, stop - start


def shot_rows(text: str, shots: int, seed: int) -> Array:
    """[shot, byte]: the packed detection events, then the packed observable flips."""
    has_observables = parsed(text).num_observables > 0
    rows = []
    for simulator, size in batches(text, shots, seed):
        *_, dets, obs = simulator.to_numpy(
            bit_packed=True, transpose=True, output_detector_flips=True, output_observable_flips=has_observables
        )
        rows.append(np.hstack([dets[:size], obs[:size]]) if has_observables else dets[:size])
    return np.concatenate(rows)
