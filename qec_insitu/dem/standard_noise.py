"""Standard circuit noise: what is simulated on request, and assumed of a circuit that has none."""

from collections.abc import Iterator

import stim

from qec_insitu.dem.instructions import add, has_noise, instructions, is_mark, is_operation, qubits_of, rewritten
from qec_insitu.errors import InputError

STANDARD_NOISE = 0.001


_X_BASIS = {"RX", "MX", "MRX"}


def noisy_circuit(circuit: stim.Circuit) -> stim.Circuit:
    return circuit if has_noise(circuit) else with_standard_noise(circuit, STANDARD_NOISE)


def with_standard_noise(circuit: stim.Circuit, p: float, *, idling: bool = True) -> stim.Circuit:
    """Depolarizes after each gate, and flips before each measurement and after each reset, with probability p.

    With `idling`, qubits that nothing touched since the last TICK depolarize, and so do marked ones.
    """
    if not 0 <= p <= 0.5:
        raise InputError(f"noise must be a probability between 0 and 0.5, not {p}.")
    used = {q for i in instructions(circuit) if is_operation(i) for q in qubits_of(i.targets_copy())}
    busy: set[int] = set()

    def rule(instruction: stim.CircuitInstruction, out: stim.Circuit) -> None:
        name, gate = instruction.name, stim.gate_data(instruction.name)
        if name == "TICK" and busy:
            add(out, "DEPOLARIZE1", sorted(used - busy) if idling else [], p)
            busy.clear()
        if not is_operation(instruction) or (is_mark(instruction) and not idling):
            out.append(instruction)
            return
        targets = instruction.targets_copy()
        busy.update(qubits := qubits_of(targets))
        flip = "Z_ERROR" if name in _X_BASIS else "X_ERROR"
        if gate.is_single_qubit_gate and gate.produces_measurements:
            add(out, flip, qubits, p)
        if gate.produces_measurements and not gate.is_reset and idling and not instruction.gate_args_copy():
            # Without a reset, a wrong record and a flipped qubit are different faults.
            instruction = stim.CircuitInstruction(name, targets, [p], tag=instruction.tag)
        out.append(instruction)
        if gate.is_reset:
            add(out, flip, qubits, p)
        elif gate.is_two_qubit_gate:
            groups = [qubits_of(group) for group in instruction.target_groups()]
            add(out, "DEPOLARIZE2", [qubit for group in groups if len(group) == 2 for qubit in group], p)
            add(out, "DEPOLARIZE1", [group[0] for group in groups if len(group) == 1], p)
        elif gate.is_unitary or not gate.is_single_qubit_gate:
            add(out, "DEPOLARIZE1", qubits, p)

    def layered(instruction: stim.CircuitInstruction, out: stim.Circuit) -> None:
        for layer in _layers(instruction) if is_operation(instruction) else [instruction]:
            rule(layer, out)

    return rewritten(circuit, layered) if p else circuit


def _layers(operation: stim.CircuitInstruction) -> Iterator[stim.CircuitInstruction]:
    """One line may act on a qubit twice, and its noise must come in between."""
    qubits, gate = qubits_of(operation.targets_copy()), stim.gate_data(operation.name)
    if len(set(qubits)) == len(qubits) or not (gate.is_single_qubit_gate or gate.is_two_qubit_gate):
        yield operation
        return
    layers: list[list[stim.GateTarget]] = [[]]
    for group in operation.target_groups():
        if set(qubits_of(group)).intersection(qubits_of(layers[-1])):
            layers.append([])
        layers[-1] += group
    for targets in layers:
        yield stim.CircuitInstruction(operation.name, targets, operation.gate_args_copy(), tag=operation.tag)
