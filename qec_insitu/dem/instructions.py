"""Reads and rewrites a Stim circuit, an instruction at a time."""

import itertools
from collections.abc import Callable, Iterable, Iterator

import stim

from qec_insitu.errors import InputError

_ANNOTATIONS = {"DETECTOR", "OBSERVABLE_INCLUDE", "QUBIT_COORDS", "SHIFT_COORDS", "TICK", "MPAD"}
_INERT = {"I_ERROR", "II_ERROR"}
"""Stim lists these as noise, and they do nothing. Other simulators read their tags, such as for leakage."""


def is_mark(instruction: stim.CircuitInstruction) -> bool:
    """Whether it is I[idle], which says where a physical channel acts."""
    return bool(instruction.name == "I" and instruction.tag == "idle")


def is_noise(instruction: stim.CircuitInstruction) -> bool:
    """Whether it is a channel, and not a measurement that may be noisy."""
    if instruction.name in _INERT:
        return False
    gate = stim.gate_data(instruction.name)
    return bool(gate.is_noisy_gate and (not gate.produces_measurements or instruction.name.startswith("HERALDED")))


def is_operation(instruction: stim.CircuitInstruction) -> bool:
    """Whether it is a gate, a measurement or a reset."""
    return instruction.name not in _ANNOTATIONS | _INERT and not is_noise(instruction)


def can_err(instruction: stim.CircuitInstruction) -> bool:
    """Whether it has a chance of going wrong: a channel, or anything that writes a record, MPAD included."""
    return bool((is_noise(instruction) or instruction.num_measurements) and any(instruction.gate_args_copy()))


def targets_of(instruction: stim.CircuitInstruction, groups: Iterable[list[stim.GateTarget]]) -> list[stim.GateTarget]:
    """The inverse of `target_groups`, which hands out a Pauli product's factors without the * between them."""
    if instruction.name not in ("MPP", "SPP", "SPP_DAG"):
        return [target for group in groups for target in group]
    targets = []
    for first, *others in groups:
        targets.append(first)
        for other in others:
            targets += [stim.target_combiner(), other]
    return targets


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


def rewritten_by_turn(
    circuit: stim.Circuit, rule: Callable[[stim.CircuitInstruction, stim.Circuit], None]
) -> stim.Circuit:
    """Like `rewritten`, but `rule` sees every turn of a loop. The loop is split where its turns then differ."""
    copy = stim.Circuit()
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            turns = (rewritten_by_turn(item.body_copy(), rule) for _ in range(item.repeat_count))
            for _, (first, *others) in itertools.groupby(turns, key=str):
                copy.append(stim.CircuitRepeatBlock(1 + len(others), first, tag=item.tag))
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


def has_noise(circuit: stim.Circuit) -> bool:
    return any(map(can_err, instructions(circuit)))


def marked_qubits(circuit: stim.Circuit) -> list[int]:
    marked = sorted({q for i in instructions(circuit) if is_mark(i) for q in qubits_of(i.targets_copy())})
    if not marked:
        raise InputError("the circuit does not say where the channel acts. Mark those places, as in: I[idle] 0 1 2")
    return marked


def layers_of(operation: stim.CircuitInstruction) -> Iterator[stim.CircuitInstruction]:
    """One line may act on a qubit twice, and faults come in between, as they would between two lines."""
    qubits = qubits_of(operation.targets_copy())
    if len(set(qubits)) == len(qubits):
        yield operation
        return
    layers: list[list[list[stim.GateTarget]]] = [[]]
    busy: set[int] = set()
    for group in operation.target_groups():
        if busy.intersection(qubits_of(group)):
            layers.append([])
            busy.clear()
        layers[-1].append(group)
        busy.update(qubits_of(group))
    for groups in layers:
        targets = targets_of(operation, groups)
        yield stim.CircuitInstruction(operation.name, targets, operation.gate_args_copy(), tag=operation.tag)
