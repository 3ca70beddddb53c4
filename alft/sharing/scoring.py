"""Lay out a padded batch so that one forward pass scores it with each prompt computed once."""

from typing import Any

import torch
from torch import Tensor

from alft.sharing.attention import AttentionLayer, as_bias, packed_inputs
from alft.sharing.repeats import distinct, distinct_rows
from alft.sharing.segments import Segments, unpack


class PackedBatch:
    """Rows of left-padded prompts and right-padded completions.

    Empty rows are left out, and equal ones are scored once. Rows go through the layers together
    for as long as they are equal, and no layer sees a row's last token.

    Attributes:
        inputs: The model's arguments.
        labels: The tokens of the different completions.
        picks: For each label, the position that predicts it.
    """

    def __init__(self, input_ids: Tensor, mask: Tensor, completion_width: int) -> None:
        device, split = input_ids.device, input_ids.size(1) - completion_width
        self._filled = mask[:, split:].bool().any(dim=1)
        rows, self._copies = distinct_rows(torch.where(mask.bool(), input_ids, -1)[self._filled])
        self._scored = rows[:, split:] >= 0
        self.labels = rows[:, split:][self._scored]

        # The prompt's last token leads each trace, whose own last token is only a label.
        leading = torch.where(self._scored, rows[:, split - 1 : -1].clamp(min=0), -1)
        rows, fed = distinct_rows(torch.cat([rows[:, : split - 1], leading], dim=1))
        prefixes, owners = distinct(_unpadded(rows[:, : split - 1]))
        owner = torch.tensor(owners, device=device)
        self.prefixes = Segments(prefixes, 0, device)
        traces = _unpadded(rows[:, split - 1 :])
        self.traces = Segments(traces, len(self.prefixes.tokens), device, owners)
        self.picks = self.traces.index[fed][self.traces.mask[fed]]

        offsets = self.prefixes.lengths[owner[self.traces.rows]]
        self._tokens = torch.cat([self.prefixes.tokens, self.traces.tokens])
        self._positions = torch.cat([self.prefixes.positions, offsets + self.traces.positions])

        self._key_index = torch.cat([self.prefixes.index[owner], self.traces.index], dim=1)
        self._owner = owner
        self._biases: dict[int | None, Tensor] = {}

    @property
    def inputs(self) -> dict[str, Any]:
        return packed_inputs(self._tokens, self._positions, self)

    def spread(self, values: Tensor) -> Tensor:
        """One value for each label → [rows, completion_width], with zeros for padding."""
        rows = values.new_zeros(self._scored.shape).masked_scatter(self._scored, values)
        spread = values.new_zeros(len(self._filled), rows.size(1))
        return spread.masked_scatter(self._filled[:, None], rows.index_select(0, self._copies))

    def attend(self, layer: AttentionLayer, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        # Made once: a Boolean mask would be converted and kept by each layer.
        if layer.window not in self._biases:
            self._biases[layer.window] = as_bias(self._visible(layer), value)
        of_traces = layer.attend(
            unpack(query, self.traces.index),
            unpack(key, self._key_index),
            unpack(value, self._key_index),
            self._biases[layer.window],
        )
        of_prefixes = self.prefixes.attend_within(layer, query, key, value)
        return torch.cat([of_prefixes, self.traces.pack(of_traces)])

    def _visible(self, layer: AttentionLayer) -> Tensor:
        """[traces, 1, steps, keys]: what each token sees of its prefix, and then of its trace."""
        places, steps = (
            torch.arange(part.mask.size(1), device=part.mask.device)
            for part in (self.prefixes, self.traces)
        )
        to_end = self.prefixes.lengths[:, None, None] - places
        of_prefix = (to_end > 0) & layer.sees(to_end + steps[:, None])
        of_trace = layer.sees(steps[:, None] - steps).expand(len(self._owner), -1, -1)
        return torch.cat([of_prefix[self._owner], of_trace], dim=2)[:, None]


def _unpadded(rows: Tensor) -> list[tuple[int, ...]]:
    return [tuple(token for token in row if token >= 0) for row in rows.tolist()]
