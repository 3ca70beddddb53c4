"""Sample all held-out prompts as one stream, which can be stopped and taken up again."""

import random
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from accelerate import PartialState
from accelerate.utils import gather_object
from transformers import TrainerState

from alft import calls
from alft.answers import Group
from alft.data.replies import Replies
from alft.errors import notice
from alft.evaluation.journal import Journal, checksums
from alft.evaluation.reward_functions import checked
from alft.referee.referee import Referee
from alft.sharing.drawing import Uniforms, seeded
from alft.sharing.sampler import LocalSampler, Tokens
from alft.terminal import progress_bar

GROUPS_AT_ONCE = 8
"""Users' functions are given this many prompts' completions in one call."""
_BAR = "{l_bar}{bar}| {elapsed}, about {remaining} left"


class Completions(NamedTuple):
    """One prompt's."""

    wordings: list[int]
    """Which wording each sample answers."""
    samples: Tokens
    greedy: Tokens
    """One for each wording, if the prompt has a label or a paraphrase."""


@dataclass
class Evaluator:
    """Draws `samples` completions of each row. Every process passes all rows, and gets all groups.

    A trace's random numbers follow from the seed and from its place in the data. So a result does
    not depend on the batch, on the number of processes, or on where it was interrupted.
    """

    sampler: LocalSampler
    replies: Replies
    referee: Referee
    rows: Sequence[Mapping[str, Any]]
    samples: int
    seed: int
    journal_folder: Path | None = None
    quiet: bool = False
    greedy_only: bool = False
    """Stands for a temperature of 0: every sample is the greedy trace, which is decoded once."""

    def __post_init__(self) -> None:
        self.wordings = list(map(self.referee.wordings, self.rows))
        self.completions: list[Completions] = []
        self._journal: Journal | None = None
        if self.referee.similarity:
            self.referee.similarity.spread(PartialState().device)

    def run(self, reward_functions: Sequence[Callable[..., Any]] = ()) -> list[Group]:
        """Each row's group. `reward_functions` are as TRL takes them, and reach the metrics."""
        self.sample()
        groups = self.groups()
        for function in reward_functions:
            for start in range(0, len(groups), GROUPS_AT_ONCE):
                self._reward(function, groups, slice(start, start + GROUPS_AT_ONCE))
        return self.finish(groups)

    def sample(self) -> None:
        """Fill `completions`."""
        prompts, state = list(map(self.replies.renderer.tokens, self.wordings)), PartialState()
        greedy = [
            len(own) > 1
            or bool(self.referee.checker)
            or row.get(self.referee.label_column) is not None
            for row, own in zip(self.rows, prompts, strict=True)
        ]
        if self.journal_folder is not None:
            model = checksums(self.sampler.model), self.sampler.protocol
            identity = prompts, greedy, self.samples, self.seed, self.greedy_only, model
            self._journal = Journal(self.journal_folder, identity)
        done = dict(gather_object(list(self._journal.read().items()) if self._journal else []))
        if done:
            notice(f"An earlier evaluation finished {len(done)} of these {len(prompts)} prompts.")
        waiting = [(n, own, greedy[n]) for n, own in enumerate(prompts) if n not in done]
        share = waiting[state.process_index :: state.num_processes]
        done |= dict(gather_object(list(self._stream(share)) if share else []))
        self.completions = [Completions(*done[number]) for number in range(len(prompts))]

    def groups(self) -> list[Group]:
        """The sampled completions, read."""
        groups = []
        for row, wordings, own in zip(self.rows, self.wordings, self.completions, strict=True):
            prompts = [wordings[wording] for wording in own.wordings]
            traces = self.replies.traces(prompts, own.samples, [row] * self.samples)
            for trace, wording in zip(traces, own.wordings, strict=True):
                trace.wording = wording
            groups.append(self.referee.group(row, traces))
        return groups

    def finish(self, groups: list[Group]) -> list[Group]:
        """Add the greedy traces, and let go of the journal."""
        for group, own in zip(groups, self.completions, strict=True):
            if own.greedy:
                rows = [group.row] * len(own.greedy)
                self.referee.add_greedy(
                    group, self.replies.traces(group.wordings, own.greedy, rows)
                )
        if self._journal:
            self._journal.discard()
        return groups

    def _stream(self, share: list[tuple[int, Tokens, bool]]) -> Iterator[tuple[int, Completions]]:
        started: dict[int, Completions] = {}
        prompts: Tokens = []
        uniforms: list[Uniforms | None] = []
        results: list[tuple[int, list[int]]] = []  # Each trace's row, and its tokens' place.
        for number, wordings, has_greedy in share:
            choices, name = range(len(wordings)), f"{self.seed} {number}"
            drawn = sorted(random.Random(name).choices(choices, k=self.samples))
            greedy = list(choices) if has_greedy or self.greedy_only else []
            own = started[number] = Completions(drawn, [[] for _ in drawn], [[] for _ in greedy])
            if self.greedy_only:
                own.samples[:], drawn = [own.greedy[wording] for wording in drawn], []
            prompts += [wordings[wording] for wording in drawn + greedy]
            uniforms += [seeded(f"{name} {n}") for n in range(len(drawn))] + [None] * len(greedy)
            results += [(number, tokens) for tokens in own.samples[: len(drawn)] + own.greedy]

        unfinished = Counter(number for number, _ in results)
        quiet = self.quiet or not PartialState().is_main_process
        options: dict[str, Any] = {"bar_format": _BAR, "smoothing": 0, "disable": quiet}
        # One more than the traces, as the sum of their fractions may be rounded up.
        with progress_bar("Evaluating", len(prompts) + 1, leave=False, **options) as bar:
            for place, trace in self.sampler.stream(prompts, uniforms, progress=bar.update):
                number, tokens = results[place]
                tokens += trace.tokens
                unfinished[number] -= 1
                if not unfinished[number]:
                    if self._journal:
                        self._journal.add(number, started[number])
                    yield number, started[number]

    def _reward(self, function: Callable[..., Any], groups: list[Group], part: slice) -> None:
        """Call it with the keywords that TRL would."""
        pairs = [(group, trace) for group in groups[part] for trace in group.traces]
        tokens = [sample for own in self.completions[part] for sample in own.samples]
        prompts = [group.wordings[trace.wording] for group, trace in pairs]
        texts: list[Any] = self.replies.tokenizer.batch_decode(tokens, skip_special_tokens=True)
        if not isinstance(prompts[0], str):
            texts = [[{"role": "assistant", "content": text}] for text in texts]
        columns = {
            name: [g.row[name] for g, _ in pairs] for name in self.rows[0].keys() - {"prompt"}
        }
        columns |= {"prompts": prompts, "completions": texts, "completion_ids": tokens}
        unlogged = dict.fromkeys(("log_extra", "log_metric"), lambda *_, **__: None)
        called = checked(function)(**columns, **unlogged, trainer_state=TrainerState())
        (rewards,) = calls.awaited([called])
        name = calls.name_of(function)
        for (_, trace), reward in zip(pairs, rewards, strict=True):
            trace.rewards |= {} if reward is None else {name: reward}
