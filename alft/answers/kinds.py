"""The kinds of answer. Each says how one is read from a statement, and how two are compared."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from alft.answers.finding import choices, prose, sentences, texts
from alft.answers.finding.formulas import has_value
from alft.answers.language.numerals import with_digits
from alft.answers.maths import keys


@dataclass(frozen=True)
class Kind:
    stated: Callable[[str], str]
    """The answer in the words that follow "the answer is"; "" if they hold none."""
    unmarked: Callable[[str], str | None]
    """The best guess at the answer of a reply that marks none."""
    key: Callable[[str], str | None]
    delimited: Callable[[str], str] = str
    """The answer in a box, between tags, or in a field of JSON. It is all that stands there."""
    is_firm: Callable[[str], bool] = bool
    """Whether a stated answer has the form that is expected, and so may replace an earlier one."""
    is_text: Callable[[str], bool] | None = None
    """Whether a key is only the spelling of something not understood. None if all keys are text."""


_SENTENCE = re.compile(r"[A-Z][a-z]*,? [a-z]{2}(?:[^.!?\n]|\.\d){1,300}\.")
"""One complete sentence, whose words only lead up to the quantity that it asserts."""


def _math_key(answer: str) -> str | None:
    if _SENTENCE.fullmatch(answer) and has_value(asserted := prose.stated(answer)):
        answer = asserted
    key = keys.answer_key(answer)
    return key if key.strip("'{}.?") or key == "{}" else None


def _is_number_or_formula(answer: str) -> bool:
    return has_value(answer) or has_value(with_digits(answer[: sentences.WINDOW]))


KINDS = {
    "math": Kind(
        prose.stated,
        prose.unmarked,
        _math_key,
        is_firm=_is_number_or_formula,
        is_text=keys.is_text,
    ),
    "choice": Kind(
        choices.stated,
        choices.unmarked,
        choices.choice_key,
        delimited=choices.stated,
        is_text=lambda key: len(key) > 1,
    ),
    "text": Kind(texts.stated, texts.unmarked, texts.text_key),
    "exact": Kind(sentences.without_full_stop, texts.unmarked, str.strip),
}
