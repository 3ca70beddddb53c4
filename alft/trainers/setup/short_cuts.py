"""Which of `alft.sharing`'s short cuts a trainer can take, with no change to its gradient."""

from dataclasses import dataclass

from trl import GRPOTrainer

from alft.errors import notice
from alft.sharing import attention, families
from alft.trainers.setup.networks import is_sharded

_CHECKED = ("NO", "MULTI_CPU", "MULTI_GPU", "FSDP", "DEEPSPEED")


@dataclass(frozen=True)
class ShortCuts:
    scoring: bool = False
    sampling: bool = False
    idle_traces: bool = False
    """Whether a trace with zero advantage adds nothing to the loss, nor to its divisor."""


def install_short_cuts(trainer: GRPOTrainer, longest: int | None) -> ShortCuts:
    """`longest` is the most tokens of a prompt and its trace, if that is known."""
    args = trainer.args
    if not args.share_prompts:
        return ShortCuts()
    to_both = families.obstacle(trainer.language_model, longest) or _obstacle_to_both(trainer)
    to_both = to_both or families.adapter_obstacle(trainer.model)
    to_scoring = to_both or _obstacle_to_scoring(trainer)
    to_sampling = to_both or _obstacle_to_sampling(trainer)
    obstacles = {"sampling": to_sampling, "scoring": to_scoring}
    if (to_sampling or to_scoring) and trainer.accelerator.is_main_process:
        parts = " and ".join(part for part, obstacle in obstacles.items() if obstacle)
        reasons = "; ".join(dict.fromkeys(filter(None, obstacles.values())))
        notice(f"Using TRL's own {parts}, with no sharing of prompts: {reasons}.")
    if to_scoring and (to_sampling or families.is_hybrid(trainer.language_model)):
        return ShortCuts(sampling=not to_sampling)
    for model in trainer.networks:
        attention.install(model)
    idle_traces = (
        not to_scoring
        and (args.mode == "unbiased" or args.beta == 0)
        and args.loss_type in ("dr_grpo", "grpo", "dapo")
        and args.top_entropy_quantile == 1
        and not (args.entropy_coef or args.use_adaptive_entropy)
    )
    return ShortCuts(not to_scoring, not to_sampling, idle_traces)


def _obstacle_to_both(trainer: GRPOTrainer) -> str | None:
    kind = trainer.accelerator.distributed_type.value
    reasons = {
        f"the run is distributed by {kind}": kind not in _CHECKED,
        "the run uses FSDP 1": trainer.is_fsdp_enabled and not trainer.accelerator.is_fsdp2,
        "a sequence is split over devices": trainer.accelerator.parallelism_config
        and trainer.accelerator.parallelism_config.non_data_parallel_size > 1,
        "the model is split over devices": trainer.is_model_parallel,
        "the model is compiled": trainer.args.torch_compile,
        "dropout or NEFTune is on": not trainer.args.disable_dropout
        or trainer.args.neftune_noise_alpha,
        "rollouts are made by tools or a function": trainer.tools or trainer.rollout_func,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _obstacle_to_scoring(trainer: GRPOTrainer) -> str | None:
    reasons = {
        "the model has recurrent layers": families.is_hybrid(trainer.language_model),
        "the router's loss counts every row's tokens": trainer.aux_loss_enabled,
        "vLLM samples from a cut-down distribution": trainer.use_vllm
        and trainer.args.sampling_changes,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _obstacle_to_sampling(trainer: GRPOTrainer) -> str | None:
    if trainer.use_vllm or trainer.use_transformers_continuous_batching:
        return "another engine samples"
    if is_sharded(trainer):
        return "the run uses FSDP or DeepSpeed"
    return next((f"{setting} is set" for setting in trainer.args.sampling_changes), None)
