"""The order of the training prompts."""

from collections.abc import Callable, Iterator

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
