"""The Triton kernel with which `PagedDecoder` attends. Only a GPU imports this file."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from alft.trainers.sharing.attention import AttentionLayer

BLOCK_BYTES = 2**14
"""The keys that a program reads at a time. With their values, they fit any GPU's shared memory."""
LEAST_BLOCK = 16
"""Triton's matrix product takes no shorter side."""
STAGES = {2: 5, 4: 2}
"""The depth of Triton's pipeline, by the bytes of a number. At 5 it reads a block ahead, for which
a consumer GPU has no room with the widest heads in float32."""


def attend(
    layer: AttentionLayer,
    query: Tensor,
    new: tuple[Tensor, Tensor],
    cache: tuple[Tensor, Tensor],
    table: Tensor,
    positions: Tensor,
) -> Tensor:
    """Store each row's newest key and value, and attend to all of that row's.

    Args:
        query: [rows, heads, width].
        new: The keys and values of the same tokens, [rows, key heads, width].
        cache: All keys and values, [pages, key heads, width].
        table: [rows, tokens], the page of each of a row's tokens.
        positions: [rows], the place of the newest token in its row.
    """
    rows, heads, width = query.shape
    key_heads, group = cache[0].size(1), heads // cache[0].size(1)
    padded_width = max(LEAST_BLOCK, triton.next_power_of_2(width))
    result = torch.empty(query.shape, dtype=cache[1].dtype, device=query.device)
    _kernel[rows, key_heads](
        *(tensor.contiguous() for tensor in (query, *new)),
        *cache,
        table,
        positions,
        layer.sinks,
        result,
        table.stride(0),
        SCALE=layer.scale,
        WINDOW=layer.window or 0,
        CAP=layer.cap or 0,
        KEY_HEADS=key_heads,
        GROUP=group,
        WIDTH=width,
        PADDED_GROUP=max(LEAST_BLOCK, triton.next_power_of_2(group)),
        PADDED_WIDTH=padded_width,
        BLOCK=min(128, max(LEAST_BLOCK, BLOCK_BYTES // (padded_width * result.element_size()))),
        num_stages=STAGES[result.element_size()],
    )
    return result


@triton.jit(do_not_specialize=["table_width"])
def _kernel(
    queries: tl.tensor,
    new_keys: tl.tensor,
    new_values: tl.tensor,
    keys: tl.tensor,
    values: tl.tensor,
    table: tl.tensor,
    positions: tl.tensor,
    sinks: tl.tensor,
    result: tl.tensor,
    table_width: tl.tensor,
    SCALE: tl.constexpr,
    WINDOW: tl.constexpr,
    CAP: tl.constexpr,
    KEY_HEADS: tl.constexpr,
    GROUP: tl.constexpr,
    WIDTH: tl.constexpr,
    PADDED_GROUP: tl.constexpr,
    PADDED_WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One row and one key head, with the GROUP of query heads that share it."""
    row, head = tl.program_id(0), tl.program_id(1)
    dtype = values.dtype.element_ty
    columns, members = tl.arange(0, PADDED_WIDTH), tl.arange(0, PADDED_GROUP)
    is_column, is_member = columns < WIDTH, members < GROUP
    pages = table + row * table_width
    position = tl.load(positions + row).to(tl.int32)

    source = (row * KEY_HEADS + head) * WIDTH + columns
    target = (tl.load(pages + position) * KEY_HEADS + head) * WIDTH + columns
    tl.store(keys + target, tl.load(new_keys + source, is_column).to(dtype), is_column)
    tl.store(values + target, tl.load(new_values + source, is_column).to(dtype), is_column)
    tl.debug_barrier()  # Other threads of this program read what was just stored.

    own = ((row * KEY_HEADS + head) * GROUP + members[:, None]) * WIDTH + columns[None, :]
    is_own = is_member[:, None] & is_column[None, :]
    query = tl.load(queries + own, is_own, 0.0).to(dtype)

    # A running softmax: the highest score so far, and two sums of weights relative to it.
    if sinks is None:
        highest = tl.full([PADDED_GROUP], -float("inf"), tl.float32)
    else:
        highest = tl.load(sinks + head * GROUP + members, is_member, 0.0).to(tl.float32)
    total = tl.full([PADDED_GROUP], 1.0, tl.float32)  # The sink's weight. With none, it fades to 0.
    weighted = tl.zeros([PADDED_GROUP, PADDED_WIDTH], tl.float32)
    first = tl.maximum(position + 1 - WINDOW, 0) if WINDOW > 0 else 0
    for start in range(first, position + 1, BLOCK):
        places = start + tl.arange(0, BLOCK)
        is_seen = places <= position
        page = tl.load(pages + places, is_seen, 0)
        block = (page[:, None] * KEY_HEADS + head) * WIDTH + columns[None, :]
        is_read = is_seen[:, None] & is_column[None, :]
        key, value = tl.load(keys + block, is_read, 0.0), tl.load(values + block, is_read, 0.0)
        scores = SCALE * tl.dot(query, tl.trans(key), input_precision="ieee")
        if CAP > 0:
            scores = CAP * (2 * tl.sigmoid(2 * scores / CAP) - 1)  # That is a tanh.
        scores = tl.where(is_seen[None, :], scores, -float("inf"))
        higher = tl.maximum(highest, tl.max(scores, 1))
        weights, fading = tl.exp(scores - higher[:, None]), tl.exp(highest - higher)
        total = total * fading + tl.sum(weights, 1)
        weighted = weighted * fading[:, None]
        weighted = tl.dot(weights.to(dtype), value, weighted, input_precision="ieee")
        highest = higher
    tl.store(result + own, (weighted / total[:, None]).to(dtype), is_own)
