"""`alft eval` of a model: sample its held-out prompts just as training does."""

import json
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

from alft import processes
from alft.answers.groups import Group
from alft.configs.fields import Is
from alft.configs.objective import term_settings
from alft.configs.run_settings import ModelSettings, Settings
from alft.configs.trainer_settings import trainer_properties
from alft.data.prompting import Prompts
from alft.data.rendering import Renderer
from alft.data.replies import Replies
from alft.errors import InputError
from alft.plugins import is_users
from alft.referee import saved_state
from alft.runs import assembly, models
from alft.runs.config import building
from alft.runs.config.arguments import trainer_arguments, trainer_fields
from alft.runs.precision import for_the_cpu
from alft.runs.preflight import require_extras
from alft.runs.records.folder import RunFolder
from alft.trainers import evaluation, hardware, held_out
from alft.trainers.checks import check_lengths
from alft.trainers.config import GameGRPOConfig
from alft.trainers.loading import apply_liger, load_model, local_sampler
from alft.trainers.sharing.stopping import StopRule

_STARTED_BY_TRL = ("use_vllm", "fsdp", "cast_lm_head_to_fp32")


def evaluate(
    settings: Settings,
    read_prompts: Callable[[Settings, Any], Prompts],
    weights: Path | None = None,
    run: RunFolder | None = None,
    journal_folder: Path | None = None,
) -> tuple[list[Group], dict[str, Any]]:
    """Sample a model's held-out prompts. Returns their groups and the protocol.

    Args:
        read_prompts: Makes the prompts from the settings and the tokenizer.
        weights: A folder that `run` has saved. By default the settings' own model.
        journal_folder: Where finished prompts are kept until the evaluation ends.
    """
    _leave_zero_1_and_2()
    assembly.hide_library_progress()
    require_extras(settings)
    name = str(weights or settings.model.name)
    model, adapter = model_and_adapter(settings.model, weights)
    asked = _for_sampling(settings, model)
    computed = for_the_cpu(asked, run)
    if run is None and computed is not asked and not adapter:
        model.dtype = "bfloat16"  # Nothing is trained, so no float32 copy is needed.
    with tempfile.TemporaryDirectory() as scratch:
        arguments = trainer_arguments(computed, processes.count())
        arguments["output_dir"] = scratch
        needs_engine = hardware.launched_sharding() or any(map(arguments.get, _STARTED_BY_TRL))
        if (temperature := arguments.pop("eval_temperature")) is not None:
            arguments["temperature"] = temperature
        greedy_only = arguments.get("temperature") == 0 and not needs_engine
        if greedy_only:
            del arguments["temperature"]
        args, tokenizer = GameGRPOConfig(**arguments), models.load_tokenizer(model, adapter)
        prompts = read_prompts(computed, tokenizer)
        if prompts.held_out is None:
            raise InputError("There are no held-out prompts. Check eval.prompts and the data.")
        parts, rows = assembly.Parts(args, tokenizer, prompts), list(prompts.held_out)

        settings.answers.follow_data(prompts.record.get("options"))
        reader = building.build_reader(settings.answers)
        referee = args.referee(building.build_estimator(computed.estimator), reader)
        referee.check_rows(rows, "held-out")
        if weights and (weights / saved_state.FILE).exists():
            referee.load_own_parts(weights)
        if referee.similarity:
            referee.similarity.spread(args.device)
        rewards = building.build_rewards(settings.rewards)
        renderer = Renderer(tokenizer, args.chat_template_kwargs, settings.allow_unsafe)
        lengths = [renderer.longest(referee.wordings(row)) for row in rows]
        check_lengths("held-out", lengths, args.max_completion_length, models.context_length(model))

        if needs_engine:
            sampling = _engine(computed, parts, adapter)
        else:
            sampling = _local(computed, parts, adapter, renderer, max(lengths), journal_folder)
        with sampling as (sample, stop):
            replies = Replies(renderer, reader, stop.end_tokens, stop.is_finished)
            sample = held_out.with_rewards(sample, rewards, tokenizer, settings.eval.samples)
            options = settings.eval.samples, args.seed, greedy_only
            groups = evaluation.evaluate(rows, sample, replies, referee, *options)
    processes.shutdown()
    recorded = (f.name for f in fields(args) if Is.PROTOCOL in trainer_properties(f.name))
    return groups, {
        "model": name,
        "samples": settings.eval.samples,
        **{field: getattr(args, field) for field in recorded},
        "temperature": 0 if greedy_only else args.temperature,
        **args.eval_sampling,
        "answers": settings.answers.model_dump(),
        "game": settings.game.model_dump(include={"name", "among", "checker"})
        | (settings.game.model_extra or {}),
        "data": settings.data.model_dump() | prompts.record,
        "first_prompt": groups[0].prompt,
        "versions": assembly.versions(),
    }


@contextmanager
def _local(
    settings: Settings,
    parts: assembly.Parts,
    adapter: str | None,
    renderer: Renderer,
    longest: int,
    journal_folder: Path | None,
) -> Iterator[tuple[evaluation.Sample, StopRule]]:
    """Sample a model that fits in this process. `longest` is the most tokens of a prompt."""
    args, is_chat = parts.args, bool(parts.prompts.record["chat"])
    model, longest = _load(settings.model, adapter, args), longest + args.max_completion_length
    sampler = local_sampler(model, parts.tokenizer, args, is_chat, longest)
    quiet = bool(settings.trainer.get("disable_tqdm"))
    yield held_out.Local(sampler, renderer, journal_folder, quiet), sampler.stop


@contextmanager
def _engine(
    settings: Settings, parts: assembly.Parts, adapter: str | None
) -> Iterator[tuple[evaluation.Sample, StopRule]]:
    """Sample through vLLM or a sharded model.

    TRL starts those only inside its trainer. So one is built, and only its sampling function is
    used. TRL insists on a step's worth of training rows.
    """
    assert parts.prompts.held_out is not None
    parts.prompts.train = parts.prompts.held_out.select([0] * settings.prompts_per_step)
    model = adapter and _load(settings.model, adapter, parts.args)
    parts.args.reward_weights = parts.args.similarity = None
    bare = settings.model_copy(update={"rewards": []})
    trainer = assembly.build_trainer(bare, parts, model)
    apply_liger(trainer.model, parts.args)
    with trainer.held_out_sampler() as sample:
        yield sample, trainer.sampler.local.stop


def _for_sampling(settings: Settings, model: ModelSettings) -> Settings:
    """No table to solve, no reference to load, and no refusal that concerns training."""
    terms = {name: term for name, term in term_settings(settings.game.terms) if is_users(name)}
    unused = {"kl_weight": 0, "gold_weight": 0, "average_rate": 1, "terms": terms}
    given = trainer_fields(settings.trainer)  # Refuses a misspelt key before it is left out.
    used = Is.FOR_EVALUATION | Is.PROTOCOL
    is_own = is_users(settings.game.name)  # Its rewards may come from the estimator's table.
    changes = {
        "model": model,
        "mode": settings.mode if is_own else "paper",
        "estimator": settings.estimator if is_own else {"name": "euclidean"},
        "game": settings.game.model_copy(update=unused),
        "allow_bias": True,
        "allow_unsafe": True,
        "K": 2,
        "prompts_per_step": processes.count(),
        "trainer": {name: v for name, v in given.items() if trainer_properties(name) & used},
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
