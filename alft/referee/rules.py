"""An objective with its estimator: which table it reads, and which combinations it refuses."""

from dataclasses import dataclass

import numpy as np

from alft import plugins
from alft.configs.objective import Objective
from alft.errors import InputError, require_choice
from alft.estimators.base import Estimator, checked_table
from alft.estimators.group_tables import reward_table
from alft.estimators.links import Array

SIGNS = {"coherence": 1.0, "diversity": -1.0, "target": -1.0, "calibration": -1.0}
"""σ of each built-in game."""


@dataclass(frozen=True)
class Rules:
    """What the equations in advantages.py need to know.

    Attributes:
        game: The built-in game whose rewards are meant. A user's game may build on one.
        for_group_mean: Whether another trainer will subtract each group's mean reward.
    """

    objective: Objective
    estimator: Estimator
    game: str
    for_group_mean: bool = False

    def __post_init__(self) -> None:
        require_choice("game", self.game, SIGNS)
        objective, estimator = self.objective, self.estimator
        got = f"got game={plugins.name_of(objective.game)} and estimator={estimator.name}"
        if self.has_voters and (self.game != "coherence" or not estimator.has_table):
            raise InputError(f"Voters need game=coherence and an estimator with a table; {got}.")
        if self.game == "target" and not estimator.has_table:
            raise InputError(
                f"game=target needs an estimate of each answer's share, and {estimator.name} is a "
                "baseline that has none. Use estimator=aqp, or another with a table."
            )
        if self.game == "calibration" and estimator.name != "euclidean":
            raise InputError(
                f"With estimator={estimator.name}, game=calibration would not be a proper score. "
                "Use estimator=euclidean, which is that game's default."
            )
        if self.game == "calibration" and objective.average_rate < 1:
            raise InputError("game=calibration counts within a group. Set game.average_rate=1.")
        if objective.among != "all" and (self.game != "diversity" or estimator.needs_labels):
            raise InputError(
                f"among={objective.among} needs game=diversity and an estimator that counts "
                f"answers; {got}."
            )
        if estimator.weighs_groups and objective.scaling == "group":
            raise InputError(
                f"{estimator.name} gives each group a weight, which dividing by its deviation "
                "would undo, leaving estimator=gold. Use mode=unbiased and scale_rewards=none."
            )
        if objective.average_rate < 1 and not estimator.has_table:
            raise InputError(
                f"game.average_rate={objective.average_rate} does not work with "
                f"estimator={estimator.name}. Use estimator=aqp, or set game.average_rate=1."
            )

    @property
    def has_voters(self) -> bool:
        """Whether the counts are those of reference voters, and not the group's own."""
        return self.objective.voters == "reference"

    @property
    def is_majority(self) -> bool:
        return not (self.estimator.has_table or self.estimator.needs_labels)

    @property
    def needs_labels(self) -> bool:
        return self.estimator.needs_labels or self.needs_every_label is not None

    @property
    def needs_every_label(self) -> str | None:
        """The setting, if any, under which a prompt with no label would be trained wrongly."""
        if self.game == "calibration":
            return "game=calibration"
        return None if self.objective.among == "all" else f"among={self.objective.among}"

    @property
    def signed_scale(self) -> float:
        """σβ. A reward for the label is positive in every game."""
        sign = 1 if self.estimator.needs_labels else SIGNS[self.game]
        return sign * self.objective.reward_scale

    def table(self, group_size: int) -> Array:
        """The entries that rewards are looked up in, by the number of others that agree."""
        if self.has_voters:
            return checked_table(self.estimator, group_size)
        if self.for_group_mean:
            table = checked_table(self.estimator, group_size - 2)
            return np.append(table, table[-1])
        return reward_table(self.estimator, group_size, self.objective.mode)

    def bounds(self, group_size: int) -> tuple[float, float]:
        """The least and the greatest reward that a count can give."""
        entries = self.table(group_size) if self.estimator.has_table else np.array([0.0, 1.0])
        rewards = self.signed_scale * entries
        return float(rewards.min()), float(rewards.max())

    def require_soft_counts(self, setting: str) -> None:
        """Refuse rules that can count only equal answers. Rewards from labels count nothing."""
        obstacles = {
            f"game={self.game}": self.game in ("target", "calibration"),
            "reference voters": self.has_voters,
            f"estimator={self.estimator.name}": self.is_majority,
        }
        if obstacle := next(filter(obstacles.get, obstacles), None):
            raise InputError(f"{setting} does not work with {obstacle}, which needs equal answers.")
