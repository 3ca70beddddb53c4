"""One run, from its settings to its summary. Every process does this; the main one writes."""

import signal
import sys
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

from alft import processes
from alft.configs.run_settings import Settings
from alft.data.prompting import BuiltPrompts, Prompts
from alft.errors import InputError, Stopped, notice
from alft.referee.collapse import CollapseGuard
from alft.referee.referee import Referee
from alft.runs import assembly, precision
from alft.runs.config.arguments import trainer_defaults
from alft.runs.preflight import Preflight
from alft.runs.records import card, outcome
from alft.runs.records.folder import EVAL_PROMPTS, RunFolder
from alft.runs.records.recording import Recorder
from alft.runs.records.stored_prompts import FOLDER, save_prompts
from alft.runs.records.wandb_logger import WandbLogger
from alft.trainers import checkpoints
from alft.trainers.game import GameGRPOTrainer


def run(settings: Settings, overrides: Sequence[str]) -> RunFolder:
    assembly.hide_library_progress()
    begun = None
    if settings.resume and settings.output_dir:
        begun = RunFolder(Path(settings.output_dir).expanduser())
    computed = precision.for_the_cpu(settings, begun)
    preflight = Preflight(processes.count(), warn_of_noise=False)
    parts = preflight.check(computed, begun)
    folder = processes.on_main(lambda: _choose_folder(settings))
    parts.args.output_dir = str(folder.path)
    record = processes.on_main(lambda: _record(overrides, preflight.fingerprints(settings, begun)))
    if not Path(settings.model.name).is_absolute() and Path(settings.model.name).is_dir():
        record["model_folder"] = str(Path(settings.model.name).resolve())
    record["cpu_bf16"] = computed is not settings
    record["trainer"] = {
        name: value
        for name, value in trainer_defaults(parts.args).items()
        if name not in settings.trainer
    }
    with ExitStack() as claim:
        processes.on_main(lambda: claim.enter_context(folder.claimed(settings.resume)))
        if ending := processes.on_main(lambda: _earlier_ending(folder, settings, record)):
            notice(ending)
        else:
            _train(settings, parts, folder, record)
    processes.shutdown()
    return folder


def _train(
    settings: Settings, parts: assembly.Parts, folder: RunFolder, record: dict[str, Any]
) -> None:
    checkpoint = processes.on_main(lambda: _starting_point(folder, settings))
    is_asked = settings.trainer.get("eval_on_start", True) and parts.prompts.held_out is not None
    parts.args.eval_on_start = is_asked and checkpoint is None
    trainer = assembly.build_trainer(settings, parts)
    trainer.journal_folder = folder.path
    if checkpoint:  # Before the run's logs are rewound to it.
        processes.on_main(lambda: trainer.writer.require_same_template(checkpoint))
    record = processes.on_main(lambda: _prepare(folder, settings, record, checkpoint))
    processes.on_main(lambda: _store_inputs(folder, parts.prompts, trainer.referee, checkpoint))
    with _recording(trainer, settings, folder, record["id"], is_new=checkpoint is None):
        trainer.train(checkpoint)
        step = trainer.state.global_step
        if trainer.stop_signal:
            raise Stopped(
                f"{signal.Signals(trainer.stop_signal).name}: saved step {step}. To go on, repeat "
                f"the command with output_dir={folder.path} resume=true",
                trainer.stop_signal,
            )
        evaluated = processes.on_main(lambda: [row["step"] for row in folder.rows("eval.jsonl")])
        if parts.prompts.held_out is not None and step not in evaluated:
            trainer.evaluate()
        summary = processes.on_main(
            lambda: _summary(folder, settings, step, trainer.referee.guard, parts.prompts.record)
        )
        trainer.card_details = card.details(settings, summary, record["overrides"])
        trainer.save_complete_model(folder.path / "final")
        if processes.is_main():
            folder.write_summary(summary)
    if trainer.args.push_to_hub:
        trainer.push_to_hub()


def _choose_folder(settings: Settings) -> RunFolder:
    name = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{settings.estimator_name}-K{settings.K}"
    default = f"runs/{name}_{uuid.uuid4().hex[:4]}"
    return RunFolder(Path(settings.output_dir or default).expanduser())


def _record(overrides: Sequence[str], fingerprints: dict[str, Any]) -> dict[str, Any]:
    """What the settings alone do not say of a run."""
    return {
        "id": uuid.uuid4().hex[:12],
        "overrides": list(overrides),
        "processes": processes.count(),
        **fingerprints,
        "versions": assembly.versions(),
    }


def _earlier_ending(folder: RunFolder, settings: Settings, record: dict[str, Any]) -> str | None:
    """Why there is nothing to train, if that is so."""
    if folder.is_run:
        folder.require_same(settings, record)
    if (summary := folder.summary()) is None or folder.has_empty_final:
        return None
    if summary["collapse"] and settings.stops_on_collapse:
        return f"{folder.path} has collapsed already."
    if summary["steps"] == settings.steps:
        return f"{folder.path} has already finished. To train on, raise steps."
    return None


def _starting_point(folder: RunFolder, settings: Settings) -> Path | None:
    checkpoint, summary = checkpoints.last_complete(folder.path), folder.summary()
    saved = checkpoints.step_of(checkpoint) if checkpoint else 0
    reached = summary["steps"] if summary else saved
    if reached > settings.steps:
        raise InputError(
            f"{folder.path} is at step {reached}, already past steps={settings.steps}."
        )
    if summary and checkpoint is None:
        raise InputError(
            f"{folder.path} has finished, and has no complete checkpoint to go on from."
        )
    if checkpoint:
        checkpoints.require_resumable(checkpoint)
        notice(f"Resuming from {checkpoint}.")
    elif folder.is_run:
        notice(f"{folder.path} has no complete checkpoint, so it starts from the beginning.")
    return checkpoint


def _prepare(
    folder: RunFolder,
    settings: Settings,
    record: dict[str, Any],
    checkpoint: Path | None,
) -> dict[str, Any]:
    """The first change to the folder, made only when nothing is left to refuse."""
    if folder.is_run:
        earlier = folder.read_config()[1]
        kept = ("id", "cpu_bf16", "trainer") if checkpoint else ("id", "cpu_bf16")
        record = record | {key: earlier[key] for key in kept}
        if not folder.has_begun and (folder.path / FOLDER).exists():  # Its data may be other now.
            checkpoints.discard(folder.path / FOLDER)
        folder.rewind(checkpoints.step_of(checkpoint) if checkpoint else None)
        if (folder.path / "final").exists():  # It would pass for the end of the longer run.
            checkpoints.discard(folder.path / "final")
    folder.write_config(settings, record)
    return record


def _store_inputs(
    folder: RunFolder, prompts: Prompts, referee: Referee, checkpoint: Path | None
) -> None:
    if isinstance(prompts, BuiltPrompts):  # They were read from files, and not from the folder.
        save_prompts(folder.path, prompts)
    if checkpoint is None and referee.tables:
        referee.tables.save(folder.path / "tables.json")


@contextmanager
def _recording(
    trainer: GameGRPOTrainer, settings: Settings, folder: RunFolder, run_id: str, is_new: bool
) -> Iterator[None]:
    logger = None
    if processes.is_main():
        if settings.logger.name == "wandb":
            logger = WandbLogger(settings, folder.path, run_id)
            if is_new and trainer.referee.tables:
                logger.log_rewards(trainer.referee.rules.table(settings.K).tolist(), settings.K)
        trainer.add_callback(Recorder(trainer, folder, logger))
    try:
        yield
    finally:
        if logger:
            is_paused = isinstance(sys.exception(), Stopped)
            logger.finish(folder.summary(), will_resume=is_paused)


def _summary(
    folder: RunFolder, settings: Settings, steps: int, guard: CollapseGuard, data: dict[str, Any]
) -> dict[str, Any]:
    evaluations = folder.rows("eval.jsonl") or [{}]
    before, after = (
        {name: value for name, value in row.items() if name != "step"}
        for row in (evaluations[0] if evaluations[0].get("step") == 0 else {}, evaluations[-1])
    )
    collapse = {"step": guard.collapsed_at, "healthy_checkpoint": guard.healthy_checkpoint}
    return {
        "steps": steps,
        "processes": processes.count(),
        "collapse": collapse if guard.collapsed_at else None,
        "decline": outcome.decline(settings, folder.rows(EVAL_PROMPTS)),
        "data": data,
        "before": before,
        "after": after,
    }
