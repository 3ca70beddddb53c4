"""Ask a similarity how far the answers of each group agree."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from alft import plugins, processes
from alft.answers import Group
from alft.errors import InputError, TrainingFailed, suggest
from alft.estimators.links import Array
from alft.plugins import calls
from alft.referee.embeddings import Embeddings

Question = tuple[list[str], calls.Row]
MOST_PROMPTS = 64
"""The answer that is most common over all prompts is looked for among this many."""
ROUNDING = 1e-5
"""A cosine in float32 may lie this far outside its range."""


class Similarity:
    """`function` takes a list of different answers and their `row`, and gives their matrix.

    Attributes:
        uses_labels: Whether the listed spellings of one right answer agree, as under among=right.
        share_out: Calls a function on a list, perhaps with each process taking a part of it.
    """

    def __init__(self, function: str | Callable[..., Any], uses_labels: bool = False) -> None:
        self.uses_labels = uses_labels
        if function == "embeddings":
            function = Embeddings()
        elif not plugins.is_users(function):
            raise InputError(
                f"Unknown answers.similarity {function!r}. {suggest(function, ['embeddings'])} "
                "A function of your own is named as my_module.my_function."
            )
        self.function = calls.located("answers.similarity", function, "answers, row")
        self.share_out: Callable[..., list[Array]] = lambda call, items: call(items)

    def spread(self, device: Any = None) -> None:
        """From now on every process must make every call, and each does a part of its work. All
        then hold the same matrices, even those of a judge that is not repeatable.
        """
        self.share_out = processes.divided
        if isinstance(self.function, Embeddings):
            self.function.load(device)

    def mark(self, groups: Sequence[Group]) -> None:
        """Give each group its `agreement`, unless it has one."""
        waiting = [group for group in groups if group.agreement is None]
        found = self.compare([(group.answers, group.row) for group in waiting])
        for group, matrix in zip(waiting, found, strict=True):
            if self.uses_labels:  # Those spellings have been given one key.
                keys = np.array([t.key for t in group.traces if t.key])
                is_listed = np.isin(keys, list(group.accepted_keys.values()))
                matrix[(keys[:, None] == keys) & is_listed] = 1
            places = [place for place, trace in enumerate(group.traces) if trace.key]
            group.agreement = np.zeros((len(group.traces),) * 2)
            group.agreement[np.ix_(places, places)] = matrix
            group.agreement[places, places] = 1

    def mark_top_answer(self, groups: Sequence[Group]) -> None:
        """Give each group its share of the answer that most other prompts' answers agree with."""
        answered = [group for group in groups if group.answers]
        spaced = answered[:: -(-len(answered) // MOST_PROMPTS) or 1]
        if winners := [group.winners[0].answer or "" for group in spaced]:
            top = winners[self.compare([(winners, spaced[0].row)])[0].sum(axis=1).argmax()]
            found = self.compare([([top, *group.answers], group.row) for group in groups])
            for group, matrix in zip(groups, found, strict=True):
                group.top_answer_share = float(matrix[0, 1:].sum()) / len(group.traces)

    def compare(self, questions: Sequence[Question]) -> list[Array]:
        """A matrix for each list of answers. The function sees each answer of a list once."""
        asked = [(sorted(set(answers)), row) for answers, row in questions if answers]
        matrices = iter(zip(asked, self.share_out(self._ask, asked) if asked else (), strict=True))
        found = []
        for answers, _ in questions:
            (distinct, _), matrix = next(matrices) if answers else (([], {}), np.zeros((0, 0)))
            places = list(map(distinct.index, answers))
            found.append(matrix[np.ix_(places, places)])
        return found

    def _ask(self, asked: list[Question]) -> list[Array]:
        lists, rows = [list(answers) for answers, _ in asked], [row for _, row in asked]
        with calls.failures_of("The similarity", self.function):
            results = calls.call_each(self.function, lists, rows)
        return [self._checked(own, len(a)) for own, (a, _) in zip(results, asked, strict=True)]

    def _checked(self, result: Any, size: int) -> Array:
        title = f"The similarity {calls.name_of(self.function)} must return"
        try:
            is_tensor = isinstance(result, torch.Tensor)
            matrix = np.array(result.tolist() if is_tensor else result, dtype=float)
        except (TypeError, ValueError):
            matrix = np.zeros(())
        if matrix.shape != (size, size):
            got = f"shape {list(matrix.shape)}" if matrix.ndim else f"{result!r:.60}"
            raise TrainingFailed(f"{title} a {size} × {size} matrix for {size} answers; got {got}.")
        if not (is_valid := (matrix >= -ROUNDING) & (matrix <= 1 + ROUNDING)).all():
            raise TrainingFailed(f"{title} numbers from 0 to 1; got {matrix[~is_valid][0]:g}.")
        return matrix.clip(0, 1)
