"""Draw traces from exactly the policy that is scored: by the short cut, or by TRL's own path."""

import os
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accelerate.utils import gather_object, set_seed
from transformers import GenerationConfig
from trl import GRPOTrainer

from alft import storage
from alft.errors import notice
from alft.sharing.adapters import FEWEST_TOKENS, folded_adapters
from alft.sharing.casts import cast_once
from alft.sharing.drawing import Uniforms, own_uniforms, shared_uniforms
from alft.sharing.memory import batch_within, sampling_memory
from alft.sharing.sampling import Sample, stream
from alft.trainers.networks import autocast_type, is_full_precision, is_sharded
from alft.trainers.overriding import overridden
from alft.trainers.prompts import StopRule

Tokens = list[list[int]]

FORMAT_VERSION = 1
FILE = "sampling.json"


class Sampler:
    """`plain` is TRL's `_generate_single_turn`.

    Attributes:
        memory: The bytes that the short cut may take, unless `max_sampling_batch` is set.
        shares_random_numbers: True for a run that began in the first or second release.
    """

    def __init__(self, trainer: GRPOTrainer, plain: Callable[..., Any]) -> None:
        self.trainer, self.plain = trainer, plain
        self.stop_rule = StopRule(trainer.args.stop_strings or [], trainer._tokenizer)
        self.shares_random_numbers, self._has_told = False, False
        # Training will add a gradient and Adam's two moments for each trained weight.
        trained = sum(p.nbytes for p in trainer.model.parameters() if p.requires_grad)
        neighbours = int(os.getenv("LOCAL_WORLD_SIZE", "1"))
        own = sampling_memory(trainer.accelerator.device, 3 * trained, neighbours)
        self.memory = min(gather_object([own]))
        if trainer.use_vllm:
            self._seed()  # A colocated engine has just set seeds of its own.

    def is_finished(self, tokens: list[int]) -> bool:
        return tokens[-1] in self.trainer.eos_token_ids or self.stop_rule.reached(tokens)

    def by_short_cut(self, prompt_ids: Tokens, temperature: float) -> list[Sample]:
        """One trace for each prompt. At a temperature of 0, the greedy one."""
        draw = shared_uniforms if self.shares_random_numbers else own_uniforms
        samples: list[Sample] = []
        for batch in self._batches(prompt_ids) if self.shares_random_numbers else [prompt_ids]:
            uniforms = draw(len(batch)) if temperature else [None] * len(batch)
            found = dict(self.stream(batch, uniforms, temperature or 1))
            samples += [found[number] for number in range(len(batch))]
        return samples

    def stream(
        self,
        prompt_ids: Tokens,
        uniforms: Sequence[Uniforms | None],
        temperature: float,
        progress: Callable[[float], object] | None = None,
    ) -> Iterator[tuple[int, Sample]]:
        """Each prompt's number and its trace, as that ends."""
        trainer, model = self.trainer, self.trainer.language_model
        limit, was_training = trainer.max_completion_length, model.training
        folds = limit >= FEWEST_TOKENS and is_full_precision(trainer)
        model.eval()  # Keeps activation checkpointing out of passes that have no backward.
        try:
            with self._decoding(), folded_adapters(model) if folds else nullcontext():
                rules = limit, temperature, trainer.is_finished, self._batch_for(prompt_ids)
                yield from stream(model, prompt_ids, uniforms, *rules, progress)
        finally:
            model.train(was_training)

    def by_trl(
        self, prompt_ids: Tokens, images: Any, fields: Any, num_generations: int, **options: Any
    ) -> tuple[Tokens, Any, Any]:
        if self.trainer.use_vllm:
            results = [self.plain(prompt_ids, images, fields, num_generations, **options)]
        else:
            # Transformers fills every setting that TRL leaves open from the model's own, such as
            # its min_p or suppress_tokens.
            neutral = overridden(self.trainer.language_model, generation_config=GenerationConfig())
            with neutral, self._decoding():
                batches = self._batches(prompt_ids)
                results = [self.plain(ids, images, fields, 1, **options) for ids in batches]
        completions, *per_token = (
            parts[0] and list(chain.from_iterable(parts)) for parts in zip(*results, strict=True)
        )
        lengths = list(map(self.stop_rule.length, completions))
        completions, log_probs, candidates = (
            rows and [row[:length] for row, length in zip(rows, lengths, strict=True)]
            for rows in (completions, *per_token)
        )
        return completions, log_probs, candidates

    def greedy(self, prompts: list[Any]) -> Tokens:
        """Every process passes the same prompts, does its share, and gets all the completions."""
        return self._shared_out(prompts, self._greedy, self.trainer.args.per_device_eval_batch_size)

    def sampled(self, prompts: list[Any]) -> Tokens:
        """As `greedy`, but drawn as training draws them."""
        size = self.trainer.args.generation_batch_size // self.trainer.accelerator.num_processes
        return self._shared_out(prompts, self._sampled, size)

    def forget_weights(self) -> None:
        """TRL sends vLLM the weights only when the step has changed."""
        if self.trainer.use_vllm:
            self.trainer._last_loaded_step = -1

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """vLLM is sent the weights once for this whole block."""
        self.forget_weights()
        awake = self.trainer.vllm_generation.awake() if self.trainer.use_vllm else nullcontext()
        with self.own_random_numbers(), awake:
            yield

    @contextmanager
    def own_random_numbers(self) -> Iterator[None]:
        """What is drawn in this block is repeatable, and does not change what training draws."""
        device = self.trainer.accelerator.device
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
        if self.trainer.accelerator.is_main_process:
            state = {"memory": self.memory, "shares_random_numbers": self.shares_random_numbers}
            storage.write_json(checkpoint / FILE, state, FORMAT_VERSION)

    def load(self, checkpoint: Path) -> None:
        """Other batches would draw the same tokens, but the same batches also round alike."""
        state: dict[str, Any] = {"memory": 0, "shares_random_numbers": True}
        if (checkpoint / FILE).exists():
            state = storage.read_json(checkpoint / FILE, FORMAT_VERSION)
        self.shares_random_numbers = state["shares_random_numbers"]
        if 0 < state["memory"] <= 1.5 * self.memory:
            self.memory = state["memory"]

    def _batch_for(self, prompt_ids: Tokens) -> int:
        trainer = self.trainer
        if trainer.args.max_sampling_batch or self.shares_random_numbers:
            return int(trainer.args.max_sampling_batch or len(prompt_ids))
        limit = trainer.max_completion_length
        batch = batch_within(self.memory, trainer.language_model, prompt_ids, limit)
        if batch < len(prompt_ids) and not self._has_told:
            self._has_told = True
            notice(
                f"Sampling up to {batch} traces at a time, in at most {self.memory / 1e9:.1f} GB. "
                "Set max_sampling_batch to choose another number."
            )
        return batch

    def _batches(self, prompt_ids: Tokens) -> list[Tokens]:
        size = self.trainer.args.max_sampling_batch or len(prompt_ids)
        return [prompt_ids[start : start + size] for start in range(0, len(prompt_ids), size)]

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        trainer = self.trainer
        dtype = autocast_type(trainer)
        once = trainer.max_completion_length > 1 and not is_sharded(trainer)
        with (
            trainer.accelerator.autocast(),
            cast_once(trainer.language_model, dtype) if dtype and once else nullcontext(),
        ):
            yield

    def _shared_out(
        self, prompts: list[Any], complete: Callable[[Tokens], Tokens], size: int
    ) -> Tokens:
        accelerator = self.trainer.accelerator
        rank, processes = accelerator.process_index, accelerator.num_processes
        completions: Tokens = []
        for start in range(0, len(prompts), size * processes):
            batch = prompts[start : start + size * processes]
            share = -(-len(batch) // processes)
            padded = batch + batch[:1] * (share * processes - len(batch))
            own = self.trainer._tokenize_prompts(padded[rank * share :][:share])[0]
            completions += gather_object(complete(own))[: len(batch)]
        return completions

    def _sampled(self, prompt_ids: Tokens) -> Tokens:
        if self.trainer.shares_sampling:
            return [s.tokens for s in self.by_short_cut(prompt_ids, self.trainer.temperature)]
        return self.by_trl(prompt_ids, None, {}, 1)[0]

    def _greedy(self, prompt_ids: Tokens) -> Tokens:
        if self.trainer.shares_sampling:
            return [trace.tokens for trace in self.by_short_cut(prompt_ids, 0)]
        trainer = self.trainer
        greedy = {"do_sample": False, "temperature": 1.0, "top_k": None, "top_p": 1.0}
        with (
            trainer.vllm_generation.greedily()
            if trainer.use_vllm
            else overridden(trainer.generation_config, **greedy)
        ):
            return self.by_trl(prompt_ids, None, {}, 1)[0]

    def _seed(self) -> None:
        """The processes that share one tensor-parallel engine must draw the same tokens."""
        args = self.trainer.args
        is_colocated = args.use_vllm and args.vllm_mode == "colocate"
        team = args.vllm_tensor_parallel_size if is_colocated else 1
        set_seed(args.seed + self.trainer.accelerator.process_index // team)
