"""A canonical key for each answer. Two answers are equal exactly when their keys are.

A key depends on its answer alone: not on the other answers, the thread, or how long anything took.
"""

import re
import threading
from fractions import Fraction
from functools import lru_cache
from hashlib import sha256

from alft.answers.spelling import parsable_spelling, plain_spelling

MAX_LENGTH = 1000
"""Longer answers are compared letter for letter, apart from white space."""

_DECIMAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
_NUMBER = re.compile(
    rf"([-+]?) ?(?:({_DECIMAL})(?: ?/ ?([-+]?{_DECIMAL}))?"
    rf"|\\frac ?\{{([-+]?{_DECIMAL})\}} ?\{{([-+]?{_DECIMAL})\}})",
    re.ASCII,
)
_TIME = re.compile(
    r"([01]?\d|2[0-4])((?: ?: ?[0-5]\d){1,2}|(?= ?[ap]))(?: ?([ap])\.? ?m)?", re.I | re.ASCII
)
_CHOICE = re.compile(r"\( ?([A-Za-z]) ?\)|([A-Z])\)?")
_WORDS = re.compile(
    r"(?<![\\a-zA-Z{])[A-Za-z]{4,}|^[A-Za-z]{2,3}$"
    r"|^[A-Za-z]{2,}(?: [A-Za-z]+)+$|^[A-Z][a-z]{2} \d+$"
)

# The parser's caches and mpmath's working precision are shared between threads.
_latex_lock = threading.Lock()


def answer_key(answer: str) -> str:
    """The key of a mathematical answer."""
    if len(answer) > MAX_LENGTH:
        return "#" + sha256("".join(answer.split()).encode(errors="backslashreplace")).hexdigest()
    return _short_key(answer)


def text_key(answer: str) -> str:
    """The key of a short text: without case, articles, markup or surrounding punctuation."""
    words = re.sub(r"\\text\w*|[{}*_`\"]", " ", answer).casefold().split()
    return " ".join(
        words[1:] if len(words) > 1 and words[0] in ("a", "an", "the") else words
    ).strip(".,;:!?'“”‘’ ")


@lru_cache(maxsize=1 << 16)
def _short_key(answer: str) -> str:
    if key := _number_key(answer):
        return key
    text = plain_spelling(answer)
    if time := _TIME.fullmatch(text):
        minutes = time[2].replace(" ", "") or ":00"
        return f"{int(time[1])}{minutes}{(time[3] or '').lower()}"
    if choice := _CHOICE.fullmatch(text):
        return "'" + (choice[1] or choice[2]).lower()
    text = parsable_spelling(re.sub(r"^(\d+) ?: ?(\d+)$", r"\1/\2", text))
    unnamed = re.sub(r"^[a-zA-Z] ?= ?", "", text)
    return _number_key(unnamed) or _numbers_key(unnamed) or _latex_key(text) or _as_text(text)


def _number_key(text: str) -> str | None:
    number = _NUMBER.fullmatch(text)
    if not number:
        return None
    top, bottom = Fraction(number[2] or number[4]), Fraction(number[3] or number[5] or 1)
    return str((-1 if number[1] == "-" else 1) * top / bottom) if bottom else None


def _numbers_key(text: str) -> str | None:
    """A list or tuple of plain numbers: common enough to be worth sparing the parser."""
    is_tuple = text.startswith("(") and text.endswith(")")
    keys = [
        _number_key(item.strip()) or "" for item in (text[1:-1] if is_tuple else text).split(",")
    ]
    if len(keys) < 2 or not all(keys):
        return None
    return "(" + ",".join(keys) + ")" if is_tuple else "{" + ",".join(sorted(keys)) + "}"


def _latex_key(text: str) -> str | None:
    if _WORDS.search(text):
        return None
    # Importing SymPy and the grammar takes a second, which data with plain numbers never pays.
    from alft.answers.latex import Unreadable
    from alft.answers.structures import latex_key

    with _latex_lock:
        try:
            return latex_key(text)
        except Unreadable:
            return None


def _as_text(text: str) -> str:
    text = re.sub(r"([_^])\{(\w+)\}(?!\w)", r"\1\2", re.sub(r"(?<=\d) (?=\d)", "~", text))
    if re.fullmatch(r"[^\W\d_]+(?:,? ?[^\W\d_]+)*+", text):
        text = ",".join(sorted(word.strip() for word in text.casefold().split(",")))
    return "'" + text.replace(" ", "")
