"""Sample the reference voters: the policy with the weights that it had at their latest refresh."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from alft import storage
from alft.data.replies import Replies
from alft.errors import InputError
from alft.referee.voters import Voters
from alft.trainers.sampler import Sampler

FORMAT_VERSION = 1
FILE = "voters/weights.safetensors"
"""In a folder of its own, since vLLM loads every file of weights that lies beside a model's."""


class Poll:
    """Keeps a copy of the trained weights on the CPU, and swaps it in while the voters answer.

    So there is no second model on the device, and whatever samples the policy samples the voters.
    Under FSDP and ZeRO-3, each process keeps only its own shard.
    """

    def __init__(
        self,
        voters: Voters,
        sampler: Sampler,
        replies: Replies,
        shards: Callable[[], AbstractContextManager[dict[str, Tensor]]],
        is_sharded: bool,
    ) -> None:
        self.voters, self.sampler, self.replies, self.shards = voters, sampler, replies, shards
        self.args, self.weights = sampler.args, dict[str, Tensor]()
        self.file = f"voters/shard-{self.args.process_index}.safetensors" if is_sharded else FILE

    def take(self, prompts: list[list[Any]], rows: list[Any], steps: int) -> None:
        """Get votes for the prompts that have none. Every process passes all their wordings, and
        their rows of the data.
        """
        if self.voters.turn_over(steps) or not self.weights:
            with self.shards() as shards:
                self.weights = {name: w.to("cpu", copy=True) for name, w in shards.items()}
        if not (lacking := self.voters.lacking(prompts)):
            return
        size = self.args.num_generations
        drawn = [own[n] for own in lacking for n in torch.randint(len(own), (size,)).tolist()]
        with self._in_place_of_the_policy():
            completions = self.sampler.sampled(drawn)
        rows = [rows[prompts.index(wordings)] for wordings in lacking for _ in range(size)]
        traces = iter(self.replies.traces(drawn, completions, rows))
        for wordings in lacking:
            self.voters.record(wordings, list(islice(traces, size)))

    def save(self, checkpoint: Path) -> None:
        if self.file != FILE or self.args.process_index == 0:
            (checkpoint / self.file).parent.mkdir(parents=True, exist_ok=True)
            save_file(self.weights, checkpoint / self.file, {"format_version": str(FORMAT_VERSION)})

    def load(self, checkpoint: Path) -> None:
        if not (path := checkpoint / self.file).exists():
            was = "sharded in another way" if path.parent.exists() else "trained with voters=own"
            raise InputError(f"Cannot resume from {checkpoint}: it was {was}.")
        with safe_open(path, "pt") as file:
            version = int(file.metadata()["format_version"])
            storage.require_version(path, {"format_version": version}, FORMAT_VERSION)
            self.weights = {name: file.get_tensor(name).clone() for name in file.offset_keys()}

    @contextmanager
    def _in_place_of_the_policy(self) -> Iterator[None]:
        self._swap()
        try:
            yield
        finally:
            self._swap()

    def _swap(self) -> None:
        with self.shards() as shards:
            for name, weight in shards.items():
                leaving = weight.to("cpu", copy=True)
                weight.copy_(self.weights[name])
                self.weights[name] = leaving
        self.sampler.force_weight_sync()
