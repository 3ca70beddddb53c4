"""Put a trainer together from a run's settings."""

from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import huggingface_hub
import transformers

from alft import __version__
from alft.configs.run_settings import Settings
from alft.data.prompting import Prompts
from alft.runs import models
from alft.runs.config import building
from alft.runs.records.recording import Progress
from alft.trainers.config import GameGRPOConfig
from alft.trainers.game import GameGRPOTrainer

_ENGINES = ("vllm", "deepspeed", "bitsandbytes")


@dataclass
class Parts:
    """All that a trainer needs but the model's weights."""

    args: GameGRPOConfig
    tokenizer: Any
    prompts: Prompts

    def __post_init__(self) -> None:
        """Settle the arguments that follow from the prompts."""
        if self.args.stop_strings is None:
            self.args.stop_strings = self.prompts.stop_strings
        self.args.check_stop_strings()
        if self.prompts.held_out is None:
            self.args.eval_strategy = transformers.IntervalStrategy.NO


def build_trainer(settings: Settings, parts: Parts, model: Any = None) -> GameGRPOTrainer:
    """Without a `model` in memory, TRL loads it by name, and ZeRO-3 shards it as it loads."""
    args, prompts = parts.args, parts.prompts
    by_name = {
        "model": models.source(settings.model),
        "peft_config": models.lora(settings.model),
        "quantization_config": models.quantisation(settings.model, bool(args.bf16)),
    }
    with models.loading(settings.model):
        trainer = GameGRPOTrainer(
            **by_name if model is None else {"model": model},
            args=args,
            reward_funcs=building.build_rewards(settings.rewards),
            train_dataset=prompts.train,
            eval_dataset=prompts.held_out,
            processing_class=parts.tokenizer,
            estimator=building.build_estimator(settings.estimator),
            extract_answer=building.build_reader(settings.answers),
        )
    for printer in (transformers.ProgressCallback, transformers.PrinterCallback):
        trainer.remove_callback(printer)
    args.disable_tqdm = bool(settings.trainer.get("disable_tqdm"))
    trainer.evaluates_loss = bool(args.metric_for_best_model or args.report_to)
    if trainer.is_world_process_zero() and not args.disable_tqdm:
        trainer.add_callback(Progress())
    return trainer


def hide_library_progress() -> None:
    """Transformers draws a bar for every load and save. Only those of downloads are worth it."""
    transformers.logging.disable_progress_bar()
    if not huggingface_hub.constants.HF_HUB_DISABLE_PROGRESS_BARS:
        huggingface_hub.utils.enable_progress_bars()


def versions() -> dict[str, str]:
    """Of the libraries that bear on a result, and of the engines that are installed."""
    found = {"alft": __version__}
    for name in ("torch", "transformers", "trl", "peft", "accelerate", *_ENGINES):
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found
