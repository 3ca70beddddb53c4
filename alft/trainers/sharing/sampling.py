"""Sample traces with one key-value cache for each prompt, and replace those that end.

Traces that are equal so far share a *branch*, which goes through the model once. Each of them
still draws its own next token.

A GPU stands idle whenever the host reads its tokens to see which traces have ended. So there the
tokens come in *bursts*, and what a trace draws after its end is thrown away.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import torch

from alft.trainers.sharing.cached_decoder import CachedDecoder
from alft.trainers.sharing.drawing import Uniforms, draw, own_uniforms
from alft.trainers.sharing.families import is_hybrid
from alft.trainers.sharing.packed_decoder import PackedDecoder
from alft.trainers.sharing.paged_decoder import PagedDecoder, kernel_for
from alft.trainers.sharing.repeats import distinct

Decoder = CachedDecoder | PackedDecoder | PagedDecoder
Branch = tuple[int, ...]
"""The row that it comes from, its last token, and anything else that sets it apart."""

REFILL_AT = 2 / 3
"""Waiting traces start when the batch has shrunk to this share. Each start is one more cohort."""
SHORTEST_STEM = 16
"""A common beginning of fewer tokens is not worth a pass and a cache of its own."""
LONGEST_BURST = 16
"""No burst is longer than the longest trace so far either, so short answers waste little."""


@dataclass
class Sample:
    tokens: list[int] = field(default_factory=list)
    log_probs: list[float] = field(default_factory=list)
    entropy: float = 0.0
    """Summed over its tokens."""


def sample(
    model: Any,
    prompts: Sequence[Sequence[int]],
    max_tokens: int,
    temperature: float,
    is_finished: Callable[[list[int]], bool],
    batch: int | None = None,
) -> list[Sample]:
    """One trace for each prompt, from softmax(logits / temperature). At 0, the greedy trace."""
    uniforms = own_uniforms(len(prompts)) if temperature else [None] * len(prompts)
    found = dict(stream(model, prompts, uniforms, max_tokens, temperature or 1, is_finished, batch))
    return [found[number] for number in range(len(prompts))]


@torch.no_grad()
def stream(
    model: Any,
    prompts: Sequence[Sequence[int]],
    uniforms: Sequence[Uniforms | None],
    max_tokens: int,
    temperature: float,
    is_finished: Callable[[list[int]], bool],
    batch: int | None = None,
    progress: Callable[[float], object] | None = None,
    top_p: float = 1.0,
) -> Iterator[tuple[int, Sample]]:
    """Each prompt's number and its trace, as that ends. At most `batch` are decoded at once.

    A trace whose `uniforms` are None is greedy. After each burst, `progress` is told how many
    traces' worth of work that was, as if every trace ran to `max_tokens`.
    """
    batch = min(batch or len(prompts), len(prompts))
    decoder = _decoder(model, prompts, max_tokens, batch)
    refill_at = REFILL_AT * batch if decoder.refills else 0
    # Traces that take turns at one stream of numbers may not draw ahead.
    takes_turns = len(set(filter(None, uniforms))) < sum(map(bool, uniforms))
    longest_burst = LONGEST_BURST if is_gpu(model.device) and not takes_turns else 1
    running: dict[int, Sample] = {}
    rows: list[int] = []  # The branch of each running trace.
    inputs: list[int] = []  # The token that each branch is fed next.
    started = 0
    while running or started < len(prompts):
        if started < len(prompts) and len(running) <= refill_at:
            new = range(started, started := min(len(prompts), started + batch - len(running)))
            branches, places = distinct(tuple(prompts[number]) for number in new)
            decoder.admit(branches, len(new))
            running |= {number: Sample() for number in new}
            rows += [len(inputs) + place for place in places]
            inputs += [prompt[-1] for prompt in branches]

        longest = len(next(iter(running.values())).tokens)  # It began first.
        burst = min(longest_burst, max(1, longest), max_tokens - longest)
        if burst > 1 and len(inputs) < len(rows):
            rows, inputs = _keep(decoder, [(row, inputs[row], n) for n, row in enumerate(rows)])
        numbers = [
            list(islice(own, burst)) if (own := uniforms[n]) else [None] * burst for n in running
        ]
        fed = torch.tensor(inputs, device=model.device)
        drawn = draw(decoder.advance, fed, rows, numbers, temperature, top_p)
        onward: list[Branch] = []
        work = 0
        for number, row, draws in zip(list(running), rows, drawn, strict=True):
            trace = running[number]
            for token, log_prob, entropy in draws:
                trace.tokens.append(int(token))
                trace.log_probs.append(log_prob)
                trace.entropy += entropy
                work += 1
                if len(trace.tokens) == max_tokens or is_finished(trace.tokens):
                    work += max_tokens - len(trace.tokens)
                    yield number, running.pop(number)
                    break
            else:
                onward.append((row, trace.tokens[-1]))

        if progress:
            progress(work / max_tokens)
        rows, inputs = _keep(decoder, onward)


def _decoder(model: Any, prompts: Sequence[Sequence[int]], max_tokens: int, batch: int) -> Decoder:
    if is_hybrid(model):
        return CachedDecoder(model)
    if kernel := kernel_for(model.device):
        longest = max(map(len, prompts))
        return PagedDecoder(model, kernel, stem_of(prompts), longest, max_tokens, batch)
    return PackedDecoder(model, stem_of(prompts), max_tokens)


def _keep(decoder: Decoder, onward: Sequence[Branch]) -> tuple[list[int], list[int]]:
    """Go on with each trace's branch. Gives each trace's row, and each row's next input."""
    sizes = Counter(onward)
    kept = decoder.keep([branch[0] for branch in sizes], list(sizes.values()))
    row_of = dict(zip(sizes, kept, strict=True))
    in_order = sorted(row_of, key=row_of.__getitem__)
    return [row_of[branch] for branch in onward], [branch[1] for branch in in_order]


def reserves_cache(model: Any) -> bool:
    """Whether sampling takes the memory of traces of full length, however soon they end."""
    return not is_hybrid(model) and kernel_for(model.device) is not None


def is_gpu(device: torch.device) -> bool:
    return device.type != "cpu"


def stem_of(prompts: Sequence[Sequence[int]]) -> tuple[int, ...]:
    """The tokens that all prompts begin with, short of any prompt's last."""
    last = min(map(len, prompts)) - 1
    first, final = min(prompts, key=tuple), max(prompts, key=tuple)  # These two differ soonest.
    common = tuple(first[: next((n for n in range(last) if first[n] != final[n]), last)])
    return common if len(common) >= SHORTEST_STEM else ()
