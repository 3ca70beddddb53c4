"""A batch's way from rows of data to groups of traces. TRL gives a row for each completion."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import Tensor

from alft import processes
from alft.answers import Group, Trace
from alft.data.replies import Replies
from alft.referee.referee import Referee, Verdict

Row = Mapping[str, Any]

GAME = "game"
"""The name of the game among TRL's reward functions."""
_OF_THE_GAME = (f"rewards/{GAME}/mean", f"rewards/{GAME}/std")
_OF_THE_SUM = ("reward", "reward_std", "frac_reward_zero_std")


@dataclass
class Completion:
    """What a sampler gives for one row.

    Attributes:
        text: Given only where a completion has several turns, of which the last is read.
        log_ratio: log π(y) − log π₀(y), if there is a KL weight.
        rewards: By name, from each of the user's reward functions that did not return None.
        extra_reward: The weighted sum of those.
    """

    tokens: list[int]
    text: str | None = None
    log_ratio: float | None = None
    rewards: dict[str, float] = field(default_factory=dict)
    extra_reward: float = 0.0


def game(completions: list[Any], **_: Any) -> list[float]:
    """Holds the game's place among TRL's rewards. It is played once all answers are gathered."""
    return [0.0] * len(completions)


def group_rows(rows: list[Row], size: int) -> list[Row]:
    """One row for each group of `size` completions, gathered from all processes."""
    first = processes.place()[0] * len(rows)
    return gather_object(rows[-first % size :: size])


def draw_wordings(rows: list[Row], referee: Referee, size: int) -> list[int]:
    """For each of this process's rows, which of its prompt's wordings it will answer."""
    if not referee.paraphrases:
        return [0] * len(rows)
    rank, count = processes.place()
    first, drawn = rank * len(rows), []
    # Processes that share an engine share a seed, so each takes its own part of all the draws.
    levels = torch.rand(count * len(rows), dtype=torch.float64).tolist()
    for _, group in groupby(range(first, first + len(rows)), lambda place: place // size):
        places = list(group)
        choices = len(referee.wordings(rows[places[0] - first]))
        # The order within a group means nothing, and equal prompts side by side share a pass.
        drawn += sorted(int(levels[place] * choices) for place in places)
    return drawn


def with_wordings(rows: list[Row], wordings: list[int], referee: Referee) -> list[Row]:
    pairs = zip(rows, wordings, strict=True)
    return [{**row, "prompt": referee.wordings(row)[n]} if n else row for row, n in pairs]


def completions_of(
    tokens: list[list[int]],
    turns: list[Any] | None,
    rewards: Tensor,
    names: list[str],
    weights: Tensor,
) -> list[Completion]:
    """From what TRL has sampled.

    Args:
        turns: Each completion's messages, if it has several turns.
        rewards: [completions, functions], with NaN where a function returned None.
        names: Of those functions.
    """
    sums = (rewards * weights.to(rewards.device)).nansum(dim=1).tolist()
    completions = []
    for place, values in enumerate(rewards.tolist()):
        text = (turns[place][-1].get("content") or "") if turns else None
        named = zip(names, values, strict=True)
        own = {name: value for name, value in named if name != GAME and not math.isnan(value)}
        completions.append(Completion(tokens[place], text, None, own, sums[place]))
    return completions


def read_traces(
    rows: Sequence[Row],
    wordings: Sequence[int],
    completions: Sequence[Completion],
    replies: Replies,
    referee: Referee,
) -> list[Trace]:
    """Find each completion's answer, and ask any checker about it."""
    prompts, tokens = [row.get("prompt", "") for row in rows], [c.tokens for c in completions]
    traces = replies.traces(prompts, tokens, rows, [c.text for c in completions])
    for trace, wording, completion in zip(traces, wordings, completions, strict=True):
        trace.wording, trace.log_ratio = wording, completion.log_ratio
    referee.check(traces, rows)
    return traces


def gather_groups(rows: list[Row], traces: list[Trace], referee: Referee) -> list[Group]:
    """The groups of all processes. A group can straddle two, so nothing is counted before this."""
    everyone = gather_object(traces)
    size = len(everyone) // len(rows)
    return [referee.group(row, everyone[n * size : (n + 1) * size]) for n, row in enumerate(rows)]


def forget_rewards(metrics: dict[str, list[float]]) -> None:
    """Drop what TRL has just logged of a batch's rewards, in which the game's are all 0."""
    for name in (*_OF_THE_GAME, *_OF_THE_SUM):
        metrics[name].pop()


def log_rewards(
    verdict: Verdict, extra: Tensor, metrics: dict[str, list[float]], table: Any, rows: int
) -> None:
    """Put the game's rewards into TRL's `metrics`, and into the last `rows` rows of its `table`."""
    rewards = verdict.rewards.float()
    totals = rewards + extra
    is_constant = (totals == totals[:, :1]).all(dim=1).float()
    values = rewards.mean(), rewards.std(), totals.mean(), totals.std(), is_constant.mean()
    for name, value in zip((*_OF_THE_GAME, *_OF_THE_SUM), values, strict=True):
        metrics[name].append(float(value))
    places = torch.arange(rows) % rewards.numel()  # An evaluation's last batch has repeats.
    for column, own in (
        (table["rewards"][GAME], rewards),
        (table["advantages"], verdict.advantages),
    ):
        for _ in range(min(len(column), rows)):
            column.pop()
        column.extend(own.flatten()[places].tolist())
