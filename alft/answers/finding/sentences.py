"""Where a line or a sentence ends, and where a remark begins."""

import re

from alft.answers.maths.times import FOREIGN_MONTH

WINDOW = 600
"""Characters of a sentence that are read."""

REASON = (
    r"(?:because|since|as|which|where|given|due to|i\.e|e\.g|although|though|but|however"
    r"|denn|weil|da|car|parce|puisque|porque|pues|ya que|pois|perché|poiché"
    r"|потому|так как)\b|因为|なぜなら"
)
"""Words that open an explanation of what went before."""

APPRAISAL = re.compile(
    r"\W*(?:not |(?:unknown|unclear|(?:in)?correct|wrong|as follows|below)\W*$|(?:(?:in)?correct"
    r"|consistent|reasonable|based|given|shown|derived|obtained|found|rounded|(?:only )?valid) )"
)
"""What follows "the answer is" in a sentence that is about the answer, and need not give it."""

_ABBREVIATION = (
    "St|Dr|Mr|Ms|Jr|Sr|Mt|Ft|Rs|vs|sq|Mrs|Gen|Rev|Jan|Feb|Aug|Oct|Nov|Dec|Prof|Sept|approx"
)
_END = re.compile(r"[.!?][*_\"”»]{0,2}(?:\s+(?=[^\sa-z])|\s+$)|[。！？।]")
_GOES_ON = re.compile(rf"\b(?:{_ABBREVIATION})$")
_MONTH = re.compile(rf"(?:{FOREIGN_MONTH})\b", re.IGNORECASE)
_INITIAL = re.compile(r"\b[A-Z]$")
_OPENS_A_SENTENCE = re.compile(
    r"(?:I|It|Its|The|This|That|These|There|He|She|They|We|You|An?|In|If|So|No|Let|Hope|Option"
    r"|Because|Since|Wait|Actually)\b(?!\.)|\W|$"
)
_PLEASANTRY = re.compile(
    r"\W*(?:(?:I )?hope (?:th|it|you)|let me know|(?:please )?feel free|(?:glad|happy) to help"
    r"|good luck|is there anything|would you like|do you (?:have|want|need)|if you (?:have|need))"
    r"|\W*希望[这对能]|[-*_` ]+$",
    re.IGNORECASE,
)


def sentence_end(line: str) -> int | None:
    """Where the first sentence stops, before its full stop but after any closing quote."""
    for end in _END.finditer(line, 0, WINDOW):
        before = line[max(0, end.start() - 8) : end.start()]
        is_name = _INITIAL.search(before) and not _OPENS_A_SENTENCE.match(line, end.end())
        is_date = before[-1:].isdigit() and _MONTH.match(line, end.end())  # "4. März"
        is_serial = before.endswith("No") and re.fullmatch(r"\d+\W*", line[end.end() : WINDOW])
        if not (end[0][0] == "." and (is_name or is_date or is_serial or _GOES_ON.search(before))):
            closing = end[0][1:].strip()
            return end.start() + (1 + len(closing) if closing else 0)
    return None


def first_sentence(line: str) -> str:
    return line[: sentence_end(line)].strip()


def without_full_stop(line: str) -> str:
    """The first sentence, even where its stop ends the line. Those of "U.S." and "…" stay."""
    line = line.rstrip()
    return first_sentence(line + " " * bool(re.search(r"(?<!\.)(?<!\.[^\W\d])(?<=.)\.$", line)))


def last_line(reply: str) -> str:
    """The last that says something, which "Hope that helps!" does not."""
    lines = (line.strip() for line in reversed(reply.strip().rsplit("\n", 12)[-12:]))
    return next((line for line in lines if line and not _PLEASANTRY.match(line[:80])), "")
