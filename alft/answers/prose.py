"""Pick the value out of a sentence that states one."""

import re

_WINDOW = 600
"""Characters of a sentence that are searched for its value."""

_MATH_SPAN = re.compile(
    r"\$\$(.+?)\$\$|\\\[(.+?)\\\]|\\\((.+?)\\\)"
    # Dollars that hug their content are delimiters. In "$5 and $6" they are money.
    r"|(?<![\\$])\$(?=[^\s$])([^$\n]*?[^\s$\\])\$(?!\d)|(?<![\\$])\$ ([^$\n]+?) \$(?!\d)",
    re.DOTALL,
)
_ATOM = (
    r"\\(?:text|mbox|mathrm)\{[^{}]*\}|\\[a-zA-Z]+|\\[{}%$!,]|\d+(?:\.\d+)?(?:e[-+]?\d+)?|\.\d+"
    # A lone letter is a variable, unless it is the "a" of "$5 a day" or opens "p.m.".
    r"|(?:sqrt|pi)\b|(?<![A-Za-z'’])(?!(?<![-+*/=] )\b[aAI] [a-z]{2})[A-Za-z](?![A-Za-z'’]|\.m\b)"
    r"|[-−+*/×÷·^=<>≤≥±()\[\]{}%°$€£π√∞_]"
    r"|(?<=\d)[,:](?=\d)|(?<=\d)!(?=\s*[-+*/=)])"
)
_SCALE = r"(?: (?:hundred|thousand|million|billion|trillion)\b| ?[ap]\.?m\b\.?)?"
_FORMULA = re.compile(rf"(?:{_ATOM})(?: ?(?:{_ATOM}))*+{_SCALE}")
_JOINED = re.compile(r", ?|,? (?:and|or) ")
_PLURAL = re.compile(r"\b(?:are|were)\b:? ?$")
_SENTENCE_END = re.compile(r"(?<![ap]\.m)(?<!\bsq)[.!?][*_]{0,2}\s+(?=[^\sa-z])|[.!?]\s+$")
_CALCULATOR = re.compile(r"<<[^<>]{0,100}>>")
_BOLD = re.compile(r"\*\*(?=\S)([^*\n]{1,100})\*\*")
_VALUE = re.compile(r"\d|\\[a-zA-Z]|[π∞]")
_NO_STATEMENT = re.compile(r"(?:not|unknown|unclear|correct|incorrect|wrong|as follows)\b")


def has_value(text: str) -> bool:
    return bool(_VALUE.search(text))


def is_value(line: str) -> bool:
    """Whether a line opens with its value, and is not a title that merely holds a number."""
    return has_value(line) and bool(_FORMULA.match(line.strip("* ")))


def has_sentence_end(line: str) -> bool:
    return bool(_SENTENCE_END.search(line))


def first_sentence(line: str) -> str:
    return _SENTENCE_END.split(line, maxsplit=1)[0].strip()


def first_line(text: str) -> tuple[str, str]:
    """The first line that is not blank, or a displayed formula that opens there, and the rest."""
    text = text.lstrip(" \t\r\n*:")
    display = _MATH_SPAN.match(text[:_WINDOW]) if text.startswith(("$$", "\\[")) else None
    end = display.end() if display else len(text.partition("\n")[0])
    return text[:end], text[end:]


def stated_value(line: str) -> str:
    """The answer in "… is 42 apples, because …": the first value of the first sentence."""
    if len(line) > _WINDOW and " " not in line[:_WINDOW]:
        return line.strip()
    sentence = first_sentence(_CALCULATOR.sub("", line[:_WINDOW]))
    sentence = re.sub(r"\*\*(?!\d)|(?<![\d)])\*\*|`|^\*|\*$", "", sentence).strip().rstrip(".!,;:")
    if _NO_STATEMENT.match(sentence):
        return ""
    values = _values(sentence)
    if values:
        return _listed(sentence, values, anchor=0)
    return "" if sentence.count(" ") > 5 or not re.search(r"\w", sentence) else sentence


def last_value(text: str) -> str | None:
    """The last number or formula of a text that marks no answer."""
    last_digit = re.match(r".*\d", text, re.DOTALL)
    if not last_digit:
        return None
    # Start on a line where possible, so that dollars pair up as they were meant to.
    start = max(last_digit.end() - _WINDOW, 0)
    start = text.find("\n", start, last_digit.end()) + 1 or start if start else 0
    window = _BOLD.sub(r"\1", _CALCULATOR.sub("", text[start : last_digit.end() + _WINDOW]))
    values = _values(window)
    return _listed(window, values, anchor=len(values) - 1) if values else None


def _values(text: str) -> list[tuple[int, int, str]]:
    """(start, end, value) of each formula, in order."""
    found, position = [], 0
    for span in [*_MATH_SPAN.finditer(text), None]:
        for formula in _FORMULA.finditer(text, position, span.start() if span else len(text)):
            if has_value(formula[0]):
                found.append((*formula.span(), formula[0]))
        if span:
            content = next(filter(None, span.groups())).strip()
            if has_value(content) or span.start() == 0:
                found.append((*span.span(), content))
            position = span.end()
    return found


def _listed(text: str, values: list[tuple[int, int, str]], anchor: int) -> str:
    """The value at `anchor`, with its neighbours where they form one list or tuple."""
    first = last = anchor
    while first > 0 and _JOINED.fullmatch(text, values[first - 1][1], values[first][0]):
        first -= 1
    while last + 1 < len(values) and _JOINED.fullmatch(text, values[last][1], values[last + 1][0]):
        last += 1
    joined = ", ".join(value for _, _, value in values[first : last + 1])
    before, after = text[: values[first][0]], text[values[last][1] :]
    # In "After day 3, 12 remain" and "is 12, 3 more than before", a comma joins no list.
    announced = _PLURAL.search(before[-8:]) or not (before.strip() or after.strip())
    bracketed = re.search(r"[(\[{][^)\]}]*,", joined)
    equations = all("=" in value and value[0].isalpha() for _, _, value in values[first : last + 1])
    return _tidy(joined if announced or bracketed or equations else values[anchor][2])


def _tidy(formula: str) -> str:
    """Drop what the sentence left on a formula's ends, and any working before its result."""
    formula = re.sub(r"^(?:[aAI] (?=[\d$])|[-*] (?=[\d$])|[=*_)\]}] ?)+", "", formula)
    formula = formula.rstrip("-+*/=_([., ")
    if aside := re.fullmatch(r"([-$\d.,/%]+) \([^)]*\)?", formula):  # "12 (3 × 4)"
        formula = aside[1]
    if formula.count(")") + formula.count("]") > formula.count("(") + formula.count("["):
        formula = formula.rstrip(")]")
    elif formula.count("(") > formula.count(")") + formula.count("]"):
        formula = formula.removeprefix("(")
    working, equals, result = formula.rpartition("=")
    if equals and _is_arithmetic(working):
        formula = result
    return formula.strip()


def _is_arithmetic(text: str) -> bool:
    """Whether text has numbers and no variable; an x between numbers is a times sign."""
    plain = re.sub(r"\\text\{[^{}]*\}|\\[a-zA-Z]+|(?<=[\d%)]) ?x ?(?=[\d$(.])", "", text)
    return not re.search("[A-Za-z<>]", plain)
