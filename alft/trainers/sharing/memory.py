"""Choose how many traces to decode at once, from the memory that is free."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import torch

from alft.trainers.sharing.families import is_hybrid
from alft.trainers.sharing.sampling import stem_of

MOST_ON_A_CPU = 512
"""A CPU's matrix products gain nothing from more rows."""
_CGROUPS = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
)


def free_bytes(device: torch.device) -> int:
    """What this process could still allocate. PyTorch's own unused blocks count as free."""
    if device.type == "cuda":
        unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + unused
    free = int(psutil.virtual_memory().available)
    for limit, stat, name in _CGROUPS:  # A container may have less than its machine.
        with suppress(OSError, ValueError, KeyError):
            most, lines = (Path("/sys/fs/cgroup", file).read_text() for file in (limit, stat))
            free = min(free, int(most) - int(dict(map(str.split, lines.splitlines()))[name]))
    return free


def sampling_memory(device: torch.device, reserved: int = 0, processes: int = 1) -> int:
    """The bytes that sampling may take: half of a GPU's free memory, or a quarter of the machine's.

    `reserved` bytes will be needed for something else, and `processes` share the machine.
    """
    share = 2 if device.type == "cuda" else 4 * processes
    return max(0, free_bytes(device) - reserved) // share


def batch_within(memory: int, model: Any, prompts: Sequence[Sequence[int]], tokens: int) -> int:
    """The most traces of these prompts that fit in `memory` bytes, if all grow to `tokens`."""
    fitting = int(memory / trace_bytes(model, prompts, tokens))
    most = min(fitting, MOST_ON_A_CPU) if model.device.type == "cpu" else fitting
    return min(len(prompts), max(1, most - most % 8 if most > 8 else most))


def trace_bytes(model: Any, prompts: Sequence[Sequence[int]], tokens: int) -> float:
    """What a trace of one of these prompts takes to decode, if it grows to `tokens`."""
    config = model.config.get_text_config()
    cached = sum(map(_cached_numbers, config.per_layer_config))
    device = model.device.type
    dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else model.dtype

    prefix: float = max(map(len, prompts))
    if not is_hybrid(model):
        # Traces share their prompt, but the slowest keep it for longer, and it is held twice
        # while a GPU copies it into pages.
        traces_per_prompt = len(prompts) / len(set(map(tuple, prompts)))
        prefix = (prefix - len(stem_of(prompts))) * 2 / traces_per_prompt
    logits = config.vocab_size * (4 if device == "cpu" else 20)  # A GPU draws from all at once.
    return cached * dtype.itemsize * (prefix + tokens) + logits


def _cached_numbers(layer: Any) -> int:
    """In a token's key and value. Gemma 4's layers differ in this."""
    heads = getattr(layer, "num_attention_heads", 1)
    width = getattr(layer, "head_dim", None) or layer.hidden_size // heads
    return int(2 * width * (getattr(layer, "num_key_value_heads", None) or heads))
