"""Parses OpenQASM 3 with the language's reference parser."""

import contextlib
import io
from collections.abc import Sequence

import antlr4  # type: ignore[import-untyped]
from antlr4.error.Errors import ParseCancellationException  # type: ignore[import-untyped]
from openqasm3 import ast, parser

from qec_insitu.errors import QUOTED, InputError, gist


def statements_of(text: str, where: object) -> Sequence[ast.QASMNode]:
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # ANTLR prints what it also raises.
            return (_parsed_quickly(text) or parser.parse(text)).statements
    except Exception as error:  # The parser has no one error of its own.
        raise InputError(f"Qiskit cannot read {where} as OpenQASM 3: {_cause(error)}.") from None


class _StrictLexer(parser.qasm3Lexer):
    def notifyListeners(self, e: Exception) -> None:
        raise e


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
    except (antlr4.RecognitionException, ParseCancellationException):
        return None
    return parser.QASMNodeVisitor().visitProgram(tree)


def _cause(error: Exception) -> str:
    if isinstance(error, RecursionError):
        return "its blocks or expressions are nested past the parser's limit"
    causes = getattr(error.__cause__, "args", ())
    token = getattr(causes[0], "offendingToken", None) if causes else None
    return f"line {token.line:,} has an unexpected {token.text[:QUOTED]!r}" if token else gist(error)
