"""Reads and rewrites a Stim circuit, an instruction at a time."""

from collections import Counter
from collections.abc import Callable, Iterable

import stim

from qec_insitu.errors import InputError

_ANNOTATIONS = {"DETECTOR", "OBSERVABLE_INCLUDE", "QUBIT_COORDS", "SHIFT_COORDS", "TICK", "MPAD"}


def is_mark(instruction: stim.CircuitInstruction) -> bool:
    """Whether it is I[idle], which says where a physical channel acts."""
    return bool(instruction.name == "I" and instruction.tag == "idle")


def is_noise(instruction: stim.CircuitInstruction) -> bool:
    """Whether it is a channel, and not a measurement that may be noisy."""
    gate = stim.gate_data(instruction.name)
    return bool(gate.is_noisy_gate and (not gate.produces_measurements or instruction.name.startswith("HERALDED")))


def is_operation(instruction: stim.CircuitInstruction) -> bool:
    """Whether it is a gate, a measurement or a reset."""
    return instruction.name not in _ANNOTATIONS and not is_noise(instruction)


def qubits_of(targets: Iterable[stim.GateTarget]) -> list[int]:
    return [qubit for target in targets if (qubit := target.qubit_value) is not None]


def instructions(circuit: stim.Circuit) -> Iterable[stim.CircuitInstruction]:
    """Each instruction once, however often its loop runs."""
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            yield from instructions(item.body_copy())
        else:
            yield item


def rewritten(circuit: stim.Circuit, rule: Callable[[stim.CircuitInstruction, stim.Circuit], None]) -> stim.Circuit:
    """A copy with its loops kept, in which `rule` appends what stands for each instruction."""
    copy = stim.Circuit()
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            copy.append(stim.CircuitRepeatBlock(item.repeat_count, rewritten(item.body_copy(), rule), tag=item.tag))
        else:
            rule(item, copy)
    return copy


def add(circuit: stim.Circuit, name: str, targets: Iterable[object], *arguments: float, tag: str = "") -> None:
    """Like `circuit.append`, through text: Stim parses that a hundred times faster than it converts a list."""
    words = " ".join(map(str, targets))
    if not words:
        return
    if tag:
        name += f"[{tag}]"
    if arguments:
        name += f"({', '.join(repr(float(value)) for value in arguments)})"
    circuit.append_from_stim_program_text(f"{name} {words}")


def rounds_of(circuit: stim.Circuit) -> int:
    """The most times that one qubit is measured."""

    def measured(part: stim.Circuit) -> Counter[int]:
        counts: Counter[int] = Counter()
        for item in part:
            if isinstance(item, stim.CircuitRepeatBlock):
                counts.update({qubit: n * item.repeat_count for qubit, n in measured(item.body_copy()).items()})
            elif is_operation(item) and item.num_measurements:
                counts.update(set(qubits_of(item.targets_copy())))
        return counts

    return max(measured(circuit).values(), default=1)


def has_noise(circuit: stim.Circuit) -> bool:
    return any(stim.gate_data(i.name).is_noisy_gate and any(i.gate_args_copy()) for i in instructions(circuit))


def marked_qubits(circuit: stim.Circuit) -> list[int]:
    marked = sorted({q for i in instructions(circuit) if is_mark(i) for q in qubits_of(i.targets_copy())})
    if not marked:
        raise InputError("the circuit does not say where the channel acts. Mark those places, as in: I[idle] 0 1 2")
    return marked
