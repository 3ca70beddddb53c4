"""Two published rewards for varied right answers, written as games of one's own.

    alft train experiment=categories data.path=FOLDER game.among=all mode=paper \\
        game.name=examples.published_rewards.GAPO

They are our reading of the papers, and have not been compared with their authors' code. Both papers
use GRPO's own advantages, as `mode=paper` does, and DARLING also sets `trainer.scale_rewards=none`.
"""

from collections import Counter

from torch import Tensor

from alft.answers import Group, Trace
from alft.referee.parts import Game
from alft.referee.rounds import Round


def right_counts(group: Group) -> Counter[str]:
    return Counter(filter(None, map(group.right_key, group.traces)))


class GAPO(Game):
    """Anschel et al. (2025, arXiv 2511.12596). A right answer gets 1, less the excess of its share
    among the group's right answers over an even share of the list. Any other gets −1.
    """

    def rewards(self, round: Round) -> Tensor:
        def reward(group: Group, trace: Trace) -> float:
            if (key := group.right_key(trace)) is None:
                return -1.0
            counts = right_counts(group)
            return 1 - (counts[key] / counts.total() - 1 / max(1, len(group.accepted)))

        return round.each(reward)


class DARLING(Game):
    """Li et al. (2025, arXiv 2509.02534). Quality, here 1 for a right answer, times the share of
    the other completions that differ from it.
    """

    def rewards(self, round: Round) -> Tensor:
        def reward(group: Group, trace: Trace) -> float:
            if (key := group.right_key(trace)) is None:
                return 0.0
            return (round.size - right_counts(group)[key]) / max(1, round.size - 1)

        return round.each(reward)
