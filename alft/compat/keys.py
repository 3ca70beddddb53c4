"""What became of the first release's keys of answers, which its saved states hold."""

import re
import unicodedata
from typing import Any

from alft.answers.finding.texts import text_key
from alft.answers.maths.keys import answer_key, is_text
from alft.answers.maths.times import time_key
from alft.answers.reader import AnswerReader
from alft.answers.targets import pairs_in, parsed, read_target
from alft.answers.weights import Number


def renewed(key: str, kind: str) -> str:
    """Today's key for the answer that an old key spells. Numbers and formulas have kept theirs."""
    if kind == "text":
        return text_key(key) or key
    if kind != "math":
        return key
    if key.startswith("'") and is_text(key):
        return answer_key(key[1:])
    return time_key(key) or key


def is_unchanged(key: str) -> bool:
    """True of today's keys that were surely the same then: a number's, and an option's."""
    return bool(re.fullmatch(r"-?\d+(?:/\d+)?|[A-J]", key))


def stored_target(value: Any, reader: AnswerReader, checked: bool = True) -> dict[str, float]:
    """What a row of data keeps of a target, for `read_target` to finish.

    A run resumes only if its rows are as they were, so texts that were once apart stay apart here.
    """
    also_by = old_text_key if reader.kind == "text" else lambda _: ""
    return read_target(value, reader, also_by, checked).as_written()


def old_text_key(answer: str) -> str:
    words = re.sub(r"\\text\w*|[{}*_`\"]", " ", unicodedata.normalize("NFC", answer))
    words = re.sub(r"^(?:an?|the) ", "", " ".join(words.casefold().split()))
    return words.strip(".,;:!?'“”‘’ ")


class FormerTarget(list[tuple[Any, Any]]):
    """A run's target as releases 1 and 2 read it, which today's checks might refuse."""

    is_checked = False


def game_options(options: dict[str, Any] | None, reading: int) -> dict[str, Any] | None:
    if reading > 2 or not options or options.get("distribution") is None:
        return options
    target = FormerTarget()
    for answer, weight in pairs_in(parsed(options["distribution"])):
        is_decimal = re.fullmatch(r"\s*\d+\.\d+\s*%?\s*", str(weight))  # 1.250 had one reading.
        target.append((answer, Number(weight) if is_decimal else weight))
    return options | {"distribution": target}
