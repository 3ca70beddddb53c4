"""Divide a batch into passes that keep groups whole, within the memory of one micro-batch."""

from itertools import groupby

from torch import Tensor

KEY_SHARE = 1 / 8
"""Each trace keeps its own copy of the keys and values that it sees. For one token, those take at
most about this share of the memory of all its activations."""


def plan_passes(
    input_ids: Tensor, mask: Tensor, completion_width: int, micro_batch: int
) -> list[slice]:
    """Runs of rows that cover the batch, and no more of them than there are micro-batches.

    A plain micro-batch holds `micro_batch` padded rows. A packed pass needs fewer tokens for each
    row, so more rows fit in that many tokens, and often a whole group or several. Equal rows are
    scored once, and count once.
    """
    rows, width = input_ids.shape
    split, budget = width - completion_width, micro_batch * width
    ids = input_ids.masked_fill(mask == 0, -1)
    owners, kinds = (
        part.unique(dim=0, return_inverse=True)[1].tolist() for part in (ids[:, :split], ids)
    )
    prompt_lengths, lengths = (part.sum(dim=1).tolist() for part in mask.tensor_split([split], 1))

    def fits(start: int, stop: int) -> bool:
        scored = {kinds[row]: row for row in range(start, stop) if lengths[row]}.values()
        shared = {owners[row]: prompt_lengths[row] for row in scored}
        tokens = sum(shared.values()) + sum(lengths[row] + KEY_SHARE * width for row in scored)
        return len(scored) <= micro_batch or tokens <= budget

    starts, stop = [0], 0
    for _, group in groupby(owners):
        start, stop = stop, stop + len(list(group))
        if not fits(starts[-1], stop) and start > starts[-1]:
            starts.append(start)
        if not fits(starts[-1], stop):
            for row in range(start + 1, stop):
                if not fits(starts[-1], row + 1):
                    starts.append(row)
    plain = list(range(0, rows, micro_batch))
    starts = starts if len(starts) <= len(plain) else plain
    return [slice(*ends) for ends in zip(starts, [*starts[1:], rows], strict=True)]
