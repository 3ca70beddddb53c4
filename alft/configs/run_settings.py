"""The settings of a run, each with its type, default, properties and help.

Config groups change the defaults. The settings of the objective come from objective.py.
"""

from collections.abc import Iterator
from dataclasses import fields
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveInt,
    create_model,
    field_validator,
    model_validator,
)
from pydantic.fields import FieldInfo

from alft.answers.kinds import KINDS
from alft.answers.reader import default_kind
from alft.configs import objective
from alft.configs.data_settings import DataSettings
from alft.configs.fields import Fills, Is, properties_in
from alft.configs.trainer_settings import TrainerSettings, trainer_properties
from alft.errors import InputError
from alft.estimators import ESTIMATORS
from alft.estimators.base import MAX_SAMPLES


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


class ModelSettings(Section):
    name: Annotated[str, Is.INPUT, Is.TEXT]
    """A Hub id or a folder. Given alone, it brings LoRA and a learning rate of 1e-5."""
    revision: Annotated[str | None, Is.INPUT, Is.TEXT] = None
    """A branch or a commit on the Hub."""
    dtype: Literal["float32", "bfloat16", "float16"] = "float32"
    """Of the stored weights. Without LoRA keep float32, since 16 bits round small updates away."""
    attention: str | None = None
    """Transformers' `attn_implementation`."""
    trust_remote_code: Annotated[bool, Fills("trust_remote_code")] = False
    """Whether to run code that comes with the model."""
    lora: bool = False
    """Train a LoRA adapter, and not all the weights."""
    lora_rank: PositiveInt = 16
    """PEFT's `r`."""
    lora_alpha: PositiveInt = 32
    """PEFT's `lora_alpha`."""
    lora_targets: str | list[str] = "all-linear"
    """PEFT's `target_modules`."""
    load_in_4bit: bool = False
    """Quantise the frozen weights with bitsandbytes. It needs LoRA."""
    warmup_steps: PositiveInt = 1500
    """How long the demo's model is trained before the demo begins."""
    slip: float = Field(default=0.6, ge=0, le=1)
    """How often the examples that the demo's model imitates drop a carry in a large sum."""

    @model_validator(mode="after")
    def _can_be_trained(self) -> Self:
        if self.load_in_4bit and not self.lora:
            raise ValueError("load_in_4bit=true needs lora=true, as 4-bit weights are frozen")
        return self


class _GameSection(Section):
    """Any further keys are the options of that one game, which checks them itself."""

    model_config = ConfigDict(extra="allow")

    @field_validator("kl_weight", mode="before", check_fields=False)
    @classmethod
    def _of_this_game(cls, weight: Any, context: Any) -> Any:
        """An experiment may give a weight for one game alone, as {coherence: 0}."""
        return weight.get(context.data.get("name")) if isinstance(weight, dict) else weight

    @field_validator("terms", check_fields=False)
    @classmethod
    def _none_is_empty(cls, terms: Any) -> Any:
        return terms or {}

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


def _of_the_objective(section: str) -> dict[str, Any]:
    """Its fields whose keys are in this section, as pydantic declares fields."""
    found = {}
    for field in fields(objective.Objective):
        own, _, name = objective.keys()[field.name].rpartition(".")
        if own == section and name != "OPTION":
            help = field.metadata["help"]
            found[name] = field.type, Field(field.default, description=help, validate_default=True)
    return found


if TYPE_CHECKING:
    GameSettings = _GameSection

    class _TopLevel(Section):
        mode: str
        allow_unsafe: bool

    class _Answers(Section):
        similarity: str | None = None

else:
    GameSettings = create_model("GameSettings", __base__=_GameSection, **_of_the_objective("game"))
    _TopLevel = create_model("_TopLevel", __base__=Section, **_of_the_objective(""))
    _Answers = create_model("_Answers", __base__=Section, **_of_the_objective("answers"))


class AnswerSettings(_Answers):
    kind: Literal[*KINDS] | None = None  # type: ignore[valid-type]
    """`math`, `choice`, `text` or `exact`. By default `math`; `choice` if the data has options; or
    `exact` with a function."""
    strict: bool = False
    """Take only a marked answer, and never the last number."""
    pattern: Annotated[str | None, Is.PROSE] = None
    """A regular expression that finds the answer."""
    function: Annotated[str | None, Is.CODE] = None
    """Your own function that finds the answer, as `my_module.my_function`."""
    parsed_only: bool = False
    """Count what can only be compared as text as no answer."""
    thought_marks: list[str] | None = None
    """The marks that open and close a thought, where alft does not find them by itself."""

    _is_kind_open: bool = False

    @model_validator(mode="after")
    def _has_a_kind(self) -> Self:
        self._is_kind_open = self._is_kind_open or not (self.kind or self.function)
        self.kind = self.kind or default_kind(self.function, self.parsed_only)
        return self

    def follow_data(self, options: str | None) -> None:
        """Settle a kind that was not given, by whether "all" or "some" files have options."""
        if self._is_kind_open and options == "some":
            raise InputError(
                "Only some of the data has options, and one kind of answer serves all. Set "
                "answers.kind=choice or answers.kind=math, and evaluate the rest by itself."
            )
        if self._is_kind_open and options:
            self.kind = "choice"


class RewardSettings(Section):
    function: str
    weight: float = 1.0


class EvalSettings(Section):
    prompts: NonNegativeInt | None = 200
    """At most this many held-out prompts. null is all of them, and 0 is none."""
    samples: Annotated[PositiveInt, Fills("num_generations_eval")] = 16
    """Completions for each held-out prompt, whatever K is."""
    temperature: Annotated[float | None, Fills("eval_temperature")] = Field(default=None, ge=0)
    """For held-out samples. By default training's. In Python, `eval_temperature`."""
    top_p: Annotated[float | None, Fills("eval_top_p")] = Field(default=None, gt=0, le=1)
    """For held-out samples. By default training's. In Python, `eval_top_p`."""
    every: Annotated[PositiveInt | None, Is.INCIDENTAL, Fills("eval_steps")] = 20
    """Steps between evaluations. With null, they come only before and after training."""
    prompts_per_batch: Annotated[PositiveInt, Is.INCIDENTAL] = 8
    """For vLLM and Transformers' `generate`. alft's own sampler follows the free memory."""


class LoggerSettings(Section):
    name: Literal["none", "wandb"]
    """`none` or `wandb`."""
    project: Annotated[str | None, Is.TEXT] = None
    """wandb's project."""
    entity: Annotated[str | None, Is.TEXT] = None
    """wandb's team or user."""
    tags: list[str] = []
    """wandb's tags."""


class Settings(_TopLevel):
    K: Annotated[int, Fills("num_generations")] = Field(16, ge=2, le=MAX_SAMPLES)
    """Completions for each prompt, from 2 to 256. In Python, `num_generations`."""
    prompts_per_step: PositiveInt = 8
    """Over all processes."""
    micro_batch: Annotated[PositiveInt, Is.INCIDENTAL] = 16
    """The most completions in one forward and backward pass, which bounds memory."""
    steps: Annotated[PositiveInt, Is.RESUMABLE, Fills("max_steps")] = 80
    """Updates of the weights. In Python, `max_steps`."""
    seed: Annotated[int, Fills("seed")] = Field(0, ge=0, lt=2**31)
    """Of the order of prompts, the samples and a new adapter."""
    output_dir: Annotated[str | None, Is.INCIDENTAL, Is.TEXT, Fills("output_dir")] = None
    """The run's folder. By default a new one under runs/."""
    resume: Annotated[bool, Is.INCIDENTAL] = False
    """Go on with the run in `output_dir`, or start one there."""
    estimator: dict[str, Any]
    """`estimator=NAME`, or your own `my_module.MyEstimator`. It takes `estimator.OPTION`."""
    game: GameSettings
    model: ModelSettings
    data: DataSettings
    answers: Annotated[AnswerSettings, Is.FOR_SAMPLES] = AnswerSettings()
    rewards: list[RewardSettings] = Field([])
    """TRL reward functions to add, as `[{function: my_module.brevity, weight: 0.1}]`."""
    eval: EvalSettings = EvalSettings()
    logger: Annotated[LoggerSettings, Is.INCIDENTAL]
    trainer: dict[str, Any]
    """Checked against `GameGRPOConfig` only later, because importing that takes seconds."""

    @field_validator("trainer")
    @classmethod
    def _holds_no_token(cls, fields: dict[str, Any]) -> dict[str, Any]:
        if any(key.endswith(("hub_token", ".token")) for key in flatten(fields)):
            raise ValueError(
                "a token would be stored with the run. Use `hf auth login` or HF_TOKEN"
            )
        return fields

    @model_validator(mode="after")
    def _has_a_kl_weight(self) -> Self:
        game, estimator = self.game, ESTIMATORS.get(str(self.estimator.get("name")))
        if game.kl_weight is None:
            weight = objective.default_kl_weight(game.name, game.reward_scale, estimator)
            self.game = game.model_copy(update={"kl_weight": weight})
        return self

    @property
    def stops_on_collapse(self) -> bool:
        return bool(self.trainer.get("on_collapse", TrainerSettings.on_collapse) == "stop")

    @property
    def estimator_name(self) -> str:
        return str(self.estimator.get("name")).split(".")[-1]


def declared_fields(
    section: type[BaseModel] = Settings, prefix: str = ""
) -> Iterator[tuple[str, FieldInfo]]:
    """Each declared key with its field. A section comes before its own keys."""
    for name, field in section.model_fields.items():
        yield f"{prefix}{name}", field
        if _is_section(field.annotation):
            yield from declared_fields(field.annotation, f"{prefix}{name}.")  # type: ignore[arg-type]


def properties(key: str) -> Is:
    """Those of a dotted key, with those of each section that it lies in."""
    names = key.split(".")
    if names[0] == "trainer" and len(names) > 1:
        return trainer_properties(names[1])
    found = Is(0)
    kind: Any = Settings
    for name in names:
        if get_origin(kind) is dict:  # The user has chosen this name, as for a held-out set.
            kind = get_args(kind)[1]
        elif _is_section(kind) and name in kind.model_fields:
            found |= properties_in(kind.model_fields[name].metadata)
            kind = kind.model_fields[name].annotation
        else:
            break
    return found


def trainer_keys() -> dict[str, str]:
    """The run's key for each field of `GameGRPOConfig` that is not set as trainer.NAME."""
    found = {name: key for name, key in objective.keys().items() if not key.startswith("trainer.")}
    for key, field in declared_fields():
        found |= {mark.name: key for mark in field.metadata if isinstance(mark, Fills)}
    return found


def _is_section(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, BaseModel)


def default_tree() -> dict[str, Any]:
    """What config files start from, so that they can refer to any key, as ${K} does."""
    sections = {"game": GameSettings, "answers": AnswerSettings, "eval": EvalSettings}

    def defaults(section: Any) -> dict[str, Any]:
        return {n: f.default for n, f in section.model_fields.items() if not f.is_required()}

    return defaults(Settings) | {name: defaults(section) for name, section in sections.items()}


def flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """With dotted keys, as on the command line."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        is_branch = isinstance(value, dict)
        flat |= flatten(value, f"{prefix}{key}.") if is_branch else {f"{prefix}{key}": value}
    return flat


def defining(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that affect a run's result, by dotted key."""
    return {k: v for k, v in flatten(settings).items() if Is.INCIDENTAL not in properties(k)}
