"""Measurements that hold one part of a trainer against another. Every process makes each call.

They need a trainer that has trained, since only then is its model wrapped and sharded.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import Tensor
from transformers.integrations.deepspeed import deepspeed_load_checkpoint
from trl.trainer.utils import pad

from alft.overriding import overridden
from alft.sharing.memory import trace_bytes
from alft.sharing.sampler import Tokens
from alft.trainers.game import GameGRPOTrainer
from alft.trainers.step.scorer import Batch
from alft.trainers.storing.weights import own_shards, shard_of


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


def prompt_ends(trainer: GameGRPOTrainer, lengths: tuple[int, ...]) -> Tokens:
    """The last so many tokens of the first training prompts, each twice, so that they share."""
    prompts = trainer._tokenize_prompts(list(trainer.train_dataset[: len(lengths)]["prompt"]))[0]
    return [ids[-length:] for ids, length in zip(cycle(prompts), lengths) for _ in range(2)]


def draw(trainer: GameGRPOTrainer, prompt_ids: Tokens) -> Batch:
    """A trace for each prompt from the present weights, with the sampler's log-probabilities."""
    sampler = trainer._sampler
    sampler.forget_weights()
    candidates = None
    if trainer.shares_sampling:
        samples = sampler.by_short_cut(prompt_ids)
        traces, log_probs = [s.tokens for s in samples], [s.log_probs for s in samples]
    elif trainer.use_vllm:
        with sampler.awake():
            traces, log_probs, candidates = sampler.by_trl(prompt_ids)
    else:
        traces, log_probs = _generated(trainer, prompt_ids)

    def padded(rows: list[Any], value: Any, side: str = "right") -> Tensor:
        return pad(list(map(torch.tensor, rows)), value, side).to(trainer.args.device)

    filler = trainer._tokenizer.pad_token_id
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
def scored(trainer: GameGRPOTrainer, batch: Batch) -> Tensor:
    return trainer._scorer.of_batch(trainer.model, batch)


def mean_gap(batch: Batch, first: Tensor, second: Tensor) -> float:
    gaps = (first - second)[batch["completion_mask"].bool()].abs()
    return float(torch.tensor(gather_object(gaps.tolist())).mean())


def shake(trainer: GameGRPOTrainer, batch: Batch, by: float) -> None:
    """Add noise to the trained weights until the batch's log-probabilities have moved so far.

    Only then can an engine with stale weights, or a load that does nothing, be told apart.
    """
    before, size = scored(trainer, batch), 0.05
    noise = torch.Generator(trainer.args.device).manual_seed(0)
    for _ in range(8):
        with own_shards(trainer) as shards:
            for weight in shards.values():
                scale = size * max(0.02, float(weight.float().square().mean().sqrt().nan_to_num()))
                step = torch.randn(weight.shape, generator=noise, device=noise.device)
                weight += scale * step.to(weight)
        if (moved := mean_gap(batch, before, scored(trainer, batch))) > by:
            return
        size *= min(4, max(1.2, (by / (moved or by / 16)) ** 0.5))


def short_cut_error(trainer: GameGRPOTrainer, batch: Batch) -> float:
    """The distance of the short cuts' gradient from the plain one, over the plain one's length."""
    short = _gradient(trainer, batch)
    with overridden(trainer._scorer, shared=False):
        plain = _gradient(trainer, batch)
    squares = [
        [(a - b).square().sum(), b.square().sum()] for a, b in zip(short, plain, strict=True)
    ]
    error, length = torch.tensor(gather_object(torch.tensor(squares).tolist())).sum(0).sqrt()
    return float(error / length)


def pass_seconds(trainer: GameGRPOTrainer, shared: bool) -> float:
    """The time of a forward and backward pass over the latest step's first micro-batch."""
    model = trainer.accelerator.unwrap_model(trainer.model).train()
    size, batch = trainer.args.per_device_train_batch_size, trainer._buffered_inputs[0]
    names = ("prompt_ids", "prompt_mask", "completion_ids", "completion_mask")
    start = time.perf_counter()
    with overridden(trainer._scorer, shared=shared):
        total = trainer._scorer.of_batch(model, {name: batch[name][:size] for name in names}).sum()
    total.backward()
    total.item()  # Waits for the device.
    model.zero_grad()
    return max(gather_object([time.perf_counter() - start]))


def most_sampling_bytes(trainer: GameGRPOTrainer, traces: int) -> float:
    """What so many traces of a process would take to sample, if all ran to the length limit."""
    local, limit = trainer._sampler.local, trainer.max_completion_length
    prompts = trainer._tokenize_prompts(list(trainer.train_dataset[:traces]["prompt"]))[0]
    with torch.autocast(trainer.args.device.type, local.autocast, enabled=bool(local.autocast)):
        each = trace_bytes(local.network, prompts, limit)
    if local.most_traces:
        return each * min(traces, local.most_traces)
    return min(each * traces, local.memory if local.shares_prompts else torch.inf)


def trained_weights(trainer: GameGRPOTrainer) -> list[Tensor]:
    with own_shards(trainer) as shards:
        return [weight.to("cpu", copy=True) for weight in shards.values()]


def reloads(trainer: GameGRPOTrainer, checkpoint: Path, saved: list[Tensor]) -> bool:
    """Load a checkpoint as a resume does, and say whether the trained weights are then `saved`."""
    path = str(trainer._writer.find(checkpoint))
    trainer._writer.load_state(checkpoint)
    trained_weights(trainer)  # Leaves every weight sharded, as a new model's are.
    if trainer.is_deepspeed_enabled:
        is_whole = not hasattr(trainer.model, "get_base_model")
        deepspeed_load_checkpoint(trainer.model_wrapped, path, load_module_strict=is_whole)
    else:
        trainer._load_from_checkpoint(path)
    trainer._load_optimizer_and_scheduler(path)
    return all(gather_object([all(map(torch.equal, trained_weights(trainer), saved))]))


def _generated(trainer: GameGRPOTrainer, prompt_ids: Tokens) -> tuple[Tokens, list[list[float]]]:
    """TRL keeps no log-probabilities of Transformers' sampling, so they are read off the model."""
    steps: list[Tensor] = []

    def keep(_module: Any, _inputs: Any, output: Any) -> None:
        steps.append((output.logits[:, -1].float() / trainer.temperature).log_softmax(-1).cpu())

    with (
        trainer.language_model.register_forward_hook(keep),
        overridden(trainer.args, max_sampling_batch=None),
    ):
        traces = trainer._sampler.by_trl(prompt_ids)[0]
    return traces, [
        [float(step[row, token]) for step, token in zip(steps, trace, strict=False)]
        for row, trace in enumerate(traces)
    ]


def _gradient(trainer: GameGRPOTrainer, batch: Batch) -> list[Tensor]:
    model = trainer.accelerator.unwrap_model(trainer.model).train()
    mask, size = batch["completion_mask"], trainer.args.per_device_train_batch_size
    advantages = torch.linspace(-1, 2, len(mask), device=mask.device)[:, None] * mask
    for rows in torch.arange(len(mask)).split(size):
        part = {name: value[rows] for name, value in batch.items() if value is not None}
        (trainer._scorer.of_batch(model, part) * advantages[rows]).sum().backward()
    gradient = [shard_of(p.grad).float().cpu() for p in model.parameters() if p.grad is not None]
    model.zero_grad()
    return gradient
