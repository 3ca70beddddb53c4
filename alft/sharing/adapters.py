"""Lend a model's layers faster weights while it decodes.

LoRA is folded into its layers, since three small products cost far more than one. On a CPU each
matrix is also packed once into oneDNN's layout, which a plain product would redo for every token.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from peft.tuners import lora
from torch import Tensor
from torch.nn.functional import linear

MOST_WEIGHTS = 2**29
"""The copies take up to 2 GiB. A larger model spends little of its time on the adapter."""
FEWEST_TOKENS = 12
"""Copying reads and writes every weight, which shorter traces do not earn back."""
SMALLEST_PACKED = 2**16
"""A smaller matrix stays in the CPU's cache, and gains nothing from being packed."""


@contextmanager
def folded_adapters(model: torch.nn.Module) -> Iterator[None]:
    """For float32 only, as fewer bits would round the adapter away.

    PEFT's own merge and unmerge would leave a rounding error in the base weights at every step.
    """
    layers: list[Any] = [layer for layer in model.modules() if _can_fold(layer)]
    inner = {layer.base_layer for layer in layers}
    plain = (layer for layer in model.modules() if type(layer) is torch.nn.Linear)
    layers += [layer for layer in plain if layer not in inner and _can_pack(layer.weight)]
    layers = [layer for layer in layers if "forward" not in vars(layer)]
    with ExitStack() as undo:
        if sum(layer.weight.numel() for layer in layers) <= MOST_WEIGHTS:
            for layer in layers:
                layer.forward = _product(_folded(layer), layer.bias)
                undo.callback(delattr, layer, "forward")
        yield


def _can_fold(layer: Any) -> bool:
    return (
        type(layer) is lora.Linear
        and not (layer.merged or layer.disable_adapters or layer.lora_variant)
        and not any(layer.lora_bias.values())
    )


def _can_pack(weight: Tensor) -> bool:
    has_kernels = weight.is_cpu and torch.backends.cpu.get_cpu_capability().startswith("AVX")
    is_plain = weight.dtype == torch.float32 and weight.numel() >= SMALLEST_PACKED
    return has_kernels and is_plain and torch.backends.mkldnn.is_available()


@torch.no_grad()
def _folded(layer: Any) -> Tensor:
    if not isinstance(layer, lora.Linear):
        return layer.weight.detach()
    names = (name for name in layer.active_adapters if name in layer.lora_A)
    weight = sum(map(layer.get_delta_weight, names), start=layer.weight.detach())
    return weight.T if layer.fan_in_fan_out else weight


def _product(weight: Tensor, bias: Tensor | None) -> Callable[[Tensor], Tensor]:
    if not _can_pack(weight):
        return partial(linear, weight=weight, bias=bias)
    packed = torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), 32)
    product = torch.ops.mkldnn._linear_pointwise.default
    return lambda inputs: product(inputs, packed, bias, "none", [], "")
