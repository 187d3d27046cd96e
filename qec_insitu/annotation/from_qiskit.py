"""Turns a Qiskit circuit of Clifford gates into a Stim circuit that remembers its classical registers."""

from collections import ChainMap
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import stim
from qiskit.circuit import (
    CASE_DEFAULT,
    BoxOp,
    ClassicalRegister,
    Clbit,
    ForLoopOp,
    IfElseOp,
    Parameter,
    QuantumCircuit,
    Store,
    SwitchCaseOp,
)
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import GlobalPhaseGate

from qec_insitu import limits
from qec_insitu.annotation import classical
from qec_insitu.annotation.classical import NotParityError, Value
from qec_insitu.annotation.operations import Operations, Place, body_of, device_instruction, name_of
from qec_insitu.annotation.trace import Trace, not_feedback
from qec_insitu.errors import InputError, gist

_SYMBOLS = {
    "BIT_NOT": "~",
    "LOGIC_NOT": "!",
    "NEGATE": "-",
    "BIT_AND": "&",
    "BIT_OR": "|",
    "BIT_XOR": "^",
    "LOGIC_AND": "&&",
    "LOGIC_OR": "||",
    "SHIFT_LEFT": "<<",
    "SHIFT_RIGHT": ">>",
    "EQUAL": "==",
    "NOT_EQUAL": "!=",
    "LESS": "<",
    "LESS_EQUAL": "<=",
    "GREATER": ">",
    "GREATER_EQUAL": ">=",
    "ADD": "+",
    "SUB": "-",
    "MUL": "*",
    "DIV": "/",
}
"""OpenQASM's, for the operators of Qiskit's expressions."""


def from_qiskit(circuit: QuantumCircuit, qasm_names: Sequence[str] | None = None) -> stim.Circuit:
    """Qubits keep their indices, which after transpiling are the device's.

    `qasm_names` are the classical registers' names, for a circuit that was loaded from OpenQASM within the limits.
    """
    limits.QUBITS.check(circuit.num_qubits, "the circuit")
    limits.CLASSICAL_BITS.check(circuit.num_clbits, "the circuit")
    operations = Operations(unique_names=qasm_names is not None)
    if qasm_names is None:
        limits.INSTRUCTIONS.check(operations.circuit_size(circuit), "the circuit")
    number_of = ChainMap({clbit: number for number, clbit in enumerate(circuit.clbits)})
    names = qasm_names or [register.name for register in circuit.cregs]
    members = [[number_of[clbit] for clbit in register] for register in circuit.cregs]
    trace = Trace(circuit.num_clbits, list(zip(names, members, strict=True)))
    if inputs := list(circuit.iter_input_vars()):
        raise InputError(f"the circuit's input {inputs[0].name} has no value. Declare it with add_var instead.")

    translator = Translator(trace, operations)
    for number, item in enumerate(circuit.data):
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        place = Place(item.operation, qubits, "instruction", number)
        try:
            translator.follow(item.operation, qubits, [number_of[clbit] for clbit in item.clbits], number_of, place)
        except NotParityError:
            raise not_feedback(place) from None
        except ArithmeticError as error:
            raise InputError(f"{place} cannot be worked out: {gist(error)}.") from None
    return trace.circuit()


@contextmanager
def refusing_failures(message: str) -> Iterator[None]:
    """A damaged file can fail in any way: in Qiskit's loader, with a panic in Rust, or once its circuit is followed."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise InputError(f"{message}: {gist(error)}.") from None


class Translator:
    """Adds Qiskit's operations to a trace."""

    def __init__(self, trace: Trace, operations: Operations) -> None:
        self._trace = trace
        self._operations = operations

    def follow(
        self,
        operation: Any,
        qubits: Sequence[int],
        bits: Sequence[int],
        scope: ChainMap[Clbit, int],
        place: Place,
        depth: int = 0,
    ) -> None:
        """`scope` numbers the bits that a condition may name. `place` is the outermost instruction that holds this."""
        limits.NESTING.check(depth, place)

        def run(body: QuantumCircuit | None) -> None:
            if body is None:
                return
            inner = scope.new_child(dict(zip(body.clbits, bits, strict=True)))
            for item in body.data:
                own_qubits = [qubits[body.find_bit(qubit).index] for qubit in item.qubits]
                self.follow(item.operation, own_qubits, [inner[bit] for bit in item.clbits], inner, place, depth + 1)

        match operation:
            case IfElseOp(condition=condition, params=[if_true, if_false]):
                self._trace.branch(self._value(condition, scope), partial(run, if_true), partial(run, if_false), place)
            case SwitchCaseOp(target=target):
                cases = list(operation.cases_specifier())
                labelled = [(labels, partial(run, body)) for labels, body in cases if CASE_DEFAULT not in labels]
                default = next((body for labels, body in cases if CASE_DEFAULT in labels), None)
                self._trace.switch(self._value(expr.lift(target), scope), labelled, partial(run, default), place)
            case ForLoopOp(params=[values, variable, body]):
                for value in values:
                    if isinstance(variable, expr.Var):
                        self._store(variable, int(value), scope, place)
                    is_angle = isinstance(variable, Parameter) and variable in body.parameters
                    run(body.assign_parameters({variable: value}) if is_angle else body)
            case BoxOp(blocks=[body]):
                run(body)
            case Store(lvalue=target, rvalue=value):
                self._store(target, self._value(value, scope), scope, place)
            case _:
                if not self._apply(operation, qubits, bits, place):
                    run(body_of(operation, place))

    def _apply(self, operation: Any, qubits: Sequence[int], bits: Sequence[int], place: Place) -> bool:
        """False if it must be expanded first."""
        if isinstance(operation, GlobalPhaseGate):
            return True
        if (matrix := self._operations.matrix(operation, place)) is None:
            return self._apply_instruction(device_instruction(operation), qubits, bits, place)
        place = place._replace(gate=name_of(operation))
        if len(qubits) == 1:
            self._trace.rotate(qubits[0], matrix, place)
        elif len(qubits) == 2:
            self._trace.entangle(tuple(qubits), matrix, place)
        return True

    def _apply_instruction(self, kind: str | None, qubits: Sequence[int], bits: Sequence[int], place: Place) -> bool:
        if kind in ("measure", "measure_reset"):
            self._trace.measure(qubits[0], bits[0], place)
        if kind in ("reset", "measure_reset"):
            self._trace.reset(qubits[0], place)
        elif kind == "delay":
            self._trace.delay(qubits[0])
        elif kind == "barrier":
            self._trace.barrier(qubits)
        return kind is not None

    def _value(self, node: Any, scope: ChainMap[Clbit, int]) -> Value:
        match node:
            case (tested, value):
                return classical.binary("==", self._value(expr.lift(tested), scope), int(value))
            case expr.Var(type=types.Bool() | types.Uint()) | expr.Index(target=expr.Var()):
                return tuple(map(self._trace.read, self._keys(node, scope)))
            case expr.Value(value=int() | float() as value):
                pass
            case expr.Cast(operand=operand):
                value = self._value(operand, scope)
            case expr.Index(target=target, index=index):
                value = classical.binary(">>", self._value(target, scope), self._value(index, scope))
                return classical.word(value, 1)
            case expr.Unary(op=operator, operand=operand):
                value = classical.unary(_SYMBOLS[operator.name], self._value(operand, scope))
            case expr.Binary(op=operator, left=left, right=right):
                value = classical.binary(_SYMBOLS[operator.name], self._value(left, scope), self._value(right, scope))
            case _:
                raise NotParityError
        if isinstance(node.type, types.Bool):
            return (classical.truth(value),)
        return classical.word(value, _width(node)) if isinstance(node.type, types.Uint) else classical.number(value)

    def _store(self, target: expr.Expr, value: Value, scope: ChainMap[Clbit, int], place: Place) -> None:
        keys = self._keys(target, scope)
        for key, bit in zip(keys, classical.word(value, len(keys)), strict=True):
            self._trace.store(key, bit, place)

    def _keys(self, target: Any, scope: ChainMap[Clbit, int]) -> Sequence[Hashable]:
        """By which the trace knows the bits of a register, of a variable, or of one element of either."""
        match target:
            case expr.Index(target=whole, index=index):
                place = int(classical.number(self._value(index, scope)))
                if place >= _width(whole):
                    raise OverflowError(f"the index {place} is out of range for {_width(whole):,} bits")
                return [scope[whole.var[place]] if isinstance(whole.var, ClassicalRegister) else (whole.var, place)]
            case expr.Var(var=Clbit() as clbit):
                return [scope[clbit]]
            case expr.Var(var=ClassicalRegister() as register):
                return [scope[clbit] for clbit in register]
        return [(target.var, place) for place in range(_width(target))]


def _width(node: expr.Expr) -> int:
    width = node.type.width if isinstance(node.type, types.Uint) else 1
    limits.CLASSICAL_BITS.check(width, "a variable of the circuit")
    return int(width)
