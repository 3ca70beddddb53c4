"""Sample traces with one key-value cache for each prompt, dropping each trace when it ends."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from alft.errors import TrainingFailed
from alft.sharing.attention import Segments, packed_inputs, unpack

_GROWTH = 32
"""Steps by which the traces' cache grows at a time."""


@dataclass
class Sample:
    tokens: list[int] = field(default_factory=list)
    log_probs: list[float] = field(default_factory=list)
    entropy: float = 0.0
    """Summed over its tokens."""


@torch.no_grad()
def sample(
    model: Any,
    prompts: list[list[int]],
    max_tokens: int,
    temperature: float,
    is_finished: Callable[[list[int]], bool],
) -> list[Sample]:
    """One trace for each prompt, from softmax(logits / temperature). At 0, the greedy trace."""
    device = model.device
    numbers: dict[tuple[int, ...], int] = {}
    owners = [numbers.setdefault(tuple(prompt[:-1]), len(numbers)) for prompt in prompts]
    prefixes = _Prefixes(Segments([len(prefix) for prefix in numbers], 0, device))
    # One more token, in no segment, keeps the row from being empty when all prefixes are.
    shared = torch.tensor([*(token for prefix in numbers for token in prefix), 0], device=device)
    model(
        **packed_inputs(shared, pad(prefixes.segments.positions, (0, 1)), prefixes),
        logits_to_keep=1,
    )

    decoder = _Decoder(prefixes, owners)
    samples = [Sample() for _ in prompts]
    running = samples
    tokens = torch.tensor([prompt[-1] for prompt in prompts], device=device)
    for _ in range(max_tokens):
        logits = model(**packed_inputs(tokens, decoder.positions, decoder)).logits[0].float()
        tokens, log_probs, entropies = _draw(logits, temperature)
        decoder.step += 1
        for trace, token, log_prob, entropy in zip(
            running, tokens.tolist(), log_probs.tolist(), entropies.tolist(), strict=True
        ):
            trace.tokens.append(token)
            trace.log_probs.append(log_prob)
            trace.entropy += entropy
        kept = [row for row, trace in enumerate(running) if not is_finished(trace.tokens)]
        if not kept:
            break
        if len(kept) < len(running):
            running, tokens = [running[row] for row in kept], tokens[kept]
            decoder.keep(kept)
    return samples


def _draw(logits: Tensor, temperature: float) -> tuple[Tensor, Tensor, Tensor]:
    log_chances = (logits / (temperature or 1)).log_softmax(dim=-1)
    chances = log_chances.exp()
    tokens = _choose(chances) if temperature else logits.argmax(dim=-1, keepdim=True)
    entropies = -(chances * log_chances).nansum(dim=-1)
    return tokens[:, 0], log_chances.gather(1, tokens)[:, 0], entropies


def _choose(chances: Tensor) -> Tensor:
    if chances.device.type != "cpu":
        return chances.multinomial(1)
    # `multinomial` draws a number for every token of the vocabulary, which a CPU does slowly.
    totals = chances.cumsum(dim=-1, dtype=torch.float64)
    if not totals[:, -1].isfinite().all():
        raise TrainingFailed("The model's output is not finite. Check its weights and precision.")
    return torch.searchsorted(totals, (1 - torch.rand_like(totals[:, :1])) * totals[:, -1:])


def _widened(tensor: Tensor, value: Tensor) -> Tensor:
    """A query or key as fused attention takes it: rounded like the values, multiplied in float32.

    Qwen's scores run into the thousands, where bfloat16 would round away whole nats.
    """
    return tensor.to(value.dtype).to(torch.promote_types(value.dtype, torch.float32))


class _Prefixes:
    """The layout of the one pass over the prefixes. It keeps their keys and values."""

    def __init__(self, segments: Segments) -> None:
        self.segments = segments
        self.cache: dict[int, list[Tensor]] = {}

    def attend(self, layer: int, query: Tensor, key: Tensor, value: Tensor, scale: float) -> Tensor:
        kept = _widened(key, value), value
        self.cache[layer] = [unpack(tensor, self.segments.index).contiguous() for tensor in kept]
        return pad(self.segments.attend_within(query, key, value, scale), (0, 0, 0, 0, 0, 1))


class _Decoder:
    """The layout of a step that takes one token from each running trace."""

    def __init__(self, prefixes: _Prefixes, owners: list[int]) -> None:
        self.shared, self.mask = prefixes.cache, prefixes.segments.mask
        self.own: dict[int, list[Tensor]] = {}
        self.step = 0
        self._seat(owners)

    @property
    def positions(self) -> Tensor:
        return self.mask.sum(dim=1)[self.owner] + self.step

    def keep(self, rows: list[int]) -> None:
        """Drop all other traces, and the prefixes that only they had."""
        index = torch.tensor(rows, device=self.mask.device)
        for layer, pair in self.own.items():
            self.own[layer] = [tensor[index] for tensor in pair]
        needed, owners = self.owner[index].unique(return_inverse=True)
        if len(needed) < len(self.mask):
            self.mask = self.mask[needed]
            for layer, pair in self.shared.items():
                self.shared[layer] = [tensor[needed] for tensor in pair]
        self._seat(owners.tolist())

    def _seat(self, owners: list[int]) -> None:
        """Give each trace a seat among those of its prefix, so that they meet it in one product."""
        taken: Counter[int] = Counter()
        seats = []
        for owner in owners:
            seats.append(taken[owner])
            taken[owner] += 1
        self.owner, self.seat = torch.tensor([owners, seats], device=self.mask.device)
        self.seats = max(taken.values())
        self.hidden = ~self.mask[self.owner, None, None]

    def _times_shared(self, rows: Tensor, shared: Tensor) -> Tensor:
        """rows[r] @ shared[owner[r]], without a copy of `shared` for each trace."""
        _, heads, queries, width = rows.shape
        if len(shared) == 1:
            product = rows.transpose(0, 1).flatten(1, 2) @ shared[0]
            return product.unflatten(1, (-1, queries)).transpose(0, 1)
        seated = rows.new_zeros(len(shared), heads, self.seats, queries, width)
        seated[self.owner, :, self.seat] = rows
        product = (seated.flatten(2, 3) @ shared).unflatten(2, (self.seats, queries))
        return product[self.owner, :, self.seat]

    def _remember(self, layer: int, *new: Tensor) -> list[Tensor]:
        if self.step % _GROWTH == 0:
            old = self.own.get(layer) or [tensor[:, :, None][:, :, :0] for tensor in new]
            self.own[layer] = [pad(tensor, (0, 0, 0, _GROWTH)) for tensor in old]
        for cache, tensor in zip(self.own[layer], new, strict=True):
            cache[:, :, self.step] = tensor
        return [cache[:, :, : self.step + 1] for cache in self.own[layer]]

    def attend(self, layer: int, query: Tensor, key: Tensor, value: Tensor, scale: float) -> Tensor:
        own_keys, own_values = self._remember(layer, _widened(key, value), value)
        shared_keys, shared_values = self.shared[layer]
        # [traces, key heads, queries for each, width]
        query = (_widened(query, value) * scale).unflatten(1, (key.size(1), -1))
        with torch.autocast(query.device.type, enabled=False):
            on_shared = self._times_shared(query, shared_keys.mT).masked_fill_(
                self.hidden, -torch.inf
            )
            scores = torch.cat([on_shared, query @ own_keys.mT], dim=-1)
        weights = scores.softmax(dim=-1).to(value.dtype)
        to_shared, to_own = weights.split([on_shared.size(-1), self.step + 1], dim=-1)
        return (self._times_shared(to_shared, shared_values) + to_own @ own_values).flatten(1, 2)
