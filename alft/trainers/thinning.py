"""Take a group's gradient from some of its traces, with weights that keep it unbiased."""

import torch
from torch import Tensor


def chances(sizes: Tensor, kept: int) -> Tensor:
    """[groups, K] → each trace's chance to be among `kept`: in proportion to its size, up to 1.

    For sizes |advantage|, that gives the least variance for the time spent, if a trace's cost and
    its squared gradient both grow as its length.
    """
    largest_first = sizes.sort(dim=1, descending=True).values
    tails = largest_first.flip(1).cumsum(dim=1).flip(1)[:, :kept]
    # With the j largest certain, the others share kept − j places. The right j has the least unit.
    unit = (tails / torch.arange(kept, 0, -1)).amin(dim=1, keepdim=True)
    return torch.where(sizes > 0, (sizes / unit).clamp(max=1), 0)


def thinned(advantages: Tensor, chance: Tensor, levels: Tensor) -> Tensor:
    """Zero for most traces, and advantage over chance for the rest. Each group has a random level.

    The chances lie end to end, in order of advantage, and are picked at intervals of 1. So a group
    keeps just as many as they sum to, from both its good and its bad traces.
    """
    order = advantages.argsort(dim=1, stable=True)
    marks = (chance.gather(1, order).cumsum(dim=1) + levels).floor()
    picked = marks.diff(dim=1, prepend=torch.zeros_like(levels)) > 0
    picked = torch.zeros_like(picked).scatter(1, order, picked)
    return torch.where(picked, advantages / chance, 0)


def thin(advantages: Tensor, kept: int, seed: int) -> Tensor:
    """Processes that pass one seed keep the same traces."""
    random = torch.Generator().manual_seed(seed % 2**32)
    levels = torch.rand(len(advantages), 1, dtype=torch.float64, generator=random)
    exact = advantages.cpu().double()
    return thinned(exact, chances(exact.abs(), kept), levels).to(advantages)
