"""Many prompts' distributions of answers, as samples give them, and the metrics of a policy."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import entr, rel_entr

from alft.answers.groups import Group, Trace
from alft.estimators.links import Array

DRAWS = 8000
"""The evaluations, over all prompts, by which a metric with no closed form is averaged."""


@dataclass
class AnswerShares:
    """Each prompt's different answers, end to end. No answer is one more answer.

    A *policy* is an array with each answer's probability for its prompt.

    Attributes:
        groups: For each prompt, a group with one trace for each of its answers.
        start: The policy that the samples estimate.
    """

    groups: list[Group]
    start: Array

    @classmethod
    def of(cls, groups: Sequence[Group]) -> "AnswerShares":
        """A target's unsampled answers share half a sample, so that they can be learnt."""
        distinct, start = [], []
        for group in groups:
            # Where units tell answers with one key apart, their agreements differ.
            rows = [()] * len(group.traces) if group.agreement is None else group.agreement
            pairs = zip(group.traces, rows, strict=True)
            names = [(trace.key, group.is_right(trace), *row) for trace, row in pairs]
            counts: dict[Any, float] = dict(Counter(names).most_common())
            traces = list(map(dict(zip(names, group.traces, strict=True)).__getitem__, counts))
            weights = list(counts.values())
            for key, share in group.target.shares.items() if group.target else ():
                if not group.counts[key]:
                    traces.append(Trace("", group.target.spellings[key], key))  # type: ignore[union-attr]
                    weights.append(share / 2)
            distinct.append(group.with_traces(traces))
            start.append(np.array(weights) / sum(weights))
        return cls(distinct, np.concatenate(start))

    @cached_property
    def traces(self) -> list[Trace]:
        return [trace for group in self.groups for trace in group.traces]

    @cached_property
    def owners(self) -> np.ndarray:
        """Each answer's prompt."""
        return np.repeat(np.arange(len(self.groups)), [len(group.traces) for group in self.groups])

    @cached_property
    def ids(self) -> np.ndarray:
        """Each answer's own place, and −1 for no answer."""
        has_answer = [trace.key is not None for trace in self.traces]
        return np.where(has_answer, np.arange(len(has_answer)), -1)

    @cached_property
    def correct(self) -> np.ndarray:
        return np.array([group.is_right(trace) for group in self.groups for trace in group.traces])

    @cached_property
    def respelt(self) -> np.ndarray:
        return np.array([trace.is_respelling for trace in self.traces])

    @cached_property
    def target(self) -> Array | None:
        """The target's probability of each answer, if every prompt has a target."""
        targets = [(group.target, group.traces) for group in self.groups if group.target]
        if len(targets) < len(self.groups):
            return None
        return np.array(
            [own.shares.get(t.key or "", 0.0) for own, traces in targets for t in traces]
        )

    def by_prompt(self, values: np.ndarray) -> Array:
        """The sum over each prompt's answers."""
        return np.bincount(self.owners, values, len(self.groups)).astype(float)

    def normalised(self, logits: Array) -> Array:
        """Logits less a constant for each prompt, such that they are log-probabilities."""
        firsts = np.flatnonzero(np.diff(self.owners, prepend=-1))
        logits = logits - np.maximum.reduceat(logits, firsts)[self.owners]
        return np.asarray(logits - np.log(self.by_prompt(np.exp(logits)))[self.owners])

    def distance(self, policy: Array, other: Array) -> float:
        """The total variation among answers, as a mean over prompts.

        No answer is left out, since its default reward, and so its optimal share, changes with K.
        """
        first, second = (
            own / self.by_prompt(own).clip(min=1e-300)[self.owners]
            for own in (policy * (self.ids >= 0), other * (self.ids >= 0))
        )
        return float(self.by_prompt(np.abs(first - second)).mean() / 2)

    def metrics(self, policy: Array, samples: int) -> dict[str, float]:
        """What an evaluation with so many samples for each prompt would find, on average."""
        counts, correct, is_answer, target = self._evaluations(policy, samples)
        answered = counts * is_answer
        totals = answered.sum(axis=-1)
        entropies = entr(answered / np.maximum(totals, 1)[..., None]).sum(axis=-1)
        found = {
            "answer_entropy": entropies.sum() / max(1, np.count_nonzero(totals)),
            "no_answer_rate": self.by_prompt(policy * (self.ids < 0)).mean(),
            "kl": self.by_prompt(rel_entr(policy, self.start)).mean(),
        }
        if self.target is not None:
            found["target_distance"] = np.abs(counts / samples - target).sum(axis=-1).mean() / 2
        if (is_labelled := np.array([group.is_labelled for group in self.groups])).any():
            right = self.by_prompt(policy * self.correct)[is_labelled].clip(max=1)
            found["accuracy"] = right.mean()
            wrong = self.by_prompt((policy * ~self.correct * (self.ids >= 0)) ** 2)[is_labelled]
            found["brier_score"] = ((1 - right) ** 2 + wrong).mean()
            for k in sorted({2**power for power in range(samples.bit_length())} | {samples}):
                found[f"pass_at_{k}"] = (1 - (1 - right) ** k).mean()
            wins = (answered == answered.max(axis=-1, keepdims=True)) & (answered > 0)
            votes = (wins & correct).sum(axis=-1) / np.maximum(1, wins.sum(axis=-1))
            found["majority_accuracy"] = votes[:, is_labelled].mean()
            if any(group.is_open for group in self.groups):
                seen = self.by_prompt(self.correct * (1 - (1 - policy) ** samples))
                found["distinct_right_answers"] = seen[is_labelled].mean()
        return {name: float(value) for name, value in found.items()}

    def _evaluations(self, policy: Array, samples: int) -> tuple[np.ndarray, ...]:
        """Counts [draws, prompts, answers], and three of the answers' properties, padded alike."""
        sizes = np.bincount(self.owners)
        is_real = np.arange(sizes.max()) < sizes[:, None]

        def padded(values: np.ndarray) -> np.ndarray:
            table = np.zeros(is_real.shape, values.dtype)
            table[is_real] = values
            return table

        shape = max(1, DRAWS // len(sizes)), len(sizes)
        chances = padded(policy) * (1 - 1e-12)  # NumPy refuses a sum that has been rounded up.
        counts = np.random.default_rng(0).multinomial(samples, chances, shape)
        target = np.zeros_like(policy) if self.target is None else self.target
        return counts, padded(self.correct), padded(self.ids >= 0), padded(target)
