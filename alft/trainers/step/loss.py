"""Hand TRL's loss the traces that matter to it, in passes that keep groups whole."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from trl import GRPOTrainer
from trl.trainer.utils import split_tensor_dict

from alft.overriding import overridden
from alft.sharing.passes import plan_passes
from alft.trainers.step.scorer import Batch


def micro_batches(batch: Batch, args: Any, skips_idle: bool) -> list[Batch]:
    """As many as TRL expects. Where fewer will do, the rest are idle and cost a token each."""
    count = args.steps_per_generation
    if not skips_idle:
        return list(split_tensor_dict(batch, count))
    ids = torch.cat([batch["prompt_ids"], batch["completion_ids"]], dim=1)
    mask = torch.cat([batch["prompt_mask"], _active_tokens(batch)], dim=1)
    width = batch["completion_ids"].size(1)
    passes = plan_passes(ids, mask, width, args.per_device_train_batch_size)
    idle = _rows(batch, slice(1)) | {"advantages": batch["advantages"].new_zeros(1)}
    return [_rows(batch, rows) for rows in passes] + [idle] * (count - len(passes))


def game_loss(
    trainer: GRPOTrainer, plain: Callable[[Batch], Tensor], batch: Batch, skips_idle: bool
) -> Tensor:
    """`plain` is TRL's loss."""
    args, training = trainer.args, trainer.model.training
    metrics = trainer._metrics["train" if training else "eval"]
    ours = {name: metrics.pop(name, []) for name in ("kl", *["entropy"] * skips_idle)}
    gather, pad = trainer.accelerator.gather, trainer.accelerator.pad_across_processes
    with (
        # In unbiased mode the KL is already in the advantages. TRL's per-token term is not its
        # gradient: it leaves out how a token changes the KL of those that follow.
        overridden(trainer, beta=args.beta if args.mode == "paper" else 0.0),
        # TRL gathers a statistic of each row, and processes may differ in their numbers of rows.
        overridden(trainer.accelerator, gather=lambda rows: gather(pad(rows, pad_index=torch.nan)))
        if skips_idle
        else nullcontext(),
    ):
        loss = plain(batch | {"completion_mask": _active_tokens(batch)} if skips_idle else batch)
    if "kl" in metrics:
        metrics["token_kl"] += metrics.pop("kl")
    if skips_idle:
        # It is of the active traces alone, and 0 if there are none. Our sampler's is of all.
        seen = [value for value in metrics.pop("entropy") if value > 0]
        ours["entropy"] += [] if trainer.shares_sampling else seen
        if training and args.loss_type != "dapo":  # The others take a mean over rows.
            loss = loss * (len(batch["advantages"]) / args.per_device_train_batch_size)
    metrics.update({name: values for name, values in ours.items() if values})
    return loss


def _active_tokens(batch: Batch) -> Tensor:
    return batch["completion_mask"] * (batch["advantages"] != 0)[:, None]


def _rows(batch: Batch, rows: slice) -> Batch:
    return {
        name: value[rows] if getattr(value, "ndim", 0) else value for name, value in batch.items()
    }
