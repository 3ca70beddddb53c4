"""Round a model's matrices once for a whole decoding, where autocast would for every token."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from transformers.pytorch_utils import Conv1D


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
