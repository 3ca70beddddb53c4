"""The `data` section of a run's settings."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt, field_validator


class DataSettings(BaseModel):
    """Each key is explained in docs/data.md."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    name: str
    path: str | None = None
    held_out_path: str | None = None
    hub_id: str | None = None
    hub_config: str | None = None
    held_out_hub_id: str | None = None
    encoding: str | None = None

    prompt_column: str | None = None
    label_column: str | None = None
    keep_columns: list[str] = []

    held_out_fraction: float | None = Field(0.1, ge=0, lt=1)
    train_on_held_out: bool = False
    max_prompts: PositiveInt | None = None
    max_prompt_tokens: PositiveInt | None = None

    chat: bool | Literal["auto"] = "auto"
    instruction: str | None = None
    template: str = "{question}"
    shots: NonNegativeInt = 0

    @field_validator("template")
    @classmethod
    def _holds_the_question(cls, template: str) -> str:
        if "{question}" not in template:
            raise ValueError("must hold {question}")
        return template

    @field_validator("keep_columns")
    @classmethod
    def _hides_nothing(cls, names: list[str]) -> list[str]:
        if {"prompt", "answer"} & set(names):
            raise ValueError("cannot hold prompt or answer, which are always kept")
        return names
