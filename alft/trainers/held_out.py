"""Stand in for TRL's evaluation data loader, with traces that have been sampled beforehand."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from trl import GRPOTrainer

from alft.answers import Group
from alft.trainers.evaluator import Completions, Evaluator, Journal, Question, checksums
from alft.trainers.turns import Turn


class PresampledBatches:
    """Samples when TRL's loop begins to iterate, since only then is the model on its device.

    Attributes:
        scored: Whether the traces go through TRL at all. They need to for a KL, for a user's
            rewards and for the loss.
    """

    def __init__(self, trainer: GRPOTrainer, dataset: Any, scored: bool) -> None:
        self.trainer, self.dataset, self.scored = trainer, dataset, scored
        self.rows = list(dataset)
        self.wordings = list(map(trainer.referee.wordings, self.rows))
        self.batch = trainer.args.per_device_eval_batch_size
        self.stride = self.batch * trainer.accelerator.num_processes
        self.completions: list[Completions] = []
        self.journal: Journal | None = None

    def __len__(self) -> int:
        traces = len(self.rows) * self.trainer.num_generations_eval
        return -(-traces // self.stride) if self.scored else 0

    def __iter__(self) -> Iterator[Turn]:
        self._sample()
        for step in range(len(self)):
            first = step * self.stride + self.trainer.accelerator.process_index * self.batch
            turn = Turn()
            turn.presampled = []
            for place in range(first, first + self.batch):
                number, sample = divmod(place, self.trainer.num_generations_eval)
                number %= len(self.rows)  # The last batch is padded with the first prompts.
                own = self.completions[number]
                turn.append(self.rows[number])
                turn.presampled.append((own.wordings[sample], own.samples[sample]))
            yield turn

    def groups(self, scored: list[Group]) -> list[Group]:
        """Each prompt's group, with its greedy traces. `scored` are those that TRL's loop made."""
        trainer, groups = self.trainer, scored[: len(self.rows)]
        for number, own in enumerate(self.completions):
            wordings = self.wordings[number]
            if not self.scored:
                traces = list(map(trainer._read, [wordings[n] for n in own.wordings], own.samples))
                for trace, wording in zip(traces, own.wordings, strict=True):
                    trace.wording = wording
                groups.append(trainer.referee.group(self.rows[number], traces))
            if own.greedy:
                group = groups[number]
                group.greedy, *group.greedy_paraphrased = map(trainer._read, wordings, own.greedy)
        if not self.scored:
            trainer.referee.judge(groups, training=False)
        if self.journal:
            self.journal.discard()
        return groups

    def _sample(self) -> None:
        trainer, args = self.trainer, self.trainer.args
        labels = (row.get(args.label_column) for row in self.rows)
        questions = [
            Question(trainer._tokenize_prompts(own)[0], label is not None or len(own) > 1)
            for own, label in zip(self.wordings, labels, strict=True)
        ]
        samples, temperature = trainer.num_generations_eval, trainer.temperature
        if trainer.journal_folder is not None:
            ending = trainer.max_completion_length, sorted(trainer.eos_token_ids), args.stop_strings
            model = trainer.accelerator.mixed_precision, checksums(trainer.model)
            identity = list(map(vars, questions)), samples, temperature, args.seed, ending, model
            self.journal = Journal(trainer.journal_folder, identity)
        stream = partial(trainer._sampler.stream, temperature=temperature)
        quiet = args.disable_tqdm or not trainer.is_world_process_zero()
        evaluator = Evaluator(stream, samples, args.seed, self.journal, quiet)
        self.completions = evaluator.complete(questions)
