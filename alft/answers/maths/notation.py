"""One way to write each operation, where LaTeX and people have several."""

import re
from fractions import Fraction

from alft.answers.language.rewriting import rewriter
from alft.answers.language.words import UPRIGHT

FUNCTIONS = "sqrt|pi|arcsin|arccos|arctan|sin|cos|tan|sec|csc|cot|ln|log|exp"
END = "(?![a-zA-Z])"
"""Of a command's name."""

_TRIGONOMETRIC = "sin|cos|tan|sec|csc|cot"
_COMPASS = {"N": "north", "S": "south", "E": "east", "W": "west"}


def _mixed(match: re.Match[str]) -> str:
    """A whole number before a proper fraction is a mixed number, not a product."""
    whole, top, bottom = (int(part) for part in match.groups() if part)
    return rf"\frac{{{whole * bottom + top}}}{{{bottom}}}" if top < bottom else match[0]


def _repeating(match: re.Match[str]) -> str:
    whole, fixed, repeated = match.groups()
    tail = Fraction(int(repeated), 10 ** len(repeated) - 1)
    value = (int(whole + fixed) + tail) / 10 ** len(fixed)
    return rf"\frac{{{value.numerator}}}{{{value.denominator}}}"


with_one_name_each = rewriter(
    (r"\\(?:[dtcs]|nice)frac", r"\\frac"),
    (r"\\[dt]binom", r"\\binom"),
    (rf"(?:\{{|^)([^{{}}]+?) ?\\over{END} ?([^{{}}]+)(?:\}}|$)", r"\\frac{\1}{\2}"),
    (r"(?:\{|^)([^{}]+)\\choose ?([^{}]+)(?:\}|$)", r"\\binom{\1}{\2}"),
    (rf"\\(?:times|ast){END}|(?<=\d) x (?=\d)|(?<=\d)x(?=10\^)", r"\\cdot "),
    (r"\*\*", "^"),
    (rf"\\([lg]e)q(?:slant)?{END}", r"\\\1"),
    (r"<=", r"\\le "),
    (r">=", r"\\ge "),
    (rf"\\neq{END}", r"\\ne"),
    (rf"\\lt{END}", "<"),
    (rf"\\gt{END}", ">"),
    (rf"\\colon{END}", ":"),
    (r"\\pmod ?\{([^{}]*)\}|\\b?mod ?(\w+)|\( ?mod (\w+) ?\)", r" mod \1\2\3"),
    (r"\\varnothing|\\\{\s*\\\}", r"\\emptyset"),
    (r"\\langle", "("),
    (r"\\rangle", ")"),
    (rf"\\[lr]?vert{END}", "|"),
    (r"(\\(?:begin|end))\{[bB]?matrix\}", r"\1{pmatrix}"),
    # A degree is only a unit, except under a sine or before a point of the compass.
    (rf"((?:{_TRIGONOMETRIC})(?:\^\d|\^\{{\d\}})? ?\(? ?)([\d.]+) ?°", r"\1(\2\\pi/180)"),
    (rf"° ?{UPRIGHT}?([NSEW])$", lambda m: f" {_COMPASS[m[1]]}"),
    (rf"° ?(?:{UPRIGHT}?[CF]\b)?", " "),
    # Greek letters that are units: 4 μm, 5 kΩ.
    (rf"\\mu ?{UPRIGHT}|(?<=\d )\\mu (?=[FCHmgs]$)", f" {UPRIGHT}μ"),
    (rf"(?:(?<=\d)|(?<=\d\}})) ?(?:{UPRIGHT}([kMm]) ?)?\\(?:Omega|ohm)$", rf" {UPRIGHT}\1Ω"),
    (r"\\AA\b", f" {UPRIGHT}Å"),
    # p.m., B.C.E.
    (rf"{UPRIGHT}?\b([ABap])\. ?{UPRIGHT}?([CDm])\b\.?(E\b)?", r"\1\2\3"),
    (r" +", " "),
)

parsable_spelling = rewriter(
    (r"\s*,?\s*(?:\b(?:and|or|und|oder|et|ou|и|или)\b|[和或]|(?<=\d )[yo](?= \d))\s*", ", "),
    (r"(?<![\\a-zA-Z])a(sin|cos|tan)(?=\()", r"arc\1"),
    (r"(?<![\\a-zA-Z])([A-Za-z])\((\d+)\)", r"\1_{\2} "),  # V(0) is a value, and no product.
    (r"(?<![\\a-zA-Z])(?:infinity|inf)\b", r"\\infty"),
    (rf"(?<![\\a-zA-Z])({FUNCTIONS}){END}", r"\\\1"),
    (rf"\\({_TRIGONOMETRIC}|ln|log)([a-gi-z])\b", r"\\\1 \2"),
    (r"\\sqrt ?\(([^()]*)\)", r"\\sqrt{\1}"),
    (r"\\sqrt (\d+)|\\sqrt ?(\d|[a-zA-Z]|\\pi)", r"\\sqrt{\1\2}"),
    (r"(\\sqrt\[\d\])(\d+)", r"\1{\2}"),
    (r"\\frac ?(\w|\\pi)", r"\\frac{\1}"),
    (r"(\\frac ?\{(?:[^{}]|\{[^{}]*\})*\}) ?(\w|\\pi)", r"\1{\2}"),
    (r"\^ ?(-\d+)|\^ ?\(([^()]*)\)", r"^{\1\2}"),
    (rf"\\({_TRIGONOMETRIC}) ?\^\{{-1\}}", r"\\arc\1"),
    (r"(?<![\w.^_}])(\d+)(?: ?\\frac\{(\d+)\}\{(\d+)\}| (\d+)/(\d+))", _mixed),
    (r"(?<![\d.])\.(?=\d|\\overline|\\bar)", "0."),
    (r"(\d+)\.(\d*)\\(?:overline|bar) ?\{?(\d+)\}?", _repeating),
    (r"\\log_(\d+) ", r"\\log_{\1}"),
)
"""What people type loosely, written out as the LaTeX grammar wants it."""
