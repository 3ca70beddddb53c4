"""The order of the training prompts."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from trl.trainer.utils import RepeatSampler


class EpochSampler(RepeatSampler):
    """Shuffles by the epoch's number, where TRL's sampler would replay epoch 1 after a resume.

    It asks for the epoch, because `set_epoch` does not reach a sampler through the wrappers of a
    run that is both distributed and resumed.
    """

    def __init__(self, plain: RepeatSampler, epoch: Callable[[], int]) -> None:
        self.__dict__.update(vars(plain))
        self.current_epoch = epoch

    def __iter__(self) -> Iterator[int]:
        if self.shuffle:
            # A generator keeps 32 bits of its seed. The odd factor keeps runs' epochs apart.
            self.generator.manual_seed((self.seed * 1_000_003 + self.current_epoch()) % 2**32)
        return iter(super().__iter__())


def steps_per_pass(batches: Iterable[Any], steps: int, accumulated: int) -> int | None:
    """The steps in one pass over a stream, or None if its first pass outlasts so many `steps`."""
    length = sum(1 for _ in islice(batches, steps * accumulated + 1))
    return None if length > steps * accumulated else max(1, math.ceil(length / accumulated))
