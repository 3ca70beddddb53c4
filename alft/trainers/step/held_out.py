"""Stand in for TRL's evaluation data loader, with traces that have been sampled beforehand."""

from collections.abc import Iterator
from dataclasses import dataclass

from accelerate import PartialState

from alft.evaluation.evaluator import Evaluator
from alft.trainers.step.rows import StepRows


@dataclass
class PresampledBatches:
    """Samples when TRL's loop begins to iterate, since only then is the model on its device."""

    evaluator: Evaluator
    batch: int
    """The traces in each process's batch."""
    scored: bool
    """Whether they go through TRL at all, as they must for a KL, a user's rewards or the loss."""

    def __post_init__(self) -> None:
        self.dataset = self.evaluator.rows
        self._stride = self.batch * PartialState().num_processes

    def __len__(self) -> int:
        return -(-len(self.dataset) * self.evaluator.samples // self._stride) if self.scored else 0

    def __iter__(self) -> Iterator[StepRows]:
        self.evaluator.sample()
        for step in range(len(self)):
            first = step * self._stride + PartialState().process_index * self.batch
            rows = StepRows()
            rows.presampled = []
            for place in range(first, first + self.batch):
                number, sample = divmod(place, self.evaluator.samples)
                number %= len(self.dataset)  # The last batch is padded with the first prompts.
                own = self.evaluator.completions[number]
                rows.append(dict(self.dataset[number]))
                rows.presampled.append((own.wordings[sample], own.samples[sample]))
            yield rows
