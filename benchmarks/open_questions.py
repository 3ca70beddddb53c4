"""Diversity on open questions, counted by exact keys and by embeddings.

    python -m benchmarks.open_questions survey_answers.jsonl answer_clusters.jsonl

It trains on the questions of the second file, and tests on the first file's others. Variety is
judged by another embedding model than the one that gives the reward, as the Vendi score (Friedman
and Dieng, 2023): the exponential of the entropy of the eigenvalues of the answers' cosines.
"""

import argparse
import json
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
from scipy.special import entr

from benchmarks.harness import SEEDS, Result, print_spreads, run_all, train_fully, trainer_for

HERE = Path(__file__).parent
JUDGE = "sentence-transformers/all-mpnet-base-v2"
METHODS = {
    "untrained": [],
    "untrained at temperature 1": ["trainer.temperature=1"],
    "exact keys": [],
    "embeddings": ["answers.similarity=embeddings"],
}
SHOWN = ("vendi", "different", "log_likelihood", "per_token", "no_answer_rate", "embedding_share")


def measure(files: list[Path], method: str, seed: int) -> Result:
    everything, train = ([json.loads(line)["prompt"] for line in f.open()] for f in files)
    with tempfile.TemporaryDirectory() as folder:
        test = [prompt for prompt in everything if prompt not in train]
        for name, prompts in (("train", train), ("test", test)):
            Path(folder, f"{name}.json").write_text(json.dumps([{"prompt": p} for p in prompts]))
        settings = "experiment=open_questions", f"data.path={folder}", f"seed={seed}"
        with trainer_for(*settings, *METHODS[method], config_dir=HERE / "configs") as trainer:
            share = 0.0 if method.startswith("untrained") else timed_training(trainer)
            groups = trainer.sample_held_out()
    likelihoods, lengths = np.concatenate([under_reference(trainer, g) for g in groups], axis=1)
    return {
        "vendi": mean(vendi_scores([group.answers for group in groups])),
        "different": mean(len(group.counts) for group in groups),
        "log_likelihood": likelihoods.mean(),
        "per_token": likelihoods.sum() / lengths.sum(),
        "no_answer_rate": mean(t.key is None for group in groups for t in group.traces),
        "embedding_share": share,
        "answers": {prompt: Counter(g.answers) for prompt, g in zip(test, groups, strict=True)},
    }


def timed_training(trainer: Any) -> float:
    """The share of its time that goes to the similarity."""
    seconds = []

    def clocked(call: Any, items: Any) -> Any:
        start, found = time.perf_counter(), call(items)
        seconds.append(time.perf_counter() - start)
        return found

    if trainer.referee.similarity:
        trainer.referee.similarity.share_out = clocked
    start = time.perf_counter()
    train_fully(trainer)
    return sum(seconds) / (time.perf_counter() - start)


def vendi_scores(groups: list[list[str]]) -> list[float]:
    from sentence_transformers import SentenceTransformer

    judge, scores = SentenceTransformer(JUDGE), []
    for answers in groups:
        distinct, places = np.unique(answers or [""], return_inverse=True)
        vectors = judge.encode(distinct.tolist(), normalize_embeddings=True)[places]
        eigenvalues = np.linalg.eigvalsh(vectors @ vectors.T / len(vectors)).clip(0)
        scores.append(float(np.exp(entr(eigenvalues).sum())))
    return scores


def under_reference(trainer: Any, group: Any) -> Any:
    """Each answer's log-likelihood at temperature 1, with its closing quote, and its length."""
    import torch

    (prompt,) = trainer._replies.renderer.tokens([group.prompt])
    texts = [f'{answer}"' for answer in group.answers]
    if not texts:
        return np.zeros((2, 0))
    answers = trainer.processing_class(
        texts, padding=True, padding_side="right", return_tensors="pt"
    )
    ids = torch.cat([torch.tensor([prompt] * len(texts)), answers.input_ids], dim=1)
    with torch.no_grad(), trainer.model.disable_adapter():
        logits = trainer.model(input_ids=ids, logits_to_keep=answers.input_ids.size(1) + 1).logits
    chosen = logits[:, :-1].float().log_softmax(-1).gather(2, answers.input_ids[..., None])[..., 0]
    mask = answers.attention_mask
    return np.array([(chosen * mask).sum(dim=1).tolist(), mask.sum(dim=1).tolist()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs=2)
    jobs = [(method, seed) for seed in SEEDS for method in METHODS]
    results = Path("runs/benchmarks/open_questions")
    found = run_all(partial(measure, parser.parse_args().files), jobs, results)
    print_spreads({m: [found[m, seed] for seed in SEEDS] for m in METHODS}, SHOWN)


if __name__ == "__main__":
    main()
