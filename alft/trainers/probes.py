"""Measurements that compare one part of a trainer with another. Every process makes each call."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import Tensor
from transformers.integrations.deepspeed import deepspeed_load_checkpoint
from trl.trainer.utils import pad

from alft.trainers.game import GameGRPOTrainer
from alft.trainers.overriding import overridden
from alft.trainers.sampler import Sampler
from alft.trainers.scorer import Batch, Scorer
from alft.trainers.sharing.local import Tokens
from alft.trainers.sharing.memory import trace_bytes
from alft.trainers.sharing.sampling import reserves_cache
from alft.trainers.weights import shard_of


@contextmanager
def short_traces(trainer: GameGRPOTrainer, tokens: int) -> Iterator[None]:
    tokens = min(tokens, trainer.max_completion_length)
    with (
        overridden(trainer, max_completion_length=tokens),
        overridden(trainer.vllm_generation, max_completion_length=tokens)
        if trainer.use_vllm
        else overridden(trainer.generation_config, max_new_tokens=tokens),
    ):
        yield


@dataclass
class Probes:
    """The parts of a trainer that has trained. Only then is its model wrapped and sharded."""

    model: Any
    sampler: Sampler
    scorer: Scorer
    shards: Callable[[], AbstractContextManager[dict[str, Tensor]]]

    @classmethod
    def of(cls, trainer: GameGRPOTrainer) -> "Probes":
        return cls(trainer.model, trainer.sampler, trainer.scorer, trainer.own_shards)

    def prompt_ends(self, prompts: list[Any], lengths: tuple[int, ...]) -> Tokens:
        """The last so many tokens of the first prompts, each twice, so that they share."""
        tokens = self.sampler.tokenize(prompts[: len(lengths)])
        return [ids[-length:] for ids, length in zip(cycle(tokens), lengths) for _ in range(2)]

    def draw(self, prompt_ids: Tokens) -> Batch:
        """A trace for each prompt from the current weights, with its log-probabilities."""
        sampler, candidates = self.sampler, None
        sampler.force_weight_sync()
        if sampler.local.shares_prompts:
            samples = sampler.with_sharing(prompt_ids)
            traces, log_probs = [s.tokens for s in samples], [s.log_probs for s in samples]
        elif sampler.engine:
            with sampler.awake():
                traces, log_probs, candidates = sampler.by_trl(prompt_ids)
        else:
            traces, log_probs = self._generated(prompt_ids)

        def padded(rows: list[Any], value: Any, side: str = "right") -> Tensor:
            return pad(list(map(torch.tensor, rows)), value, side).to(sampler.args.device)

        filler = sampler.local.stop.tokenizer.pad_token_id
        return {
            "prompt_ids": padded(prompt_ids, filler, "left"),
            "prompt_mask": padded([[1] * len(ids) for ids in prompt_ids], 0, "left"),
            "completion_ids": padded(traces, filler),
            "completion_mask": padded([[1] * len(trace) for trace in traces], 0),
            "sampling_per_token_logps": padded(log_probs, 0.0),
            "sampling_mask": candidates
            and padded([padded(list(map(list, row)), -1).tolist() for row in candidates], -1),
        }

    @torch.no_grad()
    def scored(self, batch: Batch) -> Tensor:
        return self.scorer.of_batch(self.model, batch)

    def shake(self, batch: Batch, by: float) -> None:
        """Add noise to the trained weights until the batch's log-probabilities have moved so far.

        Only then can an engine with stale weights, or a load that does nothing, be told apart.
        """
        before, size = self.scored(batch), 0.05
        noise = torch.Generator(self.sampler.args.device).manual_seed(0)
        for _ in range(8):
            with self.shards() as shards:
                for weight in shards.values():
                    scale = max(0.02, float(weight.float().square().mean().sqrt().nan_to_num()))
                    step = torch.randn(weight.shape, generator=noise, device=noise.device)
                    weight += size * scale * step.to(weight)
            moved = mean_gap(batch, before, self.scored(batch))
            if moved > by:
                return
            size *= min(4, max(1.2, (by / (moved or by / 16)) ** 0.5))

    def sharing_error(self, batch: Batch) -> float:
        """The gradient's relative error with prefix sharing, against that without it."""
        pairs = zip(self._gradient(batch, True), self._gradient(batch, False), strict=True)
        squares = [
            [(shared - plain).square().sum(), plain.square().sum()] for shared, plain in pairs
        ]
        error, length = torch.tensor(gather_object(torch.tensor(squares).tolist())).sum(0).sqrt()
        return float(error / length)

    def pass_seconds(self, batch: Batch, shared: bool) -> float:
        """The time of a forward and backward pass over the first micro-batch of `batch`."""
        model, scorer = self._unwrapped(), replace(self.scorer, shared=shared)
        names = ("prompt_ids", "prompt_mask", "completion_ids", "completion_mask")
        start = time.perf_counter()
        total = scorer.of_batch(model, {name: batch[name][: scorer.micro_batch] for name in names})
        total.sum().backward()
        total.sum().item()  # Waits for the device.
        model.zero_grad()
        return max(gather_object([time.perf_counter() - start]))

    def further_sampling_bytes(self, prompts: list[Any], traces: int) -> float:
        """What so many traces of a process could add to a step's peak, at the length limit."""
        local, args = self.sampler.local, self.sampler.args
        tokens = self.sampler.tokenize(prompts[:traces])
        with torch.autocast(args.device.type, local.autocast, enabled=bool(local.autocast)):
            each = trace_bytes(local.network, tokens, args.max_completion_length)
        most = local.memory if local.shares_prompts else torch.inf
        most = each * local.most_traces if local.most_traces else most
        is_reserved = local.shares_prompts and reserves_cache(local.network)
        in_the_step = args.generation_batch_size // args.world_size if is_reserved else 0
        return min(each * traces, most) - min(each * in_the_step, most)

    def trained_weights(self) -> list[Tensor]:
        with self.shards() as shards:
            return [weight.to("cpu", copy=True) for weight in shards.values()]

    def _unwrapped(self) -> Any:
        return self.scorer.accelerator.unwrap_model(self.model).train()

    def _generated(self, prompt_ids: Tokens) -> tuple[Tokens, list[list[float]]]:
        """TRL keeps no log-probabilities of Transformers' sampling, so a hook reads them."""
        steps: list[Tensor] = []
        args = self.sampler.args

        def keep(_module: Any, _inputs: Any, output: Any) -> None:
            steps.append((output.logits[:, -1].float() / args.temperature).log_softmax(-1).cpu())

        hook = self.sampler.local.network.register_forward_hook(keep)
        with hook, overridden(args, max_sampling_batch=None):
            traces = self.sampler.by_trl(prompt_ids)[0]
        return traces, [
            [float(step[row, token]) for step, token in zip(steps, trace, strict=False)]
            for row, trace in enumerate(traces)
        ]

    def _gradient(self, batch: Batch, shared: bool) -> list[Tensor]:
        model, scorer = self._unwrapped(), replace(self.scorer, shared=shared)
        mask = batch["completion_mask"]
        advantages = torch.linspace(-1, 2, len(mask), device=mask.device)[:, None] * mask
        for rows in torch.arange(len(mask)).split(scorer.micro_batch):
            part = {name: value[rows] for name, value in batch.items() if value is not None}
            (scorer.of_batch(model, part) * advantages[rows]).sum().backward()
        gradient = [
            shard_of(p.grad).float().cpu() for p in model.parameters() if p.grad is not None
        ]
        model.zero_grad()
        return gradient


def mean_gap(batch: Batch, first: Tensor, second: Tensor) -> float:
    """The mean distance between two log-probabilities of a batch's tokens, over all processes."""
    gaps = (first - second)[batch["completion_mask"].bool()].abs()
    return float(torch.tensor(gather_object(gaps.tolist())).mean())


def first_micro_batch(trainer: GameGRPOTrainer) -> Batch:
    """Of the latest step, which has used prefix sharing."""
    return (trainer._passes or trainer._buffered_inputs)[0]


def reloads(trainer: GameGRPOTrainer, checkpoint: Path, saved: list[Tensor]) -> bool:
    """Load a checkpoint as a resume does, and say whether the trained weights are then `saved`."""
    path, probes = str(trainer.writer.find(checkpoint)), Probes.of(trainer)
    trainer.writer.load(checkpoint, trainer.model)
    probes.trained_weights()  # Leaves every weight sharded, as a new model's are.
    if trainer.is_deepspeed_enabled:
        is_whole = not hasattr(trainer.model, "get_base_model")
        deepspeed_load_checkpoint(trainer.model_wrapped, path, load_module_strict=is_whole)
    else:
        trainer._load_from_checkpoint(path)
    trainer._load_optimizer_and_scheduler(path)
    return all(gather_object([all(map(torch.equal, probes.trained_weights(), saved))]))
