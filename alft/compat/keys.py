"""What became of the first release's keys of answers, which its saved states hold."""

import re
import unicodedata
from typing import Any

from alft.answers.finding.texts import text_key
from alft.answers.maths.keys import answer_key, is_text
from alft.answers.maths.times import time_key
from alft.answers.reader import AnswerReader
from alft.answers.targets import read_target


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
