"""`alft eval` of a model: sample its held-out prompts just as training does."""

import json
import os
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from alft.answers.groups import Group
from alft.data.prompting import Prompts
from alft.data.rendering import Renderer
from alft.data.replies import Replies
from alft.errors import InputError
from alft.evaluation.evaluator import Evaluator
from alft.objective import term_settings
from alft.plugins import is_users
from alft.runs import assembly, models, processes
from alft.runs.config import building
from alft.runs.config.arguments import trainer_arguments, trainer_fields
from alft.runs.config.settings import ModelSettings, Settings
from alft.runs.precision import for_the_cpu
from alft.runs.preflight import require_extras
from alft.runs.records.folder import RunFolder
from alft.trainers.config import GameGRPOConfig
from alft.trainers.setup import hardware
from alft.trainers.setup.checks import check_lengths
from alft.trainers.setup.loading import apply_liger, load_model, local_sampler

_PROTOCOL = (
    *("temperature", "top_p", "top_k", "min_p", "repetition_penalty", "generation_kwargs"),
    *("max_completion_length", "stop_strings", "chat_template_kwargs", "paraphrases"),
    *("seed", "use_vllm", "bf16"),
)
# The trainer's fields that begin so bear on an evaluation. The rest are for training alone.
_OF_SAMPLING = (
    *_PROTOCOL,
    *("vllm_", "fp16", "tf32", "use_cpu", "use_liger", "liger_", "model_init_kwargs", "fsdp"),
    *("cache_implementation", "share_prompts", "max_sampling_batch", "per_device_eval_batch_size"),
    *("disable_tqdm", "ddp_", "ds3_", "shuffle_dataset", "data_seed", "cast_lm_head_to_fp32"),
)


def evaluate(
    settings: Settings,
    weights: Path | None,
    trained_on_data: bool,
    run: RunFolder | None = None,
    journal_folder: Path | None = None,
    own_prompts: Callable[[Settings, Any], Prompts] | None = None,
) -> tuple[list[Group], dict[str, Any]]:
    """The sampled groups and the protocol. `weights` is a folder that `run` has saved.

    `own_prompts` makes the prompts from the settings and the tokenizer, in place of the data.
    """
    stored, record = run.read_config() if run else (None, {})
    # With its own settings, a run of an older release gives the figures of its own summary.
    is_old = stored == settings.model_dump() and record["sampling"] == 1
    _leave_zero_1_and_2()
    assembly.hide_library_progress()
    require_extras(settings)
    name = str(weights or settings.model.name)
    model, adapter = model_and_adapter(settings.model, weights)
    asked = _for_sampling(settings, model)
    settings = for_the_cpu(asked, run)
    if run is None and settings is not asked and not adapter:
        model.dtype = "bfloat16"  # Nothing is trained, so no float32 copy is needed.
    with tempfile.TemporaryDirectory() as scratch:
        arguments = trainer_arguments(settings, processes.count())
        arguments["output_dir"] = scratch
        by_trl = is_old or arguments.get("use_vllm") or arguments.get("fsdp")
        by_trl = by_trl or hardware.launched_sharding() or arguments.get("cast_lm_head_to_fp32")
        if greedy_only := arguments.get("temperature") == 0 and not by_trl:
            del arguments["temperature"]
        args, tokenizer = GameGRPOConfig(**arguments), models.load_tokenizer(model)
        read = own_prompts or partial(assembly.load_prompts, training=trained_on_data)
        prompts = read(settings, tokenizer)
        if prompts.held_out is None:
            raise InputError("There are no held-out prompts. Check eval.prompts and the data.")
        parts = assembly.Parts(args, tokenizer, prompts)
        if by_trl:
            groups = _through_trl(settings, parts, adapter, is_old)
        else:
            groups = _directly(settings, parts, adapter, weights, journal_folder)
    processes.part()
    return groups, {
        "model": name,
        "samples": settings.eval.samples,
        **{field: getattr(args, field) for field in _PROTOCOL},
        "temperature": 0 if greedy_only else args.temperature,
        "answers": settings.answers.model_dump(),
        "game": settings.game.model_dump(include={"name", "among", "checker"})
        | (settings.game.model_extra or {}),
        "data": settings.data.model_dump() | {"reading": settings.data.reading} | prompts.record,
        "first_prompt": groups[0].prompt,
        "versions": assembly.versions(),
    }


def _directly(
    settings: Settings,
    parts: assembly.Parts,
    adapter: str | None,
    saved: Path | None,
    journal_folder: Path | None,
) -> list[Group]:
    args, rows = parts.args, list(parts.prompts.held_out or ())
    reader, rewards = (
        building.build_reader(settings.answers),
        building.build_rewards(settings.rewards),
    )
    referee = args.referee(building.build_estimator(settings.estimator), reader)
    referee.check_rows(rows, "held-out")
    if saved and (saved / "game_state.json").exists():
        referee.load_own_parts(saved)
    renderer = Renderer(parts.tokenizer, args.chat_template_kwargs)
    lengths = [renderer.longest(referee.wordings(row)) for row in rows]
    limit = args.max_completion_length
    check_lengths("held-out", lengths, limit, models.context_length(settings.model))

    model, is_chat = _load(settings.model, adapter, args), not isinstance(rows[0]["prompt"], str)
    sampler = local_sampler(model, parts.tokenizer, args, is_chat, max(lengths) + limit)
    replies = Replies(renderer, reader, sampler.stop.end_tokens, sampler.stop.is_finished)
    quiet = bool(settings.trainer.get("disable_tqdm"))
    options = journal_folder, quiet, settings.trainer.get("temperature") == 0
    evaluator = Evaluator(
        sampler, replies, referee, rows, settings.eval.samples, args.seed, *options
    )
    groups = evaluator.run(rewards)
    referee.note_own_rewards(groups)
    return groups


def _through_trl(
    settings: Settings, parts: assembly.Parts, adapter: str | None, is_old: bool
) -> list[Group]:
    """Only a trainer starts vLLM, shards a model or casts its head. It wants a step's data."""
    assert parts.prompts.held_out is not None
    stand_in = parts.prompts.held_out.select([0] * settings.prompts_per_step)
    parts = replace(parts, prompts=replace(parts.prompts, train=stand_in))
    adapted = adapter and _load(settings.model, adapter, parts.args)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The trained weights are")  # Nothing is trained.
        trainer = assembly.build_trainer(settings, parts, adapted)
    trainer._sampler.shares_random_numbers = is_old
    apply_liger(trainer.model, parts.args)
    return trainer.sample_held_out()


def _for_sampling(settings: Settings, model: ModelSettings) -> Settings:
    """No table to solve, no reference to load, and no warning about a gradient."""
    terms = {name: term for name, term in term_settings(settings.game.terms) if is_users(name)}
    unused = {"kl_weight": 0, "gold_weight": 0, "average_rate": 1, "terms": terms}
    fields = trainer_fields(settings.trainer)  # Refuses a misspelt key before it is left out.
    is_own = is_users(settings.game.name)  # It may pay by the estimator's table.
    changes = {
        "model": model,
        "mode": settings.mode if is_own else "paper",
        "estimator": settings.estimator if is_own else {"name": "euclidean"},
        "game": settings.game.model_copy(update=unused),
        "K": 2,
        "prompts_per_step": processes.count(),
        "trainer": {k: v for k, v in fields.items() if k.startswith(_OF_SAMPLING)},
    }
    return settings.model_copy(update=changes)


def _leave_zero_1_and_2() -> None:
    """Those stages shard only what training needs, and refuse to run without it."""
    stage = os.getenv("ACCELERATE_DEEPSPEED_ZERO_STAGE")
    if os.getenv("ACCELERATE_DEEPSPEED_CONFIG_FILE", "none") != "none":
        config = json.loads(Path(os.environ["ACCELERATE_DEEPSPEED_CONFIG_FILE"]).read_bytes())
        stage = str(config.get("zero_optimization", {}).get("stage"))
    if stage != "3":
        os.environ.pop("ACCELERATE_USE_DEEPSPEED", None)


def model_and_adapter(
    settings: ModelSettings, weights: Path | None
) -> tuple[ModelSettings, str | None]:
    name = str(weights or settings.name)
    base = models.base_of_adapter(name)
    if base is not None and weights is not None and not Path(base).is_dir():
        base = settings.name  # On the Hub, or in a folder that has moved.
    changes: dict[str, Any] = {"name": base or name, "lora": False}
    if weights is not None and base is None:  # Perhaps it was merged, from a run on 4-bit weights.
        changes["load_in_4bit"] = False
    return settings.model_copy(update=changes), base and str(Path(name).expanduser())


def _load(settings: ModelSettings, adapter: str | None, args: GameGRPOConfig) -> Any:
    options = dict(args.model_init_kwargs)
    if not args.uses_hub_kernels:  # TRL would warn that it ignores them for a loaded model.
        args.model_init_kwargs = None
    if quantisation := models.quantisation(settings, bool(args.bf16)):
        options |= {"quantization_config": quantisation}
    with models.loading(settings):
        return load_model(models.source(settings), adapter, **options)
