"""Ask a game or a term for its rewards, and check what a user's class returns and changes."""

from collections.abc import Iterator
from copy import deepcopy

import torch
from torch import Tensor

from alft.errors import InputError
from alft.referee import advantages
from alft.referee.parts import Game, Term
from alft.referee.rounds import Round


def checked_rewards(part: Game | Term, round: Round) -> Tensor:
    """What `part.rewards` returns, as a finite tensor [groups, size]."""
    rewards = part.rewards(round)
    title, shape = f"{type(part).__name__}.rewards", [len(round.groups), round.size]
    try:
        found = torch.as_tensor(rewards).detach().cpu()
    except (TypeError, ValueError, RuntimeError):
        found = None
    if found is None or list(found.shape) != shape:
        got = f"{rewards!r:.60}" if found is None else f"shape {list(found.shape)}"
        raise InputError(f"{title} must return numbers of shape {shape}; it returned {got}.")
    if not found.isfinite().all():
        raise InputError(f"{title} returned {found[~found.isfinite()][0]}, which is not finite.")
    return found if found.is_floating_point() else found.float()


def game_rewards(game: Game, round: Round) -> Tensor:
    """[groups, size], with the reward scale and any reward for no answer applied."""
    rewards, objective = checked_rewards(game, round), game.rules.objective
    if game.counting is not None:  # The built-in rewards have those two settings in them.
        return rewards
    rewards = objective.reward_scale * rewards.double()
    if objective.no_answer_reward is not None:
        rewards = rewards.masked_fill(round.ids < 0, objective.no_answer_reward)
    return rewards


def game_sibling_rewards(game: Game, round: Round) -> Tensor:
    """[groups, K, K−1]: the rewards of each trace's siblings, in the group without that trace."""
    if not game.has_own_rewards:  # The same as below, in one batch.
        return advantages.sibling_rewards(game.rules, round.answers)
    title, state, sizes = f"{type(game).__name__}.rewards", deepcopy(game.state()), _sizes(game)
    found = [game_rewards(game, round.without(place)) for place in range(round.size)]
    changed = [f"self.{name}" for name, size in _sizes(game).items() if sizes.get(name) != size]
    changed += ["the game's state"] * (game.state() != state)
    game.rules.objective.refuse_bias(
        f"{title} changed {name}. Update state in `observe`, and fill a cache in `prepare`."
        for name in changed[:1]
    )
    return torch.stack(found, dim=1)


def term_faults(term: Term, round: Round) -> Iterator[str]:
    """Try a term on one group, with and without that group's first completion."""
    one_group = Round(round.groups[:1], training=False)
    with_first = checked_rewards(term, one_group)[:, 1:].double()
    without_first = checked_rewards(term, one_group.without(0)).double()
    if not torch.allclose(with_first, without_first, atol=1e-4):
        yield (
            f"{type(term).__name__}.rewards depends on the rest of a group, which a term may not. "
            "Write it as a game, which gets an exact baseline."
        )


def _sizes(game: Game) -> dict[str, float]:
    """Enough to notice most changes of state, where a game has no `state` method."""
    numbers = {name: v for name, v in vars(game).items() if isinstance(v, int | float)}
    lengths = {name: len(v) for name, v in vars(game).items() if isinstance(v, list | set | dict)}
    return numbers | lengths
