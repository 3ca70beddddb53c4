"""Choose the precision and the threads that are fastest on a CPU, unless the user has chosen."""

import os

import torch

from alft.configs.run_settings import Settings
from alft.errors import notice
from alft.runs import models
from alft.runs.records.folder import RunFolder
from alft.trainers.hardware import has_gpu

NARROWEST = 512
"""In a narrower model, the matrix products are too small to earn back the casts."""
NARROWEST_FOR_THREADS = 128
"""A narrower model is no faster with more threads, and on a busy machine it is far slower."""


def cpu_has_bf16() -> bool:
    """Whether bfloat16 beats float32. Intel's AVX-512 BF16 does not, so Intel's CPUs need AMX."""
    has = torch.cpu.get_capabilities().get
    is_amd = has("sse4a")  # No other maker's CPUs have this extension.
    return bool(has("amx_bf16") or (has("avx512_bf16") and is_amd))


def for_the_cpu(settings: Settings, run: RunFolder | None = None) -> Settings:
    """The settings with bf16 turned on, if that is faster. A run keeps what it began with.

    For a tiny model, it also holds PyTorch to one thread.
    """
    fields = settings.trainer
    on_cpu = fields.get("use_cpu") or not has_gpu()
    is_free = on_cpu and "OMP_NUM_THREADS" not in os.environ
    if is_free and models.width(settings.model) < NARROWEST_FOR_THREADS:
        torch.set_num_threads(1)
    is_launched = os.getenv("ACCELERATE_MIXED_PRECISION", "no") != "no"
    if not on_cpu or is_launched or fields.get("bf16") is not None or fields.get("fp16"):
        return settings
    if run is not None and run.is_run:
        is_wanted = run.read_config()[1]["cpu_bf16"]
    else:
        is_wanted = cpu_has_bf16() and models.width(settings.model) >= NARROWEST
    if not is_wanted:
        return settings
    notice("Computing in bfloat16 on the CPU. For float32, set trainer.bf16=false.")
    return settings.model_copy(update={"trainer": fields | {"bf16": True}})
