"""Turn a run's settings into the arguments of `GameGRPOConfig`."""

import math
from dataclasses import fields
from operator import attrgetter
from typing import Annotated, Any, get_args, get_origin

from pydantic import TypeAdapter, ValidationError

from alft.configs.fields import Is
from alft.configs.run_settings import Settings, trainer_keys
from alft.configs.trainer_settings import trainer_properties
from alft.errors import InputError, suggest
from alft.runs import models
from alft.runs.config.overrides import ALIASES
from alft.trainers.config import GameGRPOConfig

_SCALARS = {bool, int, float, str, type(None)}
# Fields that the run would silently overrule, and what to set in their place.
_TAKEN = {
    "game_options": "game.OPTION",
    "reward_terms": "game.terms",
    "label_column": "data.label_column",
    "num_train_epochs": "steps",
    "resume_from_checkpoint": "output_dir and resume=true",
    "reward_weights": "a weight for each of `rewards`",
}


def trainer_arguments(settings: Settings, processes: int) -> dict[str, Any]:
    own = trainer_fields(settings.trainer)
    keys = {name: key for name, key in trainer_keys().items() if name != "game_options"}
    filled = {name: attrgetter(key)(settings) for name, key in keys.items()}
    held_out = settings.eval
    held_out_batch = min(
        held_out.prompts_per_batch, math.ceil((held_out.prompts or 10**9) / processes)
    )
    return {
        **filled,
        "game_options": settings.game.model_extra or None,
        "reward_terms": settings.game.terms or None,
        "reward_weights": [reward.weight for reward in settings.rewards] or None,
        "per_device_eval_batch_size": held_out_batch * held_out.samples,
        "eval_strategy": "steps",
        "eval_steps": held_out.every or settings.steps,
        **own,
        "report_to": own.get("report_to") or "none",
        **_batch(settings, own, processes),
        "model_init_kwargs": models.load_options(settings.model)
        | (own.get("model_init_kwargs") or {}),
    }


def trainer_defaults(args: GameGRPOConfig | None = None) -> dict[str, Any]:
    """The plain value of each field that trainer.NAME can set: as declared, or as `args` has it."""
    values = {
        field.name: field.default if args is None else getattr(args, field.name)
        for field in fields(GameGRPOConfig)
        if field.init and not (field.name in _TAKEN or f"trainer.{field.name}" in ALIASES)
        if not field.name.startswith("_") and Is.DERIVED not in trainer_properties(field.name)
    }
    plain = {name: getattr(value, "value", value) for name, value in sorted(values.items())}
    return {name: value for name, value in plain.items() if type(value) in _SCALARS}


def _batch(settings: Settings, own: dict[str, Any], processes: int) -> dict[str, int]:
    """The largest passes within `micro_batch` that make up each process's share of a step."""
    traces = settings.K * settings.prompts_per_step
    step = f"K={settings.K} × prompts_per_step={settings.prompts_per_step} is {traces} traces"
    if traces % processes:
        raise InputError(f"{step}, which cannot be shared evenly among {processes} processes.")
    share = traces // processes
    keys = ("per_device_train_batch_size", "gradient_accumulation_steps")
    given = {key: own[key] for key in keys if key in own}
    sizes = range(1, (share if given else settings.micro_batch) + 1)
    for size in reversed(sizes):
        batch = dict(zip(keys, (size, share // size), strict=True))
        if share % size == 0 and given.items() <= batch.items():
            return batch
    asked = " with ".join(f"trainer.{key}={value}" for key, value in given.items())
    raise InputError(
        f"{step}, and {asked} does not divide each process's {share}. Set micro_batch instead, "
        "and the rest is worked out."
    )


def trainer_fields(given: dict[str, Any]) -> dict[str, Any]:
    """The settings under `trainer`, each as its field's type."""
    types = {field.name: field.type for field in fields(GameGRPOConfig) if field.init}
    checked = {}
    for name, value in given.items():
        if name not in types:
            hint = suggest(name, types).replace("mean '", "mean 'trainer.")
            raise InputError(f"Unknown setting 'trainer.{name}'. {hint}".strip())
        if name in _TAKEN:
            raise InputError(f"trainer.{name} has no effect here. Set {_TAKEN[name]}.")
        checked[name] = _of_type(name, value, types[name])
    return checked


def _of_type(name: str, value: Any, kind: Any) -> Any:
    """The config checks its own lists, enums and dicts, but would take "fast" for a number."""
    plain = get_args(kind)[0] if get_origin(kind) is Annotated else kind
    if not set(get_args(plain) or [plain]) <= _SCALARS or get_origin(plain) in (list, dict):
        return value
    try:
        converted = TypeAdapter(plain).validate_python(value)
    except ValidationError as error:
        raise InputError(f"trainer.{name}={value}: {error.errors()[0]['msg']}.") from None
    # To Transformers, a whole number of steps can mean another thing than a float.
    return value if type(value) is int and isinstance(converted, float) else converted
