"""Choose how answers are found and compared, and number the groups of equal ones."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from alft.answers import kinds, measures, thoughts
from alft.answers.finding import extraction, marks
from alft.answers.groups import Group, Trace
from alft.errors import InputError, require_choice
from alft.plugins import results
from alft.plugins.calls import Row

NO_ANSWER = -1
KINDS = tuple(kinds.KINDS)
COMPARED_BY = ("kind", "parsed_only")
"""The settings that make a key of an answer. Saved samples record them."""


class _Default(str):
    """Tells a kind that nobody chose from the same one that a user has spelt out."""


@dataclass(frozen=True)
class AnswerReader:
    """How a completion becomes an answer, and an answer a key.

    Args:
        kind: "math"; "choice", a letter from A to Z; "text", a short phrase without case or
            punctuation; or "exact", letter for letter.
        strict: Take only a marked answer. Otherwise fall back on the last number (math), option
            letter (choice) or line (text, exact).
        pattern: A regular expression that finds the answer in place of the marks: the first group
            of its last match, or the whole match if it has no group.
        function: Your own `text -> str | None` in place of the marks. What it returns is the
            answer, and is compared letter for letter unless you also give a `kind`. It may have a
            parameter `row`, and may be async or `batched`. It also sees traces that the length
            limit cut off, and decides for itself whether they have an answer.
        parsed_only: Count as no answer what can only be compared as text (math), or names several
            options (choice). No game can then reward a new spelling of an old answer.
        thought_marks: The marks that open and close a thought, for a model whose own are neither
            known to alft nor shown by its tokenizer.
    """

    kind: str = _Default("math")
    strict: bool = False
    pattern: str | None = None
    function: Callable[..., Any] | None = None
    parsed_only: bool = False
    thought_marks: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not self.is_kind_given:
            object.__setattr__(
                self, "kind", _Default(default_kind(self.function, self.parsed_only))
            )
        require_choice("kind of answer", self.kind, KINDS)
        if self.parsed_only and self._kind.is_text is None:
            raise InputError(
                f"answers.kind={self.kind} compares every answer as text, so answers.parsed_only "
                "would leave none. Turn it off, or use kind=math or choice."
            )
        if self.pattern is not None and self.function is not None:
            raise InputError("Answers are found by a pattern or by a function, not by both.")
        if self.function is not None and not callable(self.function):
            raise InputError(f"The answer function must be callable; got {self.function!r}.")
        if (pair := self.thought_marks) is not None:
            if isinstance(pair, str) or len(pair) != 2 or len({"", *map(str.strip, pair)}) != 3:
                raise InputError(
                    f"answers.thought_marks={pair!r} must list two different marks: the one that "
                    "opens a thought, and the one that closes it."
                )
            object.__setattr__(self, "thought_marks", tuple(pair))
        try:
            re.compile(self.pattern or "")
        except re.error as error:
            raise InputError(
                f"The answer pattern {self.pattern!r} is not valid: {error}."
            ) from error

    @property
    def is_kind_given(self) -> bool:
        return not isinstance(self.kind, _Default)

    def read(self, text: str, finished: bool = True) -> str | None:
        """The answer as written. `finished` is False where the length limit cut the text off."""
        if self.function is not None:
            return results.answers_of(self.function, [text], [{}])[0]
        text = thoughts.renamed(text, self.thought_marks)
        if self.pattern is not None:
            return _last_match(self.pattern, *extraction.own_reply(text, finished, self._kind))
        return extraction.final_answer(text, self._kind, self.strict, finished)

    def key(self, answer: str | None) -> str | None:
        """Equal for equal answers. None for no answer, or for one with nothing in it."""
        key = self._any_key(answer)
        return None if self.parsed_only and self._is_text(key) else key

    def trace(self, text: str, finished: bool = True, length: int | None = None) -> Trace:
        """A completion with its answer and key."""
        return self.keyed(text, self.read(text, finished), not finished, length)

    def traces(
        self,
        texts: Sequence[str],
        finished: Sequence[bool] | None = None,
        rows: Sequence[Row] | None = None,
    ) -> list[Trace]:
        """Many completions, each with its row of the data. A batched function is called once."""
        finished = finished or [True] * len(texts)
        if self.function is None:
            return list(map(self.trace, texts, finished))
        answers = results.answers_of(self.function, texts, rows or [{}] * len(texts))
        return list(map(self.keyed, texts, answers, (not ended for ended in finished)))

    def keyed(
        self, text: str, answer: str | None, cut_off: bool | None, length: int | None = None
    ) -> Trace:
        """The trace of an answer that has been found already."""
        as_text = self._is_text(self._any_key(answer))
        return Trace(text, answer, self.key(answer), cut_off, length, as_text=as_text)

    def marks_among(self, tokens: Collection[str]) -> set[str]:
        """The tokens by which answers are found: answer tags, and any that the pattern names."""
        pattern = (self.pattern or "").replace("\\", "")
        named = (token for token in tokens if len(token) > 2 and token in pattern)
        return {*marks.tags_among(tokens), *named}

    def units(self, traces: Sequence[Trace]) -> list[str | None]:
        """What tells 5 km from 5 m among these traces, though each has the key of 5. Often none."""
        return measures.units_at_odds(traces) if self.kind == "math" else []

    def part_by_unit(self, group: Group) -> None:
        """A bare 5 agrees with both. That is not transitive, so it takes soft counts."""
        if found := self.units(group.traces):
            pairs = [(trace.key, unit) for trace, unit in zip(group.traces, found, strict=True)]
            rows = [[a and a == b and (u or v) == (v or u) for b, v in pairs] for a, u in pairs]
            group.agreement = np.array(rows, dtype=bool).astype(float)

    def could_give(self, answer: str) -> bool:
        """False where no completion would be read as this answer. In doubt, True."""
        if (key := self.key(answer)) is None:
            return False
        if self.kind == "choice" and not re.match(rf"\W*{key}\b", answer, re.IGNORECASE):
            return False  # "Vitamin C" is not the option C.
        if self.pattern is None or (captured := captured_part(self.pattern)) is None:
            return True
        others = (answer, key, answer.lower(), answer.upper(), answer.title(), answer.capitalize())
        fraction = re.fullmatch(r"(-?\d{1,30})/(\d{1,30})", key)
        decimal = [str(int(fraction[1]) / int(fraction[2]))] if fraction else []
        frames = ("{}", " {} ", "{}.", "${}$", "({})", "{}.0")
        texts = (frame.format(spelling) for spelling in (*others, *decimal) for frame in frames)
        matches = (find(text) for text in texts for find in (captured.fullmatch, captured.search))
        return any(match and self.key(match[0].strip()) == key for match in matches)

    def label_key(self, label: object) -> str | None:
        """The key of a label, which is a bare answer or a worked solution that marks one."""
        return None if label is None else self._any_key(answer_in_label(str(label)))

    def set_label(self, group: Group, label: Any) -> None:
        """Give a group its label. A list holds answers that are each right, and a list within it
        holds the spellings of one of them.
        """
        label = label.tolist() if hasattr(label, "tolist") else label
        label = None if label != label else label  # pandas has NaN for a missing cell.
        if not isinstance(label, list | tuple):
            group.label = None if label is None else str(label)
            group.label_key = self.label_key(label)
            group.quantities = self._quantities([] if label is None else [str(label)])
            return
        group.accepted = accepted_answers(label)
        keys: dict[str, str] = {}
        for spellings in group.accepted:
            own = list(filter(None, map(self.label_key, spellings)))
            keys = {key: keys.get(own[0], own[0]) for key in own} | keys
        group.label = " | ".join(spellings[0] for spellings in group.accepted) or None
        group.label_key, group.accepted_keys = None, keys
        group.quantities = self._quantities([text for own in group.accepted for text in own])

    def _quantities(self, labels: list[str]) -> list[tuple[str, measures.Quantity]]:
        """The key and the quantity of each label that is a number."""
        answers = filter(None, map(answer_in_label, labels)) if self.kind == "math" else ()
        found = ((self._any_key(answer), measures.quantity(answer)) for answer in answers)
        return [(key, quantity) for key, quantity in found if key and quantity]

    @property
    def _kind(self) -> kinds.Kind:
        return kinds.KINDS[self.kind]

    def _any_key(self, answer: str | None) -> str | None:
        return self._kind.key(answer) or None if answer and answer.strip() else None

    def _is_text(self, key: str | None) -> bool | None:
        return self._kind.is_text(key) if key and self._kind.is_text else None


def default_kind(function: object, parsed_only: bool) -> str:
    """What a user's function returns is the answer, unless it has to be parsed."""
    return "exact" if function and not parsed_only else "math"


def accepted_answers(label: Iterable[Any]) -> list[list[str]]:
    """Each answer of a list, as the list of its spellings."""
    nested = (
        item if hasattr(item, "__iter__") and not isinstance(item, str) else [item]
        for item in label
    )
    spelt = (
        [str(text) for text in spellings if text is not None and text == text]
        for spellings in nested
    )
    return [spellings for spellings in spelt if spellings]


def answer_in_label(label: str) -> str | None:
    """The label itself, or the answer that it marks if it is a worked solution."""
    is_solution = re.search(r"(?<!#)#### *[^#\s][^#]*$|\\boxed|\\fbox|<answer>|answer is", label)
    return extraction.solution_answer(label) if is_solution else label


def group_answers(texts: Iterable[str], reader: AnswerReader | None = None) -> list[int]:
    """For each completion an id, equal for equal answers and −1 for none.

    Args:
        texts: One prompt's completions.
        reader: How answers are found and compared. By default, as mathematics.
    """
    if isinstance(texts, str):
        raise InputError("group_answers takes a list of completions, not one string.")
    reader = reader or AnswerReader()
    traces = reader.traces(list(texts))
    keys = [trace.key for trace in traces]
    if units := reader.units(traces):  # A bare number goes with its commonest unit.
        pairs = list(zip(keys, units, strict=True))
        usual = {key: unit for (key, unit), _ in reversed(Counter(pairs).most_common()) if unit}
        keys = [key and repr((key, unit or usual.get(key))) for key, unit in pairs]
    return number_keys(keys)


def number_keys(keys: Iterable[str | None]) -> list[int]:
    ids: dict[str, int] = {}
    return [NO_ANSWER if key is None else ids.setdefault(key, len(ids)) for key in keys]


def _last_match(pattern: str, reply: str, finished: bool) -> str | None:
    matches = list(re.finditer(pattern, reply))
    if not matches:
        return None
    group = min(1, matches[-1].re.groups)
    if not finished and matches[-1].end(group) == len(reply):
        return None  # More of the answer might have followed.
    return (matches[-1][group] or "").strip() or None


# An escape or a class, in which a parenthesis means nothing; an opening; or a close.
_PARTS = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|\((?:\?P<\w+>|\?)?|\)", re.DOTALL)
_NEEDS_CONTEXT = re.compile(r"\(\?(?:<?[=!]|P=|\(|#)|\\[1-9B]")


def captured_part(pattern: str) -> re.Pattern[str] | None:
    """The first group alone, or all of a pattern that has none. None if it cannot stand alone."""
    whole, part = re.compile(pattern), pattern
    if whole.flags & re.VERBOSE or re.search(r"\(\?[a-z-]+:", pattern):
        return None
    start, depth = None, 0
    for found in _PARTS.finditer(pattern):
        if start is None:
            start = found.end() if found[0].startswith("(") and found[0] != "(?" else None
        elif (depth := depth + found[0].startswith("(") - (found[0] == ")")) < 0:
            part = pattern[start : found.start()]
            break
    return None if _NEEDS_CONTEXT.search(part) else re.compile(part, whole.flags)
