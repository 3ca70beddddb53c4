"""Route a model's attention to ours, for just the calls that ask for it."""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention
from transformers import AttentionInterface, PreTrainedModel

# Tests hold each of these against the model's own attention.
ARCHITECTURES = ("gpt2", "llama", "mistral", "qwen2", "qwen3")
_NAME = "alft_shared_prompts"


class Layout(Protocol):
    def attend(self, layer: int, query: Tensor, key: Tensor, value: Tensor, scale: float) -> Tensor:
        """Attention for one layer. Arguments and result are [tokens, heads, width]."""


def obstacle(model: PreTrainedModel) -> str | None:
    """Why this model's attention cannot be replaced, or None if it can."""
    config = model.config
    if config.model_type not in ARCHITECTURES or not type(model).__module__.startswith(
        "transformers."
    ):
        return f"the architecture {config.model_type} has not been checked"
    if config._attn_implementation not in ("sdpa", "eager"):
        return f"the attention kernel is {config._attn_implementation}"
    if getattr(config, "sliding_window", None) is not None:
        return "the model has a sliding window"
    if (getattr(config, "rope_parameters", None) or {}).get("rope_type") in ("dynamic", "longrope"):
        return "the model's position encoding depends on the batch's length"
    return None


def install(model: PreTrainedModel) -> None:
    """From now on, `model(**packed_inputs(...))` attends by its layout. Other calls are unchanged.

    The switch is made around each attention call, not around the forward pass, so that activation
    checkpointing repeats it when it computes a layer again.
    """
    AttentionInterface.register(_NAME, _attention)
    for module in model.modules():
        is_attention = type(module).__name__.endswith("Attention")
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


class Segments:
    """Runs of tokens that lie end to end in a packed row, seen as the rows of a padded batch."""

    def __init__(self, lengths: Sequence[int], start: int, device: torch.device) -> None:
        self.lengths = torch.tensor(lengths, device=device)
        steps = torch.arange(max(1, *lengths), device=device)
        self.mask = steps < self.lengths[:, None]
        starts = start + self.lengths.cumsum(0) - self.lengths
        self.index = torch.where(self.mask, starts[:, None] + steps, 0)
        self.positions = steps.expand_as(self.mask)[self.mask]
        self._filled = self.mask.flatten().nonzero()[:, 0]

    def pack(self, batch: Tensor) -> Tensor:
        """[rows, heads, steps, width] → [tokens, heads, width]."""
        return batch.transpose(1, 2).flatten(0, 1).index_select(0, self._filled)

    def attend_within(self, query: Tensor, key: Tensor, value: Tensor, scale: float) -> Tensor:
        """Causal attention inside each segment. Padding comes last, so it needs no mask."""
        batches = (unpack(tensor, self.index) for tensor in (query, key, value))
        return self.pack(grouped_attention(*batches, is_causal=True, scale=scale))


def unpack(packed: Tensor, index: Tensor) -> Tensor:
    """[tokens, heads, width] → [rows, heads, steps, width], by an index [rows, steps]."""
    return packed.index_select(0, index.flatten()).unflatten(0, index.shape).transpose(1, 2)


def grouped_attention(*tensors: Tensor, **options: Any) -> Tensor:
    query, key, value = tensors
    if query.device.type == "cpu":
        return scaled_dot_product_attention(query, key, value, enable_gqa=True, **options)
    # With a mask, GPUs have no memory-efficient kernel for grouped heads.
    key, value = (t.repeat_interleave(query.size(1) // t.size(1), dim=1) for t in (key, value))
    return scaled_dot_product_attention(query, key, value, **options)


def _attention(
    module: Any, *tensors: Tensor, shared_layout: Layout, scaling: float, **_: Any
) -> tuple[Tensor, None]:
    query, key, value = (tensor[0].transpose(0, 1) for tensor in tensors[:3])
    return shared_layout.attend(module.layer_idx, query, key, value, scaling)[None], None


def _switch_on(module: Any, _arguments: Any, options: dict[str, Any]) -> None:
    if "shared_layout" in options:
        module._own_attention = module.config._attn_implementation_internal
        module.config._attn_implementation_internal = _NAME


def _switch_off(module: Any, _arguments: Any, _output: Any) -> None:
    if module.config._attn_implementation_internal == _NAME:
        module.config._attn_implementation_internal = module._own_attention
