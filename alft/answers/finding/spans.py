"""Where each quantity of a text begins and ends, with all the words that bear on it."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from alft.answers.finding import formulas
from alft.answers.finding.sentences import REASON
from alft.answers.language.numerals import PART, SCALE, with_digits
from alft.answers.language.rewriting import either
from alft.answers.language.words import WORD, decoration, is_qualifier
from alft.answers.maths.times import FOREIGN_MONTH, MONTH, WEEKDAY

V = f"{formulas.VALUE}++"
"""A formula, in a pattern for a mask."""

_BEFORE = either(
    r"(?i:not|negative|minus|twice|half of|(?:the )?(?:square|cube) root of)",
    r"(?i:at least|at most|up to|(?:no )?(?:less|more|greater|fewer) than)|above|below|over|under",
    rf"[Bb]etween {V} and",
    rf"(?:{MONTH})\.?(?: {V},)?|AD",
)
_AFTER = either(
    rf"[ -]?(?i:{SCALE}|{PART}|squared|cubed|factorial|(?:[a-z]+ )?and a half)\b",
    r" ?(?i:[ap]\.?m|o'clock|in the (?:morning|afternoon|evening))\b"
    rf"(?:\.?(?: on)? (?i:{WEEKDAY}))?",
    r" ?(?:B\.C(?:\.E)?|A\.D)\b|[日号]",
    rf" (?:of )?(?:{MONTH})\b(?:,? {V})?",
    rf"\.? (?:de )?(?i:{FOREIGN_MONTH})\b(?: (?:de )?{V})?",
)
_BETWEEN = either(
    r",? (?:or|oder|ou|или) | ?[或到至] ?|[年月点]|分之",
    r" (?:to|(?:out )?of|over|times|plus|minus|(?:divided )?by|to the power of) ",
    rf" (?:in|past) (?={V}\W*$)",  # "1 in 6", but not "5 in 3 steps".
    r"(?<=[a-z]) ",  # "1 million 200 thousand"
)
_QUANTITY = re.compile(rf"(?:\b{_BEFORE} |[负負])*{V}(?:{_AFTER}|{_BETWEEN}{V})*")

_NEXT_WORD = re.compile(rf" ?({WORD})")
_UNIT_AND = re.compile(rf" ?(?P<unit>{WORD})(?P<comma>\.?,? and |[.,] )? ?")
_COMMA_OR_AND = re.compile(r", ?|,? (?:and|und|et|и) | ?和 ?")
_ITEM_END = re.compile(rf"(?: {WORD})?(?:[,.]| and | (?:{REASON})|\s*$)")

# The words from a quantity to the end of its clause. One word after a comma is no new clause.
_GAP = rf"(?:[ /()-]|, (?={WORD}$))*+"
_TAIL = re.compile(rf"{_GAP}(?:(?!{REASON}|and\b|so\b|right now){WORD}{_GAP}){{1,12}}(?:{V}\)?)?")
_OFFSET = re.compile(r"(?:before|after)(?: noon| midnight|$)|than(?: [a-z])?$")
_GRAMMAR = re.compile(
    r"is|are|was|were|will|would|can|ha(?:s|ve|d)|\w+ly"
    r"|in|on|at|for|to|of|by|with|from|after|before|if|when|then|that|the|this|every|per|an?"
    r"|here|now|again|too|thanks?|done|correct|yes|ok"
)
"""Words that carry the sentence on, and are no part of its answer."""


class Span(NamedTuple):
    start: int
    end: int


@dataclass(frozen=True)
class Passage:
    text: str
    mask: str
    """The text, with `formulas.VALUE` over its formulas."""

    @classmethod
    def of(cls, text: str) -> "Passage":
        return cls(*formulas.masked(text))

    def quantities(self) -> list[Span]:
        """In order. A list is one, and so is "at least 2 hours 15 minutes"."""
        spans: list[Span] = []
        last_number_end = 0
        for found in _QUANTITY.finditer(self.mask):
            span = Span(*found.span())
            if spans and (end := self._end_of_compound(last_number_end, span)):
                span = Span(spans.pop().start, end)
            elif spans and self._are_listed(spans[-1], span):
                span = Span(spans.pop().start, span.end)
            spans.append(span)
            last_number_end = found.end()
        return spans

    def written(self, span: Span, is_all: bool = False) -> str:
        """A quantity, with the words after it if they are known to change what it says.

        Where the quantity `is_all` that was stated, unknown words after it count too.
        """
        value = formulas.result(self.text[span.start : span.end])
        if not (tail := _TAIL.match(self.mask, span.end)):
            return value
        words = re.findall(WORD, tail[0])
        measure = decoration(words, singular=bool(re.fullmatch(r"1|\d+(?:st|nd|rd|th)", value)))
        rest = re.sub(r"^(?:to the|due) ", "", " ".join(words[measure:]))
        counts = is_qualifier(rest.partition(" ")[0]) or bool(_OFFSET.match(rest))
        if is_all and rest and not counts:
            unit = words[measure - 1] if measure else "".join(re.findall(rf"{WORD}$", value))
            counts = _describes(rest, unit, is_set_off=tail[0].lstrip()[0] in ",(")
        return value + self.text[span.end : tail.end()].rstrip() if counts else value

    def _end_of_compound(self, last_number_end: int, span: Span) -> int | None:
        """Where a number ends with its unit, if it goes on from the unit of the number before."""
        first = _UNIT_AND.fullmatch(self.mask, last_number_end, span.start)
        number = re.fullmatch(r"[\d./]+( ?[A-Za-z]{1,3})?", self.text[span.start : span.end])
        if not (first and number and decoration([first["unit"]], singular=True)):
            return None
        second = _NEXT_WORD.match(self.mask, span.end)
        if second and not number[1] and decoration([second[1]], singular=True):
            return second.end()
        return span.end if number[1] or not first["comma"] else None  # "1 kg 250 g", "12 stone 4"

    def _are_listed(self, left: Span, right: Span) -> bool:
        """In "After day 3, 12 remain" and "is 12, 3 more than before", a comma joins no list."""
        if not (joint := _COMMA_OR_AND.fullmatch(self.mask, left.end, right.start)):
            return False
        if self.text.startswith("not ", right.start):
            return False
        before = self.mask[: left.start]
        listed, item = (self.text[span.start : span.end] for span in (left, right))
        return bool(
            re.search(r"\b(?:are|were)\b:? ?$", before[-8:])
            or (not before.strip() and _ITEM_END.match(self.mask, right.end))
            or re.search(r"[(\[{][^)\]}]*$", listed)  # A bracket is open.
            or all("=" in part and part[0].isalpha() for part in (listed, item))
            or (joint[0] == " and " and re.fullmatch(r"\d+/\d+", item))  # "2 and 1/2"
        )


def _describes(rest: str, unit: str, is_set_off: bool) -> bool:
    """Whether words describe a stated quantity, and do not just go on with its sentence.

    "12 N, attractive" and "50 J absorbed" describe. "5 pupils passed the test" goes on.
    """
    first, *others = words = rest.split()
    if any(map(is_qualifier, words)):
        return True
    if _GRAMMAR.fullmatch(first) or with_digits(rest).isdigit():  # "6 (six)"
        return False
    has_subject = not unit or (len(unit) > 3 and unit.endswith("s"))
    is_verb = has_subject and first.endswith(("ed", "ing"))
    return not (is_verb or (others and (is_set_off or (unit and has_subject))))
