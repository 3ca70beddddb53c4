"""Bring an older game_state.json up to date."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from alft.answers import AnswerReader
from alft.compat.keys import renewed


def upgraded(state: dict[str, Any], reader: AnswerReader) -> dict[str, Any]:
    unsaid: dict[str, Any] = {"steps": 0, "parts": {}, "kind": "math"}
    state = unsaid | state
    if reader.function and not vars(reader)["kind_is_chosen"]:
        # Releases 1 and 2 read a function's answers as maths, and the saved keys must still match.
        object.__setattr__(reader, "kind", state["kind"])
    if state["format_version"] == 1 and not (reader.kind == "exact" and reader.function):
        _renew_keys(state, partial(renewed, kind=reader.kind))
    reads_more = reader.kind in ("choice", "exact") and not (reader.function or reader.pattern)
    if state["format_version"] == 2 and reads_more and (voters := state["parts"].get("voters")):
        voters["misread"] = list(voters["votes"])  # Letters past J, and closing full stops.
    return state


def _renew_keys(state: dict[str, Any], renew: Callable[[str], str]) -> None:
    def recounted(counts: dict[str, Any]) -> dict[str, Any]:
        totals: Counter[str] = Counter()
        for key, count in counts.items():
            totals[key and renew(key)] += count
        return dict(totals)

    recent = state["guard"]["recent"]
    recent |= {prompt: list(dict.fromkeys(map(renew, keys))) for prompt, keys in recent.items()}
    for estimate in state["target"].values():  # These hold only digests, which cannot be renewed.
        estimate["has_old_keys"] = True
    if commonness := state["parts"].get("terms.commonness"):
        commonness["counts"] = recounted(commonness["counts"])
    if voters := state["parts"].get("voters"):
        # A vote for 2 may have been for 2 hours 15 minutes, so the voters are asked again.
        voters["votes"] = {prompt: recounted(votes) for prompt, votes in voters["votes"].items()}
        voters["misread"] = list(voters["votes"])
