"""From rows with any column names to questions and their labels."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from alft.answers.reader import answer_in_label
from alft.data.files import Row, Written, plain_name
from alft.errors import InputError, notice, suggest

Prompt = str | list[dict[str, str]]

# A name from a later tuple counts only where the file has none from an earlier one.
PROMPT_NAMES = (
    ("prompt", "question", "problem", "messages"),
    ("input", "query", "instruction", "text", "conversation", "prompts", "questions", "problems"),
)
LABEL_NAMES = (
    ("answer", "final_answer", "gold", "gold_answer", "ground_truth", "correct_answer"),
    ("label", "target", "reference", "expected", "expected_answer", "answers"),
    ("solution", "output", "response"),
)
KNOWN_NAMES = frozenset(name for names in (*PROMPT_NAMES, *LABEL_NAMES) for name in names)


@dataclass
class Example:
    question: Prompt
    answer: str | None = None
    solution: str | None = None
    """The worked solution, where the data has one. Only few-shot prompts use it."""
    others: dict[str, Any] = field(default_factory=dict)

    @property
    def identity(self) -> str:
        """Equal for questions that differ only in their spacing."""
        messages = (
            self.question if isinstance(self.question, list) else [{"content": self.question}]
        )
        return " ".join(" ".join(message["content"] for message in messages).split())


def to_examples(
    rows: Sequence[Row],
    prompt_column: str | None = None,
    label_column: str | None = None,
    keep_columns: Sequence[str] = (),
) -> list[Example]:
    columns: dict[str, str] = {}
    for row in rows:
        for name in row.fields:
            columns.setdefault(name, row.place)
    prompts = _column(columns, "prompt_column", prompt_column, PROMPT_NAMES)
    if prompts is None:
        raise InputError(
            f"{rows[0].place}: none of the columns {list(columns)} is known to hold prompts. Name "
            "it with data.prompt_column."
        )
    labels = _column(columns, "label_column", label_column, LABEL_NAMES)
    solutions = _column(columns, "label_column", None, [("solution",)]) or labels
    kept = {name: _column(columns, "keep_columns", name, ()) for name in keep_columns}
    examples = []
    for row in rows:
        label = _label(row, labels)
        others = {name: _plain(row.fields.get(column or "")) for name, column in kept.items()}
        answer = label and (answer_in_label(label) or None)
        examples.append(Example(_prompt(row, prompts), answer, _label(row, solutions), others))
    bare = [row for row, example in zip(rows, examples, strict=True) if example.answer is None]
    if labels and bare:
        notice(
            f"{len(bare)} of {len(rows)} rows have no answer in {labels!r} (the first: "
            f"{bare[0].place}). They are kept, and left out of accuracy."
        )
    return examples


def _column(
    columns: dict[str, str], setting: str, named: str | None, usual: Sequence[Sequence[str]]
) -> str | None:
    """`columns` maps each name to the place where it first appears."""
    if named in columns:
        return named
    for names in [(plain_name(named),)] if named else usual:
        found = [column for column in columns if plain_name(column) in names]
        if len(found) > 1:
            raise InputError(
                f"{columns[found[1]]}: both {found[0]!r} and {found[1]!r} could be meant. Choose "
                f"one with data.{setting}."
            )
        if found:
            return found[0]
    if named:
        place = next(iter(columns.values()), "The data")
        raise InputError(
            f"{place}: no column {named!r} for data.{setting}. {suggest(named, columns)}"
        )
    return None


def _prompt(row: Row, column: str) -> Prompt:
    value = row.fields.get(column)
    if isinstance(value, str) and value.lstrip().startswith("[") and '"role"' in value:
        try:  # A chat in a cell of a CSV file.
            value = json.loads(value)
        except ValueError as error:
            raise InputError(
                f"{row.place}: the chat in {column!r} is not JSON: {error}."
            ) from error
    if isinstance(value, list) and value:
        return _chat(row, value)
    if not isinstance(value, str) or not value.strip():
        found = "empty" if not value or isinstance(value, str) else f"{value!r:.60}, not text"
        raise InputError(f"{row.place}: the prompt in {column!r} is {found}.")
    return _encodable(row, value)


def _chat(row: Row, messages: list[Any]) -> Prompt:
    for message in messages:
        parts = [message.get("role"), message.get("content")] if isinstance(message, dict) else [0]
        if not all(isinstance(part, str) for part in parts):
            raise InputError(
                f'{row.place}: each message needs text under "role" and "content"; one is '
                f"{message!r:.80}."
            )
    if messages[-1]["role"] != "user":
        raise InputError(
            f"{row.place}: a chat prompt must end with the user's message, and this ends with the "
            f"{messages[-1]['role']}'s. A reply belongs in a column of labels."
        )
    return [{"role": m["role"], "content": _encodable(row, m["content"])} for m in messages]


def _label(row: Row, column: str | None) -> str | None:
    value = row.fields.get(column) if column else None
    if isinstance(value, list) and len(value) == 1:
        (value,) = value
    if isinstance(value, list | dict | bytes):
        raise InputError(
            f"{row.place}: the label in {column!r} must be one value; it is {value!r:.60}."
        )
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    return _encodable(row, str(value).strip()) or None


def _encodable(row: Row, text: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError as error:
        half = text[error.start]
        raise InputError(f"{row.place}: {half!r} is only half of a character.") from error
    return text


def _plain(value: Any) -> Any:
    return float(value) if isinstance(value, Written) else value
