"""Make the policy and its reference the models that the objective assumes."""

import copy
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from transformers import PreTrainedModel, TrainerCallback
from transformers.integrations import is_deepspeed_zero3_enabled
from trl import GRPOTrainer
from trl.trainer import grpo_trainer

from alft.biases import dropout_rates
from alft.errors import InputError, warn
from alft.overriding import overridden

_MOVE_THE_BASE = ("pissa", "olora", "corda", "astra", "loftq", "lora_ga")


def true_reference(model: Any, peft_config: Any) -> AbstractContextManager[None]:
    """While TRL builds its trainer in this block, its reference is the starting policy."""
    for adapter in (peft_config, *getattr(model, "peft_config", {}).values()):
        start = getattr(adapter, "init_lora_weights", None)
        if str(start).lower().startswith(_MOVE_THE_BASE):
            raise InputError(
                f"init_lora_weights={start!r} changes the base weights, which TRL takes for the "
                "KL's reference. Use LoRA's usual start, or beta=0."
            )
    if peft_config is not None:  # The reference is the model with its adapter off.
        return nullcontext()
    if not isinstance(model, PreTrainedModel) or is_deepspeed_zero3_enabled():
        return nullcontext()
    # TRL would reload it by name. A model in memory may have none, or other weights.
    reference = copy.deepcopy(model).eval()
    return overridden(grpo_trainer, create_model_from_path=lambda *_, **__: reference)


def text_only() -> AbstractContextManager[None]:
    """In this block TRL loads a plain model of text: with no processor of images, and with no
    kernels from the Hub unless `model_init_kwargs` asks for them.
    """
    load = partial(grpo_trainer.create_model_from_path, use_kernels=False)
    return overridden(
        grpo_trainer, model_accepts_images=lambda _: False, create_model_from_path=load
    )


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
    """TRL stills only `nn.Dropout` layers. Llama's attention, for one, keeps a plain number."""
    for module in model.modules():
        for holder in (module, getattr(module, "config", module)):
            for name in dropout_rates(holder):
                setattr(holder, name, 0.0)


def keep_small_updates(model: torch.nn.Module, is_quantised: bool) -> None:
    """A 16-bit weight does not move at all under an update of less than about 1/500 of itself."""
    coarse = [p for p in model.parameters() if p.requires_grad and p.element_size() < 4]
    if is_quantised:  # TRL has cast these adapters down, which the user did not ask for.
        for parameter in coarse:
            parameter.data = parameter.data.float()
    elif coarse:
        warn(
            f"The trained weights are {coarse[0].dtype}, which rounds most small updates away. "
            "Load them as float32 (model.dtype=float32), or use LoRA. A GPU still computes in bf16."
        )


def prepare_networks(trainer: GRPOTrainer) -> None:
    for network in trainer.networks:
        settle_kernels(network, trainer.args.uses_hub_kernels)
        if trainer.args.disable_dropout:
            remove_dropout(network)
    config = trainer.language_model.config
    if config.get_text_config() is not config and trainer.args.ddp_find_unused_parameters is None:
        _expect_unused_weights(trainer)
    is_quantised = getattr(trainer.language_model, "is_quantized", False)
    if is_quantised or not is_sharded(trainer):
        keep_small_updates(trainer.model, is_quantised)  # Those two keep a float32 copy.


def is_sharded(trainer: GRPOTrainer) -> bool:
    return bool(trainer.is_fsdp_enabled or trainer.is_deepspeed_enabled)


def _expect_unused_weights(trainer: GRPOTrainer) -> None:
    """Text gives a vision tower no gradient, and DDP would wait for one."""
    trainer.args.ddp_find_unused_parameters = True
    if trainer.accelerator.ddp_handler is not None:
        trainer.accelerator.ddp_handler.find_unused_parameters = True


class WakeFSDP(TrainerCallback):
    """FSDP settles its gradients' type at the first pass. With vLLM and LoRA that would be the
    reference's, in which the adapter is off and nothing is trainable.
    """

    def on_train_begin(self, args: Any, state: Any, control: Any, model: Any, **_: Any) -> None:
        with torch.no_grad():
            model(input_ids=torch.zeros(1, 2, dtype=torch.long, device=args.device))
