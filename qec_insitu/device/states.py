"""A hidden state, as people read and write it."""

from __future__ import annotations

import math
import numbers
import reprlib
import sys
from collections.abc import Collection, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import TypeGuard

import numpy as np

from qec_insitu.dem.attenuation import attenuation
from qec_insitu.dem.chains import Chains
from qec_insitu.device.effects import Effects
from qec_insitu.errors import InputError, listing, whole

_LONGEST_BURST = 1.5
_LONGEST_LEAK = 30
"""Rounds. The kinds of state differ only in their lifetime, so these bounds are a matter of naming."""


@dataclass(frozen=True, kw_only=True)
class HiddenState:
    """Something that turns on at random, adds errors while it is on, and turns off again: leakage, for one.

    Args:
        qubits: Those that it belongs to, by Stim's index.
        rate: The probability that it turns on in a round, if it is off.
        lifetime: The mean number of rounds that it stays on: 1 for a burst, and `math.inf` for the rest of the shot.
        start: The probability that it is on in the first round. By default, `rate`.
        effect: The probability of each error that it causes in a round. One number stands for X and Z on its qubits
            and on their partners at each gate, and for a misreading of them; one half makes all those random, as
            leakage does. Or name each error, as in {"X 7 after CZ 7 12": 0.3, "misread M 7": 0.5}.
        stderr: If it was learned, the standard errors of its `rate`, `lifetime`, `start` and mean `effect`.

    Raises:
        InputError: A probability is out of range, or the lifetime is below 1.

    Examples:
        >>> HiddenState(qubits=[7], rate=0.005, lifetime=4).name
        'leakage of qubit 7'
    """

    qubits: Sequence[int]
    rate: float
    lifetime: float
    start: float | None = None
    effect: float | Mapping[str, float] = 0.5
    stderr: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        qubits = self.qubits.tolist() if isinstance(self.qubits, np.ndarray) else self.qubits
        if isinstance(qubits, str | bytes | Mapping | Set) or not isinstance(qubits, Collection) or not len(qubits):
            raise InputError(f"a hidden state's qubits are a list of numbers, not {reprlib.repr(qubits)}.")
        object.__setattr__(self, "qubits", tuple(whole("a qubit", qubit, least=0) for qubit in qubits))
        if self.start is None:
            object.__setattr__(self, "start", self.rate)
        _check("rate", self.rate, 0, 1)
        _check("start", self.start, 0, 1)
        _check("lifetime", self.lifetime, 1, math.inf)
        for probability in self.effect.values() if isinstance(self.effect, Mapping) else [self.effect]:
            _check("effect", probability, 0, 0.5)
        if not isinstance(self.stderr, Mapping) or not all(e is None or is_number(e) for e in self.stderr.values()):
            raise InputError(f"a hidden state's stderr gives numbers by name, not {reprlib.repr(self.stderr)}.")

    @property
    def kind(self) -> str:
        """By its lifetime: "bursts", "leakage" or "slow states". A lasting state of several qubits is a slow one."""
        if self.lifetime < _LONGEST_BURST:
            return "bursts"
        return "leakage" if len(self.qubits) == 1 and self.lifetime < _LONGEST_LEAK else "slow states"

    @property
    def name(self) -> str:
        """Its kind and its qubits."""
        return f"{self.kind} of {f'qubit {self.qubits[0]}' if len(self.qubits) == 1 else f'{len(self.qubits)} qubits'}"

    @property
    def relative_stderr(self) -> float:
        """Of the share of rounds in which it is on, if the errors of its rate and its lifetime were independent."""
        values = {"rate": self.rate, "lifetime": self.lifetime}
        return math.hypot(*(min(1, abs(self.stderr.get(name) or 0) / value) for name, value in values.items() if value))

    @property
    def mean_effect(self) -> float:
        """The mean probability of the errors that it causes."""
        return float(np.mean(list(self.effect.values()) or 0) if isinstance(self.effect, Mapping) else self.effect)


def is_number(value: object) -> TypeGuard[float]:
    """Whether a float can hold it. JSON's integers have no bound."""
    if isinstance(value, int):
        return not isinstance(value, bool) and abs(value) <= sys.float_info.max
    return isinstance(value, numbers.Real)


def _check(name: str, value: object, low: float, high: float) -> None:
    if not is_number(value) or not low <= value <= high:
        allowed = f"between {low:g} and {high:g}" if high < math.inf else f"{low:g} or more"
        raise InputError(f"a hidden state's {name} must be {allowed}, not {reprlib.repr(value)}.")


def as_chains(states: Sequence[HiddenState], effects: Effects) -> Chains:
    """Refuses a qubit or an effect that the circuit lacks."""
    by_state = [_probabilities_by_effect(state, effects) for state in states]
    return Chains(
        rate=np.array([state.rate for state in states], float),
        stay=np.array([1 - 1 / state.lifetime for state in states], float),
        start=np.array([state.start for state in states], float),
        chain=np.repeat(np.arange(len(states)), [len(by_effect) for by_effect in by_state]),
        effect=np.array([effect for by_effect in by_state for effect in by_effect], int),
        attenuation=attenuation(
            np.array([probability for by_effect in by_state for probability in by_effect.values()], float)
        ),
    )


def _probabilities_by_effect(state: HiddenState, effects: Effects) -> dict[int, float]:
    if unknown := [qubit for qubit in state.qubits if qubit not in effects.by_cause]:
        raise InputError(
            f"a hidden state names qubit {listing(unknown)}, whose errors no detector of the circuit sees."
        )
    possible = effects.caused_by(state.qubits)
    if not isinstance(state.effect, Mapping):
        return dict.fromkeys(possible, state.effect)
    if strays := [name for name in state.effect if name not in effects.number]:
        offered = listing((repr(effects.names[effect]) for effect in possible), 4)
        raise InputError(f"the circuit has no error {strays[0]!r} that a detector sees. These qubits have {offered}.")
    return {effects.number[name]: probability for name, probability in state.effect.items()}
