"""Where a trainer can use prefix sharing, with no change to its gradient."""

from dataclasses import dataclass
from typing import Any

from accelerate import Accelerator

from alft.errors import notice
from alft.trainers.config import GameGRPOConfig
from alft.trainers.sharing import attention, families
from alft.trainers.weights import base_model, is_sharded

_CHECKED = ("NO", "MULTI_CPU", "MULTI_GPU", "FSDP", "DEEPSPEED")


@dataclass(frozen=True)
class Sharing:
    scoring: bool = False
    sampling: bool = False
    skips_zeros: bool = False
    """Whether a trace with zero advantage adds nothing to the loss, nor to its divisor."""


def plan_sharing(
    networks: list[Any],
    args: GameGRPOConfig,
    accelerator: Accelerator,
    longest: int | None,
    obstacles: dict[str, bool],
    has_router_loss: bool,
) -> Sharing:
    """Decide, tell the user of any obstacle, and give the networks the attention that shares.

    Args:
        networks: The policy, and then any reference.
        longest: The most tokens of a prompt and its trace, if that is known.
        obstacles: Further reasons against all sharing, each with whether it holds.
    """
    if not args.share_prompts:
        return Sharing()
    policy = base_model(accelerator.unwrap_model(networks[0]))
    to_both = (
        families.obstacle(policy, longest)
        or _first(_obstacles_to_both(args, accelerator) | obstacles)
        or families.adapter_obstacle(networks[0])
    )
    to_scoring = to_both or _first(
        {
            "the model has recurrent layers": families.is_hybrid(policy),
            "the router's loss counts every row's tokens": has_router_loss,
            "vLLM samples from a cut-down distribution": args.use_vllm and args.sampling_changes,
        }
    )
    to_sampling = to_both or _first(
        {
            "another engine samples": args.use_vllm or args.use_transformers_continuous_batching,
            "the run uses FSDP or DeepSpeed": is_sharded(accelerator),
            **{f"{setting} is set": True for setting in args.sampling_changes},
        }
    )
    found = {"sampling": to_sampling, "scoring": to_scoring}
    if (to_sampling or to_scoring) and accelerator.is_main_process:
        parts = " and ".join(filter(found.get, found))
        reasons = "; ".join(dict.fromkeys(filter(None, found.values())))
        notice(f"Using TRL's own {parts}, with no prefix sharing: {reasons}.")
    if to_scoring and (to_sampling or families.is_hybrid(policy)):
        return Sharing(sampling=not to_sampling)
    for network in networks:
        attention.install(network)
    skips_zeros = (
        not to_scoring
        and (args.mode == "unbiased" or args.beta == 0)
        and args.loss_type in ("dr_grpo", "grpo", "dapo")
        and args.top_entropy_quantile == 1
        and not (args.entropy_coef or args.use_adaptive_entropy)
    )
    return Sharing(not to_scoring, not to_sampling, skips_zeros)


def _obstacles_to_both(args: GameGRPOConfig, accelerator: Accelerator) -> dict[str, Any]:
    kind, parallel = accelerator.distributed_type.value, accelerator.parallelism_config
    return {
        f"the run is distributed by {kind}": kind not in _CHECKED,
        "the run uses FSDP 1": kind == "FSDP" and not accelerator.is_fsdp2,
        "a sequence is split over devices": parallel and parallel.non_data_parallel_size > 1,
        "the model is compiled": args.torch_compile,
        "dropout or NEFTune is on": not args.disable_dropout or args.neftune_noise_alpha,
    }


def _first(obstacles: dict[str, Any]) -> str | None:
    return next(filter(obstacles.get, obstacles), None)
