"""`GameGRPOConfig`. Saved models hold a pickle of it, so it stays at this path."""

from contextlib import AbstractContextManager
from copy import copy
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from trl import GRPOConfig

from alft import plugins
from alft.configs.fields import check_fields, setting
from alft.configs.objective import Objective, default_kl_weight
from alft.configs.trainer_settings import TrainerSettings
from alft.errors import InputError, require_choice
from alft.estimators.base import HasTable
from alft.estimators.group_tables import require_group_size
from alft.referee import biases
from alft.referee.referee import Referee, find_game
from alft.trainers import hardware
from alft.trainers.overriding import overridden

CORRECTIONS = ("token_truncate", "token_mask", "sequence_truncate", "sequence_mask")


@dataclass
class GameGRPOConfig(TrainerSettings, Objective, GRPOConfig):
    """`GRPOConfig` with the fields of `Objective` and `TrainerSettings`, as docs/settings.md lists
    them. K is `num_generations`, and the KL weight is `beta`.
    """

    # TRL's settings whose defaults differ here. None is settled from the mode or the machine.
    num_generations: int = setting(16, "K, the number of traces for each prompt.")
    per_device_train_batch_size: int = setting(16, "Traces in each forward and backward pass.")
    per_device_eval_batch_size: int | None = setting(None, "By default, one group.")
    loss_type: str | None = setting(None, "By default 'dr_grpo', or 'grpo' in paper mode.")
    disable_dropout: bool = setting(True, "Dropout would sample one policy and score another.")
    max_grad_norm: float | None = setting(
        None, "By default [only outliers](training.md#clipping) are clipped. At 0 nothing is."
    )
    bf16: bool | None = setting(None, "By default the launch file's, or true where a GPU has it.")
    use_cpu: bool | None = setting(None, "By default, true where there is no accelerator.")
    vllm_importance_sampling_mode: str | None = setting(
        "token_truncate", "The ratio of whole traces is too noisy over thousands of tokens."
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
        self._default_beta = None
        if self.beta is None:
            self.beta = self._default_beta = default_kl_weight(self.game, self.reward_scale)
        if self.loss_type is None:
            self.loss_type = "dr_grpo" if self.mode == "unbiased" else "grpo"
        self.scale_rewards = self.scaling
        if self.router_aux_loss_coef is None and self.mode == "unbiased":
            self.router_aux_loss_coef = 0.0
        self.top_k: int = self.top_k or 0  # Transformers would take None for 50.
        if self.per_device_eval_batch_size is None:
            self.per_device_eval_batch_size = self.num_generations_eval or self.num_generations
        correction = self.vllm_importance_sampling_mode or "token_truncate"
        self.vllm_importance_sampling_mode = correction
        require_choice("vllm_importance_sampling_mode", correction, CORRECTIONS)
        is_capped = self.mode == "paper" or correction.endswith("truncate")
        if self.vllm_importance_sampling_clip_max is None and is_capped:
            self.vllm_importance_sampling_clip_max = 3.0
        hardware.choose_device(self)
        hardware.choose_precision(self)
        try:
            with self.with_numeric_clipping():
                GRPOConfig.__post_init__(self)
        except ValueError as error:
            raise InputError(str(error)) from error
        hardware.keep_gradients_sharded(self)
        if self.n_gpu > 1:  # TRL refuses DataParallel, which is what Transformers would then use.
            self._n_gpu = 1
        self.refuse_bias([*biases.breaches(self), *[biases.DROPOUT] * (not self.disable_dropout)])

    def for_estimator(self, estimator: HasTable | None) -> Self:
        """A copy with no KL term, if `beta` is at its default and the estimator is a baseline."""
        weight = default_kl_weight(self.game, self.reward_scale, estimator)
        if self.beta != self._default_beta or self.beta == weight:
            return self
        own = copy(self)
        own.beta = own._default_beta = weight
        return own

    def require_given_beta(self, checkpoint: str) -> None:
        """For a run that began in the first three releases, which had no KL term by default."""
        if self.beta and self.beta == self._default_beta:
            raise InputError(
                f"{checkpoint} was trained when beta was 0 by default, and it is now "
                f"{self.beta:g}. Pass the value to go on with."
            )

    def with_numeric_clipping(self) -> AbstractContextManager[None]:
        """Transformers and DeepSpeed need a number, and take 0 for no clipping."""
        return overridden(self, max_grad_norm=self.max_grad_norm or 0.0)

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
    def eval_sampling(self) -> dict[str, float]:
        """The settings of sampling that are different for held-out prompts."""
        own = {"temperature": self.eval_temperature, "top_p": self.eval_top_p}
        return {name: v for name, v in own.items() if v not in (None, getattr(self, name))}

    @property
    def uses_hub_kernels(self) -> bool:
        return bool((self.model_init_kwargs or {}).get("use_kernels"))

    @property
    def sampling_limits(self) -> tuple[torch.dtype | None, int | None, int]:
        """The precision and the two batch sizes of a `LocalSampler`."""
        dtype = torch.bfloat16 if self.bf16 else torch.float16 if self.fp16 else None
        return dtype, self.max_sampling_batch, self.per_device_eval_batch_size or 1

    def _check(self) -> None:
        Objective.__post_init__(self)
        self.check_stop_strings()
        check_fields(self, TrainerSettings)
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
