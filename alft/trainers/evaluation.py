"""The evaluator: from held-out rows to groups, through any function that samples.

held_out.py has those functions: for a model that this process holds whole, and for TRL's own
sampling, which serves vLLM, sharded models and tools.
"""

import random
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import NamedTuple

from alft import processes
from alft.answers import Group, Trace
from alft.data.replies import Replies
from alft.referee.referee import Referee
from alft.trainers.rollouts import Completion, Row, read_traces


class Request(NamedTuple):
    """One completion to draw."""

    number: int
    """The place of its prompt in the data."""
    wording: int
    row: Row
    """With that wording as its prompt."""
    seed: str | None
    """Of its random numbers. None asks for the greedy completion."""


Sample = Callable[[list[Request]], list[Completion]]
"""Every process passes all requests, and gets all completions."""


def evaluate(
    rows: Sequence[Row],
    sample: Sample,
    replies: Replies,
    referee: Referee,
    samples: int,
    seed: int,
    greedy_only: bool = False,
) -> list[Group]:
    """A group for each row. Every process passes all rows, and gets all groups.

    Args:
        samples: The completions to draw for each row. A row with a label or a paraphrase also gets
            the greedy completion of each wording.
        seed: With a completion's place in the data, it decides that completion's random numbers.
        greedy_only: Stands for a temperature of 0. Every sample is then a greedy completion.
    """
    requests = []
    for number, row in enumerate(rows):
        requests += _requests(number, row, referee, samples, seed, greedy_only)
    results = list(zip(requests, sample(requests), strict=True))
    by_prompt = [list(own) for _, own in groupby(results, lambda result: result[0].number)]

    def read(part: list[list[tuple[Request, Completion]]]) -> list[list[Trace]]:
        return [_read(own, replies, referee) for own in part]

    groups = []
    for row, traces in zip(rows, processes.divided(read, by_prompt), strict=True):
        groups.append(referee.group(row, traces[:samples]))
        if traces[samples:]:
            referee.add_greedy(groups[-1], traces[samples:])
    referee.note_own_rewards(groups)
    return groups


def _requests(
    number: int, row: Row, referee: Referee, samples: int, seed: int, greedy_only: bool
) -> list[Request]:
    """A row's samples, and then its greedy completions."""
    worded = [row, *({**row, "prompt": wording} for wording in referee.wordings(row)[1:])]
    name, choices = f"{seed} {number}", range(len(worded))
    drawn = sorted(random.Random(name).choices(choices, k=samples))
    requests = [
        Request(number, wording, worded[wording], None if greedy_only else f"{name} {place}")
        for place, wording in enumerate(drawn)
    ]
    is_labelled = referee.checker or row.get(referee.label_column) is not None
    if is_labelled or len(worded) > 1 or greedy_only:
        requests += [Request(number, wording, worded[wording], None) for wording in choices]
    return requests


def _read(
    results: list[tuple[Request, Completion]], replies: Replies, referee: Referee
) -> list[Trace]:
    requests, completions = zip(*results, strict=True)
    rows, wordings = [r.row for r in requests], [r.wording for r in requests]
    traces = read_traces(rows, wordings, completions, replies, referee)
    for trace, completion in zip(traces, completions, strict=True):
        trace.rewards = dict(completion.rewards)
    return traces
