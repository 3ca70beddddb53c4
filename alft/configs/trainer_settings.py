"""The settings that alft's trainer adds to TRL's, and the properties of TRL's own."""

from dataclasses import dataclass
from fnmatch import fnmatch
from functools import cache
from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from alft.configs.fields import Is, declared_properties, properties_in, setting
from alft.configs.objective import Objective


@dataclass
class TrainerSettings:
    """These leave the objective as it is."""

    on_collapse: Annotated[Literal["warn", "stop", "ignore"], Is.RESUMABLE] = setting(
        "stop", "What to do when [the collapse guard](metrics.md#the-collapse-guard) fires."
    )
    stop_strings: Annotated[list[str] | None, Is.PROTOCOL] = setting(
        None, "A completion ends with the first of these."
    )
    share_prompts: Annotated[bool, Is.FOR_EVALUATION] = setting(
        True, "False turns off prefix sharing, and leaves TRL's own sampling and scoring."
    )
    max_sampling_batch: Annotated[PositiveInt | None, Is.INCIDENTAL, Is.FOR_EVALUATION] = setting(
        None, "The most completions that a process decodes at once. By default, as many as fit."
    )
    gradient_samples: int | None = setting(
        None, "All K completions are counted, and the gradient is taken from this many of them."
    )
    eval_temperature: PositiveFloat | None = setting(None, "The same as `eval.temperature`.")
    eval_top_p: Annotated[float, Field(gt=0, le=1)] | None = setting(
        None, "The same as `eval.top_p`."
    )
    vllm_max_gap: Annotated[PositiveFloat | None, Is.INCIDENTAL, Is.FOR_EVALUATION] = setting(
        0.25, "Stop if vLLM's log-probability of a token is further from the policy's, on average."
    )


TRL_FIELDS = {
    "bf16": Is.PROTOCOL | Is.BY_MACHINE,
    "cache_implementation": Is.FOR_EVALUATION,
    "cast_lm_head_to_fp32": Is.FOR_EVALUATION,
    "chat_template_kwargs": Is.PROTOCOL,
    "dataloader_*": Is.INCIDENTAL,
    "ddp_*": Is.FOR_EVALUATION,
    "ddp_timeout": Is.INCIDENTAL,
    "disable_tqdm": Is.INCIDENTAL | Is.FOR_EVALUATION,
    "ds3_*": Is.FOR_EVALUATION,
    "eval_on_start": Is.INCIDENTAL | Is.DERIVED,
    "eval_strategy": Is.DERIVED,
    "fp16": Is.FOR_EVALUATION | Is.BY_MACHINE,
    "fsdp*": Is.FOR_EVALUATION,
    "generation_kwargs": Is.PROTOCOL,
    "gradient_accumulation_steps": Is.INCIDENTAL | Is.DERIVED,
    "hub_*": Is.INCIDENTAL | Is.DERIVED,
    "*liger*": Is.FOR_EVALUATION,
    "log_*": Is.INCIDENTAL,
    "logging_*": Is.INCIDENTAL,
    "max_completion_length": Is.PROTOCOL,
    "min_p": Is.PROTOCOL,
    "model_init_kwargs": Is.FOR_EVALUATION,
    "per_device_*": Is.INCIDENTAL | Is.DERIVED,
    "per_device_eval_batch_size": Is.FOR_EVALUATION,
    "push_to_hub": Is.INCIDENTAL,
    "repetition_penalty": Is.PROTOCOL,
    "report_to": Is.INCIDENTAL,
    "run_name": Is.INCIDENTAL | Is.DERIVED,
    "save_*": Is.INCIDENTAL,
    "seed": Is.PROTOCOL,
    "temperature": Is.PROTOCOL,
    "tf32": Is.FOR_EVALUATION,
    "top_[kp]": Is.PROTOCOL,
    "use_cpu": Is.FOR_EVALUATION,
    "use_vllm": Is.PROTOCOL,
    "vllm_*": Is.FOR_EVALUATION,
    "vllm_gpu_memory_utilization": Is.INCIDENTAL,
    "vllm_server_*": Is.INCIDENTAL,
}
"""TRL declares these fields, so their properties cannot stand in their annotations."""


@cache
def trainer_properties(name: str) -> Is:
    """The properties of any field of `GameGRPOConfig`."""
    own = declared_properties(Objective) | declared_properties(TrainerSettings)
    if name in own:
        return own[name]
    return properties_in(found for pattern, found in TRL_FIELDS.items() if fnmatch(name, pattern))
