"""What a number measures or counts. Its key leaves that out, so that 5 km equals the label 5."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import TYPE_CHECKING

from alft.answers.maths import units
from alft.answers.maths.keys import answer_key

if TYPE_CHECKING:
    from alft.answers.groups import Trace

_UNSEEN = r"\\(?:[hv]space|[hv]?phantom|(?:text)?color)\*?\{[^{}]*\}"
_MARKUP = re.compile(
    _UNSEEN + r"|\\(?:text[a-z]*|math[a-z]*|mbox|boxed)|\\[ ,;!()]|[{}~*]|\$(?!\d)"
)
_PART = r"(?:(square|sq\.?|cubic) +)?([^\W\d_²³]+)(?: *\^ *(-?\d)|([²³])| +(squared|cubed)\b)?"
_UNIT = re.compile(rf"\d(?: +(?!in \w)|(?=[^\W\d_]{{2}}))({_PART}(?: *(?:/|per ) *{_PART})*)")
_POWERS = {"square": 2, "sq": 2, "sq.": 2, "²": 2, "squared": 2, "cubic": 3, "³": 3, "cubed": 3}
_AMOUNT = re.compile(r"(-?\d+(?:/\d+)?)(?: (second|meter|gram))?")
"""The key of a number, or of a quantity in several units."""
_WORD = re.compile(r"(?<![\\\w])\d+:\d\b|(?<![\\A-Za-z])[^\W\d_]+|[$€£¥%]")
_SIGNS = {"$": "dollar", "€": "euro", "£": "pound", "¥": "yen", "%": "percent"}


@dataclass(frozen=True)
class Quantity:
    """A number, with each word of its unit and that word's power. km/h is (km, 1), (h, −1)."""

    number: Fraction
    unit: tuple[tuple[str, int], ...]
    is_percent: bool

    def equals(self, other: "Quantity") -> bool | None:
        """None where their units settle nothing, as where only one has a unit."""
        if self.is_percent != other.is_percent:
            percent, share = (self, other) if self.is_percent else (other, self)
            return (percent.number == 100 * share.number and not share.unit) or None
        if not (self.unit and other.unit):
            return None
        ours, theirs = units.in_base_units(self.unit), units.in_base_units(other.unit)
        if ours and theirs and ours[1] == theirs[1]:
            return self.number * ours[0] == other.number * theirs[0]
        # "5 miles" and "5 miles per day" may be one answer, and "5 miles" and "5 days" are not.
        first, second = (units.size(own.unit[0][0]) for own in (self, other))
        return False if first and second and first != second else None


@lru_cache(maxsize=1 << 12)
def quantity(answer: str, text: str = "") -> Quantity | None:
    """None unless the answer is a number. Its unit may follow it in the completion's `text`."""
    amount = _AMOUNT.fullmatch(key := answer_key(answer))
    if not amount or len(key) > 100:
        return None
    written, after = _MARKUP.sub(" ", answer[:100]), _after(answer, text)
    is_percent = bool(re.search(r"%|percent", written) or re.match(r" *(?:\\?%|percent)", after))
    unit = ((amount[2], 1),) if amount[2] else _unit(written, after)
    return Quantity(Fraction(amount[1]), () if is_percent else unit, is_percent)


def units_at_odds(traces: Sequence["Trace"]) -> list[str | None]:
    """Each trace's unit, if any two give one number in different units. Otherwise it is empty."""
    words = [trace.key and _first_unit(trace.answer or "", trace.text) for trace in traces]
    if not _are_at_odds(traces, words):  # Then Pint need not be loaded.
        return []
    sizes = [units.size(word) if word else None for word in words]
    return sizes if _are_at_odds(traces, sizes) else []


def _are_at_odds(traces: Sequence["Trace"], names: Sequence[str | None]) -> bool:
    pairs = {(trace.key, name) for trace, name in zip(traces, names, strict=True) if name}
    return len(pairs) > len(dict(pairs))


def differ_in_words(one: str, other: str) -> bool:
    """Whether each of two answers has a word that the other lacks, as 1 day and 1 week have."""
    first, second = _words(one), _words(other)
    return bool(first - second and second - first)


def _first_unit(answer: str, text: str) -> str | None:
    unit = _unit(_MARKUP.sub(" ", answer[:100]), _after(answer, text))
    return unit[0][0] if unit else None


def _after(answer: str, text: str) -> str:
    """What follows the answer's last mention, since a sentence's unit is no part of the answer."""
    text = text[-2000:]
    mentions = list(re.finditer(rf"(?<![\d.]){re.escape(answer[:100])}(?![.,]?\d)", text))
    return _MARKUP.sub(" ", text[mentions[-1].end() :][:40].partition("\n")[0] if mentions else "")


def _unit(written: str, after: str) -> tuple[tuple[str, int], ...]:
    found = _UNIT.search(written + after)
    if not found or found.start() >= len(written):
        return ()
    parts: list[tuple[str, int]] = []
    for text in re.split(r" *(?:/|\bper ) *", found[1]):
        if part := re.match(_PART, text):
            power = int(part[3] or _POWERS.get(part[1] or part[4] or part[5], 1))
            parts.append((part[2], -power if parts else power))
    return tuple(parts)


def _words(answer: str) -> set[str]:
    words = (_SIGNS.get(word, word) for word in _WORD.findall(_MARKUP.sub(" ", answer)))
    return {units.size(word) or word.casefold().removesuffix("s") or "s" for word in words}
