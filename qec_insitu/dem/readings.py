"""What a circuit measures, in which order, and which of those readings each detector compares."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import stim

_LINE = re.compile(r"^(DETECTOR|M\w*|HERALDED\w*)(?:\[[^\]]*\])?(?:\([^)]*\))? ?(.*)$", re.MULTILINE)
_BASES = {"M": "Z", "MR": "Z", "MX": "X", "MRX": "X", "MY": "Y", "MRY": "Y"}
_PAIR_BASES = {"MXX": "X", "MYY": "Y", "MZZ": "Z"}
_NO_OBSERVATION = ""
"""What a padding or a herald reads."""


@dataclass(frozen=True, eq=False)
class Readings:
    """It is the same however the circuit's lines are broken or joined.

    >>> Readings.of(stim.Circuit("MPP Z1*Z0\\nMR 2\\nMZZ 0 1\\nDETECTOR rec[-1] rec[-3]")).observed
    ['Z0*Z1', 'Z2', 'Z0*Z1']
    """

    observed: list[str]
    """[measurement]: the Pauli product that it reads."""
    compared: list[list[int]]
    """[detector]: its measurements, in order."""
    text: str
    """Of the flattened circuit."""

    @classmethod
    def of(cls, circuit: stim.Circuit) -> Readings:
        observed: list[str] = []
        compared = []
        text = str(circuit.flattened())
        for name, targets in _LINE.findall(text):
            if name == "DETECTOR":
                compared.append(sorted(len(observed) + int(word[len("rec[") : -1]) for word in targets.split()))
            else:
                observed += _products(name, targets.replace("!", "").split())
        return cls(observed, compared, text)

    @cached_property
    def times_read(self) -> Counter[str]:
        """How often each product is measured for a detector. A measurement that only resets its qubit is no round."""
        products = (self.observed[index] for index in set().union(*self.compared))
        return Counter(product for product in products if product != _NO_OBSERVATION)

    def is_read_once(self, product: str) -> bool:
        """Whether at most one of its measurements is for a detector."""
        return product != _NO_OBSERVATION and self.times_read[product] <= 1

    @property
    def most_repeats(self) -> int:
        return max(self.times_read.values(), default=1)


def _products(name: str, words: list[str]) -> list[str]:
    if name in _BASES:
        return [_BASES[name] + qubit for qubit in words]
    if name in _PAIR_BASES:
        basis = _PAIR_BASES[name]
        words = [f"{basis}{a}*{basis}{b}" for a, b in zip(words[::2], words[1::2], strict=True)]
    elif name != "MPP":
        return [_NO_OBSERVATION] * len(words)
    return ["*".join(sorted(word.split("*"))) for word in words]


def turns(items: Sequence[object]) -> list[int]:
    """How often each item has come before.

    >>> turns("abaa")
    [0, 0, 1, 2]
    """
    seen: Counter[object] = Counter()
    found = []
    for item in items:
        found.append(seen[item])
        seen[item] += 1
    return found
