"""Sample a model's held-out prompts through the trainer, so that it is measured as in training."""

import json
import os
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from peft import PeftModel

from alft.answers.groups import Group
from alft.errors import InputError
from alft.runs import assembly, models, processes
from alft.runs.arguments import trainer_arguments
from alft.runs.folder import RunFolder
from alft.runs.precision import for_the_cpu
from alft.runs.preflight import require_extras
from alft.runs.settings import GameSettings, ModelSettings, Settings
from alft.trainers.adapters import load_adapted
from alft.trainers.config import GameGRPOConfig

_SAMPLING = ("temperature", "top_p", "top_k", "min_p", "repetition_penalty", "generation_kwargs")
_PROTOCOL = (
    *_SAMPLING,
    "max_completion_length",
    "stop_strings",
    "chat_template_kwargs",
    "paraphrases",
    "seed",
    "use_vllm",
    "bf16",
)
_TRAINING_ONLY = (
    "commonness_decay",
    "commonness_weight",
    "deepspeed",
    "generation_batch_size",
    "gradient_accumulation_steps",
    "gradient_samples",
    "mask_truncated_completions",
    "per_device_train_batch_size",
    "push_to_hub",
    "refresh_voters",
    "report_to",
    "steps_per_generation",
    "target_rate",
    "voters",
)


def evaluate(
    settings: Settings,
    weights: Path | None,
    trained_on_data: bool,
    run: RunFolder | None = None,
    journal_folder: Path | None = None,
) -> tuple[list[Group], dict[str, Any]]:
    """The sampled groups and the protocol. `weights` is a folder that `run` has saved."""
    stored, record = run.read_config() if run else (None, {})
    # With its own settings, a run of an older release gives the figures of its own summary.
    shares_random_numbers = stored == settings.model_dump() and record.get("sampling", 1) == 1
    _leave_zero_1_and_2()
    assembly.hide_library_progress()
    require_extras(settings)
    name = str(weights or settings.model.name)
    model, adapter = _model_and_adapter(settings.model, weights)
    asked = _without_rewards(settings, model)
    settings = for_the_cpu(asked, run)
    if run is None and settings is not asked and not adapter:
        model.dtype = "bfloat16"  # Nothing is trained, so no float32 copy is needed.
    with tempfile.TemporaryDirectory() as scratch:
        arguments = trainer_arguments(settings, processes.count())
        arguments["output_dir"] = scratch
        args, tokenizer = GameGRPOConfig(**arguments), models.load_tokenizer(model)
        prompts = assembly.load_prompts(settings, tokenizer, training=trained_on_data)
        if prompts.held_out is None:
            raise InputError("There are no held-out prompts. Check eval.prompts and the data.")
        # TRL wants a step's worth of training data, though nothing is trained.
        stand_in = prompts.held_out.select([0] * settings.prompts_per_step)
        parts = assembly.Parts(args, tokenizer, replace(prompts, train=stand_in))
        adapted = adapter and _load_adapted(model, adapter, args)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The trained weights are")  # Nothing is trained.
            trainer = assembly.build_trainer(settings, parts, adapted)
        trainer.journal_folder = journal_folder
        trainer._sampler.shares_random_numbers = shares_random_numbers
        groups = trainer.sample_held_out()
    processes.part()
    return groups, {
        "model": name,
        "samples": settings.eval.samples,
        **{field: getattr(args, field) for field in _PROTOCOL},
        "answers": settings.answers.model_dump(),
        "game": {"name": settings.game.name, **(settings.game.model_extra or {})},
        "data": settings.data.model_dump() | {"reading": settings.data.reading} | prompts.record,
        "first_prompt": groups[0].prompt,
        "versions": assembly.versions(),
    }


def _leave_zero_1_and_2() -> None:
    """Those stages shard only what training needs, and refuse to run without it."""
    stage = os.getenv("ACCELERATE_DEEPSPEED_ZERO_STAGE")
    if os.getenv("ACCELERATE_DEEPSPEED_CONFIG_FILE", "none") != "none":
        config = json.loads(Path(os.environ["ACCELERATE_DEEPSPEED_CONFIG_FILE"]).read_bytes())
        stage = str(config.get("zero_optimization", {}).get("stage"))
    if stage != "3":
        os.environ.pop("ACCELERATE_USE_DEEPSPEED", None)


def _model_and_adapter(
    settings: ModelSettings, weights: Path | None
) -> tuple[ModelSettings, str | None]:
    name = str(weights or settings.name)
    base = models.base_of_adapter(name)
    if base is not None and weights is not None and not Path(base).is_dir():
        base = settings.name  # On the Hub, or in a folder that has moved.
    changes = {"name": base or name, "lora": False}
    return settings.model_copy(update=changes), base and str(Path(name).expanduser())


def _without_rewards(settings: Settings, model: ModelSettings) -> Settings:
    """No table to solve, no reference to load, and no warning about a gradient.

    The game keeps its name and options, from which metrics such as the target's distance come.
    """
    options = settings.game.model_extra or {}
    changes = {
        "model": model,
        "mode": "paper",
        "estimator": {"name": "euclidean"},
        "game": GameSettings(name=settings.game.name, kl_weight=0, **options),
        "rewards": [],
        "K": 2,
        "prompts_per_step": processes.count(),
        "trainer": {k: v for k, v in settings.trainer.items() if k not in _TRAINING_ONLY},
    }
    return settings.model_copy(update=changes)


def _load_adapted(settings: ModelSettings, adapter: str, args: GameGRPOConfig) -> PeftModel:
    options, args.model_init_kwargs = args.model_init_kwargs, None
    if quantisation := models.quantisation(settings, bool(args.bf16)):
        options["quantization_config"] = quantisation
    with models.loading(settings):
        return load_adapted(models.source(settings), adapter, **options)
