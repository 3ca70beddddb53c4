"""One batch's way from rows of data to the referee and back."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import gather_object
from torch import Tensor

from alft.answers import Group, Trace
from alft.referee.referee import Referee
from alft.referee.rounds import Round
from alft.trainers.step.scorer import Batch

Row = dict[str, Any]


class StepRows(list[Row]):
    """This process's rows, one for each trace, and what has been learnt of them so far.

    TRL passes a batch's rows from each of its methods to the next, but returns only tensors, and
    those shuffled. So whatever else a caller needs of the methods below it comes back on the rows.
    """

    leaders: list[Row]
    """A row for each group, of all processes, with its prompt as the data has it."""
    wordings: list[int]
    """Which of its prompt's wordings each row now holds."""
    presampled: list[tuple[int, list[int]]] | None = None
    """Each row's wording and trace, if those have been drawn already."""
    groups: list[Group]
    """Of all processes."""
    round: Round
    """Those groups, which keep their rewards here once the referee has computed them."""
    own_rewards: Tensor
    """[groups, K]: the weighted sum of the user's reward functions."""
    batch: Batch | None = None
    """In the rows' order. None if TRL did not sample, having a batch left from before."""

    @classmethod
    def of(cls, rows: Iterable[Row]) -> "StepRows":
        return rows if isinstance(rows, cls) else cls(rows)

    def begin(self, referee: Referee, size: int, accelerator: Accelerator) -> None:
        """Learn every process's prompts, and give each row a wording. `size` is a group's."""
        first = accelerator.process_index * len(self)
        self.leaders = gather_object(self[-first % size :: size])
        if self.presampled:
            self.wordings = [wording for wording, _ in self.presampled]
        elif referee.paraphrases:
            self.wordings = list(self._draw_wordings(referee, size, first, accelerator))
        else:
            self.wordings = [0] * len(self)
        for place, wording in enumerate(self.wordings if referee.paraphrases else ()):
            self[place] = self[place] | {"prompt": referee.wordings(self[place])[wording]}

    def _draw_wordings(
        self, referee: Referee, size: int, first: int, accelerator: Accelerator
    ) -> Iterator[int]:
        # Processes that share an engine share a seed, so each takes its own part of all the draws.
        levels = torch.rand(accelerator.num_processes * len(self), dtype=torch.float64).tolist()
        for _, group in groupby(range(first, first + len(self)), lambda place: place // size):
            places = list(group)
            # Order is nothing to a group, and equal prompts side by side share a pass.
            for place, level in zip(places, sorted(levels[p] for p in places), strict=True):
                yield int(level * len(referee.wordings(self[place - first])))

    def gather_groups(self, referee: Referee, traces: list[Trace], size: int) -> None:
        """A group can straddle two processes, so nothing is counted before this."""
        for trace, wording in zip(traces, self.wordings, strict=True):
            trace.wording = wording
        everyone = gather_object(traces)
        self.groups = [
            referee.group(row, everyone[n * size : (n + 1) * size])
            for n, row in enumerate(self.leaders)
        ]
