"""Show how a data set is read, and what training would see. No model weights are loaded.

alft data data.path=train.parquet
alft data data=gsm8k model.name=HUB_ID_OR_FOLDER      as that model's template renders it
alft data data.path=svamp.json 'data.question={Body} {Question}' --out rows.jsonl
"""

import argparse
import json
import textwrap
from contextlib import nullcontext
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Any

from alft import storage
from alft.cli.inputs import add_settings
from alft.configs.run_settings import Settings
from alft.data.examples import Label
from alft.data.rendering import Renderer
from alft.data.sources import OnlyTestPrompts, Splits
from alft.errors import harmless, warn
from alft.runs.config.compose import compose

if TYPE_CHECKING:
    from alft.data.prompting import BuiltPrompts

FORMAT_VERSION = 1
SHOWN = 3
LONGEST_SHOWN = 1500


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser)
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="a new .jsonl file for every row that was read"
    )


def run(options: argparse.Namespace) -> None:
    settings = compose(options.overrides, options.config_dir)
    with storage.claimed(options.out) if options.out else nullcontext():
        _show(settings, options.out)


def _show(settings: Settings, out: Path | None) -> None:
    from alft.data.columns.targets import COLUMN as TARGETS
    from alft.data.columns.targets import TargetColumn
    from alft.data.summary import summary
    from alft.data.targets import described
    from alft.runs import models
    from alft.runs.config.building import game_columns
    from alft.runs.prompts import read_prompts, template_options

    has_model = settings.model.name != "demo" or settings.data.name == "demo"
    tokenizer = models.load_tokenizer(settings.model) if has_model else None
    try:
        splits, prompts = read_prompts(settings, tokenizer, training=True)
        _check_size(settings, prompts)
    except OnlyTestPrompts as refusal:
        warn(f"Training would be refused: {refusal}")
        settings.data.held_out_fraction = None  # Show all of it.
        splits, prompts = read_prompts(settings, tokenizer, training=False)
    print(harmless(summary(splits, prompts)))
    targets = game_columns(settings).get(TARGETS)
    if isinstance(targets, TargetColumn) and targets.common:
        print(f"The target is read as {described(targets.common.as_written())}.")
    renderer = None
    if has_model:
        renderer = Renderer(tokenizer, template_options(settings), settings.allow_unsafe)
    if renderer:
        _print_lengths(prompts, renderer, settings, models.context_length(settings.model))
    _print_examples(prompts, renderer)
    if not renderer:
        print("\nWith model.name, these are shown as its template renders them, and measured.")
    if out:
        rows = _rows(splits, prompts)
        lines = (json.dumps(row, ensure_ascii=False, default=str) + "\n" for row in rows)
        storage.write_text(out, "".join(lines))
        print(f"\nWrote {out}")


def _check_size(settings: Settings, prompts: "BuiltPrompts") -> None:
    count, needed = (
        prompts.record["train_prompts"] * settings.data.repeat,
        settings.prompts_per_step,
    )
    if count < needed:
        warn(
            f"Training would be refused: a step takes prompts_per_step={needed}, "
            f"and the training data has {count}. Lower that, or set data.repeat."
        )


def _print_lengths(
    prompts: "BuiltPrompts", renderer: Renderer, settings: Settings, context: int | None
) -> None:
    lengths = [n for part in prompts.lengths(renderer).values() for n in part]
    if not lengths:
        return
    print(f"Tokens in a prompt: {min(lengths)} to {max(lengths)}, median {median(lengths):g}")
    room = context and context - settings.trainer.get("max_completion_length", 0)
    if room is not None and (over := sum(length > room for length in lengths)):
        warn(
            f"Training would be refused: {over} prompts are over the {room} tokens that the "
            "context leaves beside trainer.max_completion_length. Set data.max_prompt_tokens."
        )


def _print_examples(prompts: "BuiltPrompts", renderer: Renderer | None) -> None:
    for name, examples in prompts.used.items():
        for example in examples[: SHOWN if name == "train" else 1]:
            prompt = prompts.form.row(example)["prompt"]
            if renderer:
                (tokens,) = renderer.tokens([prompt])
                text, size = renderer.tokenizer.decode(tokens), f", {len(tokens)} tokens"
            elif isinstance(prompt, list):
                text, size = "\n".join(f"{m['role']}: {m['content']}" for m in prompt), ""
            else:
                text, size = prompt, ""
            if len(text) > LONGEST_SHOWN:
                text = f"{text[: LONGEST_SHOWN // 2]}\n[…]\n{text[-LONGEST_SHOWN // 2 :]}"
            shown = json.dumps(example.answer, ensure_ascii=False)
            shown = example.answer if isinstance(example.answer, str) else shown
            label = "no label" if example.answer is None else f"label {shown:.200}"
            if (target := example.others.get("distribution")) and isinstance(target, str):
                label += f", target {target:.400}"
            quoted = textwrap.indent(text, "  | ", lambda _: True)
            print(harmless(f"\n{name}{size}, {label}\n{quoted}"))


def _rows(splits: Splits, prompts: "BuiltPrompts") -> list[dict[str, Any]]:
    """In the files' order. `split` is null for a row that the run would not use."""
    uses = {id(e): name for name, examples in reversed(prompts.used.items()) for e in examples}
    return [
        {
            **prompts.form.row(example),
            **_right_answers(example.answer),
            "split": uses.get(id(example)),
            "format_version": FORMAT_VERSION,
        }
        for sheet in splits.sheets
        for example in sheet.examples
    ]


def _right_answers(label: Label) -> dict[str, Any]:
    """Several are one flat list. `spellings` says which of them are the same answer."""
    if not isinstance(label, tuple):
        return {}
    flat = [text for spellings in label for text in spellings]
    return {"answer": flat} | ({"spellings": label} if len(flat) > len(label) else {})
