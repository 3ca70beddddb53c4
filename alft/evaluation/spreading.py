"""Have each process do a part of a similarity's work."""

from collections.abc import Callable
from typing import Any

from accelerate import PartialState
from accelerate.utils import gather_object

from alft.referee.embeddings import Embeddings
from alft.referee.similarity import Similarity


def spread(similarity: Similarity | None) -> None:
    """Every process then holds the same matrices, even those of a judge that is not repeatable."""
    if similarity:
        similarity.share_out = _shared_out
        if isinstance(similarity.function, Embeddings):
            similarity.function.to(PartialState().device)


def _shared_out(function: Callable[[list[Any]], list[Any]], items: list[Any]) -> list[Any]:
    rank, count = PartialState().process_index, PartialState().num_processes
    own = items[len(items) * rank // count : len(items) * (rank + 1) // count]
    return list(gather_object(function(own) if own else []))
