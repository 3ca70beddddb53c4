"""Sample all held-out prompts as one stream, and keep each on disk as soon as it is finished."""

import json
import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any

import torch
from accelerate import PartialState
from accelerate.utils import gather_object

from alft.errors import notice
from alft.sharing.drawing import Uniforms, seeded
from alft.sharing.sampling import Sample
from alft.terminal import progress_bar

Tokens = list[list[int]]
Stream = Callable[..., Iterator[tuple[int, Sample]]]
"""Takes prompts, their random numbers and `progress`, as `alft.sharing.sampling.stream` does."""

FORMAT_VERSION = 1
_BAR = "{l_bar}{bar}| {elapsed}, about {remaining} left"


@dataclass
class Question:
    wordings: Tokens
    """The prompt and its paraphrases."""
    greedy: bool
    """Whether each wording also gets a greedy trace."""


@dataclass
class Completions:
    wordings: list[int]
    """Which wording each sample answers."""
    samples: Tokens
    greedy: Tokens


class Journal:
    """The finished prompts of one evaluation, in a file for each process.

    The files are named by a digest of `identity`, which must hold all that the traces depend on.
    """

    def __init__(self, folder: Path, identity: object) -> None:
        digest = sha256(json.dumps([FORMAT_VERSION, identity]).encode()).hexdigest()
        self.folder, self.stem = folder, f".evaluation-{digest[:20]}"
        self.path = folder / f"{self.stem}-{PartialState().process_index}.jsonl"

    def read(self) -> dict[int, Completions]:
        found = {}
        for path in self.folder.glob(f"{self.stem}-*"):
            for line in path.read_bytes().splitlines():
                try:
                    number, fields = json.loads(line)
                except ValueError:  # A kill cut this line short, so its prompt is sampled again.
                    continue
                found[number] = Completions(**fields)
        return found

    def add(self, number: int, completions: Completions) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            file.write("\n" + json.dumps([number, asdict(completions)]))

    def discard(self) -> None:
        for path in self.folder.glob(f"{self.stem}-*"):
            path.unlink(missing_ok=True)


@dataclass
class Evaluator:
    """A trace's random numbers follow from the seed and from its place in the data. So a result
    does not depend on the batch, on the number of processes, or on where it was interrupted.
    """

    stream: Stream
    samples: int
    seed: int
    journal: Journal | None = None
    quiet: bool = False

    def complete(self, questions: Sequence[Question]) -> list[Completions]:
        """Every process passes all the questions, does its share, and gets all the completions."""
        state = PartialState()
        done = _of_all_processes(self.journal.read() if self.journal else {})
        if done:
            notice(f"An earlier evaluation finished {len(done)} of these {len(questions)} prompts.")
        waiting = [number for number in range(len(questions)) if number not in done]
        own = {n: questions[n] for n in waiting[state.process_index :: state.num_processes]}
        done |= _of_all_processes(dict(self._sample(own)) if own else {})
        return [done[number] for number in range(len(questions))]

    def _sample(self, questions: dict[int, Question]) -> Iterator[tuple[int, Completions]]:
        started: dict[int, Completions] = {}
        prompts: Tokens = []
        uniforms: list[Uniforms | None] = []
        results: list[tuple[int, list[int]]] = []  # Each trace's question, and its tokens' place.
        for number, question in questions.items():
            choices, name = range(len(question.wordings)), f"{self.seed} {number}"
            wordings = sorted(random.Random(name).choices(choices, k=self.samples))
            greedy = list(choices) if question.greedy else []
            own = Completions(wordings, [[] for _ in wordings], [[] for _ in greedy])
            started[number] = own
            prompts += [question.wordings[wording] for wording in wordings + greedy]
            uniforms += [seeded(f"{name} {n}") for n in range(self.samples)] + [None] * len(greedy)
            results += [(number, tokens) for tokens in own.samples + own.greedy]

        unfinished = Counter(number for number, _ in results)
        title = f"Evaluating {len(questions)} prompts"
        options: dict[str, Any] = {"bar_format": _BAR, "smoothing": 0, "disable": self.quiet}
        # One more than the traces, as the sum of their fractions may be rounded up.
        with progress_bar(title, len(prompts) + 1, leave=False, **options) as bar:
            for place, trace in self.stream(prompts, uniforms, progress=bar.update):
                number, tokens = results[place]
                tokens += trace.tokens
                unfinished[number] -= 1
                if not unfinished[number]:
                    if self.journal:
                        self.journal.add(number, started[number])
                    yield number, started[number]


def checksums(model: torch.nn.Module) -> list[int]:
    """A sum of the bits of each weight. It tells models apart far sooner than a hash would."""
    integers = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
    bits = (weight.data.view(integers[weight.element_size()]) for weight in model.parameters())
    return [int(tensor.sum(dtype=tensor.dtype)) for tensor in bits]


def _of_all_processes(own: dict[int, Completions]) -> dict[int, Completions]:
    return dict(gather_object(list(own.items())))
