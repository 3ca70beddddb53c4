"""Sample a model that this process holds whole. It needs no trainer."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from accelerate.utils import gather_object
from transformers import GenerationConfig

from alft.errors import notice
from alft.trainers.overriding import overridden
from alft.trainers.sharing.attention import without_cudnn
from alft.trainers.sharing.drawing import Uniforms, require_finite_logits
from alft.trainers.sharing.fast_weights import FEWEST_TOKENS, cast_once, folded_adapters
from alft.trainers.sharing.memory import batch_within, sampling_memory
from alft.trainers.sharing.sampling import Sample, stream
from alft.trainers.sharing.stopping import StopRule
from alft.trainers.weights import base_model

Tokens = list[list[int]]
Progress = Callable[[float], object]

GREEDY = {"do_sample": False, "temperature": 1.0, "top_k": None, "top_p": 1.0}
"""The changes that make a generation config greedy."""


@dataclass
class LocalSampler:
    """Decodes with shared prompts where it can, and otherwise through Transformers' `generate`."""

    model: Any
    """With any PEFT adapter."""
    config: GenerationConfig
    stop: StopRule
    shares_prompts: bool
    """It needs `attention.install`, and a config that sets no more than temperature, top_p and
    length."""
    autocast: torch.dtype | None = None
    most_traces: int | None = None
    """The most that are decoded at once. By default, as many as fit in `memory`."""
    generate_batch: int = 64
    """That default for `generate`, which copies a prompt for each of its traces."""
    casts_once: bool = True
    """False for a sharded model, whose weights cannot be swapped for copies."""

    def __post_init__(self) -> None:
        self.network = base_model(self.model)
        self._has_told = False
        # Training will add Adam's two moments for each trained weight. A gradient and the weights'
        # 16-bit copies come on top of those, but never at the same time.
        trained = sum(p.nbytes for p in self.model.parameters() if p.requires_grad)
        wide = sum(p.nbytes for p in self.model.parameters() if p.dtype == torch.float32)
        copies = wide // 2 if self.autocast and self.casts_once else 0
        neighbours = int(os.getenv("LOCAL_WORLD_SIZE", "1"))
        own = sampling_memory(self.network.device, 2 * trained + max(trained, copies), neighbours)
        self.memory = min(gather_object([own]))

    @property
    def protocol(self) -> list[Any]:
        """All that its traces depend on, apart from the weights and the random numbers."""
        ending = sorted(self.stop.end_tokens), self.stop.strings
        return [self.config.to_json_string(), ending, self.shares_prompts, str(self.autocast)]

    @property
    def is_full_precision(self) -> bool:
        return not self.autocast and all(p.element_size() >= 4 for p in self.model.parameters())

    def stream(
        self,
        prompts: Tokens,
        uniforms: Sequence[Uniforms | None],
        progress: Progress | None = None,
    ) -> Iterator[tuple[int, Sample]]:
        """Each prompt's number and its trace, as that ends. With no `uniforms`, it is greedy."""
        limit, temperature = self.config.max_new_tokens, self.config.temperature
        with self.decoding(checks_logits=not self.shares_prompts), ExitStack() as stack:
            stack.callback(self.network.train, self.network.training)
            self.network.eval()  # Keeps activation checkpointing out of passes with no backward.
            if not self.shares_prompts:
                yield from self._generated(prompts, uniforms, progress)
                return
            if limit >= FEWEST_TOKENS and (self.is_full_precision or self.casts_once):
                stack.enter_context(folded_adapters(self.network))
            rules = limit, temperature, self.stop.is_finished, self._batch_for(prompts)
            top_p = self.config.top_p or 1.0
            yield from stream(self.network, prompts, uniforms, *rules, progress, top_p)

    @contextmanager
    def decoding(self, checks_logits: bool = False) -> Iterator[None]:
        with without_cudnn(), ExitStack() as stack:
            # Transformers fills every setting that a config leaves open from the model's own, such
            # as its min_p or suppress_tokens.
            stack.enter_context(overridden(self.network, generation_config=GenerationConfig()))
            if checks_logits:
                stack.enter_context(self.network.register_forward_hook(require_finite_logits))
            if self.autocast:
                stack.enter_context(torch.autocast(self.network.device.type, self.autocast))
                if self.casts_once and self.config.max_new_tokens > 1:
                    stack.enter_context(cast_once(self.network, self.autocast))
            yield

    def _batch_for(self, prompts: Tokens) -> int:
        if self.most_traces:
            return self.most_traces
        batch = batch_within(self.memory, self.network, prompts, self.config.max_new_tokens)
        if batch < len(prompts) and not self._has_told:
            self._has_told = True
            notice(
                f"Sampling up to {batch} traces at a time, in at most {self.memory / 1e9:.1f} GB. "
                "Set max_sampling_batch to choose another number."
            )
        return batch

    def _generated(
        self, prompts: Tokens, uniforms: Sequence[Uniforms | None], progress: Progress | None
    ) -> Iterator[tuple[int, Sample]]:
        """`generate` has one stream of random numbers for a batch, so here the batch matters."""
        size, config = self.most_traces or self.generate_batch, self.config
        for start in range(0, len(prompts), size):
            places = range(start, min(start + size, len(prompts)))
            for changes in ({}, GREEDY):
                if not (own := [n for n in places if (uniforms[n] is None) == bool(changes)]):
                    continue
                torch.manual_seed(int(next(uniforms[own[0]] or iter([0.0])) * 2**32))
                width = max(len(prompts[n]) for n in own)
                rows = [[-1] * (width - len(prompts[n])) + prompts[n] for n in own]
                ids = torch.tensor(rows, device=self.network.device)
                inputs = {"input_ids": ids.clamp(min=0), "attention_mask": (ids >= 0).long()}
                with overridden(config, use_cache=True, **changes):
                    output = self.model.generate(**inputs, generation_config=config)
                for number, tokens in zip(own, output[:, width:].tolist(), strict=True):
                    yield number, Sample(tokens[: self.stop.length(tokens, at_end_tokens=True)])
            if progress:
                progress(len(places))
