"""Decide which quantity of a sentence is its answer. Where that is not clear, all of it is."""

import re

from alft.answers.finding.formulas import VALUE, is_formula, result
from alft.answers.finding.sentences import REASON, WINDOW, first_sentence
from alft.answers.finding.spans import Passage, Span, V
from alft.answers.language.characters import FRACTIONS, plain_characters
from alft.answers.language.rewriting import either, rewriter
from alft.answers.language.words import CURRENCY, HEDGE, WORD, is_qualifier

_CALCULATOR = re.compile(r"<<[^<>]{0,100}>>")
_BOLD = re.compile(r"\*{2,3}(?=\S)([^*\n]{1,100})\*{2,3}")
_bare = rewriter(
    (r"\*{3}|\*\*(?!\d)|(?<![\d)])\*\*|`|^\*|\*$|^__|__$", ""),  # 2**3 is a power.
    (r"^\s+|[.!,;:\s]+$", ""),
    (" +", " "),
    (r"^[\[<]+([^\[\]<>,;]+)[\]>]+$|^[\"“«']([^\"“”«»']+)[\"”»']", r"\1\2"),
)

_EXPLANATION = re.compile(
    either(
        rf"(?<=[\w{VALUE}])(?:,? (?:because|since)\b|, ?(?:{REASON}|who\b)(?![^,]*, ha))",
        r"(?i:(?<=^no)|(?<=^yes)|(?<=^true)|(?<=^false))[,;:]",
    )
)
_SUBCLAUSE = re.compile(rf"\b(?:{REASON}|(?:when|if|after|before|while)\b)")
_ANY_CLAUSE = re.compile(rf"{_SUBCLAUSE.pattern}|[,;(—]| - | and ")
# "5 for Ann and 7 for Bob". But in "$5 a day and $35 a week" the second only restates the first.
_SECOND_HALF = re.compile(rf"[^,;(]*? and {V}(?! (?:an?|per) )")

# What stands before a quantity says whether it is asserted, incidental, or all that is stated.
_A_TOTAL = "a (?:total|profit|cost|price|speed) of"
_ASSERTS = re.compile(
    r"(?:\b(?:is|are|was|were|be|equals?|ha(?:s|ve|d)|gets?|gives?|ma[kd]es?|costs?|leaves|needs?"
    rf"|takes?|comes to|ist|sind|est|sont|es|son)\b:?|[=:是为有])(?: (?:{HEDGE}|{_A_TOTAL}))? ?$"
)
_INCIDENTAL = re.compile(r"(?i:\b(?:in|on|at|for|of|by|with|from|after|over|all|the|each|every)) $")
_NOTHING = re.compile(
    rf"(?i:\W|{HEDGE}|{CURRENCY}|either|but|then|thus|therefore|indeed|still|clearly|probably|actually"
    r"|option|(?:a )?total(?: of)?|the number|an?\b|the\b)*+"
)
# "… is 81, after 4 steps"
_AFTERTHOUGHT = re.compile(rf"(?: {WORD}){{0,2}},? (?:in|for|after|with|from|bei|en)(?: the)? ")
_VERB = re.compile(
    r" (?:\w+(?:s|ed|ght)|(?:will|would|can|must|should|to) \w+|ate|got|made|paid|sold|spent|took"
    rf"|won|ran|read|gave)(?: (?:{HEDGE}))? $"
)
_NO_LINK = rf"(?!{REASON}|(?:in|on|at|for|of|by|with|from|after|if|when|per|an?|and|each|left)\b)"
# In "4 workers finish in 6 days" the first number is only the subject.
_PREDICATE = re.compile(rf"(?: {_NO_LINK}{WORD}){{2}} (?:(?!and\b|{REASON}){WORD} )*{V}")


def stated(statement: str) -> str:
    """The answer in "42 apples, because…", in "After 5 days she has 60", and in "Yes, since…"."""
    if len(statement) > WINDOW and " " not in statement[:WINDOW]:
        return statement.strip()
    sentence = first_sentence(plain_characters(_CALCULATOR.sub("", statement[:WINDOW])))
    if is_formula(sentence := _bare(sentence)):
        return result(sentence)
    passage = Passage.of(sentence)
    claim = passage.text[: len(_EXPLANATION.split(passage.mask, maxsplit=1)[0])]
    if (spans := passage.quantities()) and spans[0].start < len(claim):
        return _chosen(passage, spans, claim)
    return claim if claim.count(" ") <= 5 and re.search(r"\w", claim) else ""


def unmarked(reply: str) -> str | None:
    """The last number or formula of a text that marks no answer."""
    last_digit = re.match(rf".*[\d{FRACTIONS}]", reply, re.DOTALL)
    if not last_digit:
        return None
    # Start on a line where possible, so that dollars pair up as they were meant to.
    start = max(last_digit.end() - WINDOW, 0)
    start = reply.find("\n", start, last_digit.end()) + 1 or start if start else 0
    window = plain_characters(reply[start : last_digit.end() + WINDOW])
    passage = Passage.of(_BOLD.sub(r"\1", _CALCULATOR.sub("", window)))
    if not (spans := passage.quantities()):
        return None
    last = spans[-1]
    if len(spans) > 1 and _AFTERTHOUGHT.fullmatch(passage.mask, spans[-2].end, last.start):
        last = spans[-2] if _ASSERTS.search(passage.mask, 0, spans[-2].start) else last
    return passage.written(last)


def _chosen(passage: Passage, spans: list[Span], claim: str) -> str:
    text, mask = passage.text, passage.mask
    spans = [span for span in spans if not text.startswith("not ", span.start)] or spans
    first = spans[0]
    start = denial.end() if (denial := re.match(rf"not {V}", mask[: first.start])) else 0
    opens = _NOTHING.fullmatch(mask, start, first.start) and not _PREDICATE.match(mask, first.end)
    remark = (_ANY_CLAUSE if opens else _SUBCLAUSE).search(mask, first.end)
    end = remark.start() if remark else len(text)
    spans = [span for span in spans if span.start < end]

    if asserted := [span for span in spans if _ASSERTS.search(mask, 0, span.start)]:
        return passage.written(asserted[-1])
    if opens:
        has_two_halves = _SECOND_HALF.match(mask, first.end, len(claim))
        return claim if has_two_halves else passage.written(first, is_all=True)
    free = [span for span in spans if not _INCIDENTAL.search(mask, 0, span.start)]
    if len(free) == 1 and _is_sentence(mask[: free[0].start]):
        return passage.written(free[0])
    return claim


def _is_sentence(start: str) -> bool:
    """Whether the words before a number tell of it, as "she saved" does, and "half past" not."""
    words = start.split()
    return (len(words) > 3 or bool(_VERB.search(start))) and not any(map(is_qualifier, words))
