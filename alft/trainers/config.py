"""The trainer's settings, and the ones that would void the unbiased gradient."""

from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal

import torch
from pydantic import Field, PositiveInt
from trl import GRPOConfig

from alft import biases, plugins
from alft.compat.arguments import FormerFields
from alft.errors import InputError, require_choice, warn
from alft.estimators.base import HasTable
from alft.estimators.group_tables import require_group_size
from alft.objective import Objective, check_fields, setting
from alft.referee.referee import Referee, find_game
from alft.rules import DEFAULT_SCALING
from alft.trainers.setup import hardware

CORRECTIONS = ("token_truncate", "token_mask", "sequence_truncate", "sequence_mask")


@dataclass
class TrainerSettings:
    """The settings that alft's trainer adds, and that leave the objective as it is."""

    on_collapse: Literal["warn", "stop", "ignore"] = setting(
        "warn", "What to do when the model gives a few answers to all prompts."
    )
    stop_strings: list[str] | None = setting(None, "A completion ends with the first of these.")
    share_prompts: bool = setting(True, "False turns off every short cut, leaving TRL's own path.")
    max_sampling_batch: PositiveInt | None = setting(
        None, "The most completions that a process decodes at once. By default, as many as fit."
    )
    gradient_samples: int | None = setting(
        None, "All K completions are counted, and the gradient is taken from this many of them."
    )
    vllm_max_gap: Annotated[float, Field(gt=0)] | None = setting(
        0.25, "Stop if vLLM's log-probability of a token is further from the policy's, on average."
    )


@dataclass
class GameGRPOConfig(FormerFields, TrainerSettings, Objective, GRPOConfig):
    """`GRPOConfig` with the fields of `Objective` and `TrainerSettings`, as docs/settings.md lists
    them. K is `num_generations`, and the KL weight λ is `beta`.
    """

    # TRL's settings whose defaults differ here. None is settled from the mode or the machine.
    num_generations: int = setting(16, "K, the number of traces for each prompt.")
    per_device_train_batch_size: int = setting(16, "Traces in each forward and backward pass.")
    per_device_eval_batch_size: int | None = setting(None, "By default, one group.")
    loss_type: str | None = setting(None, "By default 'dr_grpo', or 'grpo' in paper mode.")
    disable_dropout: bool = setting(True, "Dropout would sample one policy and score another.")
    bf16: bool | None = setting(None, "By default the launch file's, or true where a GPU has it.")
    use_cpu: bool | None = setting(None, "By default, true where there is no accelerator.")
    vllm_importance_sampling_mode: str | None = setting(
        None, "By default 'token_truncate', or what a resumed run began with."
    )
    vllm_importance_sampling_clip_max: float | None = setting(
        None, "By default 3. Where it would drop samples, none, except in paper mode."
    )
    vllm_server_host: str = setting("127.0.0.1", "Where the vLLM server is.")
    router_aux_loss_coef: float | None = setting(
        None, "By default 0, or a mixture of experts' own value in paper mode."
    )
    dataloader_pin_memory: bool = setting(False, "Batches hold text, so pinning gains nothing.")

    def __post_init__(self) -> None:
        self._check()
        if self.loss_type is None:
            self.loss_type = "dr_grpo" if self.mode == "unbiased" else "grpo"
        if self.scale_rewards is None:
            self.scale_rewards = DEFAULT_SCALING[self.mode]
        if self.router_aux_loss_coef is None and self.mode == "unbiased":
            self.router_aux_loss_coef = 0.0
        self.top_k: int = self.top_k or 0  # Transformers would take None for 50.
        if self.per_device_eval_batch_size is None:
            self.per_device_eval_batch_size = self.num_generations_eval or self.num_generations
        self._asked_correction = (
            self.vllm_importance_sampling_mode,
            self.vllm_importance_sampling_clip_max,
        )
        self.settle_correction("token_truncate")
        hardware.choose_device(self)
        hardware.choose_precision(self)
        try:
            super().__post_init__()
        except ValueError as error:
            raise InputError(str(error)) from error
        hardware.keep_gradients_sharded(self)
        if self.n_gpu > 1:  # TRL refuses DataParallel, which is what Transformers would then use.
            self._n_gpu = 1
        if self.mode == "unbiased":
            dropout = [] if self.disable_dropout else [biases.DROPOUT]
            for name, effect in (*biases.breaches(self), *dropout):
                warn(
                    f"{name}={getattr(self, name)} {effect}, so the gradient of "
                    "mode=unbiased is no longer exact."
                )

    def settle_correction(self, default: str) -> None:
        """Fill in what the user left open of how traces are weighed for vLLM's gap."""
        mode, cap = self._asked_correction[0] or default, self._asked_correction[1]
        require_choice("vllm_importance_sampling_mode", mode, CORRECTIONS)
        if cap is None and (self.mode == "paper" or mode.endswith("truncate")):
            cap = 3.0
        self.vllm_importance_sampling_mode, self.vllm_importance_sampling_clip_max = mode, cap

    @property
    def corrects_each_token(self) -> bool:
        by_token = str(self.vllm_importance_sampling_mode).startswith("token")
        return self.vllm_importance_sampling_correction and by_token

    def referee(self, estimator: HasTable | None, reader: Any) -> Referee:
        """A new referee with this objective."""
        objective = {field.name: getattr(self, field.name) for field in fields(Objective)}
        return Referee(estimator, reader=reader, **objective)

    def to_dict(self) -> dict[str, Any]:
        return dict(super().to_dict() | self.by_name)

    @property
    def uses_hub_kernels(self) -> bool:
        return bool((self.model_init_kwargs or {}).get("use_kernels"))

    @property
    def sampling_limits(self) -> tuple[torch.dtype | None, int | None, int]:
        """The precision and the two batch sizes of a `LocalSampler`."""
        dtype = torch.bfloat16 if self.bf16 else torch.float16 if self.fp16 else None
        return dtype, self.max_sampling_batch, self.per_device_eval_batch_size or 1

    def _check(self) -> None:
        self.take_former_fields()
        self.check_objective()
        self.check_stop_strings()
        check_fields(self, TrainerSettings, skip=["stop_strings"])
        title = f"game={plugins.name_of(self.game)}"
        plugins.require_options(title, find_game(self.game), self.game_options or {})
        require_group_size(self.num_generations)
        for name in ("temperature", "max_completion_length"):
            if not (getattr(self, name) or 0) > 0:
                raise InputError(f"{name} must be above 0; got {getattr(self, name)}.")
        if self.gradient_samples not in (None, *range(1, self.num_generations + 1)):
            raise InputError(
                f"gradient_samples must be from 1 to K={self.num_generations}; "
                f"got {self.gradient_samples}."
            )
        if self.remove_unused_columns:
            raise InputError("remove_unused_columns=True would drop the labels. Leave it off.")
        if self.multi_objective_aggregation != "sum_then_normalize":
            raise InputError(
                f"multi_objective_aggregation={self.multi_objective_aggregation} is not supported: "
                "the game's reward is summed with the others. Weigh them with reward_weights."
            )

    def check_stop_strings(self) -> None:
        if isinstance(self.stop_strings, str) or not all(self.stop_strings or []):
            raise InputError(f"stop_strings must be a list of texts; got {self.stop_strings!r}.")
        if self.stop_strings and self.mask_truncated_completions:
            raise InputError(
                f"mask_truncated_completions=True would drop every trace that ends with one of "
                f"stop_strings={self.stop_strings}. Turn it off, or set stop_strings=[]."
            )

    @property
    def sampling_changes(self) -> list[str]:
        """The settings under which samples are not drawn from the policy's own distribution."""
        return biases.sampling_changes(self)

    @property
    def one_update_per_batch(self) -> bool:
        return biases.one_update_per_batch(self)
