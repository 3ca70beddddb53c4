"""The `data` section of a run's settings. Each key is explained in docs/data.md."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveInt,
    field_validator,
    model_validator,
)

from alft.configs.fields import Is
from alft.configs.templates import names_in

OWN_SET = "test"
"""The name of the data's own held-out prompts, beside named sets."""
SET_COLUMN = "held_out_set"


class Source(BaseModel):
    """Where rows come from, and how their columns are read."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    path: Annotated[str | None, Is.INPUT, Is.TEXT] = None
    hub_id: Annotated[str | None, Is.INPUT] = None
    hub_config: Annotated[str | None, Is.INPUT] = None
    train_split: Annotated[str | None, Is.INPUT] = None
    test_split: Annotated[str | None, Is.INPUT] = None
    encoding: Annotated[str | None, Is.INPUT, Is.FOR_SAMPLES, Is.FOR_PROMPTS] = None

    prompt_column: Annotated[str | None, Is.INPUT, Is.TEXT, Is.FOR_PROMPTS] = None
    question: Annotated[str | None, Is.PROSE, Is.FOR_PROMPTS] = None
    label_column: Annotated[str | None, Is.INPUT, Is.TEXT, Is.FOR_SAMPLES] = None
    keep_columns: Annotated[list[str], Is.FOR_PROMPTS] = []
    ignore_columns: Annotated[list[str], Is.INPUT, Is.FOR_SAMPLES] = []
    columns: Annotated[dict[str, str], Is.INPUT] = {}

    last_turn: Annotated[Literal["reply", "start"] | None, Is.INPUT, Is.FOR_PROMPTS] = None
    option_labels: Annotated[
        Literal["key", "text", "index0", "index1"] | None, Is.INPUT, Is.FOR_SAMPLES
    ] = None
    label_list: Annotated[
        Literal["first", "all", "any"] | None, Is.INPUT, Is.FOR_SAMPLES, Is.FOR_PROMPTS
    ] = None
    target_list: Annotated[Literal["weights", "answers"] | None, Is.INPUT] = None
    decimal: Annotated[Literal["point", "comma"] | None, Is.INPUT, Is.FOR_SAMPLES] = None

    @field_validator("keep_columns")
    @classmethod
    def _hides_nothing(cls, names: list[str]) -> list[str]:
        if {"prompt", "answer"} & set(names):
            raise ValueError("cannot hold prompt or answer, which are always kept")
        return names

    @field_validator("question")
    @classmethod
    def _names_a_column(cls, question: str | None) -> str | None:
        if question is not None and not names_in(question):
            raise ValueError("must name a column in braces, as '{context} {question}' does")
        return question

    @model_validator(mode="after")
    def _has_one_prompt(self) -> Self:
        if self.question is not None and self.prompt_column is not None:
            raise ValueError("question and prompt_column both say what the prompt is. Keep one")
        return self


class WorkedExample(BaseModel):
    model_config = ConfigDict(extra="forbid")

    question: str
    solution: str


class DataSettings(Source):
    name: str
    prompt: Annotated[str | None, Is.PROSE] = None
    held_out_path: Annotated[str | None, Is.INPUT, Is.TEXT] = None
    held_out_hub_id: Annotated[str | None, Is.INPUT] = None
    held_out_sets: dict[str, Source] = {}

    held_out_fraction: float | None = Field(0.1, ge=0, lt=1)
    split_by: Literal["hash", "draw"] = "hash"
    train_on_held_out: bool = False
    max_prompts: PositiveInt | None = None
    repeat: PositiveInt = 1
    max_prompt_tokens: PositiveInt | None = None

    chat: bool | Literal["auto"] = "auto"
    system: Annotated[str | None, Is.PROSE] = None
    instruction: Annotated[str | None, Is.PROSE] = None
    template: Annotated[str, Is.PROSE] = "{question}"
    reply_start: Annotated[str | None, Is.PROSE] = None
    shots: NonNegativeInt = 0
    worked_examples: list[WorkedExample] = []

    @field_validator("template")
    @classmethod
    def _holds_the_question(cls, template: str) -> str:
        if "{question}" not in template:
            raise ValueError("must hold {question}. To join columns, set data.question")
        return template

    @field_validator("held_out_sets", mode="before")
    @classmethod
    def _a_text_is_a_path(cls, sets: Any) -> Any:
        if not isinstance(sets, dict):
            raise ValueError("each set needs a name, as in data.held_out_sets.aime=FILE")
        given = {name: source for name, source in sets.items() if source is not None}
        return {str(n): {"path": s} if isinstance(s, str) else s for n, s in given.items()}

    @field_validator("held_out_sets")
    @classmethod
    def _can_be_found(cls, sets: dict[str, Source]) -> dict[str, Source]:
        for name, source in sets.items():
            if name in ("train", "held_out"):
                raise ValueError(f"the name {name!r} is taken")
            if not re.fullmatch(r"[\w-]+", name):
                raise ValueError(f"the name {name!r} may have only letters, digits, _ and -")
            if source.path is None and source.hub_id is None:
                raise ValueError(f"{name} needs a path or a hub_id")
        return sets

    @model_validator(mode="after")
    def _keeps_what_the_reply_names(self) -> Self:
        if lost := [n for n in names_in(self.reply_start or "") if n not in self.keep_columns]:
            raise ValueError(f"reply_start names {lost[0]!r}. Add it to data.keep_columns")
        return self
