"""The functions that sample for the evaluator. Each is an `evaluation.Sample`."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any

from accelerate.utils import gather_object
from tqdm.auto import tqdm
from transformers import TrainerState

from alft import processes
from alft.data.rendering import Renderer
from alft.errors import notice
from alft.plugins import calls
from alft.plugins.results import checked
from alft.trainers.evaluation import Request, Sample
from alft.trainers.journal import Journal, checksums
from alft.trainers.rollouts import Completion, Row
from alft.trainers.scorer import Batch
from alft.trainers.sharing.drawing import seeded
from alft.trainers.sharing.local import LocalSampler, Tokens

PROMPTS_AT_ONCE = 8
"""A user's reward function gets so many prompts' completions in one call."""
_BAR = "{l_bar}{bar}| {elapsed}, about {remaining} left"

Draws = list[tuple[list[int], str | None]]
"""For one prompt: the tokens and the seed of each different request."""


@dataclass
class Local:
    """Samples a model that this process holds whole, as one stream.

    Every completion has its own random numbers. So a result does not depend on the batch, on the
    number of processes, or on where it was interrupted.

    Attributes:
        journal_folder: If set, finished prompts are kept there until all have finished.
    """

    sampler: LocalSampler
    renderer: Renderer
    journal_folder: Path | None = None
    quiet: bool = False

    def __call__(self, requests: list[Request]) -> list[Completion]:
        # Requests for one greedy completion are equal, and it is decoded once.
        different = {_name(request): request for request in requests}
        prompts = [list(own) for _, own in groupby(different.values(), lambda r: r.number)]
        draws = list(map(self._draws, prompts))
        journal = None
        if self.journal_folder is not None:
            identity = draws, checksums(self.sampler.model), self.sampler.protocol
            journal = Journal(self.journal_folder, identity)
        done = dict(gather_object(list(journal.read().items()) if journal else []))
        if done:
            notice(f"An earlier evaluation finished {len(done)} of these {len(draws)} prompts.")

        rank, count = processes.place()
        waiting = [number for number in range(len(draws)) if number not in done]
        finished = []
        for number, tokens in self._stream({n: draws[n] for n in waiting[rank::count]}):
            finished.append((number, tokens))
            if journal:
                journal.add(number, tokens)
        done |= dict(gather_object(finished))
        if journal:
            journal.discard()
        found = dict(zip(different, (t for n in range(len(draws)) for t in done[n]), strict=True))
        return [Completion(found[_name(request)]) for request in requests]

    def _draws(self, requests: list[Request]) -> Draws:
        prompts = {request.wording: request.row["prompt"] for request in requests}
        tokens = dict(zip(prompts, self.renderer.tokens(list(prompts.values())), strict=True))
        return [(tokens[request.wording], request.seed) for request in requests]

    def _stream(self, draws: dict[int, Draws]) -> Iterator[tuple[int, Tokens]]:
        """Each prompt's number with its completions, as soon as the last of them ends."""
        places = [(number, n) for number, own in draws.items() for n in range(len(own))]
        if not places:
            return
        prompts = [tokens for own in draws.values() for tokens, _ in own]
        uniforms = [seeded(seed) if seed else None for own in draws.values() for _, seed in own]
        results: dict[int, Tokens] = {number: [[]] * len(own) for number, own in draws.items()}
        unfinished = Counter(number for number, _ in places)
        # One more than the completions, since the sum of their fractions may be rounded up.
        with _bar(len(prompts) + 1, self.quiet) as bar:
            for place, drawn in self.sampler.stream(prompts, uniforms, progress=bar.update):
                number, n = places[place]
                results[number][n] = drawn.tokens
                unfinished[number] -= 1
                if not unfinished[number]:
                    yield number, results[number]


@dataclass
class ThroughTRL:
    """Passes the samples through TRL, which gives each its KL and the user's rewards.

    TRL draws them too, unless `local` can. That serves vLLM, sharded models and tools.

    Attributes:
        roll_out: The trainer's function from this process's rows, and any tokens that have been
            drawn for them, to TRL's batch and its completions.
        greedy: Gives the greedy completion of each prompt, where there is no `local`.
        probe: If given, it checks the first batch.
        size: The rows in each process's batch. All processes take equally many batches.
        scored: The completions of all processes' batches, with the repeats that fill the last.
        batches: With `keeps_batches`, this process's batches, with their places among the samples.
    """

    roll_out: Callable[[list[Row], Tokens | None], tuple[Batch, list[Completion]]]
    greedy: Callable[[list[Any]], Tokens]
    local: Local | None
    probe: Callable[[Batch], None] | None
    size: int
    keeps_batches: bool
    quiet: bool
    scored: list[Completion] = field(default_factory=list)
    batches: list[tuple[Batch, list[int]]] = field(default_factory=list)

    def __call__(self, requests: list[Request]) -> list[Completion]:
        found = dict(enumerate(self.local(requests))) if self.local else {}
        samples = [n for n, request in enumerate(requests) if request.seed]
        rank, count = processes.place()
        with _bar(len(samples), self.quiet) as bar:
            for start in range(0, len(samples), self.size * count):
                first = start + rank * self.size
                # The last batch is filled up with the first samples, which are then left out.
                places = [place % len(samples) for place in range(first, first + self.size)]
                rows: list[Row] = [dict(requests[samples[place]].row) for place in places]
                drawn = [found[samples[place]].tokens for place in places] if self.local else None
                batch, completions = self.roll_out(rows, drawn)
                if self.probe and start == 0:
                    self.probe(batch)
                if self.keeps_batches:
                    self.batches.append((batch, places))
                self.scored += gather_object(completions)
                bar.update(min(self.size * count, len(samples) - start))
        found |= zip(samples, self.scored, strict=False)

        rest = [n for n in range(len(requests)) if n not in found]
        greedy = self.greedy([requests[n].row["prompt"] for n in rest]) if rest else []
        found |= zip(rest, map(Completion, greedy), strict=True)
        return [found[n] for n in range(len(requests))]


def with_rewards(
    sample: Sample, functions: Sequence[Callable[..., Any]], tokenizer: Any, samples: int
) -> Sample:
    """With no trainer: also call the user's reward functions on each prompt's `samples` samples."""

    def rewarded(requests: list[Request]) -> list[Completion]:
        completions = sample(requests)
        by_prompt = groupby(zip(requests, completions, strict=True), lambda pair: pair[0].number)
        pairs = [pair for _, own in by_prompt for pair in list(own)[:samples]]
        for start in range(0, len(pairs), PROMPTS_AT_ONCE * samples):
            part = pairs[start : start + PROMPTS_AT_ONCE * samples]
            for function in functions:
                _reward(function, [r.row for r, _ in part], [c for _, c in part], tokenizer)
        return completions

    return rewarded


def _reward(
    function: Callable[..., Any], rows: list[Row], completions: list[Completion], tokenizer: Any
) -> None:
    """Call a reward function with the keywords that TRL would pass."""
    tokens = [completion.tokens for completion in completions]
    texts = tokenizer.batch_decode(tokens, skip_special_tokens=True)
    if not isinstance(rows[0]["prompt"], str):
        texts = [[{"role": "assistant", "content": text}] for text in texts]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    columns["prompts"] = columns.pop("prompt")
    unlogged = dict.fromkeys(("log_extra", "log_metric"), lambda *_, **__: None)
    called = checked(function)(
        completions=texts,
        completion_ids=tokens,
        trainer_state=TrainerState(),
        **columns,
        **unlogged,
    )
    (rewards,) = calls.awaited([called])
    for completion, reward in zip(completions, rewards, strict=True):
        if reward is not None:
            completion.rewards[calls.name_of(function)] = reward


def _name(request: Request) -> tuple[int, int, str | None]:
    return request.number, request.wording, request.seed


def _bar(total: int, quiet: bool) -> "tqdm[Any]":
    options: dict[str, Any] = {"bar_format": _BAR, "smoothing": 0, "mininterval": 1, "delay": 1}
    is_hidden = quiet or not processes.is_main()
    return tqdm(desc="Evaluating", total=total, leave=False, disable=is_hidden, **options)
