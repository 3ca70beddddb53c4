"""A canonical key for each mathematical answer. Two answers are equal exactly when their keys are.

All of an answer counts toward its key, except what is known to be decoration. A key depends on its
answer alone: not on the other answers, the thread, or how long anything took.
"""

import math
import re
import threading
from fractions import Fraction
from functools import lru_cache
from hashlib import sha256

from alft.answers.language.numerals import with_digits, without_separators
from alft.answers.language.rewriting import either
from alft.answers.language.words import UPRIGHT
from alft.answers.maths import quantities
from alft.answers.maths.notation import FUNCTIONS, parsable_spelling
from alft.answers.maths.spelling import plain_spelling
from alft.answers.maths.times import MONTH, WEEKDAY, date_key, time_key

MAX_LENGTH = 1000
"""Longer answers are compared letter for letter, apart from white space."""

_DECIMAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
_NUMBER = re.compile(
    rf"([-+]?) ?(?:({_DECIMAL})(?: ?/ ?([-+]?{_DECIMAL}))?"
    rf"|\\frac ?\{{([-+]?{_DECIMAL})\}} ?\{{([-+]?{_DECIMAL})\}})",
    re.ASCII,
)
_CHOICE = re.compile(r"\( ?([A-Za-z]) ?\)|([A-Z])\)?")
# The parser would read words as products of letters, and so make one answer of "no" and "on".
_WORDS = re.compile(
    either(
        r"(?<![\\a-zA-Z{])[A-Za-z]{4,}|^[A-Za-z]{2,3}(?:$| \d)",
        r"^[A-Za-z]{2,}(?: [A-Za-z]+)+$|(?<![\\a-zA-Z])[A-Za-z]{2,3} [a-z]{2,3}\b",
        rf"\d (?!(?:{FUNCTIONS})\b)[A-Za-z]{{3}}",
        r"\d (?:to|by|of|in|at|is|[ckm]m|ft|kg|[A-Z]{2})\b",
        r"\b[A-Z][a-z]{2}\b|^[A-Za-z][a-z]+(?:, ?[A-Za-z][a-z]+)+$",  # Ann; yes, no
        r"^\d+ ?[A-DF-Za-df-z] ?\d+$",  # 7 R 2, 2h30
    )
)
# What stands before "=" and only says which quantity follows. A single letter is the parser's.
_NAME = re.compile(
    rf"(?!.*\b(?:{FUNCTIONS}|except|not|unless|if|when|at|for)\b.*=|[xyz]{{2,3}} ?=)"  # xy = 1
    + either(
        r"[^\W\d_]{2,16}(?: [^\W\d_]{1,16}){0,4}",  # Total area, ab
        r"(?:m ?)?\\(?:angle|triangle|Delta) ?[A-Za-z]+|\\overline\{[A-Z]+\}",
        r"[A-Za-z]'* ?\((?:[-\d., /]+|[A-Z][^()]*|[a-z]{3}[^()]*)\)",  # h(-3), P(A), P(red)
        r"[A-Za-z] ?_ ?\{[^{}=]+\}|\\det ?\(?[A-Z]\)?|\\frac\{d\w\}\{d\w\}",
    )
    + r" ?(?P<sign>=|\\approx) ?(?=[^=]+$)"
)
_SAME_WORDS = {
    "nosolution": r"(?:there(?:is|are))?nosolutions?(?:exists?)?",
    "norealsolution": r"(?:there(?:is|are))?noreal(?:solution|root)s?",
    "doesnotexist": "dne",
}
_KNOWN_WORDS = re.compile(
    rf"'(?:[a-z]|yes|no|true|false|even|odd|none|undefined|{'|'.join(_SAME_WORDS)}|(?i:{MONTH})"
    rf"|{WEEKDAY})"
)

# The parser's caches and mpmath's working precision are shared between threads.
_latex_lock = threading.Lock()


def answer_key(answer: str) -> str:
    """The key of a mathematical answer."""
    answer = " ".join(answer.split()) if len(answer) > MAX_LENGTH else answer
    if len(answer) > MAX_LENGTH:
        return "#" + sha256(answer.replace(" ", "").encode(errors="backslashreplace")).hexdigest()
    return _short_key(answer)


def is_text(key: str) -> bool:
    """Whether a key is only a spelling, of which one answer can have any number."""
    return key.startswith(("'", "#")) and not _KNOWN_WORDS.fullmatch(key)


@lru_cache(maxsize=1 << 16)
def _short_key(answer: str) -> str:
    if key := _number_key(answer):
        return key
    lines = [" ".join(line.split()) for line in answer.splitlines() if line.strip()]
    if len(lines) > 1 and not re.search(r"\\[a-z\[(]|\$", answer):  # Outside LaTeX, lines count.
        return "'" + "\n".join(lines)
    marked = _without_name(plain_spelling(answer))
    text = marked.replace(UPRIGHT, "")
    if key := date_key(text) or _choice_key(text):
        return key
    marked = without_separators(with_digits(marked))
    if key := time_key(marked.replace(UPRIGHT, "")) or quantities.compound_key(marked):
        return key
    value, words = quantities.split_words(quantities.without_common_unit(marked))
    key = _value_key(value.replace(UPRIGHT, "").strip())
    if not words:
        return key
    if qualifier := quantities.qualifier(words):
        return f"{key} {qualifier}"
    return "'" + key.removeprefix("'") + _as_text(" ".join(words))


def _without_name(text: str) -> str:
    r"""The value in "Area = 24", "x \approx 3" and "\pi \approx 3.14"."""
    if name := _NAME.match(text.replace(UPRIGHT, "")):
        text = text.split(name["sign"], name[0].count(name["sign"]))[-1].strip()
    text = re.sub(r"((?:^|, )[a-zA-Z](?:_\w)?) ?\\approx", r"\1 =", text)
    return re.sub(r"^([^,]*(?:\d|\\pi)[^,]*?) ?\\approx ?-?[\d.]+(?![^,]*[,\d])", r"\1", text)


def _choice_key(text: str) -> str | None:
    choice = _CHOICE.fullmatch(text)
    return "'" + (choice[1] or choice[2]).lower() if choice else None


def _value_key(text: str) -> str:
    if key := _ratio_key(text) or _range_key(text):
        return key
    one, hedges, other = text.partition(" or ")
    if hedges and " or " not in other and _value_key(one) == _value_key(other):
        return _value_key(one)  # "1/2 or 0.5"
    text = parsable_spelling(text)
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


def _ratio_key(text: str) -> str | None:
    """A ratio of two is a fraction. One of more is put in its lowest terms."""
    if not re.fullmatch(r"\d+(?:\.\d+)?(?: ?: ?\d+(?:\.\d+)?)+", text):
        return None
    terms = [Fraction(term) for term in text.split(":")]
    if not all(terms):
        return ":".join(map(str, terms))
    if len(terms) == 2:
        return str(terms[0] / terms[1])
    unit = Fraction(
        math.gcd(*(t.numerator for t in terms)), math.lcm(*(t.denominator for t in terms))
    )
    return ":".join(str(term / unit) for term in terms)


def _range_key(text: str) -> str | None:
    """10-15 is a range or a score. Nobody leaves a subtraction as a final answer."""
    ends = re.fullmatch(r"(?:from )?(\d+(?:\.\d+)?)(?:--?| to )(\d+(?:\.\d+)?)", text)
    return f"{Fraction(ends[1])} to {Fraction(ends[2])}" if ends else None


def _latex_key(text: str) -> str | None:
    if _WORDS.search(text) or not text.isascii():
        return None
    # Importing SymPy and the grammar takes a second, which data with plain numbers never pays.
    from alft.answers.maths.latex import Unreadable
    from alft.answers.maths.structures import latex_key

    with _latex_lock:
        try:
            return latex_key(text)
        except Unreadable:
            return None


def _as_text(text: str) -> str:
    """Spaces go, and the case of words, but not that of variables."""
    text = re.sub(r"([_^])\{(\w+)\}(?!\w)", r"\1\2", re.sub(r"(?<=\d) (?=\d)", "~", text))
    if re.fullmatch(r"[^\W\d_]+(?:,? ?[^\W\d_]+)*+", text):
        text = text.casefold()
    text = re.sub(r"(?<![\\\w])[^\W\d_][a-z]{2,}", lambda word: word[0].lower(), text)
    text = text.replace(" ", "")
    return "'" + next(
        (word for word, same in _SAME_WORDS.items() if re.fullmatch(same, text)), text
    )
