"""The base classes of games and reward terms. docs/own-game.md shows how to write one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from alft.answers import AnswerReader, Group
from alft.referee.advantages import count_rewards
from alft.referee.rounds import Round
from alft.referee.rules import Rules


class Part:
    """Base class of games and reward terms. To keep state between steps, override `observe`,
    `state` and `restore`.
    """

    def observe(self, round: Round) -> None:
        """Update the state from a training batch. Called after its rewards are computed."""

    def state(self) -> Any:
        """What a checkpoint must keep, in JSON's types."""

    def restore(self, state: Any) -> None:
        """Take up a saved `state()`. Not called if that was None."""


class Game(Part):
    """Gives each completion its reward. Override `rewards`, and the baseline follows from it.

    The arguments of a subclass's `__init__` are the game's settings.

    Attributes:
        rules: The objective's settings and the estimator.
        reader: How answers are found and compared.
    """

    counting: str | None = None
    """The built-in game whose rewards `super().rewards` gives: "coherence", "diversity", "target"
    or "calibration". A new game leaves this None, and overrides `rewards`."""
    answers_vary_by_prompt = True
    """Set to False if every prompt should get the same answers. The collapse guard then allows
    that."""

    def __init__(self, rules: Rules | None = None, reader: AnswerReader | None = None) -> None:
        if rules and reader:  # Otherwise the referee sets them, once the game is built.
            self.rules, self.reader = rules, reader

    def rewards(self, round: Round) -> Tensor:
        """Each completion's reward, as [groups, round.size].

        It is called once for a batch, and K more times with one completion left out of each group.
        So it must not change any state, and slow work belongs in `prepare`.
        """
        return count_rewards(self.rules, round.answers)

    def prepare(self, group: Group) -> None:
        """Called once for each new group, before any reward. Keep results in `trace.notes`."""

    @property
    def columns(self) -> dict[str, Callable[[Any], Any]]:
        """The columns of the data that the game reads from `group.row`. Each has a function that
        refuses a bad cell before training, and returns what to keep. A missing cell is None.
        """
        return {}

    def check_table(self, group_size: int) -> None:
        """Refuse or warn of an estimator that does not suit the game."""

    def remark(self, kl_weight: float) -> str | None:
        """What a user should know of the objective as training starts."""
        return None

    def poor_start(self, metrics: Mapping[str, float]) -> str | None:
        """Why the first step's metrics leave little hope of learning, if they do."""
        if (rate := metrics["no_answer_rate"]) <= 0.8:
            return None
        return f"{rate:.0%} of the first step's traces gave no answer, which leaves little to count"

    @property
    def has_own_rewards(self) -> bool:
        """Whether a subclass overrides `rewards`."""
        return type(self).rewards is not Game.rewards


class Term(Part, ABC):
    """A reward that is added to any game's. The arguments of a subclass are the term's settings."""

    needs_labels = False

    @abstractmethod
    def rewards(self, round: Round) -> Tensor:
        """[groups, K]. For an exact gradient, none may depend on the others of its group. A reward
        that does is a game.
        """
