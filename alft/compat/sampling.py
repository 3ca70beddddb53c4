"""In releases 1 and 2, the traces of a batch took their random numbers in turn from one stream.

A run that began so goes on so, and ends where it would have ended.
"""

from typing import Any

import torch

from alft.sharing.sampler import LocalSampler, Tokens
from alft.sharing.sampling import Sample

STATE: dict[str, Any] = {"memory": 0, "shares_random_numbers": True}
"""Stands for the sampling.json that their checkpoints lack."""


def sample(sampler: LocalSampler, batches: list[Tokens]) -> list[Sample]:
    shared = iter(lambda: torch.rand(1, dtype=torch.float64).item(), None)
    samples = []
    for batch in batches:
        found = dict(sampler.stream(batch, [shared] * len(batch), batch=len(batch)))
        samples += [found[number] for number in range(len(batch))]
    return samples
