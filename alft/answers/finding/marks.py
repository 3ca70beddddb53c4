"""The places where a reply says that it gives an answer. Every search is linear in its length."""

import json
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from alft.answers.finding.phrases import ANNOUNCEMENT
from alft.answers.finding.sentences import WINDOW, sentence_end
from alft.answers.language.characters import plain_characters
from alft.answers.language.numerals import with_decimal_point

MOST = 16
"""Only so many of a reply's last boxes, and of its last phrases, are looked at."""

_TAG = re.compile(
    r"<(?:(?:final[_ ])?answer|choice)>|<\|begin_of_box\|>"
    # Alone, [answer] is a placeholder, and a longer solution is the working.
    r"|\[answer\](?=.{0,600}\[/answer\])|<solution>(?=[^<]{1,30}</solution>)",
    re.IGNORECASE | re.DOTALL,
)
_TAG_END = re.compile(
    r"</(?:(?:final[_ ])?answer|choice|solution)>|<\|end_of_box\|>|\[/answer\]", re.IGNORECASE
)
_ANY_TAG = re.compile(
    r"</?(?:(?:final[_ ])?answer|choice|solution)>|<\|(?:begin|end)_of_box\|>|\[/?answer\]",
    re.IGNORECASE,
)
_JSON_KEY = re.compile(
    r"[{,]\s{0,40}([\"'])(?P<final>final[_ ]?)?(?:(?P<answer>answer)|result|choice)\1\s{0,9}:\s*+",
    re.IGNORECASE,
)
# Models write Python's quotes and unescaped LaTeX, so a parser of JSON would often refuse it.
_JSON_VALUE = re.compile(
    r"\"(?P<string>(?:\\.|[^\"\\])*+)\"|'([^']*)'|\[(?P<list>[^\]]*)\]"
    r"|(?P<bare>[^\"'\[{,}\n]+)(?=[,}\n])"
)
_JSON_REST = re.compile(r"(?:\"(?:\\.|[^\"\\])*+\"|[^\"}])*+\}")

_BOX = re.compile(r"\\(?:boxed|fbox|framebox)(?![a-zA-Z])\s*")
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)
_BARE_BOX = re.compile(r"[^\s$]*")
_LIST_GLUE = re.compile(
    r"(?:[\s$,;]|\\[()\[\],; ]|\\q?quad|\\text\{|\}|and|or)*+(?:[a-zA-Z](?:_\{?\w\}?)?\s*=\s*)?"
)

_DISPLAY = re.compile(r"\$\$.+?\$\$|\\\[.+?\\\]", re.DOTALL)
_LINE = re.compile(r"[ \t\r\n:]*+(?:\*+(?=\s)[ \t\r\n:]*+)?([^\n]*)")
_HEADING = re.compile(
    r"\W*(?:\d+[.):]\W+[A-Za-z]|(?:Step|Case|Part|Solution|Conclusion|Explanation|Reasoning"
    r"|Verification|Summary|Notes?|(?:Final )?Answer)\b|[A-Z][a-z]{2,} [a-z\d].*\d.* \w)|.*:\W*$"
)
_OF_ANOTHER_ANSWER = re.compile(
    r"\b(?:this|that|your|each|an|whose|their|his|her|wrong|incorrect|previous|tempting"
    r"|(?:if|whether|why|check|verify|sure|confirm|note)(?: that)? (?:the|my|our)) $",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Mark:
    text: str
    end: int
    is_whole: bool = True
    """False if the reply stops before it is certain that the answer has."""
    is_aside: bool = False
    """Whether it speaks of an answer without giving one, as "this answer is…" does."""


def tags_among(tokens: Iterable[str]) -> set[str]:
    """The tokens that open or close an answer. Decoding must keep them, even special ones."""
    return set(filter(_ANY_TAG.fullmatch, tokens))


def enclosed(reply: str) -> Mark | None:
    """What the last answer tag holds, or else the answer's field in JSON."""
    if tags := deque(_TAG.finditer(reply), 1):
        start, closing = tags[0].end(), _TAG_END.search(reply, tags[0].end())
        end = closing.start() if closing else len(reply)
        return Mark(reply[start:end].strip(), end, closing is not None)
    return _json_field(reply)


def _json_field(reply: str) -> Mark | None:
    if not (keys := deque(_JSON_KEY.finditer(reply), MOST)):
        return None
    key = max(keys, key=lambda key: (bool(key["answer"]), bool(key["final"]), key.end()))
    if not (value := _JSON_VALUE.match(reply, key.end(), key.end() + WINDOW)):
        return Mark("", len(reply), is_whole=False) if "}" not in reply[key.end() :] else None
    rest = _JSON_REST.match(reply, value.end())
    if rest and (_BOX.search(reply, rest.end()) or ANNOUNCEMENT.search(reply, rest.end())):
        return None  # The object was only a step on the way.
    text = value[value.lastindex or 0].strip()
    if value["string"] and not re.search(r"(?<!\\)\\[a-z]{3}", text):  # \frac is no form feed.
        with suppress(ValueError):
            text = json.loads(value[0]).strip()
    elif value["list"]:
        text = re.sub("[\"']", "", text)
    return Mark("" if value["bare"] and text in ("null", "None") else text, value.end())


def boxed(reply: str) -> Mark | None:
    """The last box, with those that are listed beside it."""
    boxes, contents = deque(_BOX.finditer(reply), MOST), list[str]()
    last_end = next_start = len(reply)
    for box in reversed(boxes):
        content, end = _box_content(reply, box.end())
        if not contents and content is None:
            return Mark("", len(reply), is_whole=False)
        if contents and (end > next_start or not _LIST_GLUE.fullmatch(reply, end, next_start)):
            break
        if content:
            # Boxes on separate lines are a model repeating or correcting itself, not a list.
            if contents and not re.search("[,;]|and|or", reply[end:next_start]):
                break
            last_end = last_end if contents else end
            contents.append(content)
            next_start = box.start()
    return Mark(", ".join(dict.fromkeys(reversed(contents))), last_end) if boxes else None


def announced(reply: str, start: int = 0) -> Iterator[Mark]:
    """The rest of the line after each `####` or "the answer is", from the last to the first."""
    for phrase in reversed(deque(ANNOUNCEMENT.finditer(reply, start), MOST)):
        line = _LINE.match(reply, phrase.end())
        assert line
        found = _DISPLAY.match(reply, line.start(1), line.start(1) + WINDOW)
        text, end = (found[0], found.end()) if found else (line[1], line.end())
        if phrase["hashes"] and _HEADING.match(text[:200]):
            continue
        if phrase["comma"]:
            text = with_decimal_point(plain_characters(text[:WINDOW]))
        is_heading = phrase["hashes"] and reply[end:].strip() and re.match(r"\W*[^\W\d]{2}", text)
        is_aside = _OF_ANOTHER_ANSWER.search(reply[max(0, phrase.start() - 24) : phrase.start()])
        is_whole = end < len(reply) or sentence_end(text) is not None
        yield Mark(text, phrase.end(), is_whole, bool(is_aside or is_heading))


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
