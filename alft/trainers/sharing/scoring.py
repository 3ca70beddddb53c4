"""Lay out a padded batch so that one forward pass scores it with each prompt computed once."""

from functools import cached_property
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from alft.trainers.sharing import flash
from alft.trainers.sharing.attention import AttentionLayer, as_bias, packed_inputs
from alft.trainers.sharing.repeats import distinct, distinct_rows
from alft.trainers.sharing.segments import Segments, pack, unpack

BUNDLE_TOKENS = 128
"""Attention kernels are slow on shorter rows, and in longer ones most pairs would be masked."""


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
        self._owner = torch.tensor(owners, device=device)
        self.prefixes = Segments(prefixes, 0, device)
        traces = _unpadded(rows[:, split - 1 :])
        self.traces = Segments(traces, len(self.prefixes.tokens), device, owners)
        self.picks = self.traces.index[fed][self.traces.mask[fed]]

        offsets = self.prefixes.lengths[self._owner[self.traces.rows]]
        self._tokens = torch.cat([self.prefixes.tokens, self.traces.tokens])
        self._positions = torch.cat([self.prefixes.positions, offsets + self.traces.positions])

    @property
    def inputs(self) -> dict[str, Any]:
        return packed_inputs(self._tokens, self._positions, self)

    def spread(self, values: Tensor) -> Tensor:
        """One value for each label → [rows, completion_width], with zeros for padding."""
        rows = values.new_zeros(self._scored.shape).masked_scatter(self._scored, values)
        spread = values.new_zeros(len(self._filled), rows.size(1))
        return spread.masked_scatter(self._filled[:, None], rows.index_select(0, self._copies))

    def attend(self, layer: AttentionLayer, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        layout = self._sequences if flash.can_attend(layer, value) else self._bundles
        return layout.attend(layer, query, key, value)

    @cached_property
    def _sequences(self) -> flash.Sequences:
        return flash.Sequences(self.prefixes, self.traces, self._owner)

    @cached_property
    def _bundles(self) -> "_Bundles":
        return _Bundles(self.prefixes, self.traces, self._owner, self._positions)


class _Bundles:
    """The layout for any attention kernel: padded rows of traces, and a bias that parts them."""

    def __init__(
        self, prefixes: Segments, traces: Segments, owner: Tensor, positions: Tensor
    ) -> None:
        self.prefixes, self.traces, self._positions = prefixes, traces, positions
        self._owner, self._index, self._cells = _bundled(traces, owner.tolist())
        self._key_index = torch.cat([prefixes.index[self._owner], self._index.clamp(min=0)], dim=1)
        self._biases: dict[int | None, Tensor] = {}

    def attend(self, layer: AttentionLayer, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        # Made once: a Boolean mask would be converted and kept by each layer.
        if layer.window not in self._biases:
            self._biases[layer.window] = as_bias(self._visible(layer), value)
        of_traces = layer.attend(
            unpack(query, self._index.clamp(min=0)),
            unpack(key, self._key_index),
            unpack(value, self._key_index),
            self._biases[layer.window],
        )
        of_prefixes = self.prefixes.attend_within(layer, query, key, value)
        return torch.cat([of_prefixes, pack(of_traces, self._cells)])

    def _visible(self, layer: AttentionLayer) -> Tensor:
        """[bundles, 1, tokens, keys]: what each token sees of its prefix, then of its bundle."""
        index, prefixes = self._index, self.prefixes
        positions = self._positions[index][:, :, None]
        places = torch.arange(prefixes.mask.size(1), device=index.device)
        of_prefix = prefixes.mask[self._owner, None] & layer.sees(positions - places)
        # The tokens that follow a token in any trace lie right after it in the packed row.
        ends = self.traces.index.amax(dim=1, keepdim=True).expand_as(self.traces.index)
        ends = torch.zeros_like(self._positions).scatter_reduce(
            0, self.traces.index[self.traces.mask], ends[self.traces.mask], "amax"
        )
        queries, keys = index[:, :, None], index[:, None]
        follows = (keys >= 0) & (keys <= queries) & (queries <= ends[keys])
        of_bundle = (follows & layer.sees(positions - positions.mT)) | (queries == keys)
        return torch.cat([of_prefix, of_bundle], dim=2)[:, None]


def _bundled(traces: Segments, owners: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """Lay short traces of one prefix side by side, so that attention has little padding.

    Returns each bundle's prefix; the places of its tokens in the packed row, padded with −1; and
    for each of the traces' tokens, a cell of that table that holds it.
    """
    lengths = traces.lengths.tolist()
    paths = [row[:length] for row, length in zip(traces.index.tolist(), lengths, strict=True)]
    room = max(BUNDLE_TOKENS, *lengths)
    bundles: list[tuple[int, set[int]]] = []
    for owner, path in sorted(zip(owners, paths, strict=True)):
        if bundles and bundles[-1][0] == owner and len(bundles[-1][1].union(path)) <= room:
            bundles[-1][1].update(path)
        else:
            bundles.append((owner, set(path)))
    width = max(len(places) for _, places in bundles)
    index = [sorted(places) + [-1] * (width - len(places)) for _, places in bundles]
    cells = {place: cell for cell, place in enumerate(chain(*index)) if place >= 0}
    parts = [owner for owner, _ in bundles], index, [cells[place] for place in sorted(cells)]
    return tuple(map(traces.index.new_tensor, parts))  # type: ignore[return-value]


def _unpadded(rows: Tensor) -> list[tuple[int, ...]]:
    return [tuple(token for token in row if token >= 0) for row in rows.tolist()]
