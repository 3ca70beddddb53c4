"""Turn questions into the prompts that a base or chat model is given."""

import json
import random
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from hashlib import sha256
from itertools import chain, islice
from math import gcd
from typing import Any

from datasets import Dataset

from alft.configs.data_settings import SET_COLUMN, DataSettings
from alft.configs.templates import filled
from alft.data import chats
from alft.data.chats import Chat, Prompt
from alft.data.examples import Example
from alft.data.paraphrases import COLUMN as PARAPHRASES
from alft.data.rendering import Renderer
from alft.data.sources import Splits
from alft.errors import InputError, notice

TRAIN, HELD_OUT = "train", "held_out"
_SHORTEST_INSTRUCTION = 4
"""In words. Fewer may stand in a question by chance."""


@dataclass(frozen=True)
class PromptFormat:
    settings: DataSettings
    shots: list[Example]
    chat: bool | None
    """None where there is no model to decide it: then a chat stays a chat, and a text a text."""
    default_system: str = ""
    """What the chat template says of itself to a chat that has no system prompt."""

    def row(self, example: Example) -> dict[str, Any]:
        prompt, *others = self.wordings(example)
        row = {"prompt": prompt, "answer": example.answer, **example.others}
        if example.paraphrases is not None:
            row[PARAPHRASES] = others
        return row

    def wordings(self, example: Example) -> list[Prompt]:
        texts = example.question, *(example.paraphrases or ())
        prompts = [self._prompt(text, example.system) for text in texts]
        if not self.settings.reply_start:
            return prompts
        start = filled(self.settings.reply_start, lambda name: str(example.others[name]))
        turn = {"role": "assistant", "content": start}
        return [f"{p} {start}" if isinstance(p, str) else [*chats.asked(p), turn] for p in prompts]

    @property
    def stop_strings(self) -> list[str] | None:
        """A base model that begins the template again has moved on to a question of its own."""
        opening = self.settings.template.partition("{question}")[0].strip()
        return [f"\n{opening}"] if opening and not self.chat else None

    @property
    def _worked_examples(self) -> list[tuple[Prompt, str]]:
        given = [(shown.question, shown.solution) for shown in self.settings.worked_examples]
        return [*given, *((shot.question, _worked(shot)) for shot in self.shots)]

    def _prompt(self, question: Prompt, system: str | None) -> Prompt:
        as_chat = isinstance(question, list) if self.chat is None else self.chat
        write = self._messages if as_chat else self._text
        return write(question, system or self.settings.system)

    def _messages(self, question: Prompt, system: str | None) -> Prompt:
        told = chats.system_of(question) or system or self.default_system

        def ask(question: Prompt) -> Chat:
            text = chats.last_question(question)
            parts = text, self._instruction_after(f"{told} {text}")
            asking = chats.reworded(question, "\n\n".join(filter(None, parts)))
            return [{"role": "user", "content": asking}] if isinstance(asking, str) else asking

        own = ask(question)
        if chats.system_of(own) is not None:
            first = [own.pop(0)]
        else:
            first = [{"role": "system", "content": system}] if system else []
        shown = [
            message
            for asked, solution in self._worked_examples
            for message in (chats.asked(ask(asked))[-1], {"role": "assistant", "content": solution})
        ]
        return [*first, *shown, *own]

    def _instruction_after(self, said: str) -> str | None:
        """None if the model is told so already, as Qwen2.5-Math is by its own chat template."""
        words = (self.settings.instruction or "").split()
        is_said = len(words) >= _SHORTEST_INSTRUCTION and " ".join(words) in " ".join(said.split())
        return None if is_said else self.settings.instruction

    def _text(self, question: Prompt, system: str | None) -> str:
        def ask(question: Prompt) -> str:
            if isinstance(question, list) and [m["role"] for m in question] != ["user"]:
                raise InputError(
                    "The data has chats of several messages, which need a model with a chat "
                    "template and data.chat left at auto."
                )
            return self.settings.template.replace("{question}", chats.last_question(question))

        shown = [f"{ask(asked)} {solution}" for asked, solution in self._worked_examples]
        return "\n\n".join(filter(None, (system, self.settings.instruction, *shown, ask(question))))


@dataclass
class Prompts:
    """The prepared rows of a run, which it also stores.

    Attributes:
        all_held_out: Every held-out row. `held_out` has no copies, and at most `held_out_limit`
            of each set.
        shots: The training examples that every prompt shows.
        record: What was done to the data, with a `fingerprint` of the rows in use.
        trained: The checksums of the training questions and the shots, in all their wordings.
    """

    train: Dataset | None
    all_held_out: Dataset | None
    held_out_limit: int | None
    stop_strings: list[str] | None
    shots: list[Example]
    record: dict[str, Any]
    trained: set[str]

    def __post_init__(self) -> None:
        self.held_out = None
        if self.all_held_out is None:
            return
        places = defaultdict(list)
        has_sets = SET_COLUMN in self.all_held_out.column_names
        names = self.all_held_out[SET_COLUMN] if has_sets else [None] * len(self.all_held_out)
        names = list(names)
        for place in without_copies(self.all_held_out.to_list()):
            places[names[place]].append(place)
        chosen = {name: _at_most(self.held_out_limit, own) for name, own in places.items()}
        kept = list(chain.from_iterable(chosen.values()))
        self.held_out = self.all_held_out.select(kept) if kept else None
        self.record["held_out_prompts"] = len(kept)
        for name in self.record.get("held_out_sets", ()):
            self.record["held_out_sets"][name] = len(chosen.get(name, ()))

    def lengths(self, renderer: Renderer) -> dict[str, list[int]]:
        """The tokens in each prompt's longest wording: for training, and for each held-out set."""
        found = defaultdict(list)
        for part, rows in ((TRAIN, self.train), (HELD_OUT, self.held_out)):
            for row in islice(rows or (), self.record[f"{part}_prompts"]):  # No repeats.
                wordings = [row["prompt"], *(row.get(PARAPHRASES) or ())]
                found[row.get(SET_COLUMN, part)].append(renderer.longest(wordings))
        return found


@dataclass
class BuiltPrompts(Prompts):
    """With what they were built from, for `alft data` and the summary.

    Attributes:
        used: The examples behind `train`, and behind `held_out` or each named set.
    """

    form: PromptFormat
    used: dict[str, list[Example]]


def build_prompts(
    splits: Splits,
    settings: DataSettings,
    tokenizer: Any,
    held_out_limit: int | None,
    template_options: Mapping[str, Any] | None = None,
    keeps_shown: bool = False,
) -> BuiltPrompts:
    """Without a tokenizer, no prompt is measured. `held_out_limit` holds for each named set.

    A question that the prompts show as a worked example is left out, unless `keeps_shown`.
    """
    # Whoever uses the prompts checks the template, and knows what the run allows.
    renderer = None if tokenizer is None else Renderer(tokenizer, template_options, True)
    chat = _is_chat(splits, settings, renderer)
    default_system = renderer.own_words if renderer and chat else ""
    form = PromptFormat(settings, _shots(splits, settings), chat, default_system)
    given = (Example(shown.question) for shown in settings.worked_examples)
    shown = {example.identity for example in (*given, *form.shots)}
    record = {**splits.record, "shots": len(form.shots), "chat": form.chat}
    have_options = {"options" in sheet.taken for sheet in splits.sheets}
    if True in have_options:
        record["options"] = "some" if False in have_options else "all"
    _report_own_systems(splits, settings)

    def usable(name: str, examples: list[Example]) -> list[Example]:
        unshown = [example for example in examples if keeps_shown or example.identity not in shown]
        most = settings.max_prompt_tokens
        if not (renderer and most):
            return unshown
        short = [e for e in unshown if renderer.longest(form.wordings(e)) <= most]
        dropped, counter = len(unshown) - len(short), f"{_part(name)}_too_long"
        record[counter] = record.get(counter, 0) + dropped
        if dropped:
            notice(
                f"Leaving out {dropped} of {len(unshown)} {name} prompts, for "
                f"data.max_prompt_tokens={most}."
            )
        return short

    def rows(name: str, examples: list[Example]) -> list[dict[str, Any]]:
        return [form.row(e) | ({SET_COLUMN: name} if name in splits.sets else {}) for e in examples]

    used = {TRAIN: _at_most(settings.max_prompts, usable(TRAIN, splits.train))}
    used_rows, held_out = {TRAIN: rows(TRAIN, used[TRAIN])}, []
    for name, examples in (splits.sets or {HELD_OUT: splits.held_out}).items():
        examples = usable(name, examples)
        all_rows = rows(name, examples)
        used[name] = _at_most(held_out_limit, examples)
        used_rows[name] = _at_most(held_out_limit, all_rows)
        held_out += all_rows

    fingerprint = sha256()
    for name, own in used_rows.items():
        counter = f"{_part(name)}_prompts"
        record[counter] = record.get(counter, 0) + len(own)
        for row in own:
            fingerprint.update(json.dumps([_part(name), row], default=str).encode())
    if splits.sets:
        record["held_out_sets"] = {name: len(used[name]) for name in splits.sets}
    record["fingerprint"] = fingerprint.hexdigest()
    datasets: tuple[Any, Any] = None, None
    if renderer:  # Without one, chats and texts may be mixed, which no column can hold.
        datasets = _dataset(used_rows[TRAIN] * settings.repeat), _dataset(held_out)
    trained = {own for example in (*used[TRAIN], *form.shots) for own in example.checksums}
    return BuiltPrompts(
        *datasets, held_out_limit, form.stop_strings, form.shots, record, trained, form, used
    )


def without_copies(rows: Sequence[Mapping[str, Any]]) -> list[int]:
    """The places of the rows to evaluate. A prompt that is only repeated is one prompt.

    Where a set has one prompt in rows that differ, as in their labels, each row is an observation.
    Then only a repetition of the whole set is taken out.
    """
    sets: dict[object, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for place, row in enumerate(rows):
        sets[row.get(SET_COLUMN)][repr(row)].append(place)
    kept = []
    for copies in (list(own.values()) for own in sets.values()):
        prompts = {repr(rows[first].get("prompt")) for first, *_ in copies}
        every = gcd(*map(len, copies)) if len(prompts) < len(copies) else len(rows)
        kept += [place for own in copies for place in own[::every]]
    return sorted(kept)


def _part(name: str) -> str:
    return TRAIN if name == TRAIN else HELD_OUT


def _at_most(limit: int | None, items: list[Any]) -> list[Any]:
    """A fixed random choice, in the same order. Data sets often come sorted by subject."""
    if limit is None or limit >= len(items):
        return items
    return [items[n] for n in sorted(random.Random(0).sample(range(len(items)), limit))]


def _dataset(rows: list[dict[str, Any]]) -> Dataset | None:
    if not rows:
        return None
    if any(isinstance(row["answer"], tuple) for row in rows):  # A column has one type.
        rows = [
            r | {"answer": [[r["answer"]]]} if isinstance(r["answer"], str) else r for r in rows
        ]
    dataset = Dataset.from_list(rows)
    return dataset if any(row["answer"] for row in rows) else dataset.remove_columns("answer")


def _is_chat(splits: Splits, settings: DataSettings, renderer: Renderer | None) -> bool | None:
    if renderer is None:
        return None if settings.chat == "auto" else settings.chat
    has_template = bool(renderer.tokenizer.chat_template)
    if settings.chat is True and not has_template:
        raise InputError("data.chat=true, but the model's tokenizer has no chat template.")
    examples = [*splits.train, *splits.held_out]
    rendered = [example for example in examples if renderer.is_rendered(example.question)]
    if not rendered:
        return has_template and settings.chat is not False
    opening = f"{rendered[0].question!r:.40}"
    if has_template and settings.chat is not False and len(rendered) < len(examples):
        raise InputError(
            f"{len(rendered)} of {len(examples)} prompts have been through a chat template, "
            f"such as {opening}. To use every prompt as it is, set data.chat=false."
        )
    added = ["chat"] * (settings.chat is True) + [
        name
        for name in ("system", "instruction", "template", "shots", "worked_examples")
        if getattr(settings, name) != DataSettings.model_fields[name].default
    ]
    added += ["columns.system"] * any(example.system for example in rendered)
    if added:
        raise InputError(
            f"The prompts have been through a chat template already, as {opening} has, so "
            f"data.{added[0]} would put text outside the chat. Unset it, as data=file does, or "
            "leave its column out with data.ignore_columns."
        )
    return False


def _report_own_systems(splits: Splits, settings: DataSettings) -> None:
    examples = (example for sheet in splits.sheets for example in sheet.examples)
    own = sum(bool(example.system or chats.system_of(example.question)) for example in examples)
    if settings.system and own:
        notice(f"{own} prompts have a system prompt of their own, and keep it over data.system.")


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
    answer = shot.first_answer
    return f"{'' if steps == answer else steps}\nThe answer is \\boxed{{{answer}}}.".strip()
