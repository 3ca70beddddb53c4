"""The prompts that a run's settings ask for."""

from typing import Any

from alft.data.prompting import Prompts, build_prompts
from alft.data.sources import Splits, load_splits
from alft.errors import InputError, warn
from alft.runs.config import building
from alft.runs.config.settings import Settings


def read_prompts(settings: Settings, tokenizer: Any, training: bool) -> tuple[Splits, Prompts]:
    splits = load_splits(settings.data, training, building.game_columns(settings))
    answers = settings.answers
    reads_numbers = answers.kind == "math" and not (answers.pattern or answers.function)
    if reads_numbers and any("options" in sheet.taken for sheet in splits.sheets):
        warn(
            "The prompts have options, whose labels are letters, but answers.kind=math looks for "
            "a number. Set answers.kind=choice."
        )
    limit, options = settings.eval.prompts, template_options(settings)
    return splits, build_prompts(splits, settings.data, tokenizer, limit, options)


def template_options(settings: Settings) -> dict[str, Any]:
    options = settings.trainer.get("chat_template_kwargs") or {}
    if not isinstance(options, dict):
        raise InputError(
            f"trainer.chat_template_kwargs={options} must be a mapping, as in "
            "trainer.chat_template_kwargs.enable_thinking=false."
        )
    return options
