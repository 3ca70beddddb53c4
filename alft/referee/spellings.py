"""Notice when a model has begun to write answers that can only be compared as text."""

import math
from statistics import fmean, pvariance
from typing import Any

from alft.errors import warn
from alft.referee.parts import Part
from alft.referee.rounds import Round

WINDOW = 64
"""The first so many groups are compared with the last so many."""
FEWEST_GROUPS = 8
LEAST_RISE = 0.15
STANDARD_ERRORS = 4
"""Some prompts have words for an answer, so a run of them must not pass for a rise."""


class SpellingWatch(Part):
    """Warns once. Each new spelling of such an answer is a new answer, which a game may reward."""

    def __init__(self) -> None:
        self.shares: list[float] = []
        """Of text among a group's answers: the first groups', and then the latest."""
        self.has_warned = False

    def observe(self, round: Round) -> None:
        self.shares += [g.text_share for g in round.groups if g.text_share is not None]
        del self.shares[WINDOW:-WINDOW]
        size = len(self.shares) // 2
        if self.has_warned or size < FEWEST_GROUPS:
            return
        first, last = self.shares[:size], self.shares[-size:]
        error = math.sqrt((pvariance(first) + pvariance(last)) / size)
        if fmean(last) - fmean(first) > max(LEAST_RISE, STANDARD_ERRORS * error):
            self.has_warned = True
            warn(
                f"{fmean(last):.0%} of recent answers could only be compared as text, up from "
                f"{fmean(first):.0%}. The model may be earning reward by respelling. To see the "
                "spellings, run `alft answers` on its samples. answers.parsed_only=true counts "
                "them as no answer."
            )

    def state(self) -> dict[str, Any]:
        return {"shares": self.shares, "has_warned": self.has_warned}

    def restore(self, state: dict[str, Any]) -> None:
        self.shares, self.has_warned = state["shares"], state["has_warned"]
