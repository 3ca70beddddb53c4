"""Turn questions into the prompts that a base or chat model is given."""

import json
import random
import re
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

from datasets import Dataset

from alft.data.examples import Example, Prompt
from alft.data.settings import DataSettings
from alft.data.sources import Splits
from alft.errors import InputError, notice


@dataclass
class Prompts:
    train: Dataset | None
    held_out: Dataset | None
    stop_strings: list[str] | None
    record: dict[str, Any]
    """What was done to the data, with a `fingerprint` of the result."""


@dataclass(frozen=True)
class PromptFormat:
    settings: DataSettings
    shots: list[Example]
    chat: bool

    def prompt(self, question: Prompt) -> Prompt:
        return self._messages(question) if self.chat else self._text(question)

    @property
    def stop_strings(self) -> list[str] | None:
        """A base model that begins the template again has moved on to a question of its own."""
        opening = self.settings.template.partition("{question}")[0].strip()
        return [f"\n{opening}"] if opening and not self.chat else None

    def _messages(self, question: Prompt) -> Prompt:
        def ask(question: Prompt) -> list[dict[str, str]]:
            *earlier, last = question if isinstance(question, list) else [{"content": question}]
            text = "\n\n".join(filter(None, (last["content"], self.settings.instruction)))
            return [*earlier, {"role": "user", "content": text}]

        own = ask(question)
        system = own[:1] if own[0]["role"] == "system" else []
        shown = [
            message
            for shot in self.shots
            for message in (ask(shot.question)[-1], {"role": "assistant", "content": _worked(shot)})
        ]
        return [*system, *shown, *own[len(system) :]]

    def _text(self, question: Prompt) -> str:
        def ask(question: Prompt) -> str:
            if not isinstance(question, str):
                raise InputError(
                    "The data has chat prompts, which need a model with a chat template and "
                    "data.chat left at auto."
                )
            return self.settings.template.replace("{question}", question)

        shown = [f"{ask(shot.question)} {_worked(shot)}" for shot in self.shots]
        return "\n\n".join(filter(None, (self.settings.instruction, *shown, ask(question))))


def build_prompts(
    splits: Splits, settings: DataSettings, tokenizer: Any, held_out_limit: int | None
) -> Prompts:
    has_template = bool(tokenizer.chat_template)
    if settings.chat is True and not has_template:
        raise InputError("data.chat=true, but the model's tokenizer has no chat template.")
    shots = _shots(splits, settings)
    form = PromptFormat(settings, shots, has_template and settings.chat is not False)
    shown = {shot.identity for shot in shots}
    record = {**splits.record, "shots": len(shots), "chat": form.chat}
    fingerprint = sha256()

    def prepare(name: str, examples: list[Example], limit: int | None) -> Dataset | None:
        rows = [
            {"prompt": form.prompt(example.question), "answer": example.answer, **example.others}
            for example in examples
            if example.identity not in shown
        ]
        if most := settings.max_prompt_tokens:
            short = [row for row in rows if token_count(row["prompt"], tokenizer) <= most]
            if len(short) < len(rows):
                notice(
                    f"Leaving out {len(rows) - len(short)} of {len(rows)} {name} prompts, for "
                    f"data.max_prompt_tokens={most}."
                )
            record[f"{name}_too_long"], rows = len(rows) - len(short), short
        if limit is not None and limit < len(rows):  # Data sets often come sorted by subject.
            rows = [rows[row] for row in sorted(random.Random(0).sample(range(len(rows)), limit))]
        record[f"{name}_prompts"] = len(rows)
        for row in rows:
            fingerprint.update(json.dumps([name, row], default=str).encode())
        if not rows:
            return None
        dataset = Dataset.from_list(rows)
        return dataset if any(row["answer"] for row in rows) else dataset.remove_columns("answer")

    train = prepare("train", splits.train, settings.max_prompts)
    held_out = prepare("held_out", splits.held_out, held_out_limit)
    return Prompts(
        train, held_out, form.stop_strings, record | {"fingerprint": fingerprint.hexdigest()}
    )


def _shots(splits: Splits, settings: DataSettings) -> list[Example]:
    """The first training examples that have a label. They are not trained on."""
    shots = [example for example in splits.train if example.answer][: settings.shots]
    if len(shots) < settings.shots:
        raise InputError(
            f"data.shots={settings.shots} needs that many labelled training prompts; there are "
            f"{len(shots)}."
        )
    return shots


def _worked(shot: Example) -> str:
    """The solution without GSM8K's calculator notes, ending in a box as the instruction asks."""
    steps = re.sub(r"<<[^<>]*>>|\s*####.*$", "", shot.solution or "")
    if r"\boxed" in steps:
        return steps
    return (
        f"{'' if steps == shot.answer else steps}\nThe answer is \\boxed{{{shot.answer}}}.".strip()
    )


def token_count(prompt: Prompt, tokenizer: Any) -> int:
    if isinstance(prompt, str):
        return len(tokenizer(prompt, verbose=False)["input_ids"])
    return len(tokenizer.apply_chat_template(prompt, add_generation_prompt=True)["input_ids"])
