"""The marks with which models open and close a thought, and a reply without its thoughts."""

import re
from collections.abc import Collection, Sequence

_TAGS = (
    "think",
    "thinking",
    "thought",
    "thoughts",
    "reason",
    "reasoning",
    "scratchpad",
    "analysis",
)
_HARMONY = "<|channel|>analysis<|message|>"
MARKS = {
    **{f"<{tag}>": f"</{tag}>" for tag in (*_TAGS, "seed:think", "longcat_think")},
    "<|inner_prefix|>": "<|inner_suffix|>",  # Apertus
    "<|plamo:begin_think:plamo|>": "<|plamo:end_think:plamo|>",
    "[THINK]": "[/THINK]",
    "◁think▷": "◁/think▷",
    "<|begin_of_thought|>": "<|end_of_thought|>",
    "<|START_THINKING|>": "<|END_THINKING|>",
    "<|channel>thought": "<channel|>",  # Gemma 4
    _HARMONY: "<|end|>",  # GPT-OSS
}
_WORDED = {
    "Here is my thought process:": "Here is my response:",  # Granite
    "Here are my reasoning steps:": "[BEGIN FINAL RESPONSE]",  # Apriel
}
"""Any model may open a reply with these words, so a finished reply need not close them."""
_HARMONY_TOKENS = ("<|channel|>", "<|message|>", "<|start|>", "<|end|>")
"""Other families than GPT-OSS use some of these only to end a turn."""

_PAIRS = {o.removesuffix("thought"): c for o, c in MARKS.items() if o != _HARMONY}
_CLOSINGS = {opening.lower(): closing.lower() for opening, closing in _PAIRS.items()}
# A tag may have any prefix, as <seed:think> has.
_BRACKET = re.compile(
    "|".join(
        [rf"</?\w{{1,12}}:(?:{'|'.join(_TAGS)})>", *map(re.escape, [*_PAIRS, *_PAIRS.values()])]
    ),
    re.IGNORECASE,
)
_FINAL_CHANNEL = re.compile(
    r"final\b.{0,60}?<\|message\|>(.*?)(?:<\|(?:end|return|start)\|>|\Z)", re.DOTALL
)
_BARE_ANALYSIS = re.compile(r"\s*analysis[^\sa-z:,.]")
_MARKUP = re.compile(
    r"</?(?:b|strong|em|code|s|response|output)>|<[|｜](?!(?:begin|end)_of_box)[\w▁]{1,30}[|｜]>"
    r"|<(?:eos|pad|end_of_turn|turn\|)>|\[END FINAL RESPONSE\]"
)


def without_thoughts(text: str, finished: bool = True) -> tuple[str, bool]:
    """What the model said to its user, and whether it was still thinking when the text ended."""
    for opening, closing in _WORDED.items():
        if not finished and closing not in text and text.lstrip().startswith(opening):
            return "", True
        text = text.rpartition(closing)[2]
    text, said, position = _final_channel(text), [], 0
    awaited = None  # A thought ends only at its own family's closing mark.
    for bracket in _BRACKET.finditer(text):
        mark = bracket[0].lower()
        opens = not (mark.startswith("</") or mark in _CLOSINGS.values())
        if awaited is None and opens:
            said.append(text[position : bracket.start()])
            awaited = _CLOSINGS.get(mark, f"</{mark[1:]}")
        elif not opens and awaited in (mark, None):
            if awaited is None:  # A chat template opened this thought, in the prompt.
                said.clear()
            awaited, position = None, bracket.end()
    if awaited is None:
        said.append(text[position:])
    return _MARKUP.sub("", "\n".join(filter(None, said))).lstrip(), awaited is not None


def open_thought(text: str) -> str:
    """From the mark of a thought that is still open at the text's end, or "" if none is.

    A mark in the middle of a sentence is only being spoken of, as in "Reason in <think> tags."
    """
    if worded := next(filter(text.rstrip().endswith, _WORDED), None):
        return text[text.rindex(worded) :]
    start, opening = max((text.rfind(mark), mark) for mark in MARKS)
    if start < 0 or MARKS[opening] in text[start:]:
        return ""
    begins_a_turn = re.search(r"(?:^|[>\]\n]|assistant:?) ?\Z", text[:start][-20:], re.IGNORECASE)
    return text[start:] if begins_a_turn or text[start:].strip() == opening else ""


def from_first_mark(text: str) -> str:
    """From where a thought is first opened, or "" if none is."""
    return max((text[text.index(mark) :] for mark in MARKS if mark in text), key=len, default="")


def marks_among(tokens: Collection[str]) -> set[str]:
    """The tokens that open or close a thought, alone or with the word after them."""
    harmony = _HARMONY_TOKENS if _HARMONY_TOKENS[0] in tokens else ()
    return {*_PAIRS, *_PAIRS.values(), *harmony} & set(tokens)


def renamed(text: str, marks: Sequence[str] | None) -> str:
    """With <think> and </think> for a model's own opening and closing marks."""
    if not marks:
        return text
    opening, closing = (r"\s*".join(map(re.escape, mark.split())) for mark in marks)
    either = rf"(?P<closing>{closing})|{opening}"
    if len(marks[0]) > len(marks[1]):  # One mark may begin with the other.
        either = rf"{opening}|(?P<closing>{closing})"
    return re.sub(either, lambda found: "</think>" if found["closing"] else "<think>", text)


def pair_among(tokens: Collection[str]) -> tuple[str, str] | None:
    """Two tokens that are named as a thought's marks are, such as <x_think> and </x_think>."""
    for token in sorted(tokens):
        if re.search("think|thought|reason", token, re.IGNORECASE):
            ends = (re.sub("begin|start", "end", token), re.sub("BEGIN|START", "END", token))
            for twin in (*ends, re.sub(r"^([<\[]\|?)", r"\1/", token)):
                if twin != token and twin in tokens:
                    return token, twin
    return None


def _final_channel(text: str) -> str:
    """GPT-OSS writes messages in channels, and only the one named "final" is for the user."""
    if "<|channel|>" in text:
        final = _FINAL_CHANNEL.match(text.rpartition("<|channel|>")[2].lstrip())
        return final[1] if final else ""
    # Decoded without its special tokens, the names of the channels run into the text.
    if "assistantfinal" in text or _BARE_ANALYSIS.match(text):
        _, found, reply = text.rpartition("assistantfinal")
        return reply if found else ""
    return text
