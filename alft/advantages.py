"""From group ids to advantages in one call. alft/rules.py has the equations."""

from torch import Tensor

from alft.estimators.base import HasTable, as_estimator
from alft.rules import Rules, leave_one_out

__all__ = ["Rules", "group_advantages", "leave_one_out"]


def group_advantages(
    ids: Tensor,
    estimator: HasTable,
    game: str = "coherence",
    mode: str = "unbiased",
    *,
    reward_scale: float = 1.0,
    no_answer_reward: float | None = None,
    correct: Tensor | None = None,
    extra_rewards: Tensor | None = None,
    shares: Tensor | None = None,
    votes: Tensor | None = None,
    among: str = "all",
    margin: float | None = None,
    agreement: Tensor | None = None,
) -> Tensor:
    """Each trace's advantage, in float64 (float32 on Apple GPUs, which have no float64).

    Args:
        ids: Integers [groups, K], equal within a row for equal answers, and −1 for no answer.
        estimator: From `get_estimator`, or any object with a method `table(samples)`.
        game: "coherence" pays for agreement, "diversity" for rarity, and "target" for answers that
            are rarer than they should be.
        mode: "unbiased" or "paper".
        reward_scale: β.
        no_answer_reward: The reward for no answer. By default, β below the least other reward.
        correct: Booleans [groups, K]. `among` reads them, as do `gold`, `pass_at_k` and `maxrl`.
        extra_rewards: [groups, K], added to the rewards. Each must depend on its own trace alone.
        shares: [groups, K], the target's probability of each trace's answer, and 0 outside it.
        votes: Integers [groups, K]: how many of K voters give each trace's answer. The voters are
            traces apart from these, and their counts replace the group's own.
        among: For diversity, "right" or "wrong" rewards variety among only those answers, and ranks
            every right answer above every wrong one.
        margin: A right answer's least lead, as a share of the range of the rewards for rarity.
            By default 0.25 among right answers, and 4 among wrong ones.
        agreement: [groups, K, K], from 0 to 1: the chance that trace i counts trace j. It replaces
            equality of ids, though −1 is still no answer. Each entry may depend only on the prompt
            and on its own two answers.
    """
    settings = game, mode, reward_scale, no_answer_reward, None, votes is not None, among, margin
    rules = Rules(as_estimator(estimator), *settings)
    return rules.advantages(ids, correct, extra_rewards, shares, votes, agreement=agreement)
