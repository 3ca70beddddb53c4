"""Draw a training step's traces from exactly the policy that is scored, by whichever engine."""

import inspect
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accelerate.utils import gather_object, set_seed
from trl import GRPOTrainer

from alft import storage
from alft.trainers.config import GameGRPOConfig
from alft.trainers.overriding import overridden
from alft.trainers.sharing.drawing import own_uniforms
from alft.trainers.sharing.local import GREEDY, LocalSampler, Tokens
from alft.trainers.sharing.sampling import Sample

FORMAT_VERSION = 1
FILE = "sampling.json"

NO_IMAGES: tuple[Any, ...] = (None,)
"""What TRL passes along with the tokens of prompts that are all text."""
if "multimodal_fields" in inspect.signature(GRPOTrainer._generate_single_turn).parameters:
    NO_IMAGES = None, {}  # TRL 1.20


@dataclass
class Sampler:
    args: GameGRPOConfig
    local: LocalSampler
    plain: Callable[..., Any]
    """TRL's `_generate_single_turn`, which samples by `generate` or by vLLM."""
    tokenize: Callable[[list[Any]], Tokens]
    engine: Any
    """TRL's vLLM engine, or None."""
    force_weight_sync: Callable[[], None]
    """Make TRL copy the current weights to vLLM before the next generation."""

    def __post_init__(self) -> None:
        if self.engine:
            self._seed()  # A colocated engine has just set seeds of its own.

    def with_sharing(self, prompt_ids: Tokens, greedy: bool = False) -> list[Sample]:
        """One completion for each prompt from alft's own sampler, with its log-probabilities."""
        uniforms = [None] * len(prompt_ids) if greedy else own_uniforms(len(prompt_ids))
        found = dict(self.local.stream(prompt_ids, uniforms))
        return [found[number] for number in range(len(prompt_ids))]

    def by_trl(self, prompt_ids: Tokens) -> tuple[Tokens, Any, Any]:
        """One completion for each prompt, with vLLM's log-probabilities and candidate tokens."""
        if self.engine:
            results = [self.plain(prompt_ids, *NO_IMAGES, 1)]
        else:
            # Continuous batching records CUDA graphs, in which nothing may be read back.
            with self.local.decoding(not self.args.use_transformers_continuous_batching):
                results = [self.plain(ids, *NO_IMAGES, 1) for ids in self._batches(prompt_ids)]
        completions, *per_token = (
            parts[0] and list(chain.from_iterable(parts)) for parts in zip(*results, strict=True)
        )
        lengths = list(map(self.local.stop.length, completions))
        completions, log_probs, candidates = (
            rows and [row[:length] for row, length in zip(rows, lengths, strict=True)]
            for rows in (completions, *per_token)
        )
        return completions, log_probs, candidates

    def greedy(self, prompts: list[Any]) -> Tokens:
        """Every process passes the same prompts, does its share, and gets all the completions."""
        with self.engine.greedily() if self.engine else overridden(self.local.config, **GREEDY):
            return self._shared_out(prompts, self.args.per_device_eval_batch_size or 1, greedy=True)

    def sampled(self, prompts: list[Any]) -> Tokens:
        """As `greedy`, but drawn as training draws them."""
        return self._shared_out(prompts, self.args.generation_batch_size // self.args.world_size)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """vLLM is sent the weights once for this whole block."""
        self.force_weight_sync()
        with self.own_random_numbers(), self.awake():
            yield

    @contextmanager
    def awake(self) -> Iterator[None]:
        """For sampling outside TRL's rollouts. vLLM in sleep mode sleeps again after the block."""
        sleeps = self.engine and self.engine.sleeps
        if sleeps:
            self.force_weight_sync()  # Its sleep has discarded them.
        with self.engine.awake() if sleeps else nullcontext():
            yield

    @contextmanager
    def own_random_numbers(self) -> Iterator[None]:
        """What is drawn in this block is repeatable, and does not change what training draws."""
        device = self.args.device
        python, numpy = random.getstate(), np.random.get_state()
        devices = [] if device.type == "cpu" else [device]
        with torch.random.fork_rng(devices, device_type=device.type):
            self._seed()
            try:
                yield
            finally:
                random.setstate(python)
                np.random.set_state(numpy)

    def save(self, checkpoint: Path) -> None:
        if self.args.process_index == 0:
            storage.write_json(checkpoint / FILE, {"memory": self.local.memory}, FORMAT_VERSION)

    def load(self, checkpoint: Path) -> None:
        """Other batches would draw the same tokens, but the same batches also round alike."""
        if (checkpoint / FILE).exists():
            memory = storage.read_json(checkpoint / FILE, FORMAT_VERSION)["memory"]
            if 0 < memory <= 1.5 * self.local.memory:
                self.local.memory = memory

    def _batches(self, prompt_ids: Tokens) -> list[Tokens]:
        size = self.args.max_sampling_batch or len(prompt_ids)
        return [prompt_ids[start : start + size] for start in range(0, len(prompt_ids), size)]

    def _shared_out(self, prompts: list[Any], size: int, greedy: bool = False) -> Tokens:
        rank, processes = self.args.process_index, self.args.world_size
        completions: Tokens = []
        with self.awake():
            for start in range(0, len(prompts), size * processes):
                batch = prompts[start : start + size * processes]
                share = -(-len(batch) // processes)
                padded = batch + batch[:1] * (share * processes - len(batch))
                own = self.tokenize(padded[rank * share :][:share])
                if self.local.shares_prompts:
                    drawn = [trace.tokens for trace in self.with_sharing(own, greedy)]
                else:
                    drawn = self.by_trl(own)[0]
                completions += gather_object(drawn)[: len(batch)]
        return completions

    def _seed(self) -> None:
        """The processes that share one tensor-parallel engine must draw the same tokens."""
        is_colocated = self.args.use_vllm and self.args.vllm_mode == "colocate"
        team = self.args.vllm_tensor_parallel_size if is_colocated else 1
        set_seed(self.args.seed + self.args.process_index // team)
