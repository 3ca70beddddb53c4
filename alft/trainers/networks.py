"""Make the policy and its reference the models that the objective assumes."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from accelerate import Accelerator
from huggingface_hub import constants
from transformers import PreTrainedModel, TrainerCallback
from transformers.integrations import is_deepspeed_zero3_enabled
from trl.trainer import grpo_trainer

from alft.errors import InputError
from alft.referee.biases import dropout_rates
from alft.trainers.config import GameGRPOConfig
from alft.trainers.overriding import overridden
from alft.trainers.vllm.engine import engine_factory
from alft.trainers.weights import base_model, is_sharded

SIXTEEN_BITS = (
    "The trained weights are {}, which rounds most small updates away. Load them as float32 "
    "(model.dtype=float32), or use LoRA. A GPU still computes in bf16."
)
_MOVE_THE_BASE = ("pissa", "olora", "corda", "astra", "loftq", "lora_ga")


@contextmanager
def while_trl_builds(model: Any, peft_config: Any, args: GameGRPOConfig) -> Iterator[None]:
    """For the block in which TRL builds its trainer, which has no arguments for any of this.

    TRL then loads a model of text alone, takes the starting policy for its reference, uses alft's
    subclass of its vLLM engine, and sends no telemetry.
    """
    # Kernels from the Hub stay off, unless `model_init_kwargs` asks for them.
    load: Any = partial(grpo_trainer.create_model_from_path, use_kernels=False)
    if args.beta:
        _require_unmoved_base(model, peft_config)
        is_in_memory = isinstance(model, PreTrainedModel) and not is_deepspeed_zero3_enabled()
        # TRL would reload the reference by name. A model in memory may have none, or other weights.
        # With a `peft_config`, the reference is the model with its adapter off.
        if is_in_memory and peft_config is None:
            load = partial(_given, copy.deepcopy(model).eval())
    parts = {"create_model_from_path": load, "model_accepts_images": partial(_given, False)}
    if args.use_vllm:
        parts["VLLMGeneration"] = engine_factory(args)
    with overridden(grpo_trainer, **parts), overridden(constants, HF_HUB_DISABLE_TELEMETRY=True):
        yield


def _given(value: Any, *_: Any, **__: Any) -> Any:
    return value


def _require_unmoved_base(model: Any, peft_config: Any) -> None:
    for adapter in (peft_config, *getattr(model, "peft_config", {}).values()):
        start = getattr(adapter, "init_lora_weights", None)
        if str(start).lower().startswith(_MOVE_THE_BASE):
            raise InputError(
                f"init_lora_weights={start!r} changes the base weights, which TRL takes for the "
                "KL's reference. Use LoRA's usual start, or beta=0."
            )


def prepare(networks: list[Any], args: GameGRPOConfig, accelerator: Accelerator) -> None:
    """`networks` are the policy and then any reference, once TRL has loaded them."""
    for network in networks:
        settle_kernels(network, args.uses_hub_kernels)
        if args.disable_dropout:
            remove_dropout(network)
    policy = base_model(accelerator.unwrap_model(networks[0]))
    is_multimodal = policy.config.get_text_config() is not policy.config
    if is_multimodal and args.ddp_find_unused_parameters is None:
        # Text gives a vision tower no gradient, and DDP would wait for one.
        args.ddp_find_unused_parameters = True
        if accelerator.ddp_handler is not None:
            accelerator.ddp_handler.find_unused_parameters = True
    is_quantised = getattr(policy, "is_quantized", False)
    if is_quantised or not is_sharded(accelerator):  # FSDP and DeepSpeed keep a float32 copy.
        keep_small_updates(networks[0], is_quantised, args)


def settle_kernels(network: torch.nn.Module, is_asked: bool) -> None:
    """Call once the network is on its device.

    By default, Transformers swaps layers for kernels from the Hub when a model on a GPU changes
    between `train()` and `eval()`. That fails offline, and a reference never changes.
    """
    model = next((part for part in network.modules() if isinstance(part, PreTrainedModel)), None)
    if model is not None:
        model.set_use_kernels(is_asked)
    # On a CPU with AVX-512 BF16, sampling would repack 4-bit weights for good, for a kernel that
    # rounds to 16 bits and has no backward pass.
    for layer in network.modules():
        if getattr(layer, "support_avx512bf16_for_cpu", False):
            vars(layer)["support_avx512bf16_for_cpu"] = False


def remove_dropout(model: torch.nn.Module) -> None:
    """TRL turns off only `nn.Dropout` layers. Llama's attention, for one, keeps a plain number."""
    for module in model.modules():
        for holder in (module, getattr(module, "config", module)):
            for name in dropout_rates(holder):
                setattr(holder, name, 0.0)


def keep_small_updates(model: torch.nn.Module, is_quantised: bool, args: GameGRPOConfig) -> None:
    """A 16-bit weight does not move at all under an update of less than about 1/500 of itself."""
    coarse = [p for p in model.parameters() if p.requires_grad and p.element_size() < 4]
    if is_quantised:  # TRL has cast these adapters down, which the user did not ask for.
        for parameter in coarse:
            parameter.data = parameter.data.float()
    elif coarse:
        args.refuse_unsafe([SIXTEEN_BITS.format(coarse[0].dtype)])


class WakeFSDP(TrainerCallback):
    """FSDP settles its gradients' type at the first pass. With vLLM and LoRA that would be the
    reference's, in which the adapter is off and nothing is trainable.
    """

    def on_train_begin(self, args: Any, state: Any, control: Any, model: Any, **_: Any) -> None:
        with torch.no_grad():
            model(input_ids=torch.zeros(1, 2, dtype=torch.long, device=args.device))
