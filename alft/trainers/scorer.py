"""Log-probabilities of traces that have been sampled: with prefix sharing, or by TRL's own path."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import gather_object
from torch import Tensor
from trl.trainer import utils as trl_utils

from alft.trainers.overriding import overridden
from alft.trainers.sharing.passes import plan_passes
from alft.trainers.sharing.scoring import PackedBatch
from alft.trainers.weights import base_model, is_sharded

Batch = dict[str, Any]

# TRL sizes its slices of the vocabulary for a GPU. Those that fit a CPU's cache take half the time.
_CPU_HEAD = {"_CHUNKED_LOGPROB_CHUNK_SIZE": 1024}


@dataclass
class Scorer:
    accelerator: Accelerator
    plain: Callable[..., Any]
    """TRL's `_get_per_token_logps_and_entropies`."""
    shared: bool
    """Whether it uses prefix sharing."""
    micro_batch: int
    trusts_sampler: bool
    """Whether the sampler's log-probabilities are the policy's. In 16 bits they are scored again,
    as the reference's are, so that the rounding cancels. Another engine's are not the policy's."""

    def __post_init__(self) -> None:
        self.is_sharded = is_sharded(self.accelerator)
        self.latest = torch.empty(0)
        """The log-probabilities that `score` last gave."""

    def score(
        self,
        model: Any,
        input_ids: Tensor,
        attention_mask: Tensor,
        logits_to_keep: int,
        batch_size: int | None = None,
        **options: Any,
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Takes and gives what `plain` does: log-probabilities, entropies and a router's loss."""
        # Evaluation samples many traces at once, but the micro-batch still bounds each pass.
        size = min(batch_size or self.micro_batch, self.micro_batch)
        inputs = input_ids, attention_mask, logits_to_keep, size
        if self.shared:
            log_probs, entropies = self._with_sharing(model, *inputs)
            scores = log_probs, entropies if options.get("compute_entropy") else None, None
        else:
            scores = self.plain(partial(_with_positions, model), *inputs, **options)
        self.latest = scores[0].detach()
        return scores

    def _with_sharing(
        self, model: Any, ids: Tensor, mask: Tensor, width: int, size: int
    ) -> tuple[Tensor, Tensor]:
        passes = [slice(None)]  # A training batch has been sized already.
        if not torch.is_grad_enabled():
            # Processes may need different numbers of passes, so these must not go through DDP.
            model = self.accelerator.unwrap_model(model)
            passes = plan_passes(ids, mask, width, size)
            if self.is_sharded:  # A pass gathers weights, so all must make as many.
                for _ in range(max(gather_object([len(passes)])) - len(passes)):
                    self._packed(model, ids[:1], torch.zeros_like(mask[:1]), width)
        chunks = [self._packed(model, ids[rows], mask[rows], width) for rows in passes]
        log_probs, entropies = (torch.cat(parts) for parts in zip(*chunks, strict=True))
        return log_probs, entropies

    def of_batch(self, model: Any, batch: Batch) -> Tensor:
        return self.score(
            model,
            torch.cat([batch["prompt_ids"], batch["completion_ids"]], dim=1),
            torch.cat([batch["prompt_mask"], batch["completion_mask"]], dim=1),
            batch["completion_ids"].size(1),
            sampling_mask=batch.get("sampling_mask"),
        )[0]

    def log_ratios(self, model: Any, batch: Batch) -> list[float]:
        """log π(y) − log π₀(y) of each whole trace."""
        mask = batch["completion_mask"] * batch.get("tool_mask", 1)
        gaps = self._policy_log_probs(model, batch) - batch["ref_per_token_logps"]
        return torch.where(mask.bool(), gaps, 0).sum(dim=1).tolist()

    def _policy_log_probs(self, model: Any, batch: Batch) -> Tensor:
        sampled = batch.get("sampling_per_token_logps")
        if sampled is not None and self.trusts_sampler:
            return sampled
        if "old_per_token_logps" in batch:
            return batch["old_per_token_logps"]
        with torch.no_grad():
            return self.of_batch(model, batch)

    def _packed(self, model: Any, ids: Tensor, mask: Tensor, width: int) -> tuple[Tensor, Tensor]:
        if not mask[:, -width:].any():
            is_alone = self.accelerator.num_processes == 1 and not self.is_sharded
            if is_alone and any(weight.grad is not None for weight in model.parameters()):
                zeros = torch.zeros(len(ids), width, device=ids.device, requires_grad=True)
                return zeros, zeros.detach()
            # Other processes wait for this one's backward pass, and Adam must see its zeros. One
            # token is scored for that; the loss masks it out.
            mask = torch.zeros_like(mask)
            mask[0, ids.size(1) - width] = 1
        packed = PackedBatch(ids, mask, width)

        def only_completions(_module: Any, _inputs: Any, output: Any) -> None:
            output.last_hidden_state = output.last_hidden_state.index_select(1, packed.picks)

        # TRL's head scores whatever the backbone returns, in chunks that never hold all logits.
        network = base_model(self.accelerator.unwrap_model(model))
        with (
            network.base_model.register_forward_hook(only_completions),
            overridden(trl_utils, **_CPU_HEAD if ids.is_cpu else {}),
            self.accelerator.autocast(),
        ):
            output = model(**packed.inputs, shift_labels=packed.labels[None], fused_lm_head=True)
        entropies = torch.zeros_like(output.log_probs) if output.entropy is None else output.entropy
        return packed.spread(output.log_probs[0]), packed.spread(entropies[0])


def _with_positions(model: Any, attention_mask: Tensor, **inputs: Any) -> Any:
    """Number tokens from each prompt's start, as sampling does, and not from its padding."""
    positions = (attention_mask.cumsum(dim=1) - 1).clamp(min=0)
    return model(attention_mask=attention_mask, position_ids=positions, **inputs)
