"""What a number measures or counts. Its key leaves that out, so that 5 km equals the label 5."""

import re
from collections.abc import Sequence

from alft.answers.groups import Trace
from alft.answers.maths import units

_UNSEEN = r"\\(?:[hv]space|[hv]?phantom|(?:text)?color)\*?\{[^{}]*\}"
_MARKUP = re.compile(
    _UNSEEN + r"|\\(?:text[a-z]*|math[a-z]*|mbox|boxed)|\\[ ,;!()]|[{}~*]|\$(?!\d)"
)
_UNIT = re.compile(r"\d +(?:(?:square|sq\.?|cubic) +)?(?!in \w)([^\W\d_]+)|\d([^\W\d_]{2,})")
_WORD = re.compile(r"(?<![\\\w])\d+:\d\b|(?<![\\A-Za-z])[^\W\d_]+|[$€£¥%]")
_SIGNS = {"$": "dollar", "€": "euro", "£": "pound", "¥": "yen", "%": "percent"}


def units_at_odds(traces: Sequence[Trace]) -> list[str | None]:
    """Each trace's unit, if any two give one number in different units. Otherwise it is empty."""
    words = [trace.key and _unit_word(trace) for trace in traces]
    if not _are_at_odds(traces, words):  # Then Pint need not be loaded.
        return []
    sizes = [units.size(word) if word else None for word in words]
    return sizes if _are_at_odds(traces, sizes) else []


def _are_at_odds(traces: Sequence[Trace], names: Sequence[str | None]) -> bool:
    pairs = {(trace.key, name) for trace, name in zip(traces, names, strict=True) if name}
    return len(pairs) > len(dict(pairs))


def differ_in_words(one: str, other: str) -> bool:
    """Whether each of two answers has a word that the other lacks, as 1 day and 1 week have."""
    first, second = _words(one), _words(other)
    return bool(first - second and second - first)


def _unit_word(trace: Trace) -> str | None:
    """In the answer, or just after its last mention, since a sentence's unit is not read."""
    answer, text = trace.answer or "", trace.text[-2000:]
    mentions = list(re.finditer(rf"(?<![\d.]){re.escape(answer[:100])}(?![.,]?\d)", text))
    after = text[mentions[-1].end() :][:40].partition("\n")[0] if mentions else ""
    plain = _MARKUP.sub(" ", answer[:100])
    found = _UNIT.search(plain + _MARKUP.sub(" ", after))
    return (found[1] or found[2]) if found and found.start() < len(plain) else None


def _words(answer: str) -> set[str]:
    words = (_SIGNS.get(word, word) for word in _WORD.findall(_MARKUP.sub(" ", answer)))
    return {units.size(word) or word.casefold().removesuffix("s") or "s" for word in words}
