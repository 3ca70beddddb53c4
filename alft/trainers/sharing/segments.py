"""Rows of tokens, packed end to end, with the beginning that several have in common held once."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from alft.trainers.sharing.attention import AttentionLayer


class Segments:
    """Their place in the packed row begins at `start`. With `stems`, which say what each row
    follows, only rows of one stem share tokens.

    Attributes:
        tokens: What goes through the model.
        rows, positions: For each of those, a row that has it, and its place in that row.
        index, mask: [rows, steps]. Where each row's tokens lie in the packed row.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[int]],
        start: int,
        device: torch.device,
        stems: Sequence[int] | None = None,
    ) -> None:
        keys = [(stems[n] if stems else 0, *row) for n, row in enumerate(rows)]
        width = max(1, *map(len, rows))
        index = np.zeros((len(rows), width), dtype=np.int64)
        tokens: list[int] = []
        cells: list[int] = []
        # In sorted order, no earlier row has more in common with a row than the one before it.
        order = sorted(range(len(rows)), key=keys.__getitem__)
        for before, row in zip([None, *order], order, strict=False):
            common = 0 if before is None else max(0, _in_common(keys[before], keys[row]) - 1)
            length = len(rows[row])
            index[row, :common] = index[before or 0, :common]
            index[row, common:length] = start + len(tokens) + np.arange(length - common)
            tokens += rows[row][common:]
            cells += range(row * width + common, row * width + length)

        self.tokens, self._cells = torch.tensor([tokens, cells], dtype=torch.long, device=device)
        self.rows, self.positions = self._cells // width, self._cells % width
        self.lengths = torch.tensor([len(row) for row in rows], device=device)
        self.index = torch.from_numpy(index).to(device)
        self.mask = torch.arange(width, device=device) < self.lengths[:, None]

    def pack(self, batch: Tensor) -> Tensor:
        return pack(batch, self._cells)

    def attend_within(
        self, layer: AttentionLayer, query: Tensor, key: Tensor, value: Tensor
    ) -> Tensor:
        """Causal attention inside each row. Padding comes last, so it needs no mask."""
        query, key, value = (unpack(tensor, self.index) for tensor in (query, key, value))
        return self.pack(layer.attend(query, key, value, None))


def pack(batch: Tensor, cells: Tensor) -> Tensor:
    """[rows, heads, steps, width] → [tokens, heads, width], by each token's row × steps + step."""
    return batch.transpose(1, 2).flatten(0, 1).index_select(0, cells)


def unpack(packed: Tensor, index: Tensor) -> Tensor:
    """[tokens, heads, width] → [rows, heads, steps, width], by an index [rows, steps]."""
    return packed.index_select(0, index.flatten()).unflatten(0, index.shape).transpose(1, 2)


def _in_common(first: Sequence[int], second: Sequence[int]) -> int:
    differences = (n for n, (a, b) in enumerate(zip(first, second, strict=False)) if a != b)
    return next(differences, min(len(first), len(second)))
