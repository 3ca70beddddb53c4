"""The votes of a reference policy, which are kept for as long as that policy is."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from alft.answers.groups import ABSTAINS, Trace
from alft.referee.parts import Part
from alft.referee.rounds import digest


class Voters(Part):
    """Each prompt's votes. The voters are the policy as it was at their latest refresh.

    A model that votes on its own samples feeds on its errors. Votes that hold still cannot drift.
    """

    def __init__(self, refresh_steps: int | None = None) -> None:
        self.refresh_steps, self.term = refresh_steps, 0
        self._votes: dict[str, Counter[str]] = {}
        self._misread: set[str] = set()
        """The prompts whose votes a migration has marked to be sampled again."""

    def turn_over(self, steps: int) -> bool:
        """Whether, after so many updates, the policy becomes the voters. If so, votes are void."""
        term = steps // self.refresh_steps if self.refresh_steps else 0
        is_new = term != self.term
        if is_new:
            self.term, self._votes, self._misread = term, {}, set()
        return is_new

    def lacking(self, prompts: Iterable[list[Any]]) -> list[list[Any]]:
        """Of some prompts' wordings, those that need votes, each once."""
        named = {digest(wordings): wordings for wordings in prompts}
        return [own for n, own in named.items() if n not in self._votes or n in self._misread]

    def record(self, wordings: list[Any], traces: Sequence[Trace]) -> None:
        self._votes[digest(wordings)] = Counter(trace.key or ABSTAINS for trace in traces)
        self._misread.discard(digest(wordings))

    def votes(self, wordings: list[Any]) -> Counter[str] | None:
        return self._votes.get(digest(wordings))

    def state(self) -> dict[str, Any]:
        return {"term": self.term, "votes": self._votes, "misread": sorted(self._misread)}

    def restore(self, state: dict[str, Any]) -> None:
        self.term = state["term"]
        self._votes = {name: Counter(votes) for name, votes in state["votes"].items()}
        self._misread = set(state.get("misread", ()))
