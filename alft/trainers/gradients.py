"""Clip only the gradients that are outliers, and stop at one that is not finite.

Clipping a batch by its own norm biases the update, since that norm depends on the samples. A
threshold far above the usual norm almost never binds, and one that earlier steps set cannot depend
on this step's samples.
"""

import math
from pathlib import Path
from statistics import fmean
from typing import Any

from accelerate import Accelerator
from torch.nn.utils import get_total_norm
from transformers import TrainerCallback

from alft import storage
from alft.trainers.stopping import require_finite
from alft.trainers.weights import is_sharded, shard_of

FILE, FORMAT_VERSION = "clipping.json", 1
FACTOR = 5
"""The threshold, in root mean squares of the recent norms."""
FEWEST_NORMS, MOST_NORMS = 3, 50


class GradientWatch(TrainerCallback):
    def __init__(self, accelerator: Accelerator) -> None:
        self.accelerator = accelerator
        self.clips_outliers = False
        self.norms: list[float] = []
        """After clipping, of the latest steps that had a gradient."""
        self.fixed: float | None = None
        """The threshold of a run that began in the first three releases."""

    @property
    def threshold(self) -> float:
        """0 stands for none, as it does in Transformers."""
        if self.fixed or len(self.norms) < FEWEST_NORMS:
            return self.fixed or 0.0
        return FACTOR * math.sqrt(fmean(norm**2 for norm in self.norms))

    def on_step_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self.clips_outliers:
            args.max_grad_norm = self.threshold
            if self._is_deepspeed:  # Its optimiser clips, and has read the setting already.
                engine = self.accelerator.deepspeed_engine_wrapped.engine
                engine.optimizer.clip_grad = self.threshold

    def on_pre_optimizer_step(
        self, args: Any, state: Any, control: Any, model: Any, **_: Any
    ) -> None:
        norm = self._norm(model)
        if not args.fp16:  # Its scaler overflows on purpose.
            require_finite("gradient", norm, state.global_step + 1)
        if self.clips_outliers and 0 < norm < math.inf:
            self.norms = [*self.norms, min(norm, self.threshold or norm)][-MOST_NORMS:]

    def save(self, checkpoint: Path) -> None:
        if self.accelerator.is_main_process:
            state = {"norms": self.norms, "fixed": self.fixed}
            storage.write_json(checkpoint / FILE, state, FORMAT_VERSION)

    def load(self, checkpoint: Path) -> None:
        self.norms, self.fixed = [], 1.0
        if (checkpoint / FILE).exists():
            state = storage.read_json(checkpoint / FILE, FORMAT_VERSION)
            self.norms, self.fixed = state["norms"], state["fixed"]

    @property
    def _is_deepspeed(self) -> bool:
        return bool(self.accelerator.distributed_type.value == "DEEPSPEED")

    def _norm(self, model: Any) -> float:
        accelerator = self.accelerator
        if self._is_deepspeed:  # It keeps only the norm.
            return float(accelerator.clip_grad_norm_(model.parameters(), math.inf) or 0.0)
        shards = [shard_of(p.grad) for p in model.parameters() if p.grad is not None]
        square = get_total_norm(shards).to(accelerator.device).float() ** 2
        square = accelerator.reduce(square, "sum" if is_sharded(accelerator) else "mean")
        return math.sqrt(square)
