"""Decode with one copy of each prompt's keys and values, which all of its branches attend to.

A branch's keys are in three caches: the *stem*, which is the beginning that all prompts have in
common, such as worked examples; the rest of its prompt's prefix; and its own tokens. Branches that
were admitted together form a *cohort*. They are equally long, so their cache has no padding. All
cohorts go through the model's matrices as one batch, and only attention takes them in turn.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from alft.trainers.sharing.attention import AttentionLayer, as_bias, packed_inputs
from alft.trainers.sharing.cache import Cache
from alft.trainers.sharing.repeats import distinct, seats
from alft.trainers.sharing.segments import Segments, unpack

Product = Callable[[Tensor, Tensor], Tensor]


class PackedDecoder:
    """Holds a row for each branch. It is the layout of a step of one token from each row."""

    refills = True
    """Whether it can admit prompts while others are being decoded."""

    def __init__(self, model: Any, stem: tuple[int, ...], max_tokens: int) -> None:
        self.model, self.max_tokens = model, max_tokens
        self.stem = prefill(model, [stem])
        self.cohorts: list[_Cohort] = []

    def admit(self, prompts: Sequence[tuple[int, ...]], traces: int) -> None:
        """Add a row for each prompt, to be fed its last token. They may fork into `traces` rows."""
        for cohort in self.cohorts:
            cohort.own.release()
            cohort.prefixes.release()
        rests, owners = distinct(prompt[self.stem.length : -1] for prompt in prompts)
        lengths = torch.tensor([len(rest) for rest in rests], device=self.model.device)
        caches = prefill(self.model, rests, self.stem), Cache(len(prompts), traces, self.max_tokens)
        self.cohorts.append(_Cohort(self.stem, *caches, owners, lengths))

    def advance(self, tokens: Tensor) -> Tensor:
        """Feed each row a token, and give the logits of the next."""
        for cohort in self.cohorts:
            cohort.own.grow()
            cohort.masks.clear()
        return self.model(**packed_inputs(tokens, self.positions, self)).logits[0]

    @property
    def positions(self) -> Tensor:
        return torch.cat([cohort.positions for cohort in self.cohorts])

    def keep(self, parents: Sequence[int], traces: Sequence[int]) -> list[int]:
        """Go on with these rows, some perhaps twice, and give the row that each is now in.

        `traces` are the numbers of traces on them.
        """
        rows, kept, old_start, start = [0] * len(parents), [], 0, 0
        for cohort in self.cohorts:
            span = range(old_start, old_start := old_start + cohort.own.rows)
            if children := [child for child, parent in enumerate(parents) if parent in span]:
                cohort.own.most_rows = sum(traces[child] for child in children)
                places = cohort.keep([parents[child] - span.start for child in children])
                for child, place in zip(children, places, strict=True):
                    rows[child] = start + place
                start += len(children)
                kept.append(cohort)
        self.cohorts = kept
        return rows

    def attend(self, layer: AttentionLayer, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        if len(self.cohorts) == 1:
            return self.cohorts[0].attend(layer, query, key, value)
        sizes = [cohort.own.rows for cohort in self.cohorts]
        parts = zip(self.cohorts, *(t.split(sizes) for t in (query, key, value)), strict=True)
        return torch.cat([cohort.attend(layer, *tensors) for cohort, *tensors in parts])


class _Cohort:
    """`owners` are each branch's row of `prefixes`, and `lengths` are those rows' own."""

    def __init__(
        self, stem: Cache, prefixes: Cache, own: Cache, owners: list[int], lengths: Tensor
    ) -> None:
        self.stem, self.prefixes, self.own = stem, prefixes, own
        self.width, self.start = prefixes.length, stem.length + prefixes.length
        self.masks: dict[int | None, Tensor] = {}
        self._seat(owners, lengths[owners])

    @property
    def positions(self) -> Tensor:
        return self.lengths + (self.length - self.width - 1)

    @property
    def length(self) -> int:
        """A branch's keys, with the padding of its prefix."""
        return self.stem.length + self.prefixes.length + self.own.length

    def keep(self, parents: list[int]) -> list[int]:
        if sorted(parents) == list(range(self.own.rows)):
            return parents
        rows = self.own.keep(parents)
        in_order = [parent for _, parent in sorted(zip(rows, parents, strict=True))]
        needed, owners = distinct(self.owners[parent] for parent in in_order)
        places = self.prefixes.keep(needed)
        self.prefixes.most_rows = len(needed)
        self._seat([places[owner] for owner in owners], self.lengths[in_order])
        return rows

    def attend(self, layer: AttentionLayer, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        self.own.append(layer.number, key, value)
        # [branches, key heads, queries for each, width]
        query = query.to(value.dtype).unflatten(1, (key.size(1), -1))
        if layer.window not in self.masks:
            self.masks[layer.window] = self._hidden(layer)
        levels: list[tuple[Product, list[Tensor]]] = [
            (product, cache.read(layer.number))
            for product, cache in (
                (self._times_shared, self.stem),
                (self._times_shared, self.prefixes),
                (torch.matmul, self.own),
            )
            if cache.length
        ]
        # Rounded like the values and multiplied in float32, as fused attention does it. Qwen's
        # scores run into the thousands, where bfloat16 would round away whole nats.
        wide = torch.promote_types(value.dtype, torch.float32)
        query = query.to(wide) * layer.scale
        with torch.autocast(query.device.type, enabled=False):
            scores = [times(query, keys.to(wide).mT) for times, (keys, _) in levels]
        hidden = self.masks[layer.window]
        weights = layer.weights(torch.cat(scores, -1), hidden, (key.size(1), -1, 1))
        parts = weights.to(value.dtype).split([part.size(-1) for part in scores], dim=-1)
        *others, total = (
            times(part, values) for part, (times, (_, values)) in zip(parts, levels, strict=True)
        )
        return sum(others, total).flatten(1, 2)

    def _seat(self, owners: list[int], lengths: Tensor) -> None:
        """Give each branch a seat among those of its prefix, so that all meet it in one product."""
        places = seats(owners)
        self.owners, self.lengths, self.seats = owners, lengths, max(places) + 1
        self.owner, self.seat = torch.tensor([owners, places], device=lengths.device)

    def _hidden(self, layer: AttentionLayer) -> Tensor:
        """[branches, 1, 1, keys]: the padding, and whatever lies outside the layer's window."""
        places = torch.arange(self.length, device=self.lengths.device)
        padding, is_prompt = (self.width - self.lengths)[:, None], places < self.start
        hidden = (places >= self.start - padding) & is_prompt
        if layer.window:
            hidden |= ~layer.sees(self.length - 1 - places - is_prompt * padding)
        return hidden[:, None, None]

    def _times_shared(self, rows: Tensor, shared: Tensor) -> Tensor:
        """rows[r] @ shared[owner[r]], without a copy of `shared` for each branch."""
        _, heads, queries, width = rows.shape
        if len(shared) == 1:
            product = rows.transpose(0, 1).flatten(1, 2) @ shared[0]
            return product.unflatten(1, (-1, queries)).transpose(0, 1)
        seated = rows.new_zeros(len(shared), heads, self.seats, queries, width)
        seated[self.owner, :, self.seat] = rows
        product = (seated.flatten(2, 3) @ shared).unflatten(2, (self.seats, queries))
        return product[self.owner, :, self.seat]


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
