"""Ask some fixed prompts again and again, for the collapse guard's earliest sign."""

import math
import random
from collections.abc import Callable
from statistics import fmean
from typing import Any

from datasets import Dataset
from transformers import TrainerCallback

from alft.data.replies import Replies
from alft.referee.collapse import HEALTHY_DRIFT
from alft.referee.referee import Referee
from alft.trainers.rollouts import Row
from alft.trainers.sampler import Sampler

CANDIDATES, SAMPLES = 64, 4
"""The starting model answers so many training prompts, greedily and so many times at random."""
FEWEST_FIRM = 16
"""With fewer firm answers, a few chance changes would look like a collapse."""
FEWEST_STEPS_APART = 4
COST = 1 / 5
"""The choice of prompts, and the checks, each take at most this share of a run's completions."""


class DriftWatch(TrainerCallback):
    """Measures `answer_drift`: the share of the starting model's firm answers that have changed.

    A greedy answer is firm if half of the samples give it too. Coherence should only make those
    likelier. A model that collapses loses them long before all prompts share an answer.
    """

    def __init__(
        self,
        referee: Referee,
        data: Any,
        sampler: Sampler,
        replies: Replies,
        log: Callable[[str, float], None],
    ) -> None:
        self.referee, self.data, self.sampler = referee, data, sampler
        self.replies, self.log = replies, log

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if state.global_step or args.on_collapse == "ignore" or not isinstance(self.data, Dataset):
            return
        if COST * state.max_steps * args.generation_batch_size < CANDIDATES * (SAMPLES + 1):
            return
        places = random.Random(0).sample(range(len(self.data)), min(CANDIDATES, len(self.data)))
        places = list({repr(self.data[place]["prompt"]): place for place in places}.values())
        if len(places) < FEWEST_FIRM:
            return
        rows = [self.data[place] for place in places]
        greedy = self._keys(rows, self.sampler.greedy)
        sampled = self._keys([row for row in rows for _ in range(SAMPLES)], self.sampler.sampled)
        firm = {
            str(place): key
            for n, (place, key) in enumerate(zip(places, greedy, strict=True))
            if key and sampled[n * SAMPLES :][:SAMPLES].count(key) >= SAMPLES / 2
        }
        self.referee.guard.firm_answers = firm if len(firm) >= FEWEST_FIRM else {}

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        guard, step = self.referee.guard, state.global_step
        completions = len(guard.firm_answers) / COST
        apart = max(FEWEST_STEPS_APART, math.ceil(completions / args.generation_batch_size))
        if not guard.firm_answers or (step % apart and step < state.max_steps):
            self.on_epoch_end(args, state, control)
            return
        before, drift = guard.drift or 0, self._drift()
        guard.observe_drift(drift, step)
        self.log("answer_drift", drift)
        if before <= HEALTHY_DRIFT / 2 < drift <= HEALTHY_DRIFT and args.save_strategy != "no":
            control.should_save = True  # These may be the last healthy weights.

    def on_epoch_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """A checkpoint is called healthy only by its own weights."""
        if control.should_save and self.referee.guard.firm_answers:
            self.referee.guard.drift = self._drift()

    def _drift(self) -> float:
        firm = self.referee.guard.firm_answers
        now = self._keys([self.data[int(place)] for place in firm], self.sampler.greedy)
        return fmean(key != first for key, first in zip(now, firm.values(), strict=True))

    def _keys(self, rows: list[Row], sample: Callable[[list[Any]], Any]) -> list[str | None]:
        prompts = [row["prompt"] for row in rows]
        with self.sampler.evaluating():
            completions = sample(prompts)
        return [trace.key for trace in self.replies.traces(prompts, completions, rows)]
