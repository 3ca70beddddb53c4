"""The order of the training prompts."""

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


def place_in_stream(batches: Iterable[Any], steps: int, accumulated: int) -> tuple[int, int]:
    """The passes that so many steps have finished, and the batches that they took of the next.

    Transformers takes a stream for endless, and would skip all the steps within its first pass.
    """
    length = sum(1 for _ in islice(batches, steps * accumulated + 1))
    passes, steps = divmod(steps, max(1, -(-length // accumulated)))
    return passes, steps * accumulated
