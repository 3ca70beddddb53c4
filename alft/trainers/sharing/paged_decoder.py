"""Decode on a GPU, with a cache whose tensors stay in place, as CUDA graphs need.

Each token's keys and values lie on a *page* of the cache, and a table gives the pages of each row.
So rows share a prompt, fork and end by changes to the table alone.
"""

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from alft.trainers.sharing.attention import AttentionLayer, packed_inputs
from alft.trainers.sharing.cache import Cache
from alft.trainers.sharing.graphs import Graphs
from alft.trainers.sharing.packed_decoder import prefill
from alft.trainers.sharing.repeats import distinct

Kernel = Callable[..., Tensor]

SMALLEST_BATCH = 32
"""A pass has this many rows times a power of two, so that few graphs are needed. The spare rows
use page 0."""


def kernel_for(device: torch.device) -> Kernel | None:
    """`paged_attention.attend`, if it runs on this device."""
    if device.type != "cuda" or not find_spec("triton"):
        return None
    from alft.trainers.sharing.paged_attention import attend

    return attend


class PagedDecoder:
    """Has the methods of `PackedDecoder`, for at most `batch` traces of prompts up to `longest`."""

    refills = True

    def __init__(
        self,
        model: Any,
        kernel: Kernel,
        stem: tuple[int, ...],
        longest: int,
        max_tokens: int,
        batch: int,
    ) -> None:
        self.model, self.kernel, self.max_tokens = model, kernel, max_tokens
        self.stem = prefill(model, [stem])
        self.graphs = Graphs(model.device)

        # The inputs of a pass. Rows that are not in use hold zeros.
        self.table = torch.zeros(batch, longest + max_tokens, dtype=torch.long, device=model.device)
        self.positions, self.tokens = self.table.new_zeros(2, batch)

        self.cache: dict[int, tuple[Tensor, Tensor]] = {}
        self.pages = 0
        self.free = self.table.new_zeros(0)
        self.passes_left: list[int] = []  # For each row.
        self.promised = 0  # The pages that the running traces may yet take.

    @property
    def rows(self) -> int:
        return len(self.passes_left)

    def admit(self, prompts: Sequence[tuple[int, ...]], traces: int) -> None:
        """Add a row for each prompt, to be fed its last token. They may fork into `traces` rows."""
        start = self.stem.length
        rests, owners = distinct(prompt[start:-1] for prompt in prompts)
        prefixes = prefill(self.model, rests, self.stem)
        lengths = self.table.new_tensor([len(rest) for rest in rests])
        tokens = sum(map(len, rests))
        self.promised += traces * self.max_tokens
        self._make_room(tokens + self.promised)

        stem_pages = torch.arange(1, 1 + start, device=lengths.device)
        self._store(self.stem, stem_pages[None])
        is_token = torch.arange(prefixes.length, device=lengths.device) < lengths[:, None]
        pages = lengths.new_zeros(is_token.shape).masked_scatter(is_token, self._take(tokens))
        self._store(prefixes, pages)

        new = slice(self.rows, self.rows + len(prompts))
        self.table[new, :start] = stem_pages
        self.table[new, start : start + prefixes.length] = pages[owners]
        self.positions[new] = start + lengths[owners]
        self.passes_left += [self.max_tokens] * len(prompts)

    def advance(self, tokens: Tensor) -> Tensor:
        """Feed each row a token, and give the logits of the next."""
        rows = self.rows
        self.tokens[:rows] = tokens
        self.table[:rows].scatter_(1, self.positions[:rows, None], self._take(rows)[:, None])
        size = min(len(self.table), max(SMALLEST_BATCH, 2 ** (rows - 1).bit_length()))
        logits = self.graphs.run(self._forward, size)
        self.positions[:rows] += 1
        self.passes_left = [left - 1 for left in self.passes_left]
        return logits[:rows]

    def keep(self, parents: Sequence[int], traces: Sequence[int]) -> list[int]:
        """Go on with these rows, some perhaps twice, and give the row that each is now in.

        `traces` are the numbers of traces on them.
        """
        index = self.table.new_tensor(parents)
        for tensor in (self.table, self.positions):
            tensor[: len(parents)] = tensor[index]
            tensor[len(parents) :] = 0
        self.passes_left = [self.passes_left[parent] for parent in parents]
        self.promised = sum(n * left for n, left in zip(traces, self.passes_left, strict=True))
        return list(range(len(parents)))

    def attend(self, layer: AttentionLayer, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        cache = self._layer(layer.number, value)
        return self.kernel(layer, query, (key, value), cache, self.table, self.positions)

    def _forward(self, size: int) -> Tensor:
        inputs = packed_inputs(self.tokens[:size], self.positions[:size], self)
        return self.model(**inputs).logits[0]

    def _make_room(self, wanted: int) -> None:
        """Free the pages that no row has, and add more if those are too few."""
        reserved = torch.arange(1 + self.stem.length, device=self.table.device)
        used = torch.cat([reserved, self.table[: self.rows].flatten()]).unique()
        needed = len(used) + wanted
        if needed > self.pages:
            self.graphs = Graphs(self.table.device)
            self.pages = needed
            for pair in self.cache.values():
                for tensor in pair:
                    tensor.resize_(needed, *tensor.shape[1:])
        is_free = used.new_ones(self.pages, dtype=torch.bool).index_fill_(0, used, False)
        self.free = is_free.nonzero()[:, 0]

    def _take(self, count: int) -> Tensor:
        pages, self.free = self.free.split([count, len(self.free) - count])
        return pages

    def _store(self, source: Cache, pages: Tensor) -> None:
        """Copy the tokens of `source` to these pages, [rows, tokens]."""
        for layer in source.layers:
            keys, values = (tensor.transpose(1, 2) for tensor in source.read(layer))
            for own, new in zip(self._layer(layer, values), (keys, values), strict=True):
                own[pages] = new

    def _layer(self, layer: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """A layer's keys and values, as [pages, heads, width]."""
        if layer not in self.cache:
            shape = self.pages, *like.shape[-2:]
            self.cache[layer] = like.new_empty(shape), like.new_empty(shape)
        return self.cache[layer]
