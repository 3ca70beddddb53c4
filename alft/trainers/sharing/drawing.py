"""Draw each trace's next token with random numbers of its own.

A trace's tokens then do not depend on which other traces are decoded with it. So the size of a
batch can follow the memory at hand, and change nothing but the rounding.
"""

import random
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alft.errors import TrainingFailed
from alft.trainers.sharing.repeats import seats

Uniforms = Iterator[float]
"""A trace's random numbers in [0, 1), one for each token."""

CPU_LOGITS = 2**19
"""A CPU takes this many logits at a time, so that each pass over them stays in its cache."""
NOT_FINITE = "The model's output is not finite. Check its weights and precision."


def own_uniforms(count: int) -> list[Uniforms]:
    """For so many traces. Each takes one number from torch, and that seeds the rest."""
    firsts = torch.rand(count, dtype=torch.float64).tolist()
    return [chain([first], seeded(first.hex())) for first in firsts]


def seeded(seed: str) -> Uniforms:
    yield from iter(random.Random(seed).random, None)


def draw(
    advance: Callable[[Tensor], Tensor],
    inputs: Tensor,
    rows: Sequence[int],
    uniforms: Sequence[Sequence[float | None]],
    temperature: float,
    top_p: float = 1.0,
) -> list[list[list[float]]]:
    """For each trace and each of its numbers: a token, its log-probability and the entropy.

    `advance` feeds each row a token and gives the next logits. Nothing passes between the host and
    the device until all tokens are drawn, so for more than one, each trace needs a row of its own.
    A trace whose numbers are None takes the likeliest tokens.
    """
    places = seats(rows)
    levels = np.ones((len(uniforms[0]), len(inputs), max(places) + 1))
    levels[:, rows, places] = 1 - np.array(uniforms, dtype=float).T  # None becomes NaN.
    has_greedy = any(own[0] is None for own in uniforms)
    exact = torch.float32 if inputs.device.type == "mps" else torch.float64
    steps: list[Tensor] = []
    for own in torch.from_numpy(levels).to(exact).to(inputs.device):
        logits = advance(steps[-1][:, 0, 0].long() if steps else inputs)
        size = max(1, CPU_LOGITS // logits.size(1)) if logits.is_cpu else len(logits)
        parts = [
            _by_inverse_distribution(
                logits[n : n + size], own[n : n + size], temperature, top_p, has_greedy
            )
            for n in range(0, len(logits), size)
        ]
        steps.append(torch.cat(parts) if parts[1:] else parts[0])
    drawn = torch.stack(steps, dim=2).cpu().numpy()[rows, places]
    if not np.isfinite(drawn).all():
        raise TrainingFailed(NOT_FINITE)
    return list(drawn.tolist())


def require_finite_logits(_model: Any, _inputs: Any, output: Any) -> None:
    """A hook for Transformers' `generate`, whose draw would end in a device-side assert."""
    if not output.logits[:, -1].amax(dim=-1).isfinite().all():
        raise TrainingFailed(NOT_FINITE)


def _by_inverse_distribution(
    logits: Tensor, levels: Tensor, temperature: float, top_p: float, has_greedy: bool
) -> Tensor:
    """[rows, seats, 3]: token, log-probability and entropy. Float32 holds any token exactly.
    The last two are the policy's, whatever `top_p` is.

    `multinomial` would draw a number for every token of the vocabulary, from one generator.
    """
    log_chances = (logits if temperature == 1 else logits.float() / temperature).log_softmax(
        dim=-1, dtype=torch.float32
    )
    chances = log_chances.exp()
    totals = (chances if top_p == 1 else _nucleus(chances, top_p)).cumsum(-1, dtype=levels.dtype)
    tokens = torch.searchsorted(totals, levels * totals[:, -1:])
    if has_greedy:
        tokens = torch.where(levels.isnan(), logits.argmax(-1, keepdim=True), tokens)
    tokens = tokens.clamp(max=logits.size(1) - 1)  # Only logits that are not finite get so far.
    entropies = -chances.mul_(log_chances).nansum(dim=-1, keepdim=True).expand_as(tokens)
    return torch.stack([tokens.float(), log_chances.gather(1, tokens), entropies], dim=-1)


def _nucleus(chances: Tensor, top_p: float) -> Tensor:
    """With 0 for all but the fewest likeliest tokens whose chances add up to `top_p`."""
    ordered, order = chances.sort(dim=-1, descending=True)
    is_kept = ordered.cumsum(dim=-1) - ordered < top_p
    return torch.zeros_like(chances).scatter_(1, order, ordered * is_kept)
