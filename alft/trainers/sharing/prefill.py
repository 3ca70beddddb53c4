"""Compute the keys and values of prompts, a bounded number of tokens at a time."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from alft.trainers.sharing.attention import AttentionLayer, as_bias, packed_inputs
from alft.trainers.sharing.cache import Cache
from alft.trainers.sharing.segments import Segments, unpack

PASS_TOKENS = 2048
"""More in one pass would be no faster, and their activations could outweigh the cache."""


def prefill(model: Any, rows: Sequence[Sequence[int]], stem: Cache | None = None) -> Cache:
    """The cache of rows of tokens, padded on the right. All follow the one row of `stem`."""
    width = max(map(len, rows))
    cache = Cache(len(rows), len(rows), width, width)
    offset = stem.length if stem else 0
    size = max(1, PASS_TOKENS // max(1, width))
    for start in range(0, len(rows) if width else 0, size):
        layout = _Pass(Segments(rows[start : start + size], 0, model.device), cache, start, stem)
        tokens, positions = layout.segments.tokens, layout.segments.positions + offset
        if not len(tokens):  # A model cannot take an empty row, and the padding must be written.
            tokens, positions = pad(tokens, (0, 1)), pad(positions, (0, 1))
        model.base_model(**packed_inputs(tokens, positions, layout))
    return cache


class _Pass:
    """The layout of one pass, which fills the rows of `cache` from `start`."""

    def __init__(self, segments: Segments, cache: Cache, start: int, stem: Cache | None) -> None:
        self.segments, self.cache, self.start, self.stem = segments, cache, start, stem

    def attend(self, layer: AttentionLayer, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        queries, *own = (unpack(tensor, self.segments.index) for tensor in (query, key, value))
        self.cache.write(layer.number, self.start, *own)
        if not len(self.segments.tokens):
            return torch.zeros_like(query)
        if not self.stem or not self.stem.length:
            return self.segments.pack(layer.attend(queries, own[0], own[1], None))
        keys, values = (
            torch.cat([before.expand(len(queries), -1, -1, -1).to(after), after], dim=2)
            for before, after in zip(self.stem.read(layer.number), own, strict=True)
        )
        places = torch.arange(keys.size(2), device=keys.device)
        bias = as_bias(layer.sees(places[self.stem.length :, None] - places), value)
        return self.segments.pack(layer.attend(queries, keys, values, bias))
