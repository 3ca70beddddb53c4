"""The prompts that a run's settings ask for."""

from pathlib import Path
from typing import Any

from alft.data.columns.templates import filled, names_in
from alft.data.examples import Example
from alft.data.prompting import Prompts, build_prompts
from alft.data.settings import DataSettings
from alft.data.sources import Splits, load_splits
from alft.errors import InputError, warn
from alft.runs.config import building
from alft.runs.config.settings import Settings

_FOR_PROMPTS = ("encoding", "keep_columns", "label_list", "last_turn", "prompt_column", "question")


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


def asked_prompts(asked: Path | list[str], settings: Settings, tokenizer: Any) -> Prompts:
    """A file's prompts, or some texts, held out in the form that the run gives its own."""
    data = settings.data
    if isinstance(asked, Path):
        own = {name: getattr(data, name) for name in _FOR_PROMPTS}
        examples = load_splits(DataSettings(name="file", path=str(asked), **own), training=False)
        held_out = examples.train + examples.held_out
    elif len(set(names_in(data.question or ""))) > 1 or names_in(data.reply_start or ""):
        columns = sorted({*names_in(data.question or ""), *names_in(data.reply_start or "")})
        raise InputError(f"This run's prompts are made of the columns {columns}. Use --file.")
    else:
        frame = data.question or "{question}"
        held_out = [Example(filled(frame, lambda _, text=text: text)) for text in asked]  # type: ignore[misc]
    shots = load_splits(data).train if data.shots else []
    whole = data.model_copy(update={"max_prompts": 1, "max_prompt_tokens": None})
    return build_prompts(
        Splits(shots, held_out), whole, tokenizer, None, template_options(settings)
    )


def template_options(settings: Settings) -> dict[str, Any]:
    options = settings.trainer.get("chat_template_kwargs") or {}
    if not isinstance(options, dict):
        raise InputError(
            f"trainer.chat_template_kwargs={options} must be a mapping, as in "
            "trainer.chat_template_kwargs.enable_thinking=false."
        )
    return options
