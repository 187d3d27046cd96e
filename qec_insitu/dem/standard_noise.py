"""Standard circuit noise: what is simulated on request, and assumed of a circuit that has none."""

import stim

from qec_insitu.dem.instructions import (
    add,
    has_noise,
    instructions,
    is_mark,
    is_operation,
    layers_of,
    qubits_of,
    rewritten,
)
from qec_insitu.errors import InputError

STANDARD_NOISE = 0.001
"""Assumed of a circuit with no noise. Only the structure that it gives matters: the level is learned."""


_X_BASIS = {"RX", "MX", "MRX"}


def noisy_circuit(circuit: stim.Circuit) -> stim.Circuit:
    """The circuit itself if it has noise, and otherwise with standard noise."""
    return circuit if has_noise(circuit) else with_standard_noise(circuit, STANDARD_NOISE)


def with_standard_noise(circuit: stim.Circuit, p: float, *, idling: bool = True) -> stim.Circuit:
    """Depolarizes after each gate, and flips before each measurement and after each reset, with probability p.

    A measurement of a product of Paulis depolarizes its qubits both before and after, and may be misread.
    With `idling`, qubits that nothing touched since the last TICK depolarize, and so do marked ones.
    """
    if not 0 <= p <= 0.5:
        raise InputError(f"noise must be a probability between 0 and 0.5, not {p}.")
    if not p:
        return circuit
    used = {q for i in instructions(circuit) if is_operation(i) for q in qubits_of(i.targets_copy())}
    busy: set[int] = set()

    def rule(instruction: stim.CircuitInstruction, out: stim.Circuit) -> None:
        if instruction.name == "TICK" and busy and idling:
            add(out, "DEPOLARIZE1", sorted(used - busy), p)
            busy.clear()
        if not is_operation(instruction) or (is_mark(instruction) and not idling):
            out.append(instruction)
            return
        busy.update(qubits_of(instruction.targets_copy()))
        for layer in layers_of(instruction):
            _append_noisily(layer, p, out, wrong_records=idling)

    return rewritten(circuit, rule)


def _append_noisily(operation: stim.CircuitInstruction, p: float, out: stim.Circuit, *, wrong_records: bool) -> None:
    gate = stim.gate_data(operation.name)
    qubits = qubits_of(operation.targets_copy())
    flip = "Z_ERROR" if operation.name in _X_BASIS else "X_ERROR"
    measures_product = gate.produces_measurements and not gate.is_single_qubit_gate
    if measures_product:
        _depolarize(operation, p, out)
    elif gate.produces_measurements:
        add(out, flip, qubits, p)
    # Without a reset, a wrong record and a flipped qubit are different faults.
    is_misread = measures_product or (wrong_records and gate.produces_measurements and not gate.is_reset)
    if is_misread and not any(operation.gate_args_copy()):
        operation = stim.CircuitInstruction(operation.name, operation.targets_copy(), [p], tag=operation.tag)
    out.append(operation)
    if gate.is_reset:
        add(out, flip, qubits, p)
    elif gate.is_unitary or measures_product:
        _depolarize(operation, p, out)


def _depolarize(operation: stim.CircuitInstruction, p: float, out: stim.Circuit) -> None:
    """Two qubits that it joins depolarize together, and any others each alone. A gate that a bit controls has one."""
    if stim.gate_data(operation.name).is_single_qubit_gate:
        add(out, "DEPOLARIZE1", qubits_of(operation.targets_copy()), p)
        return
    groups = [list(dict.fromkeys(qubits_of(group))) for group in operation.target_groups()]
    add(out, "DEPOLARIZE2", [qubit for group in groups if len(group) == 2 for qubit in group], p)
    add(out, "DEPOLARIZE1", [qubit for group in groups if len(group) != 2 for qubit in group], p)
