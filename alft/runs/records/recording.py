"""Write each step's metrics, each evaluation and some sample groups to the run's folder."""

import math
import time
from typing import Any

from transformers import ProgressCallback, TrainerCallback

from alft.answers.groups import Group, Target
from alft.answers.reader import COMPARED_BY
from alft.data.chats import last_question
from alft.runs.records.folder import (
    EVAL_PROMPTS,
    EVAL_SAMPLES,
    FORMAT_VERSION,
    TARGETS,
    TIMES,
    RunFolder,
)
from alft.runs.records.held_out import by_name, held_out_metrics, metrics_by_prompt
from alft.runs.records.wandb_logger import WandbLogger
from alft.trainers.game import GameGRPOTrainer

SAMPLE_EVERY = 10
TARGETS_KEPT = 6
EXAMPLES_KEPT = 20
_BESIDE_THE_BAR = ("accuracy", "answer_entropy", "off_target_rate")


class Recorder(TrainerCallback):
    """For the main process. Transformers logs and evaluates a step before it saves that step."""

    def __init__(
        self, trainer: GameGRPOTrainer, folder: RunFolder, logger: WandbLogger | None
    ) -> None:
        self.trainer, self.folder, self.logger = trainer, folder, logger
        self._clock = time.monotonic()

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if state.global_step == 1 or state.global_step % SAMPLE_EVERY == 0:
            group = {"step": state.global_step, **self.trainer.groups[0].as_row()}
            compared = {n: getattr(self.trainer.referee.reader, n) for n in COMPARED_BY}
            self.folder.append("samples.jsonl", group | {"compared_by": compared})
            if self.logger:
                self.logger.log_group(group)

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, Any], **_: Any) -> None:
        if "loss" in logs:  # Evaluations and the closing totals come this way too.
            self._record("metrics.jsonl", "train", state.global_step, logs)

    def on_evaluate(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        metrics = held_out_metrics(self.trainer.held_out_groups)
        groups = self.trainer.held_out_groups[:TARGETS_KEPT]
        if prompts := [_beside_target(group, group.target) for group in groups if group.target]:
            self.folder.append(TARGETS, {"step": state.global_step, "prompts": prompts})
        named, row = by_name(self.trainer.held_out_groups), {"step": state.global_step}
        row["format_version"] = FORMAT_VERSION
        by_prompt = {"prompts": list(named), "metrics": metrics_by_prompt(named)}
        self.folder.append(EVAL_PROMPTS, row | by_prompt)
        examples = map(_example, list(named.values())[:EXAMPLES_KEPT])
        self.folder.append(EVAL_SAMPLES, row | {"prompts": list(examples)})
        self._record("eval.jsonl", "eval", state.global_step, metrics)

    def _record(self, log: str, split: str, step: int, metrics: dict[str, Any]) -> None:
        # JSON has no infinity, and timings would keep two runs from being compared byte for byte.
        row = {
            name: value if value is not None and math.isfinite(value) else None
            for name, value in sorted(metrics.items())
            if not name.endswith(("_time", "_runtime", "_per_second"))
        }
        self.folder.append(log, {"step": step, **row})
        before, self._clock = self._clock, time.monotonic()
        self.folder.append(TIMES, {"step": step, "seconds": round(self._clock - before, 3)})
        if self.logger:
            self.logger.log_metrics(split, step, metrics)


def _example(group: Group) -> dict[str, Any]:
    return {
        "question": last_question(group.prompt),
        "gold": group.label,
        "greedy": group.greedy and group.greedy.text,
        "sample": group.traces[0].text,
    }


def _beside_target(group: Group, target: Target) -> dict[str, Any]:
    counts = group.counts
    found = {answer: counts[key] / len(group.traces) for key, answer in target.spellings.items()}
    return {"prompt": group.prompt, "target": target.as_written(), "found": found}


class Progress(ProgressCallback):
    """Transformers' bar, with a few metrics in place of the dictionary that it would print."""

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, Any], **_: Any) -> None:
        shown = {name: f"{logs[name]:.2f}" for name in _BESIDE_THE_BAR if name in logs}
        if self.training_bar is not None and shown:
            self.training_bar.set_postfix(shown, refresh=False)
