"""The kinds of answer. Each says how one is read from a statement, and how two are compared."""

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
    boxed: Callable[[str], str] = str
    """The answer in a box."""
    enclosed: Callable[[str], str] = str
    """The answer between tags, or in a field of JSON."""
    is_firm: Callable[[str], bool] = bool
    """Whether a stated answer has the form that is expected, and so may replace an earlier one."""
    is_text: Callable[[str], bool] | None = None
    """Whether a key is only the spelling of something not understood. None if all keys are text."""


def _math_key(answer: str) -> str | None:
    key = keys.answer_key(answer)
    return key if key.strip("'{}.?") or key == "{}" else None


def _is_number_or_formula(answer: str) -> bool:
    return has_value(answer) or has_value(with_digits(answer[: sentences.WINDOW]))


KINDS = {
    "math": Kind(
        prose.stated,
        prose.unmarked,
        _math_key,
        enclosed=prose.stated,
        is_firm=_is_number_or_formula,
        is_text=keys.is_text,
    ),
    "choice": Kind(
        choices.stated,
        choices.unmarked,
        choices.choice_key,
        boxed=choices.stated,
        enclosed=choices.stated,
        is_text=lambda key: len(key) > 1,
    ),
    "text": Kind(texts.stated, texts.unmarked, texts.text_key),
    "exact": Kind(sentences.without_full_stop, texts.unmarked, str.strip),
}
