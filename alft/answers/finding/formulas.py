"""Tell the formulas of a text from its words."""

import re

from alft.answers.language.characters import FRACTIONS, LOWERED, RAISED
from alft.answers.language.numerals import HAN_SCALES
from alft.answers.language.rewriting import either
from alft.answers.language.words import JOINED
from alft.answers.maths.notation import FUNCTIONS

VALUE = "\ue001"
"""Stands for each character of a formula, so that patterns for sentences need know no algebra."""

_MATH_SPAN = re.compile(
    r"\$\$(.+?)\$\$|\\\[(.+?)\\\]|\\\((.+?)\\\)"
    # Dollars that hug their content are delimiters. In "$5 and $6" they are money.
    r"|(?<![\\$])\$(?=[^\s$])([^$\n]*?[^\s$\\])\$(?!\d)|(?<![\\$])\$ ([^$\n]+?) \$(?!\d)",
    re.DOTALL,
)
_LETTER = "[A-Za-zÀ-ÖØ-öø-ɏΩμ']"
_PAIR = r"(?!is|of|to|be|by|or|at|as|it|so|So|in|on|we|an|up)[A-Za-z]{2}"
_NO_VARIABLE = rf"(?<![-+*/=] )[aAI] [a-z]{{2}}|[A-Z][-&][A-Za-z]{{2}}|[a-z]{JOINED}|\w\.[A-Za-z]\b"
"""The letters of "$5 a day", "T-shirts", "M&Ms", "e-books" and "p.m."."""
_ATOM = either(
    r"\\begin\{\w+\}(?s:.*?)\\end\{\w+\}|\\(?:text[a-z]*|mbox|mathrm)\{[^{}]*\}",
    r"\\[a-zA-Z]+|\\[{}%$!,;: ]|\{,\}|\{[A-Za-z]{2,3}\}|(?<=\\!):",
    rf"\d+(?:\.\d+)?(?:[eE][-+]?\d+)?(?:{HAN_SCALES})*|\.\d+|[{FRACTIONS}{RAISED}{LOWERED}]",
    rf"(?<!{_LETTER})(?:{FUNCTIONS})(?![A-Za-z])",
    # Letters are variables where they stand alone, or touch a number or an operator: 2ab, ab = 12.
    rf"(?<!{_LETTER})(?!{_NO_VARIABLE})[A-Za-z](?!{_LETTER})",
    rf"(?<=\d)[A-Za-z]{{2,3}}(?!{_LETTER})|(?<!\d )\b{_PAIR}(?= ?[+=])|(?<=[+=] ){_PAIR}\b",
    r"[-+*/×÷·^=<>≤≥≠±()\[\]{}%°$€£¥₹π√∛∞_θαβωλ∪]",
    r"(?<=\d)(?:[,.']| ?: ?)(?=\d)|(?<=\d)!(?=\s*[-+*/=)])|(?<=\d)' ?\d+\"|(?<=\d)\"",
    r"(?<=\d)[^\w\s\x00-\x7f—…“”«»「」]",  # Any other sign on a number may matter, as ‰ does.
)
# The 2 of "cm^2" belongs to its word.
_FORMULA = re.compile(
    rf"(?P<word>(?<![\\A-Za-z\d])(?!{FUNCTIONS})[A-Za-z]{{2,}}+(?:\^\{{?-?\d\}}?|[{RAISED}]+))"
    rf"|{_ATOM}(?: ?{_ATOM})*+"
)
_LOOSE_START = re.compile(r"(?:[aAI] (?=[\d$])|[-*] (?=[\d$])|[=*_)\]}] ?)*")
_ASIDE = re.compile(r"[-$\d.,/%]+(?= \([^)]*\)?$)")  # "12 (3 × 4)"
# The letters that arithmetic may have in it.
_WORKING = re.compile(
    either(
        r"\\text\{[^{}]*\}|\\(?!alpha|beta|theta|phi|omega)[a-zA-Z]+",
        r"(?<!\\)\b(?:at|[A-Za-z]{3,}) |(?<=\d)(?:st|nd|rd|th|[kcm]m|kg)\b",
        r"(?:^|(?<=[\d%)])) ?x ?(?=[\d$(.])",  # A times sign.
    )
)
_VALUE = re.compile(rf"\d|\\[a-zA-Z]|[π∞{FRACTIONS}]")


def has_value(text: str) -> bool:
    return bool(_VALUE.search(text))


def is_formula(text: str) -> bool:
    """Whether a text has no words, and is LaTeX, a list or algebra that needs no delimiters."""
    bare = re.sub(rf"\\[a-zA-Z]+(?:\{{[^{{}}]*\}})?|{FUNCTIONS}", "", text)
    if re.search(r"[^\W\d_]{2}", bare) or _MATH_SPAN.search(text):
        return False
    return bool(re.search(r"[\\;]|,-?[a-z]|^\D*[-+*/]\D*$", text))


def masked(text: str) -> tuple[str, str]:
    """The text without the delimiters of mathematics, and a copy with `VALUE` over its formulas."""
    plain, mask, position = "", "", 0
    for span in [*_MATH_SPAN.finditer(text), None]:
        words = text[position : span.start() if span else len(text)]
        plain, mask = plain + words, mask + _FORMULA.sub(_covered, words.replace(VALUE, " "))
        if span:
            content, position = span[span.lastindex or 0].strip().rstrip("."), span.end()
            is_value = has_value(content) or not plain
            plain, mask = plain + content, mask + (VALUE * len(content) if is_value else content)
    return plain, mask


def result(formula: str) -> str:
    """Without a bracket that its sentence opened or closes, and any working before its result."""
    opened, closed = (sum(map(formula.count, brackets)) for brackets in ("([", ")]"))
    if closed > opened:
        formula = formula.rstrip(")]")
    elif opened > closed:
        formula = formula.removeprefix("(")
    if formula.count("}") > formula.count("{"):
        formula = formula.removesuffix("}")
    working, equals, last = formula.rpartition("=")
    return (last if equals and _is_arithmetic(working) else formula).strip()


def _covered(found: re.Match[str]) -> str:
    text = found[0]
    if found["word"] or not has_value(text):
        return text
    loose = _LOOSE_START.match(text)
    start = loose.end() if loose else 0
    aside = _ASIDE.match(text, start)
    end = aside.end() if aside else len(text.rstrip("-+*/=_([., "))
    return text[:start] + VALUE * (end - start) + text[end:]


def _is_arithmetic(text: str) -> bool:
    """Whether text has numbers and no variable."""
    return not re.search("[A-Za-z<>]", _WORKING.sub("", text))
