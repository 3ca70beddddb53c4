"""How well does each way of counting find the share of people who meant the same?

    python -m benchmarks.clusters answer_clusters.jsonl

A row has `clusters`, each a mapping from people's answers to their counts. Settings are fitted on
every second question, and measured on the others. The error is a mean over people, then questions.
"""

import argparse
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np

from alft.answers import AnswerReader
from alft.cli import terminal
from alft.estimators.links import Array
from alft.referee.embeddings import Embeddings
from alft.referee.metrics import bootstrap_intervals

COSINES = np.linspace(0, 1, 21).round(2).tolist()
ORDERS = 20


@dataclass
class Question:
    """With an entry for each person."""

    keys: Array
    cosines: Array
    shares: Array


Estimate = Callable[[Question], Array]


def read(line: str, embeddings: Embeddings) -> Question:
    clusters = json.loads(line)["clusters"]
    people = [(a, sum(c.values())) for c in clusters for a, n in c.items() for _ in range(n)]
    answers, sizes = zip(*people, strict=True)
    keys = np.array([AnswerReader("text").key(answer) or answer for answer in answers])
    return Question(keys, embeddings.cosines([list(answers)])[0], np.array(sizes) / len(people))


def exact(question: Question) -> Array:
    return (question.keys[:, None] == question.keys).mean(axis=1)


def soft(low: float, high: float, question: Question) -> Array:
    return ((question.cosines - low) / (high - low)).clip(0, 1).mean(axis=1)


def greedy(threshold: float, question: Question) -> Array:
    """In each of some random orders, an answer joins the first cluster whose founder is near."""
    chance, size, found = np.random.default_rng(0), len(question.keys), []
    for _ in range(ORDERS):
        founders = np.full(size, -1)
        for person in chance.permutation(size):
            if founders[person] < 0:
                founders[(founders < 0) & (question.cosines[person] >= threshold - 1e-9)] = person
        found.append((founders[:, None] == founders).mean(axis=1))
    return np.array(found)


def errors(estimate: Estimate, questions: list[Question], link: Callable = np.asarray) -> Array:
    return np.array([abs(link(estimate(q)) - link(q.shares)).mean() for q in questions])


def best(estimates: list[Estimate], questions: list[Question]) -> Estimate:
    return min(estimates, key=lambda estimate: errors(estimate, questions).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    embeddings = Embeddings()
    questions = [read(row, embeddings) for row in parser.parse_args().file.read_text().splitlines()]
    fitted, held_out = questions[::2], questions[1::2]
    by_threshold = [partial(greedy, threshold) for threshold in COSINES]
    estimates = {
        "Exact keys": partial(exact),
        "Greedy clusters": best(by_threshold, fitted),
        "Greedy clusters, fitted on the test": best(by_threshold, held_out),
        "Soft counts": best([partial(soft, *ends) for ends in combinations(COSINES, 2)], fitted),
    }
    rows, start = [], errors(exact, held_out)
    for name, estimate in estimates.items():
        own, in_logs = (errors(estimate, held_out, link) for link in (np.asarray, np.log))
        low, high = bootstrap_intervals((start - own)[None] / start.mean())[:, 0]
        saved = f"{1 - own.mean() / start.mean():.0%} [{low:.0%}, {high:.0%}]"
        rows.append([name, estimate.args, own.mean(), saved, in_logs.mean()])
    terminal.print_table(["Count", "Cosines", "Error", "Less than exact", "Error of the log"], rows)


if __name__ == "__main__":
    main()
