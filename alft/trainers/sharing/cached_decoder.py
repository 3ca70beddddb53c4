"""Decode through a model's own cache: each prompt is computed once, and its state is copied."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from transformers import DynamicCache


class CachedDecoder:
    """Has the methods of `PackedDecoder`, but takes new prompts only when all rows have ended."""

    refills = False

    def __init__(self, model: Any) -> None:
        self.model = model

    def admit(self, prompts: Sequence[tuple[int, ...]], traces: int) -> None:
        self.cache = DynamicCache(config=self.model.config.get_text_config())
        width = max(map(len, prompts))
        rows = [(-1,) * (width - len(prompt)) + prompt[:-1] for prompt in prompts]
        prefixes = torch.tensor(rows, dtype=torch.long, device=self.model.device)
        self.unread, self.mask = prefixes.clamp(min=0), (prefixes >= 0).long()

    def advance(self, tokens: Tensor) -> Tensor:
        tokens = torch.cat([self.unread, tokens[:, None]], dim=1)
        self.unread, self.mask = tokens[:, :0], pad(self.mask, (0, 1), value=1)
        positions = (self.mask.cumsum(dim=1) - 1).clamp(min=0)[:, -tokens.size(1) :]
        inputs = {"attention_mask": self.mask, "position_ids": positions, "cache": self.cache}
        return self.model(input_ids=tokens, **inputs, use_cache=True, logits_to_keep=1).logits[:, 0]

    def keep(self, parents: Sequence[int], traces: Sequence[int]) -> list[int]:
        rows = list(range(len(parents)))
        if rows and list(parents) != list(range(len(self.mask))):
            index = self.mask.new_tensor(parents)
            self.cache.reorder_cache(index)
            self.unread, self.mask = self.unread[index], self.mask[index]
        return rows
