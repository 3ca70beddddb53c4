"""The built-in games. advantages.py has their rewards."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from alft.answers import AnswerReader, Group
from alft.data.columns.targets import COLUMN, TargetColumn
from alft.data.targets import described, read_target
from alft.errors import faults_in, warn
from alft.estimators import LogLink
from alft.estimators.curves import is_increasing
from alft.referee.parts import Game
from alft.referee.rules import Rules


class Coherence(Game):
    """Rewards agreement: maximises β·Φ(ν) − λ·KL(π‖π₀)."""

    counting = "coherence"

    def remark(self, kl_weight: float) -> str | None:
        estimator, scale = self.rules.estimator, self.rules.objective.reward_scale
        is_log_game = isinstance(estimator.link, LogLink) and estimator.has_table
        if (
            is_log_game
            and not (self.rules.has_voters or self.has_own_rewards)
            and 0 < scale >= kl_weight
        ):
            return (
                f"With KL weight {kl_weight:g} ≤ reward scale {scale:g}, this game's optimum is "
                "one answer for each prompt. Falling entropy is the aim here, not a fault."
            )
        return None


class Diversity(Game):
    """Rewards rare answers: maximises −β·Φ(ν) − λ·KL(π‖π₀)."""

    counting = "diversity"


class TargetGame(Game):
    """Rewards answers that are rarer than the user wants: minimises β·D_Φ(ν‖q) + λ·KL(π‖π₀).

    `distribution` is one target q for all prompts. Without it, each row has its own.
    """

    counting = "target"
    answers_vary_by_prompt = False

    def __init__(self, rules: Rules, reader: AnswerReader, distribution: Any = None) -> None:
        super().__init__(rules, reader)
        with faults_in("game.distribution"):
            self.common = None if distribution is None else read_target(distribution, reader)
        self._as_text = TargetColumn(reader, self.common)
        self._from_text = lru_cache(1 << 12)(lambda text: read_target(text, reader))

    @property
    def columns(self) -> dict[str, Callable[[Any], Any]]:
        return {COLUMN: self._as_text}

    def check_table(self, group_size: int) -> None:
        estimator = self.rules.estimator
        if not is_increasing(self.rules.table(group_size)):
            warn(
                f"The expectation of the {estimator.name} table for K={group_size} does not rise "
                "with an answer's share all the way, so training may settle away from the target. "
                "That of estimator=monotone does."
            )

    def prepare(self, group: Group) -> None:
        text = self._as_text(group.row.get(COLUMN))
        group.target = self.common if text is None else self._from_text(text)

    def remark(self, kl_weight: float) -> str | None:
        common = self.common
        read = f"The target is read as {described(common.as_written())}." if common else None
        settles = (
            f"With KL weight {kl_weight:g}, training settles between the target and the starting "
            "model's answers. At 0 it settles on the target."
        )
        return " ".join(filter(None, (read, settles if kl_weight else None))) or None

    def poor_start(self, metrics: Mapping[str, float]) -> str | None:
        """A few answers are enough here, as each is rewarded whether or not another agrees."""
        if (rate := metrics["off_target_rate"]) <= 0.98:
            return None
        return f"{rate:.0%} of the first step's traces gave none of the target's answers"


class Calibration(Game):
    """Rewards giving each answer as often as it is right: maximises the Brier score of ν."""

    counting = "calibration"
    answers_vary_by_prompt = (
        False  # Prompts that it cannot tell apart rightly get one distribution.
    )


GAMES = {
    "coherence": Coherence,
    "diversity": Diversity,
    "target": TargetGame,
    "calibration": Calibration,
}
