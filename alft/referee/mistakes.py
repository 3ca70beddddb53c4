"""Objectives that can be trained, but that reward what their user can hardly want."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from alft.referee.referee import Referee


def likely_mistakes(referee: "Referee", group_size: int) -> Iterator[str]:
    rules, terms, game = referee.rules, referee.terms, referee.game
    least, most = (0.0, 0.0) if rules.needs_labels else rules.bounds(group_size)
    gold = terms["gold"][0] if "gold" in terms else 0
    is_plain_diversity = rules.game == "diversity" and not rules.needs_labels
    if is_plain_diversity and (gold or referee.checker) and gold <= most - least:
        yield (
            f"A rare wrong answer can outrank a right one: rarity is worth up to "
            f"{most - least:.3g}, and being right {gold:g}. Set game.among=right for many "
            "right answers, or game.among=wrong to explore until one is found."
        )
    # At a target, every answer's mean reward is 0.
    silent, least = rules.no_answer_reward, 0.0 if rules.game == "target" else least
    if silent is not None and game.counting and silent > least:
        yield (
            f"no_answer_reward={silent:g} is more than an answer may get ({least:.3g}), so the "
            "model may learn to give none. Lower it, or leave it at its default."
        )
    if "commonness" in terms and (game.counting == "diversity" or rules.needs_labels):
        yield (
            "The commonness penalty keeps the coherence game from collapsing. With labels or with "
            "game=diversity it only penalises answers that many prompts rightly share. Set its "
            "weight to 0."
        )
