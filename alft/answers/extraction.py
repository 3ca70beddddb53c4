"""Find the final answer in a completion. Every search here is linear in the text's length."""

import re

from alft.answers import prose

RUN_ON = "\nQuestion:"
"""Where a base model has finished its answer and begun to invent the next question."""

_WEAK_RUN_ON = re.compile(r"\b(?:Question|Problem|Q):")
_HTML_EMPHASIS = re.compile(r"</?(?:b|strong|em|code)>")
_BOX = re.compile(r"\\(?:boxed|fbox|framebox)(?![a-zA-Z])\s*")
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)
_BARE_BOX = re.compile(r"[^\s$]*")
_LIST_GLUE = re.compile(
    r"(?:[\s$,;]|\\[()\[\],; ]|\\q?quad|\\text\{|\}|and|or)*+(?:[a-zA-Z](?:_\{?\w\}?)?\s*=\s*)?"
)
_MOST_BOXES = 16
_HASHES = re.compile(r"(?<!#)####(?!#)[ \t]*")
_HEADING = re.compile(
    r"\W*(?:\d+[.):]\W+[A-Za-z]|(?:Step|Case|Part|Solution|Conclusion)\b)|.*:\W*$"
)
_PHRASE = re.compile(
    r"\banswer(?: to (?:the|this|your) (?:question|problem))?[*_]{0,2}"
    r"(?: (?:is|are|should be|would be|must be|will be)\b[*_]{0,2} ?:?| ?[:=])"
    r"|^(?-i:A):|^[#* ]{0,8}final answer[* ]{0,3}$",
    re.IGNORECASE | re.MULTILINE,
)
_RETRACTION = re.compile(
    r"\b(?:wait|wrong|actually|mistake|incorrect|error|oops|correct(?:ed|ion)|instead)\b",
    re.IGNORECASE,
)


def extract_answer(text: str, *, strict: bool = False, finished: bool = True) -> str | None:
    r"""The final answer of a completion as it is written there, or None.

    Args:
        strict: Take only an answer marked by `\boxed`, `\fbox`, `<answer>`, `####` or a phrase such
            as "the answer is". Otherwise the last number or formula will also do.
        finished: False if the length limit cut the text off. Then only a whole marked answer does.
    """
    reply, finished = own_reply(text, finished)
    answer = marked_answer(reply, finished)
    if answer is None and finished and not strict:
        answer = prose.last_value(reply)
    return answer or None


def own_reply(text: str, finished: bool) -> tuple[str, bool]:
    """The text less its reasoning block and any run-on, and whether what remains is finished."""
    if "</think>" in text:
        text = text.rpartition("</think>")[2]
    text = _HTML_EMPHASIS.sub("", text.partition("<think>")[0]).lstrip()
    if RUN_ON in text:
        text, finished = text.partition(RUN_ON)[0], True
    # Before any answer, these words may only restate the task.
    if (run_on := _WEAK_RUN_ON.search(text)) and marked_answer(text[: run_on.start()], True):
        text, finished = text[: run_on.start()], True
    return text, finished


def marked_answer(text: str, finished: bool) -> str | None:
    """The marked answer; "" if it was begun but is empty or unfinished; None if there is none."""
    if "<answer>" in text:
        inside, closed, _ = text.rpartition("<answer>")[2].partition("</answer>")
        if not (closed or finished):
            return ""
        marked = marked_answer(inside, True)
        return prose.stated_value(inside.strip()) if marked is None else marked
    boxed, end = _boxed_answer(text)
    if boxed is None:
        return _announced_answer(text, finished)
    if retraction := _RETRACTION.search(text, end):
        revised = _announced_answer(text[retraction.end() :], finished)
        if revised is not None and (not revised or prose.has_value(revised)):
            return revised
    return boxed


def _boxed_answer(text: str) -> tuple[str | None, int]:
    """The last box, with those that are listed beside it, and where it ends."""
    contents: list[str] = []
    marks = list(_BOX.finditer(text))[-_MOST_BOXES:]
    last_end = next_start = len(text)
    for mark in reversed(marks):
        content, end = _box_content(text, mark.end())
        if not contents and content is None:
            return "", len(text)
        if contents and (end > next_start or not _LIST_GLUE.fullmatch(text, end, next_start)):
            break
        if content:
            # Boxes on separate lines are a model repeating or correcting itself, not a list.
            if contents and not re.search("[,;]|and|or", text[end:next_start]):
                break
            last_end = last_end if contents else end
            contents.append(content)
            next_start = mark.start()
    return (", ".join(dict.fromkeys(reversed(contents))) if marks else None), last_end


def _box_content(text: str, start: int) -> tuple[str | None, int]:
    if not text.startswith("{", start):  # MATH has `\boxed 2`.
        bare = _BARE_BOX.match(text, start)
        assert bare
        return (bare[0].rstrip(".,") if bare.end() < len(text) else None), bare.end()
    depth = 0
    for brace in _BRACE.finditer(text, start):
        depth += {"{": 1, "}": -1}.get(brace[0], 0)
        if depth == 0:
            return text[start + 1 : brace.start()].strip(), brace.end()
    return None, len(text)


def _announced_answer(text: str, finished: bool) -> str | None:
    """What follows the last `####` or "the answer is" that has an answer after it."""
    marks = sorted([*_HASHES.finditer(text), *_PHRASE.finditer(text)], key=re.Match.end)
    words = None
    for mark in reversed(marks[-_MOST_BOXES:]):
        line, rest = prose.first_line(text[mark.end() :])
        value = prose.stated_value(line)
        if mark.re is _HASHES and (
            _HEADING.match(line[:200]) or (rest.strip() and not prose.is_value(line))
        ):
            continue  # A Markdown heading.
        if not (finished or rest or prose.has_sentence_end(line)):
            return words or ""  # "#### 12" may be the start of 125.
        if prose.has_value(value):
            return value
        # "The answer is correct" must not displace "the answer is 5", so words come second.
        words = words or value or None
    return words or ("" if marks and not text[marks[-1].end() :].strip() else None)
