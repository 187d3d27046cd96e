"""What the names and expressions of an OpenQASM 3 program stand for."""

from __future__ import annotations

import math
import re
from collections import ChainMap
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from openqasm3 import ast

from qec_insitu import limits
from qec_insitu.annotation import classical
from qec_insitu.annotation.classical import ONE, Polynomial, Value
from qec_insitu.dem.register_names import names_before_qasm3

_CONSTANTS = {"pi": math.pi, "π": math.pi, "tau": math.tau, "τ": math.tau, "euler": math.e, "ℇ": math.e}
_INTEGER_WIDTH = 64
"""Of an int or a uint that states none."""
_LOOSE_BIT = re.compile(r"_bit([0-9]{1,9})")
"""Qiskit's name for a bit that is in no register. The number is its place among all the circuit's bits."""

_Item = TypeVar("_Item")


class ProgramError(Exception):
    """A statement is not valid, or cannot be followed. The message lacks its line."""


@dataclass(frozen=True)
class _Qubits:
    members: Sequence[int]


@dataclass(frozen=True)
class _Variable:
    members: Sequence[Hashable]
    """The keys of its bits in the trace. Those of the circuit's own bits are their numbers."""
    type: ast.ClassicalType = field(default_factory=ast.BitType)


class _Unset:
    """An input, or a duration."""


class BitNumbering(NamedTuple):
    bits: int
    registers: list[tuple[str, Sequence[int]]]
    numbers: list[int]
    """[bit, in the order declared]: its place in the circuit that was exported."""


@dataclass
class _Declared:
    """What the outermost scope has declared."""

    where: object
    numbers: Sequence[int]
    qubits: int = 0
    is_physical: bool = False
    bits: int = 0
    registers: dict[str, Sequence[Any]] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)


class Scope:
    def __init__(self, declared: _Declared, read: Callable[[Hashable], Polynomial], names: ChainMap[str, Any]) -> None:
        self._declared = declared
        self._read = read
        self._names = names

    @classmethod
    def outermost(cls, where: object, read: Callable[[Hashable], Polynomial], numbers: Sequence[int] = ()) -> Scope:
        """`numbers` are those of a `BitNumbering`, once the program's is known."""
        return cls(_Declared(where, numbers or range(limits.CLASSICAL_BITS.most)), read, ChainMap({}))

    def inner(self, constants: Mapping[str, Value] | None = None) -> Scope:
        return Scope(self._declared, self._read, self._names.new_child(dict(constants or {})))

    def of_gate(self, angles: Mapping[str, Value], qubits: Sequence[str]) -> Scope:
        """A gate's body sees the program's constants, and its own angles and qubits."""
        own = {**angles, **{name: _Qubits([place]) for place, name in enumerate(qubits)}}
        declared = _Declared(self._declared.where, (), qubits=len(qubits))
        return Scope(declared, self._read, ChainMap(own, self._declared.constants))

    def bit_numbering(self) -> BitNumbering:
        """Qiskit declares first the bits that are in no register, and their names say where they belong."""
        bits, registers = self._declared.bits, self._declared.registers
        loose = {
            members[0]: int(match[1]) for name, members in registers.items() if (match := _LOOSE_BIT.fullmatch(name))
        }
        others = iter(sorted(set(range(bits)) - set(loose.values())))
        numbers = [loose[bit] if bit in loose else next(others) for bit in range(bits)]
        if sorted(numbers) != list(range(bits)):
            numbers = list(range(bits))
        named = {
            name: [numbers[bit] for bit in members]
            for name, members in registers.items()
            if not _LOOSE_BIT.fullmatch(name)
        }
        return BitNumbering(bits, list(zip(names_before_qasm3(list(named)), named.values(), strict=True)), numbers)

    def declare(self, statement: ast.Statement) -> None:
        """A variable's first value is left for the caller to store."""
        match statement:
            case ast.QubitDeclaration(qubit=name, size=size):
                self._define(name, self._new_qubits(self._size(size)))
            case ast.ClassicalDeclaration(type=ast.BitType(size=size), identifier=name) if self._is_outermost:
                self._define(name, self._new_bits(self._size(size)))
            case ast.ClassicalDeclaration(type=ast.BitType() | ast.BoolType() | ast.IntType() | ast.UintType() as kind):
                identity = object()
                keys = [(identity, place) for place in range(self._width(kind))]
                self._define(statement.identifier, _Variable(keys, kind))
            case ast.AliasStatement(target=name, value=value):
                self._define(name, self._operand(value))
            case (
                ast.ConstantDeclaration(type=kind, identifier=name, init_expression=ast.Expression() as value)
                | ast.ClassicalDeclaration(type=kind, identifier=name, init_expression=ast.Expression() as value)
            ) if not isinstance(kind, ast.DurationType | ast.StretchType):
                self._define(name, self._cast(self.value(value), kind))
            case ast.ConstantDeclaration() | ast.ClassicalDeclaration() | ast.IODeclaration():
                self._define(statement.identifier, _Unset())

    def is_variable(self, name: ast.Identifier) -> bool:
        return isinstance(self._names.get(name.name), _Variable)

    def qubits(self, node: ast.QASMNode) -> Sequence[int]:
        if not isinstance(operand := self._operand(node), _Qubits):
            raise ProgramError("a classical bit stands where a qubit should")
        return operand.members

    def all_qubits(self) -> Sequence[int]:
        return range(self._declared.qubits)

    def keys(self, node: ast.QASMNode) -> Sequence[Hashable]:
        """By which the trace knows the bits of a register or a variable."""
        return self._variable(node).members

    def assigned(self, target: ast.QASMNode, value: Value) -> list[tuple[Hashable, Polynomial]]:
        """Each of the target's bits, and its new value."""
        variable = self._variable(target)
        value = (classical.truth(value),) if isinstance(variable.type, ast.BoolType) else value
        return list(zip(variable.members, classical.word(value, len(variable.members)), strict=True))

    def value(self, node: ast.QASMNode) -> Value:
        match node:
            case ast.IntegerLiteral(value=value) | ast.FloatLiteral(value=value):
                return value
            case ast.BooleanLiteral(value=value):
                return classical.word(value, 1)
            case ast.BitstringLiteral(value=value, width=width):
                return classical.word(value, width)
            case ast.UnaryExpression(op=operator, expression=operand):
                return classical.unary(operator.name, self.value(operand))
            case ast.BinaryExpression(op=operator, lhs=left, rhs=right):
                return classical.binary(operator.name, self.value(left), self.value(right))
            case ast.Cast(type=kind, argument=operand):
                return self._cast(self.value(operand), kind)
            case ast.Identifier() if not isinstance(named := self._named(node), _Variable | _Qubits):
                return named
            case ast.IndexExpression(collection=whole) if not (
                isinstance(whole, ast.Identifier) and self.is_variable(whole)
            ):
                return tuple(self._selected(classical.word(self.value(whole)), node.index))
        variable = self._variable(node)
        return _signed(tuple(map(self._read, variable.members)), variable.type)

    def number(self, node: ast.QASMNode) -> float:
        number = classical.number(self.value(node))
        if isinstance(number, complex) or not math.isfinite(number):
            raise ProgramError(f"{number} is no finite real number")
        return number

    def whole(self, node: ast.QASMNode) -> int:
        if not isinstance(number := self.number(node), int):
            raise ProgramError(f"{number} stands where a whole number should")
        return number

    def values(self, node: ast.QASMNode, size: int | None = None) -> Sequence[int]:
        """Of a set, or of a range, which includes its end. One that indexes `size` items may leave its ends out."""
        if isinstance(node, ast.DiscreteSet):
            return [self.whole(value) for value in node.values]
        if not isinstance(node, ast.RangeDefinition) or (size is None and None in (node.start, node.end)):
            raise ProgramError("a loop needs a set, or a range with both ends")
        step = 1 if node.step is None else self.whole(node.step)
        if step == 0:
            raise ProgramError("a range has a step of 0")
        ends = [0, -1] if step > 0 else [-1, 0]
        start, end = (
            default if own is None else self.whole(own)
            for own, default in zip((node.start, node.end), ends, strict=True)
        )
        if size is not None:
            start, end = (min(max(own + size * (own < 0), -1), size) for own in (start, end))
        return range(start, end + (1 if step > 0 else -1), step)

    @property
    def _is_outermost(self) -> bool:
        return len(self._names.maps) == 1

    def _define(self, name: ast.Identifier, meaning: Any) -> None:
        if name.name in self._names.maps[0]:
            raise ProgramError(f"{name.name} is declared twice")
        self._names[name.name] = meaning
        if not self._is_outermost or isinstance(meaning, _Qubits):
            return
        if not isinstance(meaning, _Variable):
            self._declared.constants[name.name] = meaning
        elif all(isinstance(key, int) for key in meaning.members):
            self._declared.registers[name.name] = meaning.members

    def _new_qubits(self, size: int) -> _Qubits:
        declared = self._declared
        if declared.is_physical:
            raise ProgramError("qubits are declared in a program that uses physical ones, such as $0")
        declared.qubits += size
        limits.QUBITS.check(declared.qubits, declared.where)
        return _Qubits(range(declared.qubits - size, declared.qubits))

    def _physical_qubit(self, index: int) -> _Qubits:
        declared = self._declared
        if declared.qubits and not declared.is_physical:
            raise ProgramError(f"the physical qubit ${index} is used in a program that declares its qubits")
        declared.is_physical, declared.qubits = True, max(declared.qubits, index + 1)
        limits.QUBITS.check(declared.qubits, declared.where)
        return _Qubits([index])

    def _new_bits(self, size: int) -> _Variable:
        declared = self._declared
        declared.bits += size
        limits.CLASSICAL_BITS.check(declared.bits, declared.where)
        return _Variable(declared.numbers[declared.bits - size : declared.bits])

    def _size(self, node: ast.Expression | None, default: int = 1) -> int:
        if (size := default if node is None else self.whole(node)) < 0:
            raise ProgramError(f"{size} is no size")
        return size

    def _width(self, kind: ast.ClassicalType) -> int:
        is_integer = isinstance(kind, ast.IntType | ast.UintType)
        width = self._size(getattr(kind, "size", None), _INTEGER_WIDTH if is_integer else 1)
        limits.CLASSICAL_BITS.check(width, f"a variable of {self._declared.where}")
        return width

    def _cast(self, value: Value, kind: ast.ClassicalType) -> Value:
        if isinstance(kind, ast.BoolType):
            return (classical.truth(value),)
        if isinstance(kind, ast.BitType | ast.IntType | ast.UintType):
            return _signed(classical.word(value, self._width(kind)), kind)
        return float(classical.number(value))

    def _named(self, name: ast.Identifier) -> Any:
        if name.name.startswith("$"):
            return self._physical_qubit(int(name.name[1:40]))
        meaning = self._names.get(name.name, _CONSTANTS.get(name.name))
        if meaning is None:
            raise ProgramError(f"{name.name} is not declared")
        if isinstance(meaning, _Unset):
            raise ProgramError(f"{name.name} is a parameter with no value. Give it one before the circuit is exported")
        return meaning

    def _variable(self, node: ast.QASMNode) -> _Variable:
        if not isinstance(operand := self._operand(node), _Variable):
            raise ProgramError("a qubit stands where a classical value should")
        return operand

    def _operand(self, node: ast.QASMNode) -> _Qubits | _Variable:
        match node:
            case ast.Identifier(name=name):
                if not isinstance(operand := self._named(node), _Qubits | _Variable):
                    raise ProgramError(f"{name} is no qubit, bit or integer variable")
                return operand
            case (
                ast.IndexedIdentifier(name=whole, indices=[index]) | ast.IndexExpression(collection=whole, index=index)
            ):
                operand = self._operand(whole)
                members: list[Any] = self._selected(operand.members, index)
                return type(operand)(members)
            case ast.Concatenation(lhs=left, rhs=right):
                return self._joined([left, right])
        raise ProgramError(f"this {kind_of(node)} is not supported")

    def _joined(self, nodes: Sequence[ast.QASMNode]) -> _Qubits | _Variable:
        parts = [self._operand(node) for node in nodes]
        members: list[Any] = [member for part in parts for member in part.members]
        if len({type(part) for part in parts}) != 1 or len(set(members)) < len(members):
            raise ProgramError("an alias must join qubits alone or bits alone, and none twice")
        return type(parts[0])(members)

    def _selected(self, items: Sequence[_Item], index: Any) -> list[_Item]:
        match index:
            case ast.DiscreteSet():
                places = self.values(index)
            case [ast.RangeDefinition() as node]:
                places = [place for place in self.values(node, len(items)) if 0 <= place < len(items)]
            case [node]:
                places = [self.whole(node)]
            case _:
                raise ProgramError("a register takes one index")
        for place in places:
            if not -len(items) <= place < len(items):
                raise ProgramError(f"the index {place} is out of range for a register of {len(items):,}")
        return [items[place] for place in places]


def kind_of(node: ast.QASMNode) -> str:
    """In words: a WhileLoop is a while loop."""
    return re.sub("(?<=.)(?=[A-Z])", " ", type(node).__name__).lower()


def _signed(bits: classical.Word, kind: ast.ClassicalType) -> Value:
    is_negative = isinstance(kind, ast.IntType) and bits[-1:] == (ONE,)
    return classical.number(bits) - 2 ** len(bits) if is_negative else bits
