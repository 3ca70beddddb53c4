"""Decide which of a completion's marks gives its final answer."""

import re

from alft.answers.finding import marks
from alft.answers.finding.sentences import APPRAISAL
from alft.answers.kinds import KINDS, Kind
from alft.answers.thoughts import without_thoughts

RUN_ON = "\nQuestion:"
"""Where a base model has finished its answer and begun to invent the next question."""

_WEAK_RUN_ON = re.compile(
    r"(?=[A-ZА-Я])\b(?:Question|Problem|Q|Frage|Aufgabe|Pregunta|Pergunta|Domanda|Вопрос|Задача) ?:"
    r"|(?:问题|問題|题目|질문|문제)[:：]"
)
_RESTATES = re.compile(r"(?:\b(?:restat|repeat|rephras|re-?read|recall)[^\n]{0,60}|:)\s*$", re.I)
_RETRACTION = re.compile(
    r"\b(?:wait|wrong|actually|mistake|incorrect|error|oops|correct(?:ed|ion)|instead)\b",
    re.IGNORECASE,
)
_ROUNDS = re.compile(r"\W*(?:about|approximately|roughly|around|\\approx)\b|\W*≈")
_PLACEHOLDER = re.compile(
    r"(?:\\[a-z]+|\W|_)*+(?:(?:your|the|my|final|insert|put)[\\ _]+)*+"
    r"answer(?:[\\ _]+(?:goes|here))*\W*",
    re.IGNORECASE,
)


def extract_answer(text: str, *, strict: bool = False, finished: bool = True) -> str | None:
    r"""The final answer of a completion as it is written there, or None.

    Args:
        strict: Take only an answer marked by `\boxed`, `\fbox`, `<answer>`, JSON, `####` or a
            phrase such as "the answer is". Otherwise the last number or formula will do.
        finished: False if the length limit cut the text off. Then only a whole marked answer does.
    """
    return final_answer(text, KINDS["math"], strict, finished)


def final_answer(text: str, kind: Kind, strict: bool, finished: bool) -> str | None:
    reply, finished = own_reply(text, finished, kind)
    answer = marked_answer(reply, finished, kind)
    if answer is None and finished and not strict:
        answer = kind.unmarked(reply)
    return answer if answer and not _PLACEHOLDER.fullmatch(answer[:100]) else None


def own_reply(text: str, finished: bool, kind: Kind) -> tuple[str, bool]:
    """The text less its thoughts and any run-on, and whether what remains is finished."""
    text, still_thinking = without_thoughts(text, finished)
    for number, found in enumerate(_WEAK_RUN_ON.finditer(text)):
        start = found.start()
        is_new = text.startswith(RUN_ON, start - 1) and not _RESTATES.search(
            text, start - 80, start
        )
        # Before any answer, these words may only restate the task.
        if is_new or (number < 3 and marked_answer(text[:start], True, kind)):
            return text[:start], True
    return text, finished and not still_thinking


def marked_answer(reply: str, finished: bool, kind: Kind) -> str | None:
    """The marked answer; "" if it was begun but is empty or unfinished; None if there is none."""
    if inside := marks.enclosed(reply):
        if not (inside.is_whole or finished):
            return ""
        # The model has delimited its answer, so no rule for prose applies. A box delimits it again.
        box = marks.boxed(inside.text)
        return kind.delimited(box.text if box and box.text else inside.text)
    return _boxed_or_announced(reply, finished, kind)


def solution_answer(solution: str) -> str | None:
    """The marked answer of a label. Its author meant the box, whatever the remarks after it say."""
    box = marks.boxed(solution)
    if box and box.text and not _RETRACTION.search(solution, box.end):
        solution = solution if marks.enclosed(solution) else solution[: box.end + 1]
    return marked_answer(solution, True, KINDS["math"])


def _boxed_or_announced(reply: str, finished: bool, kind: Kind) -> str | None:
    """The last box or firm statement. One with a reason for doubt counts only where it is alone."""
    box = marks.boxed(reply)
    if box and not box.is_whole:
        return ""
    boxed = kind.delimited(box.text) if box else ""
    start = box.end if box and boxed else 0
    box_stands = boxed and not _RETRACTION.search(reply, start)
    weak = None
    for mark in marks.announced(reply, start):
        # "#### 12" may be the start of 125.
        if not mark.text.strip() or not (finished or mark.is_whole or mark.is_aside):
            return boxed if box_stands else ""
        answer = kind.stated(mark.text)
        if not answer or (box_stands and _is_vague(mark.text, answer, kind)):
            continue
        # "Not 5, but 7" reads as an appraisal, and yet it asserts 7.
        appraises = APPRAISAL.match(answer if mark.text.startswith("not ") else mark.text[:100])
        doubts = mark.is_aside + bool(appraises) + (not kind.is_firm(answer))
        if not doubts:
            return answer
        if doubts == 1 and (finished or mark.is_whole):
            weak = weak or answer
    if box_stands or (boxed and kind.is_firm(boxed)):
        return boxed
    return weak or boxed or ("" if box else None)


def _is_vague(statement: str, answer: str, kind: Kind) -> bool:
    """Whether it only rounds a box, or words it in a way that cannot be parsed."""
    is_text = kind.is_text and kind.is_text(kind.key(answer) or "")
    return bool(is_text or _ROUNDS.match(statement[:100]))
