"""Cut a batch into passes that keep groups whole, and correct TRL's loss for what they skip."""

from collections.abc import Callable
from typing import Any

import torch
from accelerate import Accelerator
from torch import Tensor
from trl.trainer.utils import split_tensor_dict

from alft.trainers.overriding import overridden
from alft.trainers.scorer import Batch
from alft.trainers.sharing.passes import plan_passes


def micro_batches(batch: Batch, args: Any, skips_zeros: bool) -> list[Batch]:
    """As many as TRL expects. With `skips_zeros`, traces with zero advantage take no room.

    Where fewer passes will then do, each of the rest scores one token that has no gradient.
    """
    count = args.steps_per_generation
    if not skips_zeros:
        return list(split_tensor_dict(batch, count))
    ids = torch.cat([batch["prompt_ids"], batch["completion_ids"]], dim=1)
    mask = torch.cat([batch["prompt_mask"], without_zeros(batch)["completion_mask"]], dim=1)
    width = batch["completion_ids"].size(1)
    passes = plan_passes(ids, mask, width, args.per_device_train_batch_size)
    empty = _rows(batch, slice(1)) | {"advantages": batch["advantages"].new_zeros(1)}
    return [_rows(batch, rows) for rows in passes] + [empty] * (count - len(passes))


def without_zeros(batch: Batch) -> Batch:
    """Mask out the tokens of each trace whose advantage is zero."""
    is_kept = batch["advantages"] != 0
    return batch | {"completion_mask": batch["completion_mask"] * is_kept[:, None]}


def uneven_loss(
    plain: Callable[[Batch], Tensor],
    batch: Batch,
    accelerator: Accelerator,
    metrics: dict[str, list[float]],
    logs_entropy: bool,
) -> Tensor:
    """TRL's loss `plain`, of a batch whose traces with zero advantage are skipped.

    TRL's entropy is then of the other traces alone, and 0 if there are none. So it goes into
    `metrics` only with `logs_entropy`, where the sampler has not logged that of all traces.
    """
    entropies = metrics.pop("entropy", [])
    gather, pad = accelerator.gather, accelerator.pad_across_processes
    # TRL gathers a statistic of each row, and processes may differ in their numbers of rows.
    with overridden(accelerator, gather=lambda rows: gather(pad(rows, pad_index=torch.nan))):
        loss = plain(without_zeros(batch))
    entropies += [value for value in metrics.pop("entropy") if logs_entropy and value > 0]
    if entropies:
        metrics["entropy"] = entropies
    return loss


def _rows(batch: Batch, rows: slice) -> Batch:
    return {
        name: value[rows] if getattr(value, "ndim", 0) else value for name, value in batch.items()
    }
