"""Try a run's settings on this hardware, with no change to any weight that is kept."""

import math
import shutil
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import torch
from accelerate import Accelerator
from accelerate.utils import gather_object
from transformers import IntervalStrategy, TrainerCallback
from transformers.trainer_utils import SaveStrategy

from alft import processes
from alft.answers import Group
from alft.configs.run_settings import Settings
from alft.errors import InputError, Stopped, TrainingFailed
from alft.referee.metrics import summarise
from alft.runs import assembly, out_of_memory
from alft.runs.precision import for_the_cpu
from alft.runs.preflight import Preflight
from alft.trainers.config import GameGRPOConfig
from alft.trainers.game import GameGRPOTrainer
from alft.trainers.hardware import gpu_fault
from alft.trainers.probes import Probes, first_micro_batch, mean_gap, reloads, short_traces
from alft.trainers.scorer import Batch

SHORT = 16
"""Tokens in a trace, for all but the step that is timed."""
PROMPT_LENGTHS = 64, 40
FULLEST = 0.95
# In float32 and in 16 bits. On SmolLM2-135M, both were under 2e-5 in float32, and 0.07 in bf16.
MOST_GAP = 1e-3, 0.25
MOST_GRADIENT_ERROR = 1e-3, 0.25


@dataclass(frozen=True)
class Finding:
    name: str
    passed: bool | None
    """None if there was nothing to check."""
    detail: str


def check(settings: Settings) -> Iterator[Finding]:
    assembly.hide_library_progress()
    settings = for_the_cpu(settings)
    quiet = settings.model_copy(update={"trainer": settings.trainer | {"disable_tqdm": True}})
    if not settings.trainer.get("use_cpu") and (fault := gpu_fault()):
        yield Finding("Device", False, fault)
        return
    parts = Preflight(processes.count(), warn_of_noise=False).check(quiet)
    scratch = Path(processes.on_main(lambda: _scratch_beside(settings.output_dir)))
    args, evaluations = parts.args, _evaluations(settings, parts.args)
    args.output_dir, args.max_steps, args.learning_rate = str(scratch), 2, 0.0
    args.save_strategy, args.save_steps, args.save_only_model = SaveStrategy.STEPS, 2, False
    args.eval_strategy, args.push_to_hub, args.vllm_max_gap = IntervalStrategy.NO, False, None
    args.on_collapse = "ignore"
    try:
        trainer = assembly.build_trainer(quiet, parts)
        yield _device(args, trainer.accelerator)
        stage = "Step"
        try:
            finding, step = _step(trainer)
            yield finding
            yield _answers(trainer)
            stage = "Evaluation"
            finding, evaluation = _evaluation(trainer)
            yield finding
        except (MemoryError, RuntimeError) as error:
            message = out_of_memory.message(error)
            if not (message or isinstance(error, TrainingFailed)):
                raise
            yield Finding(stage, False, message or str(error).splitlines()[0])
            return
        yield _estimate(trainer, settings.steps * step + evaluations * evaluation)
        yield from _on_shaken_weights(trainer, scratch / "checkpoint-2")
        processes.shutdown()
    finally:
        if processes.is_main():
            shutil.rmtree(scratch, ignore_errors=True)


def memory(device: torch.device) -> tuple[int, int]:
    """This process's peak, and what its device has, in bytes."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device), torch.cuda.mem_get_info(device)[1]
    own = psutil.Process().memory_info()
    if not (peak := getattr(own, "peak_wset", 0)):  # Windows has that, and no `resource`.
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024)
    return peak, psutil.virtual_memory().total


def _scratch_beside(output_dir: str | None) -> str:
    """On the disk where the run would save, which all nodes must share."""
    folder = Path(output_dir or "runs/run").expanduser().resolve()
    try:
        return tempfile.mkdtemp(
            prefix=".alft-check-", dir=next(filter(Path.is_dir, folder.parents))
        )
    except OSError as error:
        raise InputError(f"Cannot write beside {folder}: {error.strerror}.") from error


def _device(args: GameGRPOConfig, accelerator: Accelerator) -> Finding:
    device, kind = accelerator.device, accelerator.distributed_type.value
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    precision = "bf16" if args.bf16 else "fp16" if args.fp16 else "float32"
    engines = {
        "FSDP": kind == "FSDP",
        "DeepSpeed": kind == "DEEPSPEED",
        f"vLLM ({args.vllm_mode})": args.use_vllm,
    }
    detail = ", ".join(
        [f"{accelerator.num_processes} × {name}", precision, *filter(engines.get, engines)]
    )
    if device.type == "cpu" and torch.accelerator.is_available():
        detail += ". This machine's GPU is not used"
    return Finding("Device", True, detail)


class _SecondStep(TrainerCallback):
    """The first step is short. It warms up, and makes the optimiser's state."""

    def __init__(self, shortened: AbstractContextManager[None]) -> None:
        self.first, self.start, self.seconds = ExitStack(), 0.0, 0.0
        self.first.enter_context(shortened)
        self.first.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", ".* were cut off")

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self.start = time.perf_counter()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self.seconds = time.perf_counter() - self.start
        self.first.close()


def _step(trainer: GameGRPOTrainer) -> tuple[Finding, float]:
    timer = _SecondStep(short_traces(trainer, SHORT))
    trainer.add_callback(timer)
    with timer.first:
        trainer.train()
    if trainer.stop_signal:
        raise Stopped("The check was stopped.", trainer.stop_signal)
    return _cost("Step", trainer.args.device, trainer.groups, timer.seconds), timer.seconds


def _answers(trainer: GameGRPOTrainer) -> Finding:
    metrics = summarise(trainer.groups)
    if fault := trainer.poor_start(metrics):
        return Finding("Answers", False, fault)
    answered, cut_off = 1 - metrics["no_answer_rate"], metrics["cut_off_rate"]
    return Finding("Answers", True, f"{answered:.0%} give one, and {cut_off:.0%} are cut off")


def _evaluation(trainer: GameGRPOTrainer) -> tuple[Finding, float]:
    """Samples one batch of held-out prompts, and gives the seconds that all of them would take."""
    args, held_out = trainer.args, trainer.eval_dataset
    if held_out is None:
        return Finding("Evaluation", None, "there are no held-out prompts"), 0.0
    batch = max(args.max_sampling_batch or 0, args.per_device_eval_batch_size or 0)
    count = min(len(held_out), math.ceil(batch * args.world_size / trainer.num_generations_eval))
    start = time.perf_counter()
    trainer.evaluate(held_out.select(range(count)))
    seconds = time.perf_counter() - start
    finding = _cost("Evaluation", args.device, trainer.held_out_groups, seconds)
    return finding, seconds * len(held_out) / count


def _cost(name: str, device: torch.device, groups: list[Group], seconds: float) -> Finding:
    peak, total = max(gather_object([memory(device)]))
    traces = [trace for group in groups for trace in group.traces]
    detail = (
        f"{seconds:.1f} s and {peak / 1e9:.1f} of {total / 1e9:.1f} GB, for {len(traces)} "
        f"traces of up to {max(trace.length or 0 for trace in traces)} tokens"
    )
    if peak > FULLEST * total:
        advice = "Longer traces would not fit; lower micro_batch or trainer.max_sampling_batch"
        return Finding(name, False, f"{detail}. {advice}")
    return Finding(name, True, detail)


def _evaluations(settings: Settings, args: GameGRPOConfig) -> int:
    """How many the run makes. There is always one at its end."""
    every = args.eval_steps if args.eval_strategy == "steps" else settings.steps
    later = math.ceil(1 / every if every < 1 else settings.steps / every)
    return later + bool(settings.trainer.get("eval_on_start", True))


def _estimate(trainer: GameGRPOTrainer, seconds: float) -> Finding:
    args, (peak, _) = trainer.args, max(gather_object([memory(trainer.accelerator.device)]))
    held_out = len(trainer.eval_dataset or ()) * trainer.num_generations_eval
    if not trainer.sharing.sampling:
        held_out = min(held_out, args.eval_batch_size * args.world_size)
    traces = math.ceil(max(args.generation_batch_size, held_out) / args.world_size)
    # vLLM has taken all of its memory already.
    prompts = trainer.train_dataset[:traces]["prompt"]
    further = 0 if args.use_vllm else Probes.of(trainer).further_sampling_bytes(prompts, traces)
    duration = f"{seconds / 3600:.1f} hours" if seconds > 5400 else f"{seconds / 60:.1f} minutes"
    detail = (
        f"at these lengths the run takes about {duration} and {peak / 1e9:.1f} GB, or up to "
        f"{(peak + further) / 1e9:.1f} GB if it samples every trace to the length limit"
    )
    return Finding("Estimate", None, detail)


def _both_ways(probes: Probes, batch: Batch) -> str:
    shared = probes.pass_seconds(batch, shared=True)
    try:
        plain = f"takes {probes.pass_seconds(batch, shared=False):.2f} s"
    except torch.OutOfMemoryError:
        if processes.count() > 1:  # The others would wait for this process.
            raise
        plain = "does not fit"
    return f"A micro-batch takes {shared:.2f} s with it, and {plain} with share_prompts=false"


def _on_shaken_weights(trainer: GameGRPOTrainer, checkpoint: Path) -> Iterator[Finding]:
    probes = Probes.of(trainer)
    prompts = probes.prompt_ends(trainer.train_dataset[:2]["prompt"], PROMPT_LENGTHS)
    saved, coarse = probes.trained_weights(), not trainer.sampler.local.is_full_precision
    most_gap = MOST_GAP[coarse or trainer.use_vllm]
    with short_traces(trainer, SHORT):
        probes.shake(probes.draw(prompts), by=2 * MOST_GAP[1])
        batch = probes.draw(prompts)
    gap = mean_gap(batch, batch["sampling_per_token_logps"], probes.scored(batch))
    yield Finding(
        "Sampler",
        gap <= most_gap,
        f"after a change of weights, its log-probabilities are {gap:.1e} a token from the "
        f"scorer's (limit {most_gap:g})",
    )
    if trainer.sharing.scoring:
        error, most = probes.sharing_error(batch), MOST_GRADIENT_ERROR[coarse]
        advice = "Set trainer.share_prompts=false"
        if error <= most:
            advice = _both_ways(probes, first_micro_batch(trainer))
        detail = f"relative gradient error {error:.1e} against share_prompts=false (limit {most:g})"
        yield Finding("Prefix sharing", error <= most, f"{detail}. {advice}")
    else:
        yield Finding("Prefix sharing", None, "not in use")
    same = reloads(trainer, checkpoint, saved)
    size = sum(path.stat().st_size for path in checkpoint.rglob("*") if path.is_file())
    outcome = "the weights that were saved" if same else "other weights than were saved"
    yield Finding("Checkpoint", same, f"{size / 1e6:,.0f} MB, and reloads to {outcome}")
    if trainer.use_vllm and trainer.args.vllm_mode == "server":
        trainer.vllm_generation.sync_weights()  # It is left with the model's own.
