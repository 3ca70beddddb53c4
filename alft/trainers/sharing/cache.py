"""A key-value cache whose rows can end or fork without a copy of the other rows."""

from collections.abc import Sequence

import torch
from torch import Tensor

FIRST_LENGTH = 32
"""A growing cache starts with room for this many tokens, and doubles whenever it is full."""


class Cache:
    """Every layer's keys and values, as [rows, heads, tokens, width], in the values' precision.

    Attributes:
        rows, length: How much of it is in use.
        most_rows: How many rows it may yet need. Room for those is kept, so a fork copies one row.
    """

    def __init__(self, rows: int, most_rows: int, most_length: int, length: int = 0) -> None:
        self.rows, self.most_rows = rows, most_rows
        self.length, self.most_length = length, most_length
        self.layers: dict[int, list[Tensor]] = {}

    def read(self, layer: int) -> list[Tensor]:
        return [tensor[: self.rows, :, : self.length] for tensor in self.layers[layer]]

    def write(self, layer: int, start: int, key: Tensor, value: Tensor) -> None:
        """Put some tokens' [rows, heads, tokens, width] at the start of the rows from `start`."""
        for own, new in zip(self._layer(layer, key, value), (key, value), strict=True):
            rows = own[start : start + len(new)]
            rows[:, :, : new.size(2)] = new
            rows[:, :, new.size(2) :] = 0  # Padding has no weight, but 0 × NaN would be NaN.

    def append(self, layer: int, key: Tensor, value: Tensor) -> None:
        """Put each row's [heads, width] in the last place. `grow` has made that place."""
        for own, new in zip(self._layer(layer, key, value), (key, value), strict=True):
            own[: self.rows, :, self.length - 1] = new

    def grow(self) -> None:
        if any(keys.size(2) == self.length for keys, _ in self.layers.values()):
            self._reallocate(min(2 * self.length, self.most_length))
        self.length += 1

    def release(self) -> None:
        """Give back the memory of rows that have ended."""
        if any(len(keys) > self.most_rows for keys, _ in self.layers.values()):
            self._reallocate(next(iter(self.layers.values()))[0].size(2))

    def keep(self, parents: Sequence[int]) -> list[int]:
        """Go on with these rows, some perhaps twice. Gives the row that each of them is now in."""
        rows = in_place(parents)
        moves = [move for move in zip(rows, parents, strict=True) if move[0] != move[1]]
        tensors = [tensor for pair in self.layers.values() for tensor in pair]
        if moves and tensors:
            targets, sources = torch.tensor(moves, device=tensors[0].device).T
            for tensor in tensors:
                used = tensor[:, :, : self.length]
                used.index_copy_(0, targets, used[sources])
        self.rows = len(rows)
        return rows

    def _layer(self, layer: int, key: Tensor, value: Tensor) -> list[Tensor]:
        if layer not in self.layers:
            shape = (
                self.most_rows,
                key.size(1),
                min(max(self.length, FIRST_LENGTH), self.most_length),
            )
            self.layers[layer] = [value.new_empty(*shape, new.size(-1)) for new in (key, value)]
        return self.layers[layer]

    def _reallocate(self, length: int) -> None:
        for layer, pair in self.layers.items():
            for number, old in enumerate(self.read(layer)):
                pair[number] = old.new_empty(self.most_rows, old.size(1), length, old.size(3))
                pair[number][: self.rows, :, : self.length] = old


def in_place(parents: Sequence[int]) -> list[int]:
    """A row for each child, with no gaps. A first child has its parent's row if that remains."""
    first_children = {parent: child for child, parent in reversed(list(enumerate(parents)))}
    stay = {child: parent for parent, child in first_children.items() if parent < len(parents)}
    free = (row for row in range(len(parents)) if row not in first_children)
    return [stay[child] if child in stay else next(free) for child in range(len(parents))]
