"""A run's prompts: from its data files, or from the copy in its folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from alft.configs.data_settings import DataSettings
from alft.configs.fields import Is
from alft.configs.run_settings import Settings, properties
from alft.configs.templates import filled, names_in
from alft.data.examples import Example
from alft.data.prompting import BuiltPrompts, Prompts, build_prompts
from alft.data.sources import Splits, load_splits
from alft.data.summary import summary
from alft.errors import InputError, notice, warn
from alft.runs import models
from alft.runs.config import building
from alft.runs.config.compose import validate
from alft.runs.records import stored_prompts
from alft.runs.records.folder import DATA_CHANGED, RunFolder


def training_prompts(settings: Settings, tokenizer: Any, begun: RunFolder | None) -> Prompts:
    """The stored rows of a `begun` run, or the files' if it has none or `data.…` changed."""
    if begun and begun.read_config()[0]["data"] == settings.data.model_dump():
        stored = _stored(begun, settings)
        if stored:
            return stored
    return from_files(settings, tokenizer)


def prompts_of_run(run: RunFolder, settings: Settings, tokenizer: Any) -> Prompts:
    """A run's own rows, with at most `settings.eval.prompts` held out."""
    stored = _stored(run, settings)
    if stored:
        return stored
    tree, record = run.read_config()
    prompts = from_files(validate(tree), tokenizer)
    if prompts.record["fingerprint"] != record["data"]:
        raise InputError(
            f"{run.path} has no copy of its rows, and {DATA_CHANGED}. So the prompts that it held "
            "out are not known. Name other test prompts with data.held_out_path."
        )
    return replace(prompts, held_out_limit=settings.eval.prompts)


def untrained_prompts(
    run: RunFolder, training: bool, settings: Settings, tokenizer: Any
) -> Prompts:
    """The held-out prompts of other data settings, less any that the run has trained on."""
    if settings.data.train_on_held_out:
        return from_files(settings, tokenizer, training)
    own, data = validate(run.anchored_settings()), settings.data
    splits = load_splits(data, training, building.game_columns(settings))
    trained = _trained(run, own)
    is_own_source = _place(data) == _place(own.data)
    read = (example for sheet in splits.sheets for example in sheet.examples)
    is_known = any(example.checksums & trained for example in read)
    if (is_own_source or not trained) and not (splits.has_test_part or is_known):
        raise InputError(
            f"The questions that {run.path} trained on are not found in this data, so they cannot "
            "be left out. If it holds none, name it with data.held_out_path, or set "
            "data.train_on_held_out=true."
        )

    def unseen(examples: list[Example]) -> list[Example]:
        return [example for example in examples if not example.checksums & trained]

    held_out = unseen(splits.held_out)
    if splits.held_out and not held_out:
        raise InputError(
            f"{run.path} has trained on all of these prompts. To evaluate on them even so, set "
            "data.train_on_held_out=true."
        )
    if dropped := len(splits.held_out) - len(held_out):
        notice(f"Leaving out {dropped} of {len(splits.held_out)} prompts: the run trained on them.")
    sets = {name: unseen(examples) for name, examples in splits.sets.items()}
    splits = replace(splits, held_out=held_out, sets=sets)
    prompts = _built(splits, settings, tokenizer)
    notice(summary(splits, prompts))
    return prompts


def _place(data: DataSettings) -> Path | str | None:
    return Path(data.path).expanduser().resolve() if data.path else data.hub_id


def _trained(run: RunFolder, own: Settings) -> set[str]:
    """The checksums of the questions that a run has trained on, or may have."""
    stored = stored_prompts.load_prompts(run.path, None)
    if stored and stored.trained:
        return stored.trained
    try:
        prompts = read_prompts(own, models.load_tokenizer(own.model), training=True)[1]
        if prompts.record["fingerprint"] == run.read_config()[1]["data"]:
            return prompts.trained
        unsplit = load_splits(own.data.model_copy(update={"held_out_fraction": 0}))
    except InputError as error:
        warn(f"{run.path} has no copy of its rows, so they cannot be left out: {error}")
        return set()
    examples = unsplit.held_out if own.data.train_on_held_out else unsplit.train
    return {checksum for example in examples for checksum in example.checksums}


def _stored(run: RunFolder, settings: Settings) -> Prompts | None:
    prompts = stored_prompts.load_prompts(run.path, settings.eval.prompts)
    if prompts:
        train, held_out = prompts.record["train_prompts"], prompts.record["held_out_prompts"]
        notice(
            f"Using the rows that {run.path} has stored: {train:,} for training, and "
            f"{held_out:,} held out."
        )
    return prompts


def from_files(settings: Settings, tokenizer: Any, training: bool = True) -> Prompts:
    """Read the data, and say what was read."""
    splits, prompts = read_prompts(settings, tokenizer, training)
    notice(summary(splits, prompts))
    return prompts


def read_prompts(settings: Settings, tokenizer: Any, training: bool) -> tuple[Splits, BuiltPrompts]:
    splits = load_splits(settings.data, training, building.game_columns(settings))
    return splits, _built(splits, settings, tokenizer)


def _built(splits: Splits, settings: Settings, tokenizer: Any) -> BuiltPrompts:
    limit, options = settings.eval.prompts, template_options(settings)
    return build_prompts(splits, settings.data, tokenizer, limit, options)


def asked_prompts(
    asked: Path | list[str], run: RunFolder, settings: Settings, tokenizer: Any
) -> Prompts:
    """A file's prompts, or some texts, held out in the form that the run gives its own."""
    data = settings.data
    if isinstance(asked, Path):
        own = {name: value for name, value in data if Is.FOR_PROMPTS in properties(f"data.{name}")}
        file = DataSettings(name="file", path=str(asked), held_out_fraction=None, **own)
        examples = load_splits(file, training=False)
        held_out = examples.train + examples.held_out
    elif len(set(names_in(data.question or ""))) > 1 or names_in(data.reply_start or ""):
        columns = sorted({*names_in(data.question or ""), *names_in(data.reply_start or "")})
        raise InputError(f"This run's prompts are made of the columns {columns}. Use --file.")
    else:
        frame = data.question or "{question}"
        held_out = [Example(filled(frame, lambda _, text=text: text)) for text in asked]  # type: ignore[misc]
    shots = []
    if data.shots and data.shots <= run.read_config()[0]["data"]["shots"]:
        shots = prompts_of_run(run, settings, tokenizer).shots
    elif data.shots:
        shots = load_splits(data).train
    whole = data.model_copy(update={"max_prompts": 1, "max_prompt_tokens": None})
    return build_prompts(
        Splits(shots, held_out),
        whole,
        tokenizer,
        None,
        template_options(settings),
        keeps_shown=True,
    )


def template_options(settings: Settings) -> dict[str, Any]:
    options = settings.trainer.get("chat_template_kwargs") or {}
    if not isinstance(options, dict):
        raise InputError(
            f"trainer.chat_template_kwargs={options} must be a mapping, as in "
            "trainer.chat_template_kwargs.enable_thinking=false."
        )
    return options
