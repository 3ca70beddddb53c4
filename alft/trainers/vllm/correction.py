"""Weigh traces for the gap between vLLM's probabilities and the policy's, and watch that gap."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import Tensor
from transformers import TrainerCallback

from alft.errors import TrainingFailed, notice, warn
from alft.trainers.scorer import Batch
from alft.trainers.sharing.drawing import NOT_FINITE

LOW_SAMPLE_SIZE = 0.3


def weights(gaps: Tensor, mask: Tensor, mode: str, low: float | None, high: float | None) -> Tensor:
    """TRL's weight for each token. `gaps` is the policy's log-probability less the engine's."""
    gaps = torch.where(mask, gaps, 0).double()
    if mode.startswith("sequence"):
        gaps = gaps.sum(dim=1, keepdim=True).expand_as(gaps)
    ratios = gaps.clamp(max=300).exp()
    bounded = ratios.clamp(low or 0, high or torch.inf)
    return (bounded if mode.endswith("truncate") else ratios * (bounded == ratios)) * mask


@dataclass
class Gap:
    """Sums over some traces' tokens, which add up over passes and processes."""

    sums: Tensor = field(default_factory=lambda: torch.zeros(4, dtype=torch.float64))

    def add(self, batch: Batch, scored: Tensor, args: Any) -> None:
        # After an update, the log-probabilities to compare are those from the time of sampling.
        gaps = batch.get("old_per_token_logps", scored.detach()) - batch["sampling_per_token_logps"]
        mask = (batch["completion_mask"] * batch.get("tool_mask", 1)).bool() & ~gaps.isnan()
        gaps, mask = gaps.cpu(), mask.cpu()
        each = mask.double()
        if args.vllm_importance_sampling_correction:
            bounds = args.vllm_importance_sampling_clip_min, args.vllm_importance_sampling_clip_max
            each = weights(gaps, mask, args.vllm_importance_sampling_mode, *bounds)
        self.sums += torch.stack([mask.sum(), gaps[mask].abs().sum(), each.sum(), (each**2).sum()])

    def over_processes(self) -> "Gap":
        return Gap(torch.tensor(gather_object([self.sums.tolist()]), dtype=torch.float64).sum(0))

    @property
    def tokens(self) -> int:
        return int(self.sums[0])

    @property
    def mean(self) -> float:
        return float(self.sums[1] / self.sums[0])

    @property
    def effective_share(self) -> float:
        """(Σw)² / nΣw²: the share of the tokens that would be as good with equal weights."""
        return float((self.sums[2] ** 2 / (self.sums[0] * self.sums[3])).nan_to_num(0))


class GapWatch(TrainerCallback):
    """Reads the gap off the passes that the loss makes anyway, and judges it before each update."""

    def __init__(self, args: Any, log: Callable[[str, float], None]) -> None:
        self.args, self.log = args, log
        self.gap, self.has_warned = Gap(), False

    def add(self, batch: Batch, scored: Tensor) -> None:
        """Count a training micro-batch, whose tokens the loss has `scored`."""
        if "sampling_per_token_logps" in batch:
            self.gap.add(batch, scored, self.args)

    @torch.no_grad()
    def probe(self, batch: Batch, score: Callable[[Batch], Tensor]) -> None:
        """An evaluation has no loss, and must not measure other weights either."""
        if "sampling_per_token_logps" in batch:
            gap, scored = Gap(), score(batch)
            if scored[batch["completion_mask"].bool()].isnan().any():  # vLLM samples even so.
                raise TrainingFailed(NOT_FINITE)
            gap.add(batch, scored, self.args)
            self.require_near(gap)

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if state.is_world_process_zero and args.corrects_each_token and args.mode == "unbiased":
            notice(
                "vLLM's gap from the policy is corrected token by token, which leaves a bias of "
                "the gap's order. See docs/scaling.md."
            )

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        gap, self.gap = self.require_near(self.gap), Gap()
        if not gap.tokens:  # No trace had an advantage.
            return
        self.log("log_prob_gap", gap.mean)
        self.log("effective_sample_size", gap.effective_share)
        if gap.effective_share < LOW_SAMPLE_SIZE and not self.has_warned:
            self.has_warned = True
            warn(
                f"Under vllm_importance_sampling_mode={args.vllm_importance_sampling_mode}, step "
                f"{state.global_step + 1} rests on {gap.effective_share:.0%} of its batch. Use "
                "token_truncate, or shorter traces."
            )

    def require_near(self, own: Gap) -> Gap:
        """Every process passes its own gap, and gets that of all."""
        gap, limit = own.over_processes(), self.args.vllm_max_gap
        if gap.tokens and limit is not None and gap.mean > limit:
            raise TrainingFailed(
                f"vLLM's log-probabilities are {gap.mean:.2f} a token from the policy's, which is "
                f"over vllm_max_gap={limit}. The engine seems to have other weights than the "
                "policy; `alft check` tests that. No checkpoint has learnt from this. If the "
                "model is only this sensitive to rounding, raise the limit."
            )
        return gap
