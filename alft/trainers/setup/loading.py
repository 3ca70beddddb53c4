"""Load a model and set up its sampling just as TRL's trainer would, but with no trainer."""

from typing import Any

from transformers import GenerationConfig
from transformers.integrations.liger import apply_liger_kernel
from trl.chat_template_utils import get_chat_template_end_of_turn_token_id
from trl.trainer.utils import create_model_from_path

from alft.errors import InputError
from alft.sharing import attention, families
from alft.sharing.sampler import LocalSampler
from alft.sharing.stopping import StopRule
from alft.trainers.config import GameGRPOConfig
from alft.trainers.setup.adapters import load_adapted
from alft.trainers.setup.networks import settle_kernels


def load_model(name: str, adapter: str | None, **options: Any) -> Any:
    """`options` are for `from_pretrained`."""
    options = {"use_kernels": False} | options
    if adapter is None:
        return create_model_from_path(name, **options)
    return load_adapted(name, adapter, **options)


def apply_liger(model: Any, args: GameGRPOConfig) -> None:
    """A trainer does this only when it begins to train."""
    if not args.use_liger_kernel:
        return
    layers_only = (args.liger_kernel_config or {}) | {"fused_linear_cross_entropy": False}
    try:
        apply_liger_kernel(model, layers_only)
    except ImportError as error:
        raise InputError(
            "trainer.use_liger_kernel=true needs the package liger-kernel. Install it, or set "
            "trainer.use_liger_kernel=false."
        ) from error


def local_sampler(
    model: Any, tokenizer: Any, args: GameGRPOConfig, is_chat: bool, longest: int | None
) -> LocalSampler:
    """`longest` is the most tokens of a prompt and its trace."""
    if not getattr(model, "is_quantized", False):
        model.to(args.device)
    model.requires_grad_(False).eval()
    settle_kernels(model, args.uses_hub_kernels)
    apply_liger(model, args)
    declared = model.generation_config.eos_token_id
    ends = [tokenizer.eos_token_id, *(declared if isinstance(declared, list) else [declared])]
    ends += [get_chat_template_end_of_turn_token_id(tokenizer)] if is_chat else []
    ends = [token for token in dict.fromkeys(ends) if token is not None]
    same = ("temperature", "top_p", "top_k", "min_p", "repetition_penalty", "cache_implementation")
    padding = tokenizer.eos_token_id if tokenizer.pad_token is None else tokenizer.pad_token_id
    settings = {
        "max_new_tokens": args.max_completion_length,
        "do_sample": True,
        "pad_token_id": padding,
        "bos_token_id": tokenizer.bos_token_id,
        "eos_token_id": ends,
        **{name: getattr(args, name) for name in same},
    }
    config = GenerationConfig(**settings | (args.generation_kwargs or {}), disable_compile=True)
    stop = StopRule(args.stop_strings or [], tokenizer, ends)
    sampler = LocalSampler(model, config, stop, False, *args.sampling_limits)
    obstacle = families.obstacle(sampler.network, longest) or families.adapter_obstacle(model)
    if args.share_prompts and not (obstacle or args.sampling_changes):
        attention.install(model)
        sampler.shares_prompts = True
    return sampler
