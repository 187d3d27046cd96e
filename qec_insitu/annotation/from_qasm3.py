"""Follows an OpenQASM 3 program, as the language's reference parser gives it.

Qiskit's own importer refuses much that Qiskit exports: switches, stores, stretches, and conditions on expressions.
"""

from __future__ import annotations

import contextlib
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import stim
from openqasm3 import ast
from qiskit.circuit import (
    AnnotatedOperation,
    ControlModifier,
    Gate,
    Instruction,
    InverseModifier,
    PowerModifier,
    QuantumCircuit,
)

from qec_insitu import limits
from qec_insitu.annotation import classical
from qec_insitu.annotation.classical import NotParityError
from qec_insitu.annotation.from_qiskit import Translator
from qec_insitu.annotation.operations import STANDARD_GATES, Operations, Place, device_instruction, length
from qec_insitu.annotation.qasm3_parsing import statements_of
from qec_insitu.annotation.qasm3_scope import ProgramError, Scope, kind_of
from qec_insitu.annotation.trace import Trace, not_feedback
from qec_insitu.errors import QUOTED, InputError, gist

_ALIASES = {"U": "u", "CX": "cx", "phase": "p", "cphase": "cp", "gphase": "global_phase"}
"""Qiskit's names for OpenQASM's gates, where they differ."""
_LIBRARIES = ("stdgates.inc", "qelib1.inc")
_DECLARATIONS = (
    ast.QubitDeclaration,
    ast.ClassicalDeclaration,
    ast.ConstantDeclaration,
    ast.IODeclaration,
    ast.AliasStatement,
)
_WITHOUT_EFFECT = (ast.Pragma, ast.CalibrationGrammarDeclaration, ast.CalibrationDefinition, ast.CalibrationStatement)
_FAILURES = (ProgramError, ArithmeticError, TypeError)
"""Of a statement that is not valid. Python raises the last two for operands that an operator cannot take."""

_Apply = Callable[[Any, Sequence[int], Sequence[int], int], None]
"""Takes an operation, its qubits, its classical bits and its line."""


def from_qasm3(text: str, where: object) -> stim.Circuit:
    statements = statements_of(text, where)
    survey = _Survey(where)
    limits.INSTRUCTIONS.check(survey.size(statements, survey.scope), where)
    numbering = survey.scope.bit_numbering()
    trace = Trace(numbering.bits, numbering.registers)
    _Program(where, trace, Scope.outermost(where, trace.read, numbering.numbers)).run(statements)
    return trace.circuit()


class _Survey:
    """A first pass, which finds the registers and the size with nothing expanded. Errors are left for the second."""

    def __init__(self, where: object) -> None:
        self._where = where
        self._gate_sizes: dict[str, int] = {}
        self._stored: dict[Any, classical.Polynomial] = {}
        self.scope = Scope.outermost(where, lambda key: self._stored.get(key, classical.ZERO))

    def size(self, statements: Sequence[ast.QASMNode], scope: Scope, depth: int = 0) -> int:
        limits.NESTING.check(depth, self._where)
        total = 0
        for statement in statements:
            with contextlib.suppress(NotParityError, *_FAILURES):
                total += self._size(statement, scope, depth)
        return total or 1

    def _size(self, statement: ast.QASMNode, scope: Scope, depth: int) -> int:
        def size(block: Sequence[ast.QASMNode], constants: Any = None) -> int:
            return self.size(block, scope.inner(constants), depth + 1)

        match statement:
            case ast.ForInLoop(identifier=variable, set_declaration=over, block=block):
                count = length(values := scope.values(over))
                # An inner loop whose length follows this one's variable has its mean length in the middle.
                return count and count * size(block, {variable.name: values[count // 2]})
            case ast.BranchingStatement(if_block=if_true, else_block=if_false):
                return size(if_true) + size(if_false)
            case ast.SwitchStatement(cases=cases, default=default):
                return size([*(block for _, block in cases), *([default] if default else [])])
            case ast.Box(body=block) | ast.CompoundStatement(statements=block):
                return size(block)
            case ast.QuantumGateDefinition(name=name, qubits=qubits, body=block):
                inner = scope.of_gate({}, [qubit.name for qubit in qubits])
                self._gate_sizes[name.name] = self.size(block, inner, depth + 1)
            case ast.QuantumGate(name=name, qubits=operands):
                return self._gate_sizes.get(name.name, 1) * max(len(scope.qubits(each)) for each in operands)
            case ast.QuantumBarrier(qubits=operands) | ast.DelayInstruction(qubits=operands):
                return len(_listed(operands, scope))
            case ast.QuantumReset(qubits=operand):
                return len(scope.qubits(operand))
            case _ if isinstance(statement, _DECLARATIONS):
                scope.declare(statement)
        if (assignment := _assignment_in(statement, scope)) and isinstance(assignment.source, ast.Expression):
            self._stored.update(scope.assigned(assignment.target, scope.value(assignment.source)))
        return 1


class _Assignment(NamedTuple):
    target: ast.QASMNode
    source: Any
    """An expression or a measurement."""


def _assignment_in(statement: ast.QASMNode, scope: Scope) -> _Assignment | None:
    match statement:
        case ast.ClassicalDeclaration(identifier=name, init_expression=source) if source and scope.is_variable(name):
            return _Assignment(name, source)
        case ast.ClassicalAssignment(lvalue=target, op=operator, rvalue=source):
            if symbol := operator.name.removesuffix("="):
                source = ast.BinaryExpression(ast.BinaryOperator[symbol], target, source)  # type: ignore[arg-type]
            return _Assignment(target, source)
        case ast.QuantumMeasurementStatement(measure=source, target=target):
            if target is None:
                raise ProgramError("a measurement has no bit to write to")
            return _Assignment(target, source)
    return None


def _listed(operands: Sequence[ast.QASMNode], scope: Scope) -> Sequence[int]:
    """The qubits of a barrier or a delay. One that names none is on all."""
    named = dict.fromkeys(qubit for operand in operands for qubit in scope.qubits(operand))
    return list(named) if operands else scope.all_qubits()


class _DefinedGate(Gate):
    """Its body is built only when it is asked for."""

    def __init__(self, name: str, qubits: int, angles: Sequence[float], body: Callable[[], QuantumCircuit]) -> None:
        super().__init__(name, qubits, list(angles))
        self._body = body

    def _define(self) -> None:
        self.definition = self._body()

    def __deepcopy__(self, memo: Any = None) -> _DefinedGate:
        return self


class _Context(NamedTuple):
    """Where statements stand: in the program, or in a gate's body."""

    scope: Scope
    apply: _Apply
    known_gates: int | None = None
    """In a gate's body, how many were defined before it."""

    def inner(self, constants: Any = None) -> _Context:
        return self._replace(scope=self.scope.inner(constants))


class _Program:
    def __init__(self, where: object, trace: Trace, scope: Scope) -> None:
        self._where = where
        self._trace = trace
        self._scope = scope
        self._operations = Operations(unique_names=False)
        self._translator = Translator(trace, self._operations)
        self._definitions: dict[str, tuple[int, ast.QuantumGateDefinition]] = {}
        self._gates: dict[tuple[Any, ...], Any] = {}
        """One object for each call that differs, so that its matrix and its size are found once."""
        self._instructions = 0

    def run(self, statements: Sequence[ast.QASMNode], context: _Context | None = None) -> None:
        for statement in statements:
            line = statement.span.start_line if statement.span else 0
            try:
                self._count(1)
                self._execute(statement, context or _Context(self._scope, self._apply), line)
            except NotParityError:
                raise not_feedback(_describe(statement, line)) from None
            except _FAILURES as error:
                raise InputError(f"{self._where}, line {line:,}: {gist(error)}.") from None

    def _count(self, instructions: int) -> None:
        """For what the survey cannot foresee."""
        self._instructions += instructions
        limits.INSTRUCTIONS.check(self._instructions, self._where)

    def _apply(self, operation: Any, qubits: Sequence[int], bits: Sequence[int], line: int) -> None:
        self._count(self._operations.size(operation) - 1)
        self._translator.follow(operation, qubits, bits, ChainMap(), Place(operation, qubits, "line", line))

    def _execute(self, statement: ast.QASMNode, context: _Context, line: int) -> None:
        scope = context.scope
        match statement:
            case ast.QuantumGate() | ast.QuantumPhase():
                self._call(statement, context, line)
            case ast.QuantumReset(qubits=operand):
                for qubit in scope.qubits(operand):
                    context.apply(_instruction("reset"), [qubit], [], line)
            case ast.DelayInstruction(qubits=operands):
                for qubit in _listed(operands, scope):
                    context.apply(_instruction("delay"), [qubit], [], line)
            case ast.QuantumBarrier(qubits=operands):
                qubits = _listed(operands, scope)
                context.apply(_instruction("barrier", len(qubits)), qubits, [], line)
            case ast.ForInLoop(identifier=variable, set_declaration=over, block=block):
                limits.INSTRUCTIONS.check(length(values := scope.values(over)), self._where)
                for value in values:
                    self._count(not block)
                    self.run(block, context.inner({variable.name: value}))
            case ast.Box(body=block) | ast.CompoundStatement(statements=block):
                self.run(block, context.inner())
            case _ if context.known_gates is not None:
                raise ProgramError(f"a gate's body cannot hold this {kind_of(statement)}")
            case _:
                self._execute_outside_gates(statement, context, line)

    def _execute_outside_gates(self, statement: ast.QASMNode, context: _Context, line: int) -> None:
        scope, place = context.scope, _describe(statement, line)

        def body(block: Sequence[ast.QASMNode]) -> Callable[[], None]:
            return partial(self.run, block, context.inner())

        match statement:
            case ast.BranchingStatement(condition=condition, if_block=if_true, else_block=if_false):
                self._trace.branch(scope.value(condition), body(if_true), body(if_false), place)
            case ast.SwitchStatement(target=target, cases=cases, default=default):
                labelled = [([scope.value(label) for label in labels], body([block])) for labels, block in cases]
                self._trace.switch(scope.value(target), labelled, body([default] if default else []), place)
            case ast.QuantumGateDefinition(name=name):
                if name.name in self._definitions:
                    raise ProgramError(f"the gate {name.name} is defined twice")
                self._definitions[name.name] = len(self._definitions), statement
            case ast.Include(filename=name):
                if name not in _LIBRARIES:
                    raise ProgramError(f"{name[:QUOTED]} is included, and no other file is read. Paste its text in")
            case _ if isinstance(statement, _DECLARATIONS):
                scope.declare(statement)
            case _ if not isinstance(
                statement, (ast.ClassicalAssignment, ast.QuantumMeasurementStatement, *_WITHOUT_EFFECT)
            ):
                raise ProgramError(f"Stim cannot follow this {kind_of(statement)}")

        if (assignment := _assignment_in(statement, scope)) is None:
            return
        if isinstance(assignment.source, ast.Expression):
            for key, bit in scope.assigned(assignment.target, scope.value(assignment.source)):
                self._trace.store(key, bit, place)
        else:
            self._measure(assignment.source, assignment.target, context, line)

    def _measure(self, source: Any, target: ast.QASMNode, context: _Context, line: int) -> None:
        """`source` is `measure`, or a call of one of IBM's variants."""
        is_plain = isinstance(source, ast.QuantumMeasurement)
        operation = _instruction("measure" if is_plain else source.name.name, bits=1)
        qubits, keys = _listed([source.qubit] if is_plain else source.qubits, context.scope), context.scope.keys(target)
        bits = [key for key in keys if isinstance(key, int)]
        if len(bits) < len(keys):
            raise ProgramError("a measurement writes a variable that no result holds. Declare it as a global bit")
        if len(qubits) != len(bits):
            raise ProgramError(f"a measurement's qubits and bits differ in number: {len(qubits):,} and {len(bits):,}")
        for qubit, bit in zip(qubits, bits, strict=True):
            context.apply(operation, [qubit], [bit], line)

    def _call(self, call: ast.QuantumGate | ast.QuantumPhase, context: _Context, line: int) -> None:
        name, arguments = (
            (call.name.name, call.arguments) if isinstance(call, ast.QuantumGate) else ("gphase", [call.argument])
        )
        operation = self._gate(name, tuple(float(context.scope.number(each)) for each in arguments), context)
        if call.modifiers:
            operation = AnnotatedOperation(
                operation, [_modifier(each, context.scope) for each in reversed(call.modifiers)]
            )
        operands = [context.scope.qubits(operand) for operand in call.qubits]
        if name == "gphase" and not operation.num_qubits:
            operands = []
        _check_count(name, "qubits", operation.num_qubits, len(operands))
        for qubits in _broadcast(operands):
            context.apply(operation, qubits, [], line)

    def _gate(self, name: str, angles: tuple[float, ...], context: _Context) -> Any:
        """The program's own, or else a standard one. Qiskit writes a device's own gates with no definition."""
        order, definition = self._definitions.get(name, (0, None))
        if context.known_gates is not None and order >= context.known_gates:
            definition = None
        if (key := (name, definition is None, angles)) in self._gates:
            return self._gates[key]
        if definition is not None:
            _check_count(name, "angles", len(definition.arguments), len(angles))
            gate = _DefinedGate(name, len(definition.qubits), angles, partial(self._body, name, angles))
        elif standard := STANDARD_GATES.get(_ALIASES.get(name, name)):
            _check_count(name, "angles", len(standard.params), len(angles))
            gate = standard.base_class(*angles)
        elif not device_instruction(gate := _instruction(name)):
            raise ProgramError(f"the gate {name} is not defined")
        self._gates[key] = gate
        return gate

    def _body(self, name: str, angles: Sequence[float]) -> QuantumCircuit:
        order, definition = self._definitions[name]
        body = QuantumCircuit(len(definition.qubits))

        def append(operation: Any, qubits: Sequence[int], *_: object) -> None:
            body.append(operation, list(qubits), copy=False)

        arguments = {argument.name: angle for argument, angle in zip(definition.arguments, angles, strict=True)}
        scope = self._scope.of_gate(arguments, [qubit.name for qubit in definition.qubits])
        self.run(definition.body, _Context(scope, append, known_gates=order))
        return body


def _instruction(name: str, qubits: int = 1, bits: int = 0) -> Instruction:
    return Instruction(name, qubits, bits, [])


def _check_count(gate: str, what: str, expected: int, given: int) -> None:
    if given != expected:
        raise ProgramError(f"{gate} is given the wrong number of {what}: {given:,} in place of {expected:,}")


def _describe(statement: ast.QASMNode, line: int) -> str:
    return f"the {kind_of(statement)} on line {line:,}"


def _modifier(modifier: ast.QuantumGateModifier, scope: Scope) -> Any:
    kind = modifier.modifier.name
    if kind == "inv":
        return InverseModifier()
    argument = modifier.argument or ast.IntegerLiteral(1)
    if kind == "pow":
        return PowerModifier(scope.number(argument))
    if not 0 < (controls := scope.whole(argument)) <= limits.QUBITS.most:
        raise ProgramError(f"a gate cannot have {controls:,} controls")
    return ControlModifier(controls, 2**controls - 1 if kind == "ctrl" else 0)


def _broadcast(operands: Sequence[Sequence[int]]) -> Iterator[list[int]]:
    """A gate on registers acts on their first qubits, then on their second, and so on. A single qubit joins each."""
    sizes = {len(operand) for operand in operands} - {1}
    if len(sizes) > 1:
        raise ProgramError("a gate's registers differ in size")
    for place in range(max(sizes, default=1)):
        qubits = [operand[place % len(operand)] for operand in operands]
        if len(set(qubits)) < len(qubits):
            raise ProgramError("a gate is given one qubit twice")
        yield qubits
