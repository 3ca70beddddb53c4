"""Other wordings of a prompt, from the column that lists them."""

import math
import re
from collections.abc import Mapping
from typing import Any

from alft.data.cells import parse_cell
from alft.data.chats import Prompt, reworded
from alft.errors import InputError

COLUMN = "paraphrases"
_FORM = 'a list of other wordings, such as ["…", "…"]'
_MISSING = re.compile(r"\W*+(?:n/?a|n\.a|nan|none|null|nil|(?<=\\)n)?\W*", re.IGNORECASE)
"""How spreadsheets, R, pandas and databases write an empty cell."""


def read_paraphrases(cell: Any) -> list[Prompt]:
    """From a list of texts or of chats, the text of such a list, or one wording. Empty is none."""
    if isinstance(cell, str):
        cell = _from_text(cell)
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return []
    if not isinstance(cell, list | tuple):
        raise InputError(f"Paraphrases are {_FORM}; got {cell!r:.60}.")
    for wording in cell:
        if not (_is_chat(wording) or (isinstance(wording, str) and wording.strip())):
            raise InputError(
                f"The paraphrase {wording!r:.60} is neither text nor a list of messages that ends "
                "with the user's."
            )
    return [w for w in cell if not (isinstance(w, str) and _MISSING.fullmatch(w))]


def wordings(prompt: Any, cell: Any) -> list[Prompt]:
    """The prompt, and then each different paraphrase. In a chat, a text is the last question."""
    return with_prompt(prompt, read_paraphrases(cell))


def with_prompt(prompt: Any, paraphrases: list[Prompt]) -> list[Prompt]:
    found = [prompt]
    for wording in paraphrases:
        if isinstance(wording, str) and not isinstance(prompt, str):
            wording = reworded(prompt, wording)
        elif isinstance(prompt, str) and not isinstance(wording, str):
            raise InputError("A paraphrase is a chat, and its prompt is plain text.")
        if wording not in found:
            found.append(wording)
    return found


def _from_text(text: str) -> Any:
    if text.lstrip().startswith(("[", "{")):
        return parse_cell(text)
    if separator := re.search(r"[|;\n\t]", text.strip()):
        raise InputError(
            f"{text!r:.60} may be one paraphrase, or several separated by {separator[0]!r}. Write "
            f"{_FORM}."
        )
    return [text] if text.strip() else []


def _is_chat(wording: Any) -> bool:
    return (
        isinstance(wording, list)
        and all(isinstance(m, Mapping) and isinstance(m.get("content"), str) for m in wording)
        and [m.get("role") for m in wording[-1:]] == ["user"]
    )
