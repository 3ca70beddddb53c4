"""Read game_state.json, of any version. A later one may have more fields, and other keys."""

from collections import Counter
from pathlib import Path
from typing import Any

from alft import storage
from alft.answers import AnswerReader
from alft.answers.finding.texts import text_key
from alft.answers.maths.keys import answer_key, is_text
from alft.answers.maths.times import time_key
from alft.errors import InputError

FILE = "game_state.json"
VERSION = 4
"""Raise this whenever a field is added, or the key of any answer changes. Migrate keys below."""


def read_state(folder: str | Path, reader: AnswerReader) -> dict[str, Any]:
    """The saved state, with the keys that `reader` gives today."""
    path = Path(folder, FILE)
    state: dict[str, Any] = {"steps": 0, "parts": {}} | storage.read_json(path, VERSION)
    # Before version 3 no kind was saved, and a function's answers were compared as mathematics.
    kind = state.get("kind", reader.kind if reader.is_kind_given else "math")
    if kind != reader.kind:
        raise InputError(
            f"{path} compared answers as kind={kind}, so its counts mean nothing under "
            f"kind={reader.kind}. Pass AnswerReader({kind!r}, …) as the reader."
        )
    voters = state["parts"].get("voters")
    if state["format_version"] == 1:
        _renew_keys(state, kind)
    # Up to version 3, tags were read as prose and some formulas had other keys. A vote for 2 may
    # have been for more than 2, so such votes are sampled again.
    finds_more = not (reader.function or reader.pattern)
    if voters and state["format_version"] <= (3 if finds_more else 1):
        voters["misread"] = list(voters["votes"])
    for estimate in state.get("target", {}).values() if state["format_version"] <= 3 else ():
        estimate["has_old_keys"] = estimate.get("has_old_keys") or kind == "math"
    return state


def _renew_keys(state: dict[str, Any], kind: str) -> None:
    def recounted(counts: dict[str, Any]) -> dict[str, Any]:
        totals: Counter[str] = Counter()
        for key, count in counts.items():
            totals[key and _renewed(key, kind)] += count
        return dict(totals)

    recent, parts = state["guard"]["recent"], state["parts"]
    for prompt, keys in recent.items():
        recent[prompt] = list(recounted(dict.fromkeys(keys, 1)))
    for estimate in state["target"].values():  # These hold only digests, which cannot be renewed.
        estimate["has_old_keys"] = kind != "exact"
    if parts.get("terms.commonness"):
        parts["terms.commonness"]["counts"] = recounted(parts["terms.commonness"]["counts"])
    if "voters" in parts:
        votes = parts["voters"]["votes"]
        votes |= {prompt: recounted(counts) for prompt, counts in votes.items()}


def _renewed(key: str, kind: str) -> str:
    """Today's key for the answer that a key of version 1 spells. Numbers have kept theirs."""
    if kind == "text":
        return text_key(key) or key
    if kind != "math":
        return key
    if key.startswith("'") and is_text(key):
        return answer_key(key[1:])
    return time_key(key) or key
