"""Score a packed row with FlashAttention, which takes sequences of any lengths with no padding.

The tokens that a prefix or a trace does not share with an earlier one are its last, and they lie
together in the packed row. So they are one sequence of queries, whose keys are all of its tokens.
The kernel's causal mask aligns the last query with the last key.
"""

import torch
from torch import Tensor
from torch.backends.cuda import SDPAParams, can_use_flash_attention
from torch.nn.functional import pad

from alft.trainers.sharing.attention import AttentionLayer
from alft.trainers.sharing.segments import Segments


def can_attend(layer: AttentionLayer, value: Tensor) -> bool:
    """It needs 16 bits and a recent NVIDIA GPU."""
    if not (value.is_cuda and torch.version.cuda and layer.is_fused and value.size(-1) % 8 == 0):
        return False
    batch = value.transpose(0, 1)[None]
    return can_use_flash_attention(SDPAParams(batch, batch, batch, None, 0.0, False, False))


class Sequences:
    """The layout of `prefixes` and then `traces`. `owner` is each trace's prefix."""

    def __init__(self, prefixes: Segments, traces: Segments, owner: Tensor) -> None:
        whole_index = torch.cat([prefixes.index[owner], traces.index], dim=1)
        whole_mask = torch.cat([prefixes.mask[owner], traces.mask], dim=1)
        queries, keys, places = [], [], []
        for segments, index, mask in (
            (prefixes, prefixes.index, prefixes.mask),
            (traces, whole_index, whole_mask),
        ):
            rows, counts = segments.rows.unique_consecutive(return_counts=True)
            queries.append(counts)
            keys.append(mask[rows].sum(dim=1))
            places.append(index[rows][mask[rows]])
        self.key_places = torch.cat(places)
        self.starts = [pad(torch.cat(sizes).cumsum(0), (1, 0)).int() for sizes in (queries, keys)]
        # A bound of 1 would select a kernel for decoding.
        self.longest = [max(2, int(torch.cat(sizes).max())) for sizes in (queries, keys)]

    def attend(self, layer: AttentionLayer, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        # Through float32, in which the gradients of a shared token's copies are then summed.
        keys, values = (t.float().index_select(0, self.key_places).to(value) for t in (key, value))
        # `varlen_attn` is free to choose another kernel, whose mask may be aligned differently.
        return torch.ops.aten._flash_attention_forward(
            *(query.to(value).contiguous(), keys, values, *self.starts, *self.longest),
            dropout_p=0.0,
            is_causal=True,
            return_debug_mask=False,
            scale=layer.scale,
            window_size_left=layer.window - 1 if layer.window else -1,
            window_size_right=0,
        )[0]
