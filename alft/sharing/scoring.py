"""Lay out a padded batch so that one forward pass scores it with each prompt computed once."""

from typing import Any

import torch
from torch import Tensor

from alft.sharing.attention import Segments, grouped_attention, packed_inputs, unpack


class PackedBatch:
    """Rows of left-padded prompts and right-padded completions. Empty rows are left out.

    Attributes:
        inputs: The model's arguments.
        labels: The completions' tokens. The last `len(labels)` positions predict them, in order.
    """

    def __init__(self, input_ids: Tensor, mask: Tensor, completion_width: int) -> None:
        device, mask = input_ids.device, mask.bool()
        split = input_ids.size(1) - completion_width
        self.scored = mask[:, split:]
        rows = self.scored.any(dim=1)
        input_ids, mask = input_ids[rows], mask[rows]

        prefixes = torch.where(mask, input_ids, -1)[:, :split]
        prefixes[:, -1] = -1  # The last token leads each trace instead.
        distinct, owner = prefixes.unique(dim=0, return_inverse=True)
        shared = distinct[distinct >= 0]
        self.prefixes = Segments((distinct >= 0).sum(dim=1).tolist(), 0, device)
        lengths = mask[:, split:].sum(dim=1)
        self.traces = Segments(lengths.tolist(), len(shared), device)

        self.labels = input_ids[:, split:][mask[:, split:]]
        tokens = torch.cat([shared, input_ids[:, split - 1 : -1][mask[:, split:]]])
        offsets = self.prefixes.lengths[owner].repeat_interleave(lengths)
        positions = torch.cat([self.prefixes.positions, offsets + self.traces.positions])
        self._tokens, self._positions = tokens, positions

        steps = self.traces.mask.size(1)
        causal = torch.ones(steps, steps, dtype=torch.bool, device=device).tril()
        self._key_index = torch.cat([self.prefixes.index[owner], self.traces.index], dim=1)
        self._visible = torch.cat(
            [
                self.prefixes.mask[owner, None].expand(-1, steps, -1),
                causal.expand(len(owner), -1, -1),
            ],
            dim=2,
        )[:, None]
        self._bias: Tensor | None = None

    @property
    def inputs(self) -> dict[str, Any]:
        return packed_inputs(self._tokens, self._positions, self)

    def spread(self, values: Tensor) -> Tensor:
        """One value for each label → [rows, completion_width], with zeros for padding."""
        return values.new_zeros(self.scored.shape).masked_scatter(self.scored, values)

    def attend(self, layer: int, query: Tensor, key: Tensor, value: Tensor, scale: float) -> Tensor:
        if (
            self._bias is None
        ):  # Made once: a Boolean mask would be converted and kept by each layer.
            self._bias = torch.where(self._visible, 0, -torch.inf).to(value.dtype)
        of_traces = grouped_attention(
            unpack(query, self.traces.index),
            unpack(key, self._key_index),
            unpack(value, self._key_index),
            attn_mask=self._bias,
            scale=scale,
        )
        of_prefixes = self.prefixes.attend_within(query, key, value, scale)
        return torch.cat([of_prefixes, self.traces.pack(of_traces)])
