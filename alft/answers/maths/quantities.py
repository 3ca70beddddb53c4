"""Take from a number the words that only say what it counts or measures, and keep the rest."""

import re
from fractions import Fraction

from alft.answers.language.words import UPRIGHT, WORD, decoration, is_qualifier
from alft.answers.maths import units

_VALUE_END = re.compile(rf"(?:(?<=[\d}})\]!])|(?<=\\pi))(?=[ (-]*(?:{UPRIGHT}|[^\W\d_]))")
_WORD = re.compile(rf"{UPRIGHT}?{WORD}")
_POWER = r"\^(?:\{-?\d\}|-?\d)"
_WORDS_ALONE = re.compile(rf"(?:[ /.,()*-]|\\cdot|{_WORD.pattern}(?: ?{_POWER})?)++")
_PART = re.compile(rf"(\d+(?:\.\d+)?) ?{UPRIGHT}?({WORD})\.?(?:,? and |,? |(?=\d)|$)")
_SYNONYMS = {"bce": "bc", "ce": "ad", "anticlockwise": "counterclockwise", "fewer": "less"}


def split_words(text: str) -> tuple[str, list[str]]:
    """A value, and those of the words after it that count: 5 and "north" for "5 km north"."""
    for end in _VALUE_END.finditer(text):
        value, tail = text[: end.start()], text[end.start() :]
        if not re.search(r"\d|\\pi", value):
            continue
        words = _WORD.findall(tail.replace(r"\cdot", " "))
        if _is_algebra(value, tail, words):
            continue
        dropped = decoration(words, glued=tail[0].isalpha(), singular=value == "1")
        if _WORDS_ALONE.fullmatch(tail):
            kept = [word.removeprefix(UPRIGHT) for word in words[dropped:]]
            if dropped or any(map(is_qualifier, kept)):
                return value, kept
        if dropped:  # In "3 cats and 4 dogs" the nouns tell the numbers apart.
            break
    return text, []


def without_common_unit(text: str) -> str:
    """A list whose items all have one unit, such as "3 cm and 4 cm", without it."""
    items = re.split(r"(,? (?:and|or|to|by) |, )", text)
    values = [split_words(item)[0] for item in items[::2]]
    tails = {
        item.removeprefix(value).strip() for item, value in zip(items[::2], values, strict=True)
    }
    if len(values) < 2 or len(tails) > 1 or split_words(items[0])[1]:
        return text
    items[::2] = values
    return "".join(items)


def qualifier(words: list[str]) -> str | None:
    """One name for a direction, an era or the like. None unless the words are just that."""
    word = "".join(word.lower() for word in words if word not in ("to", "the", "due"))
    return _SYNONYMS.get(word, word) if is_qualifier(word) and len(word) < 20 else None


def compound_key(text: str) -> str | None:
    """The key of a quantity in several units, such as "2 hours 15 minutes" or 5'3"."""
    text = re.sub(r"^(\d+)' ?(\d+)(?:\"|'')?$", r"\1 ft \2 in", text)
    text = re.sub(rf"^(\d+ ?{UPRIGHT}?h ?\d+ ?{UPRIGHT}?m)\b", r"\1in", text)  # Not metres.
    parts = list(_PART.finditer(text))
    if len(parts) < 2 or "".join(part[0] for part in parts) != text:
        return None
    if not all(units.is_unit(part[2]) for part in parts):
        return None
    return units.total([(Fraction(part[1]), part[2]) for part in parts])


def _is_algebra(value: str, tail: str, words: list[str]) -> bool:
    """Whether short words that were not set as text are variables, as in 2 m g and x + 2 m."""
    if UPRIGHT in tail or any(len(word) > 2 for word in words):
        return False
    if all(len(word) == 1 and word.isascii() for word in words):
        is_number = re.fullmatch(r"(?:\w ?= ?)?[-\d., ]+(?:e-?\d+|\\cdot ?10\^\S+)?", value)
        return not is_number or (len(words) > 1 and "/" not in tail)
    return "-" in tail[:2]
