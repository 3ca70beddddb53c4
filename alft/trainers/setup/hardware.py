"""Settle the device and the precision between the settings, the launcher and the machine."""

import os
from typing import Any

import torch

from alft.errors import InputError, warn
from alft.trainers.setup.gpu_faults import gpu_fault

_PRECISION = "ACCELERATE_MIXED_PRECISION"
_SHARDING = {"FSDP": "ACCELERATE_USE_FSDP", "DeepSpeed": "ACCELERATE_USE_DEEPSPEED"}


def launched_sharding() -> str | None:
    """What the launch file has asked for: "FSDP", "DeepSpeed" or neither."""
    asked = (name for name, flag in _SHARDING.items() if os.getenv(flag, "").lower() == "true")
    return next(asked, None)


def has_gpu() -> bool:
    """Whether this launch can use one. Apple's cannot be shared among processes."""
    is_shared = torch.backends.mps.is_available() and int(os.getenv("WORLD_SIZE", "1")) > 1
    return torch.accelerator.is_available() and not is_shared


def choose_device(args: Any) -> None:
    sharding, precision = launched_sharding(), os.getenv(_PRECISION, "no")
    fault = None if args.use_cpu else gpu_fault()
    if args.use_cpu is None:
        args.use_cpu = not has_gpu()
        if args.use_cpu and (sharding or precision != "no"):
            advice = fault or "Check the driver, CUDA_VISIBLE_DEVICES and the job's allocation."
            raise InputError(
                f"The launch file asks for {sharding or precision}, but PyTorch finds no GPU. "
                f"{advice} To train on the CPU, use launch/cpu.yaml or set trainer.use_cpu=true."
            )
    if fault:
        warn(f"{fault} To use the CPU with no warning, set trainer.use_cpu=true.")
    if args.use_cpu and sharding:
        warn(f"use_cpu=True turns {sharding} off: every process holds the whole model.")
    checkpointing = getattr(args, "activation_checkpointing", None), args.gradient_checkpointing
    if args.use_cpu and checkpointing == (None, None):
        args.activation_checkpointing = False  # A CPU is short of time, not of memory.


def choose_precision(args: Any) -> None:
    """A setting outranks the launch file, which outranks what the device can do."""
    launched = os.getenv(_PRECISION, "no")
    if args.bf16 is False and launched == "bf16":
        os.environ[_PRECISION] = "no"  # Transformers, Accelerate and DeepSpeed each read it.
    if launched == "fp16" and not args.bf16:
        args.fp16 = True
    if args.bf16 is None:
        native = torch.cuda.is_available() and torch.cuda.is_bf16_supported(False)
        args.bf16 = not args.fp16 and (launched == "bf16" or (native and not args.use_cpu))


def keep_gradients_sharded(args: Any) -> None:
    """While it accumulates, FSDP would hold the whole model's gradient on every device."""
    if args.fsdp or launched_sharding() == "FSDP":
        own = args.accelerator_config.gradient_accumulation_kwargs or {}
        args.accelerator_config.gradient_accumulation_kwargs = {"sync_each_batch": True} | own
