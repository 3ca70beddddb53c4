"""The types of a run's settings. alft/configs holds their values; docs/training.md, their sense."""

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

from alft.data.settings import DataSettings
from alft.estimators.base import MAX_SAMPLES

Weight = Annotated[float, Field(ge=0)]

# A key that begins with one of these changes how a run is carried out, but not what it finds.
_INCIDENTAL = (
    "output_dir",
    "resume",
    "micro_batch",
    "logger.",
    "eval.every",
    "eval.prompts_per_batch",
    "trainer.dataloader_",
    "trainer.ddp_timeout",
    "trainer.disable_tqdm",
    "trainer.eval_on_start",
    "trainer.gradient_accumulation_steps",
    "trainer.hub_",
    "trainer.log_",
    "trainer.logging_",
    "trainer.max_sampling_batch",
    "trainer.per_device_",
    "trainer.push_to_hub",
    "trainer.report_to",
    "trainer.run_name",
    "trainer.save_",
    "trainer.vllm_gpu_memory_utilization",
    "trainer.vllm_max_gap",
    "trainer.vllm_server_",
)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class ModelSettings(Section):
    name: str
    revision: str | None = None
    dtype: Literal["float32", "bfloat16", "float16"] = "float32"
    """Of the stored weights. With float32, a GPU still computes in bfloat16."""
    attention: str | None = None
    trust_remote_code: bool = False
    lora: bool = False
    lora_rank: PositiveInt = 16
    lora_alpha: PositiveInt = 32
    lora_targets: str | list[str] = "all-linear"
    load_in_4bit: bool = False
    warmup_steps: PositiveInt = 1500
    """Only for the demo's model."""

    @model_validator(mode="after")
    def _can_be_trained(self) -> Self:
        if self.load_in_4bit and not self.lora:
            raise ValueError("load_in_4bit=true needs lora=true, as 4-bit weights are frozen")
        return self


class GameSettings(Section):
    """Any further keys are the options of that one game, which checks them itself."""

    model_config = ConfigDict(extra="allow")

    name: str
    reward_scale: Weight = 1.0
    kl_weight: Weight
    no_answer_reward: float | None = None
    gold_weight: Weight = 0.0
    terms: dict[str, Any] = {}

    @field_validator("kl_weight", mode="before")
    @classmethod
    def _of_this_game(cls, weight: Any, context: Any) -> Any:
        """An experiment may give a weight for each game, as {coherence: 0, diversity: 1}."""
        return weight.get(context.data.get("name")) if isinstance(weight, dict) else weight


class AnswerSettings(Section):
    kind: Literal["math", "choice", "text", "exact"] = "math"
    strict: bool = False
    pattern: str | None = None
    function: str | None = None
    parsed_only: bool = False


class RewardSettings(Section):
    function: str
    weight: float = 1.0


class EvalSettings(Section):
    prompts: NonNegativeInt | None
    samples: PositiveInt
    every: PositiveInt | None
    prompts_per_batch: PositiveInt


class LoggerSettings(Section):
    name: Literal["none", "wandb"]
    project: str | None = None
    entity: str | None = None
    tags: list[str] = []


class Settings(Section):
    mode: Literal["unbiased", "paper"]
    K: int = Field(ge=2, le=MAX_SAMPLES)
    prompts_per_step: PositiveInt
    micro_batch: PositiveInt
    steps: PositiveInt
    seed: int = Field(ge=0, lt=2**31)
    output_dir: str | None
    resume: bool
    estimator: dict[str, Any]
    """A `name` or a `_target_`, with that estimator's options."""
    game: GameSettings
    model: ModelSettings
    data: DataSettings
    answers: AnswerSettings
    rewards: list[RewardSettings]
    eval: EvalSettings
    logger: LoggerSettings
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

    @property
    def estimator_name(self) -> str:
        return str(self.estimator.get("_target_") or self.estimator.get("name")).split(".")[-1]


def flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """With dotted keys, as on the command line."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        is_branch = isinstance(value, dict)
        flat |= flatten(value, f"{prefix}{key}.") if is_branch else {f"{prefix}{key}": value}
    return flat


def defining(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that affect a run's result, by dotted key."""
    return {k: v for k, v in flatten(settings).items() if not k.startswith(_INCIDENTAL)}
