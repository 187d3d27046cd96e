"""How Qiskit renames a register on its way through OpenQASM. A job's result keeps the user's own name.

>>> find_register("Data", ["syn", "reg_Data"]), find_register("s", ["s_0"]), find_register("round", ["round_0"])
('reg_Data', 's_0', None)
"""

import re
from collections.abc import Collection, Sequence

LOOSE_BITS = "clbits"
"""The register of all classical bits in order, which every circuit from Qiskit has."""
ESCAPE = "__register"
"""Is added, for a parser's sake, to a name that Qiskit exports and the parser would refuse."""

_LOOSE_IN_QASM2 = "cregless"
_QASM2_KEYWORDS = re.compile("qreg|creg|include|gate|opaque|measure|reset|if|barrier")
_QASM3_KEYWORDS = re.compile(
    "OPENQASM|angle|array|barrier|bit|bool|box|break|cal|complex|const|continue|creg|ctrl|def|defcal|defcalgrammar|"
    "delay|duration|durationof|else|end|extern|float|for|gate|gphase|if|in|include|input|int|inv|let|"
    "measure|mutable|negctrl|output|pow|qreg|qubit|reset|return|sizeof|stretch|uint|"
    "while|pi|π|tau|τ|euler|"
    "U|p|x|y|z|h|s|sdg|t|tdg|sx|rx|ry|rz|cx|cy|cz|cp|crx|cry|crz|ch|swap|ccx|cswap|cu|CX|phase|cphase|id|u1|u2|u3"
)
"""With its constants and the gates of stdgates.inc. The exporter adds a number to each."""
_LETTERS = "a-zA-Z_\u0370-\u03ff"
"""Those that the exporter to OpenQASM 3 keeps: Latin and Greek."""


def names_before_qasm2(names: Sequence[str]) -> list[str]:
    """The user's names for a file's registers, as far as they can be told."""
    if list(names) == [_LOOSE_IN_QASM2]:
        return [LOOSE_BITS]
    return _unless_taken(
        names, [own if _in_qasm2(own := name.removeprefix("reg_")) == name else name for name in names]
    )


def names_before_qasm3(names: Sequence[str]) -> list[str]:
    """The same. The exporter counts the names that it changes, so x_0, z_1 were x, z, and x_0, z_0 were not."""
    names = [name.removesuffix(ESCAPE) for name in names]
    numbered = {name: own for name in names if (own := _without_number(name)) != name}
    if any(name != f"{own}_{count}" for count, (name, own) in enumerate(numbered.items())):
        return list(names)
    return _unless_taken(names, [numbered.get(name, name) for name in names])


def find_register(name: str, registers: Collection[str]) -> str | None:
    """The one of that name, or else the only one that is this name renamed, or from which this one was renamed."""
    if name in registers:
        return name
    found = [other for other in registers if _is_renamed(name, other) or _is_renamed(other, name)]
    return found[0] if len(found) == 1 else None


def _is_renamed(own: str, written: str) -> bool:
    if (own, written) == (LOOSE_BITS, _LOOSE_IN_QASM2):
        return True
    in_qasm3 = (
        own if re.fullmatch(f"[{_LETTERS}][{_LETTERS}0-9]*", own) else "_" + re.sub(f"[^{_LETTERS}0-9]", "_", own)
    )
    # Qiskit's importer, through which stored circuits may have come, puts esc_ before all but a small letter.
    unescaped = re.sub(r"^esc_(?![a-z])", "", written)
    return written == _in_qasm2(own) or in_qasm3 in (unescaped, _without_number(unescaped))


def _in_qasm2(name: str) -> str:
    escaped = re.sub(r"\W", "_", name, flags=re.ASCII)
    return escaped if re.match("[a-z]", escaped) and not _QASM2_KEYWORDS.fullmatch(escaped) else f"reg_{escaped}"


def _without_number(name: str) -> str:
    stem, _, number = name.rpartition("_")
    return stem if number.isdecimal() and _QASM3_KEYWORDS.fullmatch(stem) else name


def _unless_taken(names: Sequence[str], restored: list[str]) -> list[str]:
    """A number alone is no likely name: reg_0 is the user's own."""
    likely = [own if own[:1].isalpha() else name for name, own in zip(names, restored, strict=True)]
    return likely if len(set(likely)) == len(likely) else list(names)
