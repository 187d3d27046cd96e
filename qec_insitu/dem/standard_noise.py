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
_WAIT = "qec-insitu wait"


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

    def rule(instruction: stim.CircuitInstruction, out: stim.Circuit) -> None:
        if instruction.tag == _WAIT:
            _depolarize(instruction, p, out)
        elif not is_operation(instruction) or (is_mark(instruction) and not idling):
            out.append(instruction)
        else:
            for layer in layers_of(instruction):
                _append_noisily(layer, p, out, wrong_records=idling)

    return rewritten(_marked_with_waits(circuit) if idling else circuit, rule)


def _marked_with_waits(circuit: stim.Circuit) -> stim.Circuit:
    """With a wait before each TICK, on the qubits that no operation has touched since the last. Loops are kept.

    >>> print(_marked_with_waits(stim.Circuit("H 0 \\n TICK \\n H 1")))
    H 0
    I[qec-insitu wait] 1
    TICK
    H 1
    """
    used = frozenset(q for each in instructions(circuit) if is_operation(each) for q in qubits_of(each.targets_copy()))
    return _with_waits(circuit, used, busy=frozenset())[0]


def _with_waits(block: stim.Circuit, used: frozenset[int], busy: frozenset[int]) -> tuple[stim.Circuit, frozenset[int]]:
    """Also gives the qubits that are busy at its end."""
    out = stim.Circuit()
    for item in block:
        if isinstance(item, stim.CircuitRepeatBlock):
            # The first turn follows what is before the loop, and every other follows the body's own end.
            first, busy_after = _with_waits(item.body_copy(), used, busy)
            turns_differ = busy_after != busy and item.repeat_count > 1
            later = _with_waits(item.body_copy(), used, busy_after)[0] if turns_differ else first
            if later != first:
                out += first
            out.append(stim.CircuitRepeatBlock(item.repeat_count - (later != first), later, tag=item.tag))
            busy = busy_after
            continue
        if item.name == "TICK" and busy:
            add(out, "I", sorted(used - busy), tag=_WAIT)
            busy = frozenset()
        elif is_operation(item):
            busy = busy.union(qubits_of(item.targets_copy()))
        out.append(item)
    return out, busy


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
