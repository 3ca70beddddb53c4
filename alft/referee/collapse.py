"""Notice, without labels, when a model loses its answers, or gives a few to all prompts."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field

from alft.answers.groups import Group
from alft.referee.rounds import plain
from alft.referee.similarity import Similarity

WINDOW = 64
"""The number of recent prompts that are compared with one another."""
FIRST_GROUPS = 32
"""The starting level is the least that is seen from this many groups until the window is full."""
FEWEST_PROMPTS = 8
"""With fewer distinct prompts, all may well have one answer."""
FEWEST_ANSWERS = 16
"""A variety that starts lower can halve by chance, or as a few stray answers go."""
HEALTHY_DRIFT, COLLAPSED_DRIFT = 0.2, 2 / 3
"""Shares of the starting model's firm answers that have changed."""


@dataclass
class CollapseGuard:
    """Watches the majority answers of recent prompts: how often two agree, and how many there are.

    Learning sharpens each prompt's answers but leaves both near where the data puts them, so each
    is judged against its value at the start. Agreement shows one answer taking over, and variety
    shows a drift from hundreds of answers to a dozen, in which no one answer is common.
    """

    recent: dict[str, list[str]] = field(default_factory=dict)
    """The commonest answers of each recent prompt, oldest first: as keys, or for a similarity one
    of them as it was written."""
    groups_seen: int = 0
    initial: float | None = None
    agreement: float | None = None
    initial_variety: float | None = None
    variety: float | None = None
    healthy_checkpoint: int | None = None
    """The step of the last checkpoint that was saved with no sign of collapse."""
    collapsed_at: int | None = None
    firm_answers: dict[str, str] = field(default_factory=dict)
    """By a training row's number, the key that the starting model gave. See trainers/drift.py."""
    drift: float | None = None

    def observe(
        self,
        groups: Sequence[Group],
        step: int,
        similarity: Similarity | None = None,
        by_labels: bool = False,
    ) -> bool:
        """Take in a step's groups. True at the step when collapse is first seen.

        Labels may rightly teach many prompts one answer. So where the reward comes from labels,
        `by_labels` counts each prompt's right answer as unlike any other.
        """
        for group in groups:
            name = str(zlib.crc32(json.dumps(group.prompt, default=plain).encode()))
            self.recent.pop(name, None)
            if tied := group.winners:
                keys = [f"right {name}" if by_labels and group.is_right(t) else t.key for t in tied]
                names = [tied[0].answer] if similarity else keys
                self.recent[name] = list(dict.fromkeys(map(str, names)))
        self.recent = dict(list(self.recent.items())[-max(WINDOW, len(groups)) :])
        self.groups_seen += len(groups)
        if len(self.recent) < 2:
            return False
        winners = list(self.recent.values())
        if similarity:
            (pairs,) = similarity.compare([([answer for answer, *_ in winners], groups[-1].row)])
            others = pairs.sum(axis=1) - pairs.diagonal()
            self.agreement = float(others.mean()) / (len(others) - 1)
            self.variety = float((1 / (1 + others)).sum())
        else:
            self.agreement, self.variety = _agreement(winners), _variety(winners)
        is_early = self.initial is None or self.groups_seen <= WINDOW
        if is_early and self.groups_seen >= FIRST_GROUPS and len(self.recent) >= FEWEST_PROMPTS:
            self.initial = min(self.agreement, 1.0 if self.initial is None else self.initial)
        if self.initial_variety is None and self.groups_seen >= WINDOW:
            self.initial_variety = self.variety
        if self.collapsed_at is None and (self._progress >= 1 or self._variety_left <= 0.5):
            self.collapsed_at = step
        return self.collapsed_at == step

    def observe_drift(self, drift: float, step: int) -> None:
        """Take in the share of `firm_answers` that the model no longer gives after this step."""
        self.drift = drift
        if self.collapsed_at is None and drift >= COLLAPSED_DRIFT:
            self.collapsed_at = step

    @property
    def metrics(self) -> dict[str, float]:
        values = {"cross_prompt_agreement": self.agreement, "answer_variety": self.variety}
        return {name: value for name, value in values.items() if value is not None}

    def note_checkpoint(self, step: int) -> None:
        is_varied = self._progress < 0.25 and self._variety_left > 0.75
        if self.collapsed_at is None and is_varied and (self.drift or 0) <= HEALTHY_DRIFT:
            self.healthy_checkpoint = step

    def report(self) -> str:
        kept = f"The last healthy checkpoint, checkpoint-{self.healthy_checkpoint}, is kept."
        if self.drift and self.drift >= COLLAPSED_DRIFT:
            sign = (
                f"{self.drift:.0%} of {len(self.firm_answers)} answers that the starting model "
                "gave firmly have changed"
            )
        elif self._progress >= 1:
            sign = (
                f"two different prompts now get the same answer {self.agreement:.0%} of the time, "
                f"up from {self.initial:.0%}"
            )
        else:
            sign = (
                f"the last {len(self.recent)} prompts got {self.variety:.0f} different answers, "
                f"down from {self.initial_variety:.0f}"
            )
        return (
            f"Collapse at step {self.collapsed_at}: {sign}. "
            f"{kept if self.healthy_checkpoint else 'No checkpoint is healthy.'} "
            "Reference voters, a lower learning rate or a larger KL weight may prevent it."
        )

    @property
    def _progress(self) -> float:
        """0 at the starting level, and 1 at the level that counts as collapse.

        That is four times the start, but at least 0.3 and at most 0.9. Data that starts above 0.8
        has one answer nearly everywhere, and cannot be judged.
        """
        if self.initial is None or self.agreement is None or self.initial > 0.8:
            return 0.0
        limit = min(0.9, max(0.3, 4 * self.initial))
        return (self.agreement - self.initial) / (limit - self.initial)

    @property
    def _variety_left(self) -> float:
        """As a share of the start's."""
        if self.variety is None or (start := self.initial_variety or 0) < FEWEST_ANSWERS:
            return 1.0
        return self.variety / start


def _variety(winners: list[list[str]]) -> float:
    """The expected number of different answers, with each prompt's ties broken at random."""
    absent: dict[str, float] = {}
    for tied in winners:
        for key in tied:
            absent[key] = absent.get(key, 1.0) * (1 - 1 / len(tied))
    return len(absent) - sum(absent.values())


def _agreement(winners: list[list[str]]) -> float:
    """Over pairs of different prompts, with each one's ties broken at random."""
    totals: dict[str, float] = {}
    for tied in winners:
        for key in tied:
            totals[key] = totals.get(key, 0) + 1 / len(tied)
    agreeing = sum(total**2 for total in totals.values()) - sum(1 / len(tied) for tied in winners)
    return max(0.0, agreeing) / (len(winners) * (len(winners) - 1))
