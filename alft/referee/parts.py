"""The base classes of games and reward terms. docs/own-game.md shows how to write one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from alft.answers import AnswerReader, Group
from alft.errors import InputError, warn
from alft.referee.rounds import Round
from alft.rules import Rules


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

    def checked(self, rewards: Any, round: Round) -> Tensor:
        """What a subclass's `rewards` returned, as a finite tensor of the batch's shape."""
        title, shape = f"{type(self).__name__}.rewards", [len(round.groups), round.size]
        try:
            found = torch.as_tensor(rewards).detach().cpu()
        except (TypeError, ValueError, RuntimeError):
            found = None
        if found is None or list(found.shape) != shape:
            got = f"{rewards!r:.60}" if found is None else f"shape {list(found.shape)}"
            raise InputError(f"{title} must return numbers of shape {shape}; it returned {got}.")
        if not found.isfinite().all():
            raise InputError(
                f"{title} returned {found[~found.isfinite()][0]}, which is not finite."
            )
        return found if found.is_floating_point() else found.float()


class Game(Part):
    """Says what each completion is paid. Override `rewards`, and the baseline follows from it.

    The arguments of a subclass's `__init__` are the game's settings.

    Attributes:
        rules: The estimator's tables, and the built-in rewards that come from them.
        reader: How answers are found and compared.
    """

    counting: str | None = None
    """The built-in game whose rewards `super().rewards` gives. None for rewards of your own."""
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
        return self.rules.rewards_of(round.answers)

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

    # What follows from `rewards`.

    @property
    def has_own_rewards(self) -> bool:
        return type(self).rewards is not Game.rewards

    def paid(self, round: Round) -> Tensor:
        """`rewards`, computed once for a round. The logs and the gradient both come from here."""
        if round.paid is None:
            rewards = self.checked(self.rewards(round), round)
            if self.counting is None:  # The built-in rewards have these two settings in them.
                rewards = self.rules.reward_scale * rewards.double()
                if self.rules.no_answer_reward is not None:
                    rewards = rewards.masked_fill(round.ids < 0, self.rules.no_answer_reward)
            round.paid = rewards
        return round.paid

    def sibling_rewards(self, round: Round) -> Tensor:
        """[groups, K, K−1]: what each completion's siblings are paid in the group without it."""
        if not self.has_own_rewards:  # The same as below, in one batch.
            return self.rules.sibling_rewards(round.answers)
        before, sizes = deepcopy(self.state()), self._sizes()
        found = torch.stack([self.paid(round.without(n)) for n in range(round.size)], dim=1)
        if self.state() != before:
            raise InputError(
                f"{type(self).__name__}.rewards changed the game's state, which would bias the "
                "gradient. Update the state in `observe`."
            )
        if changed := [name for name, size in self._sizes().items() if sizes.get(name) != size]:
            warn(
                f"{type(self).__name__}.rewards changed self.{changed[0]}. Unless that is a cache, "
                "the gradient is biased. Update the state in `observe`."
            )
        return found

    def _sizes(self) -> dict[str, float]:
        """Enough to notice most changes of state, where a game has no `state` method."""
        own = {
            n: v for n, v in vars(self).items() if isinstance(v, int | float | list | set | dict)
        }
        return {n: v if isinstance(v, int | float) else len(v) for n, v in own.items()}

    def advantages(self, round: Round, extra_rewards: Tensor) -> Tensor:
        rewards = self.paid(round)
        of_siblings = self.sibling_rewards(round) if self.rules.mode == "unbiased" else None
        return self.rules.advantages_of(rewards, of_siblings, extra_rewards)


class Term(Part, ABC):
    """A reward that is added to any game's. The arguments of a subclass are the term's settings."""

    needs_labels = False

    @abstractmethod
    def rewards(self, round: Round) -> Tensor:
        """[groups, K]. For an exact gradient, none may depend on the others of its group. A reward
        that does is a game.
        """

    def warn_if_it_counts(self, round: Round) -> None:
        """Try it on one group, with and without that group's first completion."""
        whole = Round(round.groups[:1], training=False)
        parts = (self.checked(self.rewards(own), own) for own in (whole, whole.without(0)))
        if not torch.allclose(next(parts)[:, 1:].double(), next(parts).double(), atol=1e-4):
            warn(
                f"{type(self).__name__}.rewards depends on the rest of a group, which biases the "
                "gradient of a term. Write it as a game, which gets an exact baseline."
            )
