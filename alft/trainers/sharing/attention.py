"""Route a model's attention to ours, for just the calls that ask for it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention
from transformers import AttentionInterface, PreTrainedModel

_NAME = "alft_shared_prompts"


@dataclass(frozen=True)
class AttentionLayer:
    """How one layer attends, as it tells Transformers' attention interface."""

    number: int
    scale: float
    window: int | None = None
    """A token sees this many, itself included."""
    cap: float | None = None
    sinks: Tensor | None = None
    """For each head, the score of a key that has no value."""

    @property
    def is_fused(self) -> bool:
        """Whether PyTorch's attention kernels can compute it."""
        return self.cap is None and self.sinks is None

    def sees(self, distances: Tensor) -> Tensor:
        """Whether a query attends to a key that lies so many places before it."""
        return (distances >= 0) & (distances < (self.window or torch.inf))

    def weights(self, scores: Tensor, hidden: Tensor, heads: tuple[int, ...]) -> Tensor:
        """The softmax of scaled scores. `heads` is a shape that lays the heads out as they do."""
        if self.cap:
            scores = self.cap * (scores / self.cap).tanh()
        scores = scores.masked_fill(hidden, -torch.inf)
        if self.sinks is None:
            return scores.softmax(dim=-1)
        sinks = self.sinks.view(heads).expand(*scores.shape[:-1], 1)
        return torch.cat([scores, sinks], dim=-1).softmax(dim=-1)[..., :-1]

    def attend(self, query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None) -> Tensor:
        """[rows, heads, steps, width], with a bias of 0 or −∞. With none, it is causal."""
        is_fused = self.is_fused
        if bias is None and not (is_fused and query.size(2) <= (self.window or torch.inf)):
            steps = torch.arange(query.size(2), device=query.device)
            bias = as_bias(self.sees(steps[:, None] - steps), value)
        # With a mask, GPUs have no memory-efficient kernel for grouped heads.
        if not (is_grouped := is_fused and query.is_cpu):
            key, value = (t.repeat_interleave(query.size(1) // t.size(1), 1) for t in (key, value))
        if is_fused or bias is None:
            options: dict[str, Any] = {"is_causal": bias is None, "enable_gqa": is_grouped}
            # Here, and not around the pass, so that activation checkpointing repeats it.
            with without_cudnn():
                return scaled_dot_product_attention(
                    query, key, value, bias, scale=self.scale, **options
                )
        scores = (query @ key.mT).float() * self.scale
        return self.weights(scores, bias.isinf(), (-1, 1, 1)).to(value.dtype) @ value


class Layout(Protocol):
    def attend(self, layer: AttentionLayer, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        """Attention for one layer. Arguments and result are [tokens, heads, width]."""


@contextmanager
def without_cudnn() -> Iterator[None]:
    """For attention whose shape changes from call to call, as it does in sampling and in any pass
    with no padding. cuDNN, which an H100 prefers, plans and keeps a graph for each shape.
    """
    was_enabled = torch.backends.cuda.cudnn_sdp_enabled()
    torch.backends.cuda.enable_cudnn_sdp(False)
    try:
        yield
    finally:
        torch.backends.cuda.enable_cudnn_sdp(was_enabled)


def as_bias(visible: Tensor, like: Tensor) -> Tensor:
    return torch.where(visible, 0, -torch.inf).to(like.dtype)


def install(model: PreTrainedModel) -> None:
    """From now on, `model(**packed_inputs(...))` attends by its layout. Other calls are unchanged.

    The switch is made around each attention call, not around the forward pass, so that activation
    checkpointing repeats it when it computes a layer again.
    """
    AttentionInterface.register(_NAME, _attention)
    for module in model.modules():
        is_attention = type(module).__name__.endswith("Attention") and hasattr(module, "layer_idx")
        if is_attention and _switch_on not in module._forward_pre_hooks.values():
            module.register_forward_pre_hook(_switch_on, with_kwargs=True)
            module.register_forward_hook(_switch_off, always_call=True)


def packed_inputs(tokens: Tensor, positions: Tensor, layout: Layout) -> dict[str, Any]:
    return {
        "input_ids": tokens[None],
        "position_ids": positions[None],
        # Given any 4-D mask, Transformers builds none of its own, which would be tokens².
        "attention_mask": torch.ones(1, 1, 1, 1, dtype=torch.bool, device=tokens.device),
        "use_cache": False,
        "shared_layout": layout,
    }


def _attention(
    module: Any, *tensors: Tensor, shared_layout: Layout, scaling: float, **options: Any
) -> tuple[Tensor, None]:
    query, key, value = (tensor[0].transpose(0, 1) for tensor in tensors[:3])
    window, cap, sinks = map(options.get, ("sliding_window", "softcap", "s_aux"))
    layer = AttentionLayer(module.layer_idx, scaling, window, cap, sinks)
    return shared_layout.attend(layer, query, key, value)[None], None


def _switch_on(module: Any, _arguments: Any, options: dict[str, Any]) -> None:
    if "shared_layout" in options:
        module._own_attention = module.config._attn_implementation_internal
        module.config._attn_implementation_internal = _NAME


def _switch_off(module: Any, _arguments: Any, _output: Any) -> None:
    if module.config._attn_implementation_internal == _NAME:
        module.config._attn_implementation_internal = module._own_attention
