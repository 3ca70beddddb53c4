"""Choose how answers are found and compared, and number the groups of equal ones."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from alft.answers import extraction, prose
from alft.answers.keys import answer_key, text_key
from alft.errors import InputError, require_choice

NO_ANSWER = -1
KINDS = ("math", "choice", "text", "exact")

_CHOICE = re.compile(
    r"\(([A-Ja-j])\)|^\W*([A-Ja-j])\W*$|(?<![\w\\'’])(?![AI] [a-z])([A-J])(?![\w'’])"
)
_ANNOUNCED = re.compile(r"(?:\banswer(?: is\b|\W{0,2}:)|(?<!#)####)[\s:*]*+([^\n]*)", re.IGNORECASE)


@dataclass(frozen=True)
class AnswerReader:
    """How a completion becomes an answer, and an answer a key.

    Args:
        kind: "math"; "choice", a letter from A to J; "text", a short phrase without case or
            punctuation; or "exact", letter for letter.
        strict: Take only a marked answer. Otherwise fall back on the last number (math), option
            letter (choice) or line (text, exact).
        pattern: A regular expression that finds the answer in place of the marks: the first group
            of its last match, or the whole match if it has no group.
        function: Your own `text -> str | None` in place of the marks. It also sees traces that the
            length limit cut off, and decides for itself whether they have an answer.
    """

    kind: str = "math"
    strict: bool = False
    pattern: str | None = None
    function: Callable[[str], str | None] | None = None

    def __post_init__(self) -> None:
        require_choice("kind of answer", self.kind, KINDS)
        if self.pattern is not None and self.function is not None:
            raise InputError("Answers are found by a pattern or by a function, not by both.")
        if self.function is not None and not callable(self.function):
            raise InputError(f"The answer function must be callable; got {self.function!r}.")
        try:
            re.compile(self.pattern or "")
        except re.error as error:
            raise InputError(
                f"The answer pattern {self.pattern!r} is not valid: {error}."
            ) from error

    def read(self, text: str, finished: bool = True) -> str | None:
        """The answer as written. `finished` is False where the length limit cut the text off."""
        if self.function is not None:
            answer = self.function(text)
            return None if answer is None else str(answer).strip() or None
        if self.kind == "math" and self.pattern is None:
            return extraction.extract_answer(text, strict=self.strict, finished=finished)
        reply, finished = extraction.own_reply(text, finished)
        if self.pattern is not None:
            return _last_match(self.pattern, reply, finished)
        answer = _marked_words(reply, finished)
        if answer is None and finished and not self.strict:
            answer = reply.strip().rpartition("\n")[2]
            return _choice(answer, last=True) if self.kind == "choice" else answer or None
        return _choice(answer or "") if self.kind == "choice" else answer or None

    def key(self, answer: str | None) -> str | None:
        """Equal for equal answers. None for no answer, or for one with nothing in it."""
        if answer is None or not answer.strip():
            return None
        if self.kind == "math":
            key = answer_key(answer)
            return key if key.strip("'{}.?") or key == "{}" else None
        if self.kind == "choice":
            return _choice(answer)
        return text_key(answer) or None if self.kind == "text" else answer.strip()

    def label_key(self, label: object) -> str | None:
        """The key of a label, which is a bare answer or a worked solution that marks one."""
        return None if label is None else self.key(answer_in_label(str(label)))


def answer_in_label(label: str) -> str | None:
    """The label itself, or the answer that it marks if it is a worked solution."""
    is_solution = re.search(r"####|\\boxed|\\fbox|<answer>|answer is", label)
    return extraction.marked_answer(label, True) if is_solution else label


def group_answers(texts: Iterable[str], reader: AnswerReader | None = None) -> list[int]:
    """For each completion an id, equal for equal answers and −1 for none."""
    if isinstance(texts, str):
        raise InputError("group_answers takes a list of completions, not one string.")
    reader = reader or AnswerReader()
    return number_keys(reader.key(reader.read(text)) for text in texts)


def number_keys(keys: Iterable[str | None]) -> list[int]:
    ids: dict[str, int] = {}
    return [NO_ANSWER if key is None else ids.setdefault(key, len(ids)) for key in keys]


def _marked_words(reply: str, finished: bool) -> str | None:
    """A marked answer, kept whole: "Apollo 11" is not the number 11."""
    if "<answer>" in reply:
        inside, closed, _ = reply.rpartition("<answer>")[2].partition("</answer>")
        return (_marked_words(inside, True) or inside.strip()) if closed or finished else ""
    if re.search(r"\\boxed|\\fbox", reply):
        return extraction.marked_answer(reply, finished)
    marks = list(_ANNOUNCED.finditer(reply))
    if not marks:
        return None
    line = marks[-1][1]
    whole = finished or marks[-1].end() < len(reply) or prose.has_sentence_end(line)
    return prose.first_sentence(line) if whole else ""


def _last_match(pattern: str, reply: str, finished: bool) -> str | None:
    matches = list(re.finditer(pattern, reply))
    if not matches:
        return None
    group = min(1, matches[-1].re.groups)
    if not finished and matches[-1].end(group) == len(reply):
        return None  # More of the answer might have followed.
    return (matches[-1][group] or "").strip() or None


def _choice(text: str, last: bool = False) -> str | None:
    letters = [
        "".join(groups).upper() for groups in _CHOICE.findall(text[-1000:] if last else text[:1000])
    ]
    return letters[-1 if last else 0] if letters else None
