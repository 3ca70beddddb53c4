"""Objectives that can be trained, but that reward what their user can hardly want."""

from collections.abc import Iterator, Mapping

from alft.errors import warn
from alft.estimators import LogLink
from alft.referee.parts import Game, Term
from alft.referee.rules import Rules

Terms = Mapping[str, tuple[float, Term]]
"""Each reward term with its weight, by name."""


def unsafe(game: Game, terms: Terms, group_size: int) -> Iterator[str]:
    """For each such setting, what it does and how to mend it."""
    rules, estimator = game.rules, game.rules.estimator
    # At a target, every answer's mean reward is 0.
    least = 0.0 if rules.needs_labels or rules.game == "target" else rules.bounds(group_size)[0]
    silent = rules.objective.no_answer_reward
    if silent is not None and game.counting and silent > least:
        yield (
            f"no_answer_reward={silent:g} is more than an answer may get ({least:.3g}), so the "
            "model would learn to give none. Lower it, or leave it at its default."
        )
    if rules.game == "calibration" and "gold" in terms:
        yield (
            "The calibration game rewards right answers already, and with a gold_weight it is no "
            "proper score. Set that weight to 0."
        )
    if "commonness" not in terms:
        return
    if game.counting == "diversity" or rules.needs_labels or "gold" in terms:
        yield (
            "The commonness penalty keeps the coherence game from collapsing. With labels or "
            "with game=diversity it only penalises answers that many prompts rightly share. "
            "Set its weight to 0."
        )
    elif game.counting and not (estimator.has_table and isinstance(estimator.link, LogLink)):
        yield (
            f"The commonness penalty is a log, and outweighs the rewards of {estimator.name}, so "
            "the model would learn a rare answer to every prompt. Use estimator=aqp, or set the "
            "penalty's weight to 0."
        )


def warn_if_rarity_outranks_labels(rules: Rules, terms: Terms, group_size: int) -> None:
    gold = terms["gold"][0] if "gold" in terms else 0
    if rules.game != "diversity" or rules.needs_labels or not (gold or rules.objective.checker):
        return
    least, most = rules.bounds(group_size)
    if gold <= most - least:
        warn(
            f"A rare wrong answer can outrank a right one: rarity is worth up to "
            f"{most - least:.3g}, and being right {gold:g}. To learn from labels and keep "
            "plausible answers, set game=calibration. Or set game.among=right for many right "
            "answers, or game.among=wrong to explore until one is found."
        )
