"""The chip that a model measured, and larger ones whose qubits are drawn from it."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.circuit_noise import CircuitNoise
from qec_insitu.dem.faults import IDLE, MISREAD
from qec_insitu.dem.instructions import has_noise
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.operations import ChipOperation, CircuitOperations, Component, typical_attenuation
from qec_insitu.dem.origin import Origin
from qec_insitu.device.effects import Effects
from qec_insitu.device.gates.assignment import Estimates
from qec_insitu.device.gates.model import GateModel, contents_of
from qec_insitu.device.gates.noise import ChipNoise
from qec_insitu.device.gates.rates import OperationRates
from qec_insitu.device.loader import Model, is_gate_model, load_model, name_of
from qec_insitu.device.model import NoiseModel, sampler_of
from qec_insitu.device.states import HiddenState
from qec_insitu.device.twin import Twin
from qec_insitu.errors import InputError
from qec_insitu.files.outputs import is_path

T = TypeVar("T")

_SAME_NOISE = 0.01
"""Rates stand for a circuit's own noise if they give every mechanism to within this share."""
_EFFECTS, _ROUNDS = 20, 10
"""Roughly, the errors that a leaked qubit can cause in a round, and the rounds of a memory. They only weigh states."""
_TRACE = 0.01
"""An error that a circuit's noise lacks starts at this share of what is typical."""


class Drawn(NamedTuple):
    """A chip for one circuit."""

    noise: ChipNoise
    new: int
    """How many of its operations were drawn."""
    share: float
    """Those, over all of them."""


@dataclass(frozen=True, eq=False)
class MeasuredChip:
    noise: ChipNoise
    origin: Origin
    circuits: Sequence[stim.Circuit] = ()
    """Some that it ran."""
    dead_qubits: Sequence[str] = ()
    doubt: float = 0.0
    """As a twin has it."""

    @classmethod
    def of(cls, model: Model) -> MeasuredChip:
        """A model of one circuit gives the rates of that circuit's operations."""
        if is_gate_model(model):
            contents = contents_of(GateModel.load(model) if is_path(model) else model)  # type: ignore[arg-type]
            return cls(contents.noise, contents.origin, contents.circuits, contents.dead_qubits)
        own = load_model(model)
        sampler_of(own)  # It refuses a tuned model.
        if own.circuit is None:
            raise InputError(
                f"{name_of(model)} has no circuit, so it has no gates to build a larger code from. Give a gate model "
                "from `characterize`, a twin, or a noisy circuit."
            )
        operations = CircuitOperations.of(own.circuit)
        qubits = [operations.names[qubit] for qubit in range(own.circuit.num_qubits)]
        noise = ChipNoise(_rates_of(own, own.circuit, operations), _states_of(own, operations), qubits)
        return cls(noise, own.origin, [own.circuit], doubt=own.doubt if isinstance(own, Twin) else 0.0)

    @property
    def kinds(self) -> list[str]:
        """Of its operations, and then of its hidden states."""
        states = (state.kind for state in self.noise.states)
        return list(dict.fromkeys([*(operation.kind for operation in self.noise.rates.operations), *states]))

    def deviations(self, kinds: Sequence[str]) -> Array:
        """[qubit or coupler, kind]: its share of that kind's noise, less the mean share of those with its role.

        A fit may give one qubit leakage and another idling for the same errors, so the kinds do not vary apart.
        """
        rates, role_of = self.noise.rates, self._kinds_by_qubit(self._working)
        noise: defaultdict[tuple[str, ...], Array] = defaultdict(lambda: np.zeros(len(kinds)))
        for operation, rate in zip(rates.operations, rates.rate.tolist(), strict=True):
            if operation in self._working:
                noise[operation.qubits][kinds.index(operation.kind)] += rate
        total = np.zeros(len(kinds))
        for state in self.noise.states:
            effects = len(state.effect) if isinstance(state.effect, Mapping) else _EFFECTS * len(state.qubits)
            load = effects * state.mean_effect * max(state.rate * min(state.lifetime, _ROUNDS), state.start or 0)
            owner = tuple(self.noise.qubits[qubit] for qubit in state.qubits)
            (noise[owner] if len(owner) == 1 and owner in noise else total)[kinds.index(state.kind)] += load
        shares = np.array(list(noise.values()))
        shares /= np.maximum(total + shares.sum(axis=0), np.finfo(float).tiny)
        roles = [role_of[unit[0]] if len(unit) == 1 else None for unit in noise]
        for role in set(roles):
            is_own = np.array([each == role for each in roles])
            count = is_own.sum()
            shares[is_own] = (shares[is_own] - shares[is_own].mean(axis=0)) * (count / max(count - 1, 1)) ** 0.5
        return shares

    def drawn_for(self, circuit: CircuitOperations, rng: np.random.Generator, *, keeps_known: bool) -> Drawn:
        """Each new qubit gets the operations and hidden states of a measured one with the same role, and each new
        coupler those of a measured one. They are dealt like cards, so that none comes twice before all have come.

        Kinds that were never measured are left out, for `rates_for` to guess.
        """
        known = set(self.noise.rates.operations) if keeps_known else set()
        wanted = list(dict.fromkeys(component.operation for component in circuit.components))
        known_qubits = {qubit for operation in known for qubit in operation.qubits}
        donor_of = self._donors(wanted, known_qubits, rng)
        decks = {kind: _dealt([each for each in self._working if each.kind == kind], rng) for kind in self.kinds}
        measured_kinds = {operation.kind for operation in self._working}
        originals = {}
        for operation in wanted:
            of_donor = operation._replace(qubits=tuple(donor_of.get(qubit, "") for qubit in operation.qubits))
            if operation in known:
                originals[operation] = operation
            elif len(operation.qubits) == 1 and of_donor in self._working:
                originals[operation] = of_donor
            elif operation.kind in measured_kinds:
                originals[operation] = next(decks[operation.kind])
        if not originals:
            raise InputError("the model has none of the kinds of operation that the circuit has.")
        qubits = list(donor_of)
        numbered = list(self._copied_states(donor_of))
        noise = replace(
            self.noise,
            rates=_copied_rates(self.noise.rates, originals),
            states=[state for _, state in numbered],
            donor=[number for number, _ in numbered],
            qubits=qubits,
        )
        new = len(originals.keys() - known)
        return Drawn(noise, new, new / len(originals))

    @cached_property
    def _working(self) -> dict[ChipOperation, None]:
        """The operations that touch no dead qubit, in order."""
        dead = set(self.dead_qubits)
        working = dict.fromkeys(each for each in self.noise.rates.operations if dead.isdisjoint(each.qubits))
        return working or dict.fromkeys(self.noise.rates.operations)

    @staticmethod
    def _kinds_by_qubit(operations: Iterable[ChipOperation]) -> dict[str, frozenset[str]]:
        kinds = defaultdict(set)
        for operation in operations:
            for qubit in operation.qubits:
                kinds[qubit].add(operation.kind)
        return {qubit: frozenset(own) for qubit, own in kinds.items()}

    def _donors(self, wanted: Sequence[ChipOperation], known: set[str], rng: np.random.Generator) -> dict[str, str]:
        """A qubit's role is the kinds of its operations, or failing that whether it idles, as data qubits do."""
        measured, new = self._kinds_by_qubit(self._working), self._kinds_by_qubit(wanted)
        decks = {}
        for role in dict.fromkeys(new.values()):
            same = [qubit for qubit, kinds in measured.items() if kinds == role]
            alike = [qubit for qubit, kinds in measured.items() if (IDLE in kinds) == (IDLE in role)]
            decks[role] = _dealt(same or alike or list(measured), rng)
        return {qubit: qubit if qubit in known else next(decks[role]) for qubit, role in new.items()}

    def _copied_states(self, donor_of: Mapping[str, str]) -> Iterator[tuple[int, HiddenState]]:
        """Each with the number of its original. A state of several qubits is taken to cover the whole chip."""
        for number, state in enumerate(self.noise.states):
            if len(state.qubits) > 1:
                yield number, replace(state, qubits=range(len(donor_of)))
                continue
            owner = self.noise.qubits[state.qubits[0]]
            for index, (qubit, donor) in enumerate(donor_of.items()):
                if donor == owner:
                    yield number, replace(state, qubits=[index], effect=_moved(state.effect, owner, qubit))


def _moved(effect: float | Mapping[str, float], owner: str, qubit: str) -> float | Mapping[str, float]:
    """To another qubit. The old partners get names that no qubit has, so the new ones get their mean."""
    if not isinstance(effect, Mapping) or owner == qubit:
        return effect
    renamed = {}
    for name, probability in effect.items():
        words = name.split()
        first_qubit = 2 if words[0] == MISREAD else 4
        for place in {1} - {first_qubit - 1} | set(range(first_qubit, len(words))):
            words[place] = qubit if words[place] == owner else f"{words[place]}′"
        renamed[" ".join(words)] = probability
    return renamed


def _dealt(cards: Sequence[T], rng: np.random.Generator) -> Iterator[T]:
    return (cards[place] for _ in itertools.count() for place in rng.permutation(len(cards)))


def _copied_rates(known: OperationRates, originals: Mapping[ChipOperation, ChipOperation]) -> OperationRates:
    """Copies are too high or too low together, as their original is."""
    own: defaultdict[ChipOperation, list[int]] = defaultdict(list)
    for number, component in enumerate(known.components):
        own[component.operation].append(number)
    pairs = [(new, number) for new, old in originals.items() for number in own[old]]
    components = [Component(new, known.components[number].error) for new, number in pairs]
    source = [number for _, number in pairs]
    return replace(OperationRates.exact(components, known.attenuation[source]), draws=known.draws[:, source])


def _rates_of(model: NoiseModel, circuit: stim.Circuit, operations: CircuitOperations) -> OperationRates:
    """Fitted to the model's mechanisms. Where those leave a choice, any noise that the circuit has makes it."""
    pattern = np.array([typical_attenuation(each) for each in operations.components])
    if not model.errors.flattened().num_errors:
        return OperationRates.exact(operations.components, 0 * pattern)
    mechanisms = Mechanisms.of(model.errors)
    design, shares = operations.design(mechanisms.detectors), operations.shares
    if has_noise(circuit):
        own = CircuitNoise(circuit).attenuation[: shares.shape[0]] @ shares / shares.power(2).sum(axis=0)
        if np.allclose(design @ own, mechanisms.given, rtol=_SAME_NOISE, atol=0):
            return OperationRates.exact(operations.components, own)
        pattern = own + _TRACE * pattern * (own.sum() or 1) / pattern.sum()
    rates = Estimates.counted(design, mechanisms.given, model.origin.shots).fitted(operations, pattern).rates()
    return rates if model.origin.shots else OperationRates.exact(rates.components, rates.attenuation)


def _states_of(model: NoiseModel, operations: CircuitOperations) -> list[HiddenState]:
    """With their effects named as on a chip. Any that a state does not list has probability 0."""
    if not isinstance(model, Twin) or not model.hidden_states:
        return []
    effects = Effects.of(model.circuit, model.rounds, operations.table)
    names = effects.on_chip(operations.names).names
    states = []
    for state in model.hidden_states:
        if isinstance(state.effect, Mapping):
            absent = dict.fromkeys((names[each] for each in effects.caused_by(state.qubits)), 0.0)
            state = replace(state, effect=absent | {names[effects.number[name]]: p for name, p in state.effect.items()})
        states.append(state)
    return states
