"""Parses OpenQASM 3 with the language's reference parser."""

import contextlib
import io
import itertools
import re
from collections.abc import Sequence

import antlr4  # type: ignore[import-untyped]
from antlr4.error.Errors import ParseCancellationException  # type: ignore[import-untyped]
from openqasm3 import ast, parser

from qec_insitu import limits
from qec_insitu.dem.register_names import ESCAPE
from qec_insitu.errors import QUOTED, InputError, gist

_BRACKET = re.compile(r"//[^\n]*|/\*.*?(?:\*/|\Z)|([(\[{])|([)\]}])", re.DOTALL)
"""Captures those that open and those that close, outside comments."""
_NO_TOKENS = re.compile(r"(?:\s|//[^\n]*|/\*.*?\*/)*+", re.DOTALL)
_KEYWORD_AS_REGISTER = re.compile(r"\b(?:qu)?bit\[[0-9]+\] (case|default|switch|im|nop|readonly|void);")
_REGISTER_AFTER_A_DIGIT = re.compile(r"\b(?:qu)?bit\[[0-9]+\] ([0-9]+[^\W0-9]\w*);")
_LOOP_WITHOUT_A_TYPE = re.compile(r"\bfor (?=\w+ in [\[{])")
_ALIAS_OF_A_SET = re.compile(r"\b(let \w+ = )\{([^{}]*)\};")


def statements_of(text: str, where: object) -> Sequence[ast.QASMNode]:
    if _NO_TOKENS.fullmatch(text):  # The parser fails on an empty program.
        return []
    depths = itertools.accumulate(bool(opens) - bool(closes) for opens, closes in _BRACKET.findall(text))
    limits.BRACKETS.check(max(depths, default=0), where)
    text = _within_the_grammar(text)
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # ANTLR prints what it also raises.
            return (_parsed_quickly(text) or parser.parse(text)).statements
    except Exception as error:  # The parser has no one error of its own.
        raise InputError(f"Qiskit cannot read {where} as OpenQASM 3: {_cause(error)}.") from None


def _within_the_grammar(text: str) -> str:
    """Qiskit leaves a few keywords as the names of registers, and writes overlapping registers as sets.

    Qiskit 2.0 also lets a name start with a digit, and gives a loop's variable no type.
    """
    for name in set(_REGISTER_AFTER_A_DIGIT.findall(text)):
        text = re.sub(rf"\b{name}\b", f"_{name}", text)  # The name that later releases of Qiskit give it.
    text = _LOOP_WITHOUT_A_TYPE.sub("for int ", text)
    for keyword in set(_KEYWORD_AS_REGISTER.findall(text)):
        text = re.sub(rf"\b{keyword}\b(?!\s*[({{]| [0-9])", keyword + ESCAPE, text)
    return _ALIAS_OF_A_SET.sub(lambda alias: f"{alias[1]}{alias[2].replace(',', ' ++')};", text)


class _StrictLexer(parser.qasm3Lexer):
    def notifyListeners(self, e: Exception) -> None:
        raise ParseCancellationException(str(e))


def _parsed_quickly(text: str) -> ast.Program | None:
    """ANTLR's SLL prediction is several times as fast as its full one. It gives the same tree, or else None."""
    if (parser.parse_version(text) or (3,))[0] != 3:
        return None
    quick = parser.qasm3Parser(antlr4.CommonTokenStream(_StrictLexer(antlr4.InputStream(text))))
    quick.removeErrorListeners()
    # ANTLR's Python runtime has no setters for these.
    quick._errHandler = antlr4.BailErrorStrategy()  # noqa: SLF001
    quick._interp.predictionMode = antlr4.PredictionMode.SLL  # noqa: SLF001
    try:
        tree = quick.program()
    except ParseCancellationException:
        return None
    return parser.QASMNodeVisitor().visitProgram(tree)


def _cause(error: Exception) -> str:
    if isinstance(error, RecursionError):
        return "an expression is longer than the parser's limit"
    causes = getattr(error.__cause__, "args", ())
    token = getattr(causes[0], "offendingToken", None) if causes else None
    return f"line {token.line:,} has an unexpected {token.text[:QUOTED]!r}" if token else gist(error)
