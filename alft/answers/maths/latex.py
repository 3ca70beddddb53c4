"""Parse LaTeX with latex2sympy2, without letting anything be computed.

Left to itself the library evaluates as it parses: it compares an interval's ends, expands
binomials, and reads 2(3) as the mixed number 5. Here every number and constant reaches SymPy as a
fresh symbol, so the result is only a tree, and `values.py` does the arithmetic within limits.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import sympy
from antlr4 import PredictionMode, Token
from latex2sympy2_extended.latex2sympy2 import ConversionConfig, _Latex2Sympy

MAX_LENGTH = 300
MAX_DEPTH = 6
MAX_OPERATORS = 60

# Any other command might compute (\det, \int, \operatorname{eye}), so it is compared as text.
_KNOWN_COMMAND = re.compile(
    "frac|sqrt|binom|cdot|div|pi|infty|exp|ln|log|(?:arc)?(?:sin|cos|tan|sec|csc|cot)|(?:sin|cos|tan)h"
    "|[lr](?:floor|ceil)|[lgn]e|in|cup|setminus|emptyset|mathbb|begin|end"
    "|alpha|beta|gamma|[dD]elta|(?:var)?(?:epsilon|theta|phi|rho)|zeta|eta|kappa|[lL]ambda|mu|nu|xi"
    "|[sS]igma|tau|chi|[pP]si|Phi|Theta|[oO]mega|hbar|ell"
)
# The grammar reads "dx" as a differential, "^T" as a transpose and γ as a function. In answers they
# are variables, so each borrows a letter, and η, which lends its own, borrows another.
_STAND_INS = {"d": r"\eta ", "T": r"\Xi ", r"\gamma": r"\Upsilon", r"\eta": r"\upsilon"}
_CODE = re.compile(r"(?<![\d.])0[A-Za-z]|[A-DF-Za-df-z]\d|(?<!\d)[eE]\d")
"""Nobody writes a product as 0x3f or as B12, and the grammar would make one of each."""
_STRUCTURE = re.compile(r"[,=<>]|\\(?:[{}]|[lgn]e|in\b|cup|setminus|emptyset|mathbb|begin)|^[{\[]")


class Unreadable(Exception):
    """The answer is beyond the grammar or the limits, and will be compared as text."""


@dataclass(frozen=True)
class Parsed:
    tree: Any
    leaves: dict[sympy.Symbol, Fraction | str]
    """What each symbol of the tree stands for: a number, or a variable's or constant's name."""


def parse(latex: str) -> Parsed:
    _check_limits(latex)
    latex = re.sub(r"\\\\|\\[a-zA-Z]+|[dT]", lambda m: _STAND_INS.get(m[0], m[0]), latex)
    # ANTLR's quick mode gives the same tree as its full one or else fails, so it goes first.
    for mode in (PredictionMode.SLL, PredictionMode.LL):
        reader = _InertReader(mode)
        with suppress(Exception):  # The library raises plain Exceptions for bad syntax.
            return Parsed(reader.parse(latex), reader.leaves)
    raise Unreadable


def _check_limits(latex: str) -> None:
    """The parser's time grows steeply with nesting. Counting, unlike a time-out, is repeatable."""
    commands = re.findall(r"\\([a-zA-Z]+)", latex.replace("\\\\", " "))
    depth = deepest = 0
    for character in latex[:MAX_LENGTH]:
        depth = max(0, depth + (character in "([{") - (character in ")]}"))
        deepest = max(deepest, depth)
    if (
        len(latex) > MAX_LENGTH
        or deepest > MAX_DEPTH
        or depth != 0
        or latex.count("|") > 4
        or len(re.findall(r"[-+*/^!=<>,(\[]|\\?[a-zA-Z]+", latex)) > MAX_OPERATORS
        or sum(bool(re.search("sin|cos|tan|sec|csc|cot|ln|log|exp", c)) for c in commands)
        > MAX_DEPTH
        or not all(_KNOWN_COMMAND.fullmatch(command) for command in commands)
        or any(kind != "pmatrix" for kind in re.findall(r"\\begin\{(\w*)", latex))
        or re.search(r"\d ?_|\d \d|\|_|\|\^|[':;]|!!|[eE][-+]?\d{4}", latex)
        or _CODE.search(re.sub(r"\\[a-zA-Z]+", " ", latex))
    ):
        raise Unreadable


class _InertReader(_Latex2Sympy):
    def __init__(self, mode: PredictionMode) -> None:
        super().__init__(config=ConversionConfig(lowercase_symbols=False))
        self.leaves: dict[sympy.Symbol, Fraction | str] = {}
        self.mode = mode

    def create_parser(self, latex: str) -> Any:
        parser = super().create_parser(latex)
        parser._interp.predictionMode, self.parser = self.mode, parser
        return parser

    def parse(self, latex: str) -> Any:
        """Most of the grammar's time goes on ruling out sets and relations, so where the text can
        be neither, start below them.
        """
        if not _STRUCTURE.search(latex):
            parser = self.create_parser(latex)
            expression = parser.expr()
            if parser.getCurrentToken().type == Token.EOF:
                return self.convert_expr(expression)
        tree = super().parse(latex)
        if self.parser.getCurrentToken().type != Token.EOF:
            raise Unreadable
        return tree

    def _leaf(self, meaning: Fraction | str) -> sympy.Symbol:
        symbol = sympy.Symbol(f"leaf{len(self.leaves):03}")
        self.leaves[symbol] = meaning
        return symbol

    def parse_number(self, text: str) -> sympy.Symbol:
        return self._leaf(Fraction(text))

    def convert_atom(self, atom: Any) -> Any:
        converted = super().convert_atom(atom)
        return self._leaf("oo") if converted is sympy.oo else converted

    def convert_atom_expr(self, atom: Any) -> Any:
        converted = super().convert_atom_expr(atom)
        if isinstance(converted, sympy.Pow):
            return sympy.Pow(self._leaf(str(converted.base)), converted.exp, evaluate=False)
        return self._leaf(str(converted))

    def handle_exp(self, function: Any) -> Any:
        converted = super().handle_exp(function)
        return self._leaf("e") if converted is sympy.E else converted
