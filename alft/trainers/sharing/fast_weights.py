"""Lend a model's layers faster weights while it decodes.

In float32, LoRA is folded into its layers, since three small products cost far more than one. On a
CPU each matrix is also packed once into oneDNN's layout, which is otherwise redone for each token.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from peft.tuners import lora
from torch import Tensor
from torch.nn.functional import linear
from transformers.pytorch_utils import Conv1D

Product = Callable[[Tensor], Tensor]

MOST_WEIGHTS = 2**29
"""The copies take up to 2 GiB. A larger model spends little of its time on the adapter."""
FEWEST_TOKENS = 12
"""Copying reads and writes every weight, which shorter traces do not earn back."""
SMALLEST_PACKED = 2**16
"""A smaller matrix stays in the CPU's cache, and gains nothing from being packed."""


@contextmanager
def folded_adapters(model: torch.nn.Module) -> Iterator[None]:
    """PEFT's own merge and unmerge would leave a rounding error in the weights at every step."""
    layers: list[Any] = [layer for layer in model.modules() if _can_fold(layer)]
    inner = {layer.base_layer for layer in layers}
    plain = (layer for layer in model.modules() if type(layer) is torch.nn.Linear)
    layers += [layer for layer in plain if layer not in inner and _can_pack(layer.weight)]
    layers = [layer for layer in layers if "forward" not in vars(layer)]
    with ExitStack() as undo:
        if sum(layer.weight.numel() for layer in layers) <= MOST_WEIGHTS:
            for layer in layers:
                layer.forward = _forward(layer)
                undo.callback(delattr, layer, "forward")
        yield


def _can_fold(layer: Any) -> bool:
    return (
        type(layer) is lora.Linear
        and is_plain(layer.base_layer)
        and not (layer.merged or layer.disable_adapters or layer.lora_variant)
        and not any(layer.lora_bias.values())
    )


def _can_pack(weight: Tensor) -> bool:
    has_kernels = weight.is_cpu and torch.backends.cpu.get_cpu_capability().startswith("AVX")
    if not (has_kernels and torch.backends.mkldnn.is_available()):
        return False
    is_bf16 = weight.dtype == torch.bfloat16 and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    return (is_bf16 or weight.dtype == torch.float32) and weight.numel() >= SMALLEST_PACKED


@torch.no_grad()
def _forward(layer: Any) -> Product:
    weight = layer.weight.detach()
    if not isinstance(layer, lora.Linear):
        return _product(weight, layer.bias)
    names = [name for name in layer.active_adapters if name in layer.lora_A]
    if weight.dtype == torch.float32 or not names:
        weight = sum(map(layer.get_delta_weight, names), start=weight)
        return _product(weight.T if layer.fan_in_fan_out else weight, layer.bias)
    # Folding into 16 bits would round the adapter away.
    base = _product(weight.T if layer.fan_in_fan_out else weight, layer.bias)
    down = torch.cat([layer.lora_A[name].weight for name in names]).to(weight)
    up = torch.cat([layer.lora_B[n].weight * layer.scaling[n] for n in names], dim=1).to(weight)

    def adapted(inputs: Tensor) -> Tensor:
        inputs = inputs.to(down.dtype)
        return base(inputs).add_(linear(linear(inputs, down), up))

    return adapted


def _product(weight: Tensor, bias: Tensor | None) -> Product:
    if not _can_pack(weight):
        return partial(linear, weight=weight, bias=bias)
    packed = torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), 32)
    product, dtype = torch.ops.mkldnn._linear_pointwise.default, weight.dtype
    bias = None if bias is None else bias.to(dtype)
    return lambda inputs: product(inputs.to(dtype), packed, bias, "none", [], "")


@contextmanager
def cast_once(model: torch.nn.Module, dtype: torch.dtype) -> Iterator[None]:
    """For passes under autocast that have no backward. Their results are the same to the bit.

    A layer is lent the copy, so an embedding that shares its weight keeps the original.
    """
    with ExitStack() as undo:
        for layer in model.modules():
            if is_plain(layer) and (weight := layer.get_parameter("weight")).dtype == torch.float32:
                undo.callback(setattr, layer, "weight", weight)
                layer.weight = torch.nn.Parameter(weight.detach().to(dtype), requires_grad=False)
        yield


def is_plain(layer: torch.nn.Module) -> bool:
    """Whether a layer is just a matrix product: not quantised, and not offloaded."""
    return type(layer) in (torch.nn.Linear, Conv1D) and "forward" not in vars(layer)
