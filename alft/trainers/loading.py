"""Load a model or an adapter completely, and set up its sampling as TRL's trainer would."""

import re
from pathlib import Path
from typing import Any

from peft import PeftModel, load_peft_weights
from safetensors import safe_open
from transformers import AutoConfig, AutoModelForCausalLM, GenerationConfig
from transformers.integrations.liger import apply_liger_kernel
from trl.chat_template_utils import get_chat_template_end_of_turn_token_id
from trl.trainer.utils import create_model_from_path

from alft.errors import InputError, reason
from alft.trainers.config import GameGRPOConfig
from alft.trainers.networks import settle_kernels
from alft.trainers.sharing import attention, families
from alft.trainers.sharing.local import LocalSampler
from alft.trainers.sharing.stopping import StopRule

_EMBEDDING = re.compile(r"\.(?:embed_tokens|embed_in|wte|lm_head)(?:\.base_layer)?\.weight$")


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
    settings |= (args.generation_kwargs or {}) | args.eval_sampling
    config = GenerationConfig(**settings, disable_compile=True)
    stop = StopRule(args.stop_strings or [], tokenizer, ends)
    sampler = LocalSampler(model, config, stop, False, *args.sampling_limits)
    obstacle = families.obstacle(sampler.network, longest) or families.adapter_obstacle(model)
    if args.share_prompts and not (obstacle or args.sampling_changes):
        attention.install(model)
        sampler.shares_prompts = True
    return sampler


def load_adapted(base: str, adapter: str, **options: Any) -> PeftModel:
    """`options` are for the base's `from_pretrained`.

    A multimodal checkpoint loads whole, as it does for training, or as its text model alone. The
    layers' names differ between the two, and an adapter fits only one.
    """
    where = {name: options[name] for name in ("revision", "trust_remote_code") if name in options}
    config = AutoConfig.from_pretrained(base, **where)
    shapes = {name: w.shape for name, w in load_peft_weights(adapter, device="cpu").items()}
    is_for_text_model = config.get_text_config() is not config and all(
        name.startswith("base_model.model.model.layers.") or "lm_head" in name for name in shapes
    )
    architecture = AutoModelForCausalLM if is_for_text_model else None
    network = create_model_from_path(base, architecture, **options)
    # An adapter that was trained with added tokens has saved its whole embeddings.
    embeddings = (shape for name, shape in shapes.items() if _EMBEDDING.search(name))
    if (shape := next(embeddings, None)) and shape[0] != len(network.get_input_embeddings().weight):
        network.resize_token_embeddings(shape[0], mean_resizing=False)
    try:
        model = PeftModel.from_pretrained(network, adapter, is_trainable=True)
    except (RuntimeError, IndexError) as error:
        if not re.search("size mismatch|out of (range|bounds)", str(error)):
            raise
        raise InputError(
            f"The adapter in {adapter} does not fit the layers or the vocabulary of {base}: "
            f"{reason(error):.300}"
        ) from error
    load_complete_adapter(model, adapter, model.active_adapter)
    return model


def load_complete_adapter(model: PeftModel, folder: str, name: str) -> None:
    """PEFT passes over weights whose names do not match, and leaves those layers untrained."""
    result = model.load_adapter(folder, name, is_trainable=True)
    unmatched = [*result.unexpected_keys, *result.missing_keys]
    if unmatched:
        raise InputError(
            f"The adapter in {folder} does not fit this model: {len(unmatched)} weights are in "
            f"only one of them, such as {unmatched[0]}. Check which model it was trained on."
        )


def load_missed_weights(model: Any, checkpoint: Path) -> None:
    """Before a resume: load or refuse the weights that Transformers would pass over in silence.

    Some architectures, such as Pythia and Mixtral, are saved under other names than their modules
    have. Transformers would then train on from the starting weights.
    """
    if isinstance(model, PeftModel):
        name = model.active_adapters[0]
        load_complete_adapter(
            model, str(checkpoint if name == "default" else checkpoint / name), name
        )
        return
    saved_names = set()
    for path in checkpoint.glob("*.safetensors"):
        with safe_open(path, "pt") as file:
            saved_names.update(file.offset_keys())
    if not saved_names <= model.state_dict().keys():
        saved = type(model).from_pretrained(checkpoint, dtype=model.dtype)
        model.load_state_dict(saved.state_dict())


def require_trainable(model: Any) -> None:
    # TRL's copy of an adapter, which is the KL's reference, gets no gradient whatever its flag.
    if not any(p.requires_grad and ".ref." not in name for name, p in model.named_parameters()):
        raise InputError(
            "Every weight of the model is frozen, so nothing would be trained. Load an adapter "
            "with PeftModel.from_pretrained(…, is_trainable=True)."
        )
