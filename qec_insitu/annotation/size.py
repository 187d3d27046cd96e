"""Keeps the search for detectors within bounds: it unrolls every loop, and holds a tableau of all qubits."""

import re

import stim

from qec_insitu import limits

_TARGETS = limits.Limit(10_000_000, "targets to annotate once its loops are unrolled")
_MEASUREMENTS = limits.Limit(500_000, "measurements to annotate")
"""Ten for each parity that may be fixed."""
_QUBITS = limits.Limit(20_000, "qubits to annotate")
"""Their tableau takes 200 MB."""
_SHORTER = "Annotate a shorter memory, and repeat its middle round."
_QUBIT = re.compile(r"^ *(?:MPAD|REPEAT|SHIFT_COORDS).*|\([^)]*\)|\[[^\]]*\]|^ *\w+|(\d+)", re.MULTILINE)
"""Captures the numbers of Stim's text that are in no name, argument, record or count."""


def check_size(circuit: stim.Circuit) -> None:
    """Refuses a circuit that is too large, without unrolling it."""
    _MEASUREMENTS.check(circuit.num_measurements, "the circuit", _SHORTER)
    plain = renumbered(circuit)
    _TARGETS.check(_unrolled_targets(circuit), "the circuit", _SHORTER)
    _QUBITS.check(plain.num_qubits, "the circuit")
    if circuit.num_measurements > limits.PARITIES.most:
        limits.PARITIES.check(plain.count_determined_measurements(), "the circuit", _SHORTER)


def _unrolled_targets(circuit: stim.Circuit) -> int:
    """An instruction with none counts as one."""
    return sum(
        item.repeat_count * max(_unrolled_targets(item.body_copy()), 1)
        if isinstance(item, stim.CircuitRepeatBlock)
        else max(str(item).count(" "), 1)
        for item in circuit
    )


def renumbered(circuit: stim.Circuit) -> stim.Circuit:
    """Without noise or coordinates of qubits, and with no gaps in their numbers.

    >>> print(renumbered(stim.Circuit("MPP(0.1) !X7*Z99999\\nCX rec[-1] 7")))
    MPP !X0*Z1
    CX rec[-1] 0
    """
    text = re.sub(r"(?m)^ *QUBIT_COORDS.*", "", str(circuit.without_noise()))
    numbers: dict[str, str] = {}

    def new_number(match: re.Match[str]) -> str:
        return numbers.setdefault(match[1], str(len(numbers))) if match[1] else match[0]

    return stim.Circuit(_QUBIT.sub(new_number, text))
