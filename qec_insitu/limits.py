"""Limits on input, checked before anything is expanded. docs/formats.md lists them."""

import re
from dataclasses import dataclass

from qec_insitu.errors import QUOTED, InputError

_LARGEST_SHOWN = 1e31
"""A message spells out amounts below this."""


@dataclass(frozen=True)
class Limit:
    """The most that an input may have of something."""

    most: int
    what: str
    """What is counted, as it reads after a number."""

    def check(self, found: float, where: object, advice: str = "") -> None:
        """Refuses the input that `where` names if it has more."""
        if found > self.most:
            amount = f"{round(found):,}" if found < _LARGEST_SHOWN else f"over {_LARGEST_SHOWN:.0e}"
            raise InputError(f"{where} has {amount} {self.what}; the limit is {self.most:,}. {advice}".strip())


# Circuits and detector error models.
DETECTORS = Limit(1_000_000, "detectors")
OBSERVABLES = Limit(10_000, "observables")
MEASUREMENTS = Limit(10_000_000, "measurements")
QUBITS = Limit(100_000, "qubits")
OPERATIONS = Limit(100_000_000, "targets once its loops are unrolled")
NESTING = Limit(32, "levels of nesting")
WEIGHT = Limit(16, "detectors")
SUBSETS = Limit(100_000_000, "detector sets to count")
LOCATIONS = Limit(10_000, "noisy operations")
PARITIES = Limit(50_000, "fixed parities to choose detectors among")
FORECAST_DISTANCE = Limit(25, "as a distance to simulate")

# Circuits from Qiskit, which holds each bit and instruction as an object.
CLASSICAL_BITS = Limit(1_000_000, "classical bits")
INSTRUCTIONS = Limit(10_000_000, "instructions once its loops and gates are expanded")
GATE_DEFINITIONS = Limit(20_000, "gate definitions")
"""In OpenQASM 2, whose loader takes memory that grows as their square."""
BRACKETS = Limit(128, "brackets open at once")
"""In OpenQASM 3, whose parser recurses."""

# Codes, their records and their estimation.
CODE_QUBITS = Limit(2_000, "qubits")
EXACT_QUBITS = Limit(10, "qubits")
LISTED_STABILIZERS = Limit(20, "stabilizers")
OPEN_STABILIZERS = Limit(16, "stabilizers that overlap along its qubit order")
ROUNDS = Limit(10**15, "rounds")
SHOTS = Limit(10**15, "shots")
BEAM = Limit(1_048_576, "states")
PARTICLES = Limit(10_000_000, "particles")

# Files.
LINE = Limit(16 * 2**20, "or more characters in one line")
DOCUMENT = Limit(256 * 2**20, "or more bytes of text")
ARRAY_HEADER = Limit(10_000, "bytes of header")
WHOLE_ARRAY = Limit(2**31, "bytes that must be held at once")
EXPANDED_SHOTS = Limit(500_000_000, "shots")

LARGEST_NUMBER = 1e100
"""For a parameter or a control: the product of any three is still a finite float."""

FORMAT_VERSION = 1
"""Of every file that we write."""


def _version_in(text: str) -> int | None:
    """The version that some text states, if it states one. A spreadsheet may have added decimals."""
    match = re.fullmatch("([1-9][0-9]{0,8})([.,]0*)?", text.strip())
    return int(match[1]) if match else None


def check_version(found: object, where: object, row: int | None = None) -> None:
    """Refuses a file that a later release wrote. A blank counts as no version, which is version 1."""
    text = "" if found is None else str(found).strip()
    version = _version_in(text) if text else 1
    if version is None:
        place = "" if row is None else f", row {row},"
        raise InputError(f"{where}{place} has the format version {text[:QUOTED]!r}, which no release writes.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{where} has format version {version}, and this release reads version {FORMAT_VERSION}. "
            "Upgrade qec-insitu to open it."
        )
