"""Settle the device and the precision between the settings, the launcher and the machine."""

import os
import re
import shutil
import subprocess
import sysconfig
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch

from alft import processes
from alft.errors import InputError, warn

_PRECISION = "ACCELERATE_MIXED_PRECISION"
_SHARDING = {"FSDP": "ACCELERATE_USE_FSDP", "DeepSpeed": "ACCELERATE_USE_DEEPSPEED"}


def launched_sharding() -> str | None:
    """What the launch file has asked for: "FSDP", "DeepSpeed" or neither."""
    asked = (name for name, flag in _SHARDING.items() if os.getenv(flag, "").lower() == "true")
    return next(asked, None)


def has_gpu() -> bool:
    """Whether this launch can use one. Apple's cannot be shared among processes."""
    is_shared = torch.backends.mps.is_available() and processes.count() > 1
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


LEAST_DRIVER = {"12": 525, "13": 580}
"""For each major version of CUDA."""


def gpu_fault() -> str | None:
    """Whole sentences, or None if the GPU is sound, absent, or hidden on purpose."""
    if torch.cuda.is_available():
        return _too_old() or _missing_for_triton()
    is_hidden = os.getenv("CUDA_VISIBLE_DEVICES", "0").split(",")[0] in ("", "-1")
    if is_hidden or torch.accelerator.is_available() or not (found := _first_gpu()):
        return None
    return f"This machine has a GPU ({found[0]}) that PyTorch cannot use: {_reason(found[1])}"


def _first_gpu() -> tuple[str, int] | None:
    """Its name and its driver's major version."""
    query = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        output = subprocess.run(query, capture_output=True, text=True, timeout=30).stdout
    except (OSError, subprocess.TimeoutExpired):
        return None
    if "version mismatch" in output:  # The driver was updated, and the old one is still loaded.
        return "NVIDIA", 0
    found = re.match(r"(.+), (\d+)\.", output)
    return (found[1], int(found[2])) if found else None


def _reason(driver: int) -> str:
    if not (cuda := torch.version.cuda):
        return f"torch {torch.__version__} was built without CUDA. Install a build that has it."
    if not driver:
        return "the loaded driver differs from its libraries. Restart the machine."
    if driver < (least := LEAST_DRIVER.get(cuda.split(".")[0], 0)):
        return (
            f"its build for CUDA {cuda} needs driver {least}, and this is driver {driver}. Update "
            "the driver, or install a build of torch for an older CUDA."
        )
    return "CUDA does not start. Check CUDA_VISIBLE_DEVICES, and the job's or container's GPUs."


def _too_old() -> str | None:
    built = [int(n) for n in re.findall(r"sm_(\d+)", " ".join(torch.cuda.get_arch_list()))]
    major, minor = torch.cuda.get_device_capability(0) if built else (0, 0)
    if 10 * major + minor >= min(built, default=0):
        return None
    return (
        f"The GPU has compute capability {major}.{minor}, and torch {torch.__version__} needs "
        f"{min(built) / 10}. Install a build of torch for an older CUDA."
    )


def _missing_for_triton() -> str | None:
    """TRL scores tokens with Triton, which compiles a Python module when it first runs."""
    compilers = [os.environ["CC"]] if os.getenv("CC") else ["gcc", "clang"]
    needs = {
        f"a C compiler ({' or '.join(compilers)})": any(map(shutil.which, compilers)),
        "Python's headers (Python.h)": Path(sysconfig.get_path("include"), "Python.h").is_file(),
    }
    if all(needs.values()) or find_spec("triton") is None:
        return None
    missing = " and ".join(need for need, is_met in needs.items() if not is_met)
    return (
        f"Triton cannot build its GPU kernels without {missing}. On Debian or Ubuntu, install "
        "build-essential and python3-dev."
    )
