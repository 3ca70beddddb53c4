"""Draw each trace's next token with random numbers of its own.

A trace's tokens then do not depend on which other traces are decoded with it. So the size of a
batch can follow the memory at hand, and change nothing but the rounding.
"""

import math
import random
from collections.abc import Iterator, Sequence
from itertools import chain

import torch
from torch import Tensor

from alft.errors import TrainingFailed
from alft.sharing.repeats import seats

Uniforms = Iterator[float]
"""A trace's random numbers in [0, 1), one for each token."""

CPU_LOGITS = 2**19
"""A CPU takes this many logits at a time, so that each pass over them stays in its cache."""


def own_uniforms(count: int) -> list[Uniforms]:
    """For so many traces. Each takes one number from torch, and that seeds the rest."""
    firsts = torch.rand(count, dtype=torch.float64).tolist()
    return [chain([first], seeded(first.hex())) for first in firsts]


def seeded(seed: str) -> Uniforms:
    yield from iter(random.Random(seed).random, None)


def draw(
    logits: Tensor, rows: Sequence[int], uniforms: Sequence[float | None], temperature: float
) -> list[tuple[int, float, float]]:
    """For each trace, from its row of logits: a token, its log-probability and the entropy.

    A trace whose number is None takes the likeliest token.
    """
    places = seats(rows)
    levels = torch.ones(len(logits), max(places) + 1, dtype=torch.float64)
    levels[rows, places] = levels.new_tensor([-1 if u is None else 1 - u for u in uniforms])
    size = max(1, CPU_LOGITS // logits.size(1)) if logits.is_cpu else len(logits)
    parts = (
        _by_inverse_distribution(part, own, temperature)
        for part, own in zip(logits.split(size), levels.split(size), strict=True)
    )
    tokens, log_probs, entropies = (torch.cat(part).tolist() for part in zip(*parts, strict=True))
    drawn = [
        (tokens[row][place], log_probs[row][place], entropies[row])
        for row, place in zip(rows, places, strict=True)
    ]
    if not all(math.isfinite(log_prob) for _, log_prob, _ in drawn):
        raise TrainingFailed("The model's output is not finite. Check its weights and precision.")
    return drawn


def _by_inverse_distribution(
    logits: Tensor, levels: Tensor, temperature: float
) -> tuple[Tensor, Tensor, Tensor]:
    """`multinomial` would draw a number for every token of the vocabulary, from one generator."""
    log_chances = (logits if temperature == 1 else logits.float() / temperature).log_softmax(
        dim=-1, dtype=torch.float32
    )
    chances = log_chances.exp()
    exact = torch.float32 if logits.device.type == "mps" else torch.float64
    totals, is_greedy = chances.cumsum(dim=-1, dtype=exact), levels < 0
    tokens = torch.searchsorted(totals, levels.to(totals) * totals[:, -1:])
    if is_greedy.any():
        tokens = torch.where(is_greedy.to(tokens.device), logits.argmax(-1, keepdim=True), tokens)
    tokens = tokens.clamp(max=logits.size(1) - 1)  # Only logits that are not finite get so far.
    return tokens, log_chances.gather(1, tokens), -chances.mul_(log_chances).nansum(dim=-1)
