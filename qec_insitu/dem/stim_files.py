"""Circuits and detector error models as text, within the limits."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import stim

from qec_insitu import limits
from qec_insitu.dem.text import ErrorList
from qec_insitu.errors import QUOTED, InputError, gist
from qec_insitu.files.outputs import PathLike, is_path
from qec_insitu.files.streams import format_of, read_text

Structure: TypeAlias = stim.Circuit | stim.DetectorErrorModel
"""What says which errors an experiment can have."""

ANNOTATE = "To find its detectors, run: qec-insitu annotate CIRCUIT --observable BITS --out circuit.stim"
QISKIT_FORMATS = ("qasm", "qasm2", "qasm3", "qpy")
"""The advice for a circuit that has none."""

_HEADER = "# qec-insitu format_version "
_BRACES = re.compile(r"#[^\n]*|\[[^\]\n]*\]|([{}])")
"""Captures the braces that are in no comment and no tag."""
_SHIFTS = re.compile(r"\n[ \t]*shift_\w+(?:\[[^\]\n]*\])?(?:\(([^)\n]*)\))?[ \t]*([0-9]*)", re.IGNORECASE)
"""Captures the coordinates of a SHIFT_COORDS or a shift_detectors, and the number that follows them."""
_SNIFFED = 10_000
"""A file is known for a model by an error within this many characters of its start."""


def read_structure(source: PathLike | Structure) -> Structure:
    """A circuit, or a detector error model if the file ends in .dem or starts like one."""
    if isinstance(source, stim.Circuit | stim.DetectorErrorModel):
        _check_size(source, "the circuit" if isinstance(source, stim.Circuit) else "the error model")
        return source
    if not is_path(source):
        raise InputError(f"a {type(source).__name__} is no Stim circuit. `annotate` makes one of a Qiskit circuit.")
    path = Path(source)
    if format_of(path) in QISKIT_FORMATS:
        raise InputError(f"{path} is no Stim circuit, and so has no detectors. {ANNOTATE}")
    text = read_text(path)
    is_dem = format_of(path) == "dem" or bool(re.search(r"^\s*error[(\[]", text[:_SNIFFED], re.MULTILINE))
    return parse_structure(text, path, is_dem=is_dem)


def parse_structure(text: str, path: Path, *, is_dem: bool) -> Structure:
    """`path` is where the text came from."""
    if text.startswith(_HEADER):
        limits.check_version(text[:100].removeprefix(_HEADER).partition("\n")[0], path)
    if "\0" in text:
        raise InputError(f"{path} is not text: it holds zero bytes.")
    _check_nesting(text, path)
    parse = stim.DetectorErrorModel if is_dem else stim.Circuit
    try:
        structure = parse(text + "\n")
    except (ValueError, IndexError) as error:
        kind = "detector error model" if is_dem else "circuit"
        # Stim's message quotes the first byte of a character, which Python then fails to decode.
        reason = (
            "a character that is not ASCII stands outside a comment" if isinstance(error, UnicodeError) else gist(error)
        )
        raise InputError(f"{path} is not a valid Stim {kind}: {reason}.{_first_bad_line(text, parse)}") from None
    _check_shifts(text, path)
    _check_size(structure, path, unrolled=None if "{" in text else text.count(" ") + text.count("\n"))
    return structure


def read_circuit(source: PathLike | stim.Circuit) -> stim.Circuit:
    if not isinstance(circuit := read_structure(source), stim.Circuit):
        raise InputError("a circuit is needed here: a detector error model has no gates.")
    return circuit


def _first_bad_line(text: str, parse: Callable[[str], Structure]) -> str:
    """A sentence that names it, which Stim's own message does not. Empty if each line is valid by itself."""
    for number, line in enumerate(text.split("\n"), start=1):
        braces = "".join(_BRACES.findall(line))
        try:
            if "}" not in braces:
                parse(line + "\n" + "}\n" * len(braces))
        except (ValueError, IndexError):
            return f" Line {number:,} is {line.strip()[:QUOTED]!r}."
    return ""


def _check_shifts(text: str, where: object) -> None:
    """Huge shifts would add up to infinite coordinates, or to a count of detectors that wraps round 2⁶⁴."""
    for coordinates, detectors in set(_SHIFTS.findall("\n" + text)):
        limits.DETECTORS.check(float(detectors or 0), where)
        if any(abs(float(shift)) > limits.LARGEST_NUMBER for shift in coordinates.replace(",", " ").split()):
            raise InputError(f"{where} shifts coordinates by ({coordinates[:QUOTED]}), too far for their sums.")


def _check_nesting(text: str, where: object) -> None:
    """Stim's parser recurses, so this is checked before it runs."""
    if "{" not in text:
        return
    depth = 0
    for match in _BRACES.finditer(text):
        depth += {"{": 1, "}": -1, None: 0}[match[1]]
        limits.NESTING.check(depth, where)


def _check_size(structure: Structure, where: object, unrolled: int | None = None) -> None:
    """Text with no loops shows its `unrolled` size far sooner than Stim's objects do."""
    if unrolled is None:
        unrolled = _unrolled(structure, where, depth=0)
    if unrolled < 2**63:  # Beyond that, Stim's own counts overflow.
        limits.DETECTORS.check(structure.num_detectors, where)
    limits.OPERATIONS.check(min(unrolled, 10**30), where)
    limits.OBSERVABLES.check(structure.num_observables, where)
    if isinstance(structure, stim.Circuit):
        limits.QUBITS.check(structure.num_qubits, where)
        limits.MEASUREMENTS.check(max(structure.num_measurements, structure.num_sweep_bits), where)


def _unrolled(structure: Structure, where: object, depth: int) -> int:
    """About how many targets it has, once its loops are unrolled."""
    limits.NESTING.check(depth, where)
    total = 1
    for item in structure:
        if isinstance(item, stim.CircuitRepeatBlock | stim.DemRepeatBlock):
            total += item.repeat_count * _unrolled(item.body_copy(), where, depth + 1)
        else:
            total += max(str(item).count(" "), 1)
    return total


def circuit_text(circuit: stim.Circuit, indent: str = "") -> str:
    """Like `str(circuit)`, which rounds probabilities to six digits, but whole.

    >>> circuit_text(stim.Circuit("X_ERROR(0.123456789) 0"))
    'X_ERROR(0.123456789) 0\\n'
    """
    lines = []
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            head = str(stim.CircuitInstruction("I", tag=item.tag)).replace("I", "REPEAT", 1)
            body = circuit_text(item.body_copy(), indent + "    ")
            lines.append(f"{indent}{head} {item.repeat_count} {{\n{body}{indent}}}\n")
        else:
            whole = ", ".join(repr(value).removesuffix(".0") for value in item.gate_args_copy())
            line = re.sub(r"^(\w+(?:\[[^\]]*\])?)\([^)]*\)", rf"\1({whole})", str(item)) if whole else str(item)
            lines.append(f"{indent}{line}\n")
    return "".join(lines)


def file_text(structure: Structure | ErrorList, *comments: str) -> str:
    """The text of a .stim or .dem file, with our format version."""
    body = circuit_text(structure) if isinstance(structure, stim.Circuit) else f"{structure}\n"
    return "".join([f"{_HEADER}{limits.FORMAT_VERSION}\n", *(f"# {comment}\n" for comment in comments), body])


def error_model(circuit: stim.Circuit, *, decompose: bool = False) -> stim.DetectorErrorModel:
    """The circuit's model. With `decompose`, errors are split into edges where Stim can do that."""
    try:
        return circuit.detector_error_model(
            decompose_errors=decompose, ignore_decomposition_failures=decompose, approximate_disjoint_errors=True
        )
    except (ValueError, IndexError) as error:
        if "non-deterministic" in str(error):
            names = dict.fromkeys(re.findall(r"^\s+([DL]\d+)\b", str(error), re.MULTILINE))
            raise InputError(
                f"the circuit has a non-deterministic detector or observable: {', '.join(list(names)[:8])}. "
                "Each must have one value when there is no noise."
            ) from None
        if decompose:
            return error_model(circuit)
        raise InputError(f"Stim cannot derive the circuit's errors: {gist(error)}.") from None
