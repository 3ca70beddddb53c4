"""How the first release found the answer in a worked solution, for data.reading=1.

A run's labels are part of its data's fingerprint. So this stays as it is, however the reading of
answers improves.
"""

import re

_BOX = re.compile(r"\\(?:boxed|fbox|framebox)(?![a-zA-Z])\s*")
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)
_BARE_BOX = re.compile(r"[^\s$]*")
_LIST_GLUE = re.compile(
    r"(?:[\s$,;]|\\[()\[\],; ]|\\q?quad|\\text\{|\}|and|or)*+(?:[a-zA-Z](?:_\{?\w\}?)?\s*=\s*)?"
)
_MOST_BOXES = 16
_HASHES = re.compile(r"(?<!#)####(?!#)[ \t]*")
_HEADING = re.compile(
    r"\W*(?:\d+[.):]\W+[A-Za-z]|(?:Step|Case|Part|Solution|Conclusion)\b)|.*:\W*$"
)
_PHRASE = re.compile(
    r"\banswer(?: to (?:the|this|your) (?:question|problem))?[*_]{0,2}"
    r"(?: (?:is|are|should be|would be|must be|will be)\b[*_]{0,2} ?:?| ?[:=])"
    r"|^(?-i:A):|^[#* ]{0,8}final answer[* ]{0,3}$",
    re.IGNORECASE | re.MULTILINE,
)
_RETRACTION = re.compile(
    r"\b(?:wait|wrong|actually|mistake|incorrect|error|oops|correct(?:ed|ion)|instead)\b",
    re.IGNORECASE,
)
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
_VALUE = re.compile(r"\d|\\[a-zA-Z]|[π∞]")
_NO_STATEMENT = re.compile(r"(?:not|unknown|unclear|correct|incorrect|wrong|as follows)\b")


def first_answer(label: str) -> str | None:
    is_solution = re.search(r"####|\\boxed|\\fbox|<answer>|answer is", label)
    return (_marked_answer(label) if is_solution else label) or None


def _marked_answer(text: str) -> str | None:
    """The marked answer; "" if it was begun but is empty; None if there is none."""
    if "<answer>" in text:
        inside = text.rpartition("<answer>")[2].partition("</answer>")[0]
        marked = _marked_answer(inside)
        return _stated_value(inside.strip()) if marked is None else marked
    boxed, end = _boxed_answer(text)
    if boxed is None:
        return _announced_answer(text)
    if retraction := _RETRACTION.search(text, end):
        revised = _announced_answer(text[retraction.end() :])
        if revised is not None and (not revised or _has_value(revised)):
            return revised
    return boxed


def _boxed_answer(text: str) -> tuple[str | None, int]:
    """The last box, with those that are listed beside it, and where it ends."""
    contents: list[str] = []
    marks = list(_BOX.finditer(text))[-_MOST_BOXES:]
    last_end = next_start = len(text)
    for mark in reversed(marks):
        content, end = _box_content(text, mark.end())
        if not contents and content is None:
            return "", len(text)
        if contents and (end > next_start or not _LIST_GLUE.fullmatch(text, end, next_start)):
            break
        if content:
            # Boxes on separate lines are a model repeating or correcting itself, not a list.
            if contents and not re.search("[,;]|and|or", text[end:next_start]):
                break
            last_end = last_end if contents else end
            contents.append(content)
            next_start = mark.start()
    return (", ".join(dict.fromkeys(reversed(contents))) if marks else None), last_end


def _box_content(text: str, start: int) -> tuple[str | None, int]:
    if not text.startswith("{", start):  # MATH has `\boxed 2`.
        bare = _BARE_BOX.match(text, start)
        assert bare
        return (bare[0].rstrip(".,") if bare.end() < len(text) else None), bare.end()
    depth = 0
    for brace in _BRACE.finditer(text, start):
        depth += {"{": 1, "}": -1}.get(brace[0], 0)
        if depth == 0:
            return text[start + 1 : brace.start()].strip(), brace.end()
    return None, len(text)


def _announced_answer(text: str) -> str | None:
    """What follows the last `####` or "the answer is" that has an answer after it."""
    marks = sorted([*_HASHES.finditer(text), *_PHRASE.finditer(text)], key=re.Match.end)
    words = None
    for mark in reversed(marks[-_MOST_BOXES:]):
        line, rest = _first_line(text[mark.end() :])
        value = _stated_value(line)
        if mark.re is _HASHES and (
            _HEADING.match(line[:200]) or (rest.strip() and not _is_value(line))
        ):
            continue  # A Markdown heading.
        if _has_value(value):
            return value
        # "The answer is correct" must not displace "the answer is 5", so words come second.
        words = words or value or None
    return words or ("" if marks and not text[marks[-1].end() :].strip() else None)


def _has_value(text: str) -> bool:
    return bool(_VALUE.search(text))


def _is_value(line: str) -> bool:
    """Whether a line opens with its value, and is not a title that merely holds a number."""
    return _has_value(line) and bool(_FORMULA.match(line.strip("* ")))


def _first_sentence(line: str) -> str:
    return _SENTENCE_END.split(line, maxsplit=1)[0].strip()


def _first_line(text: str) -> tuple[str, str]:
    """The first line that is not blank, or a displayed formula that opens there, and the rest."""
    text = text.lstrip(" \t\r\n*:")
    display = _MATH_SPAN.match(text[:_WINDOW]) if text.startswith(("$$", "\\[")) else None
    end = display.end() if display else len(text.partition("\n")[0])
    return text[:end], text[end:]


def _stated_value(line: str) -> str:
    """The answer in "… is 42 apples, because …": the first value of the first sentence."""
    if len(line) > _WINDOW and " " not in line[:_WINDOW]:
        return line.strip()
    sentence = _first_sentence(_CALCULATOR.sub("", line[:_WINDOW]))
    sentence = re.sub(r"\*\*(?!\d)|(?<![\d)])\*\*|`|^\*|\*$", "", sentence).strip().rstrip(".!,;:")
    if _NO_STATEMENT.match(sentence):
        return ""
    values = _values(sentence)
    if values:
        return _listed(sentence, values)
    return "" if sentence.count(" ") > 5 or not re.search(r"\w", sentence) else sentence


def _values(text: str) -> list[tuple[int, int, str]]:
    """(start, end, value) of each formula, in order."""
    found, position = [], 0
    for span in [*_MATH_SPAN.finditer(text), None]:
        for formula in _FORMULA.finditer(text, position, span.start() if span else len(text)):
            if _has_value(formula[0]):
                found.append((*formula.span(), formula[0]))
        if span:
            content = next(filter(None, span.groups())).strip()
            if _has_value(content) or span.start() == 0:
                found.append((*span.span(), content))
            position = span.end()
    return found


def _listed(text: str, values: list[tuple[int, int, str]]) -> str:
    """The first value, with its neighbours where they form one list or tuple."""
    last = 0
    while last + 1 < len(values) and _JOINED.fullmatch(text, values[last][1], values[last + 1][0]):
        last += 1
    joined = ", ".join(value for _, _, value in values[: last + 1])
    before, after = text[: values[0][0]], text[values[last][1] :]
    # In "After day 3, 12 remain" and "is 12, 3 more than before", a comma joins no list.
    announced = _PLURAL.search(before[-8:]) or not (before.strip() or after.strip())
    bracketed = re.search(r"[(\[{][^)\]}]*,", joined)
    equations = all("=" in value and value[0].isalpha() for _, _, value in values[: last + 1])
    return _tidy(joined if announced or bracketed or equations else values[0][2])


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
