"""The calibration game on facts, beside its rivals at their best temperatures.

python -m benchmarks.calibration FOLDER      with train.jsonl and test.jsonl
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from alft.referee.calibration import bins_of
from benchmarks.harness import Result, imitate, print_spreads, run_all, train_fully, trainer_for

METHODS = {
    "calibration": [],
    "gold": ["game=coherence", "estimator=gold"],
    "maxrl": ["game=coherence", "estimator=maxrl"],
    "supervised": ["trainer.max_grad_norm=1"],
    "paper mode": ["mode=paper"],
}
RIVALS = ("gold", "maxrl", "supervised")
SEEDS = (41, 42, 43)
TEMPERATURES = (0.8, 1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0)
COLUMNS = ("top_right", "accuracy", "confidence", "calibration_error", "brier", "pass_at_64")


def measure(folder: Path, method: str, seed: int) -> Result:
    settings = "experiment=calibration", f"data.path={folder}", *METHODS.get(method, ())
    with trainer_for(*settings, f"seed={seed}", "trainer.bf16=false") as trainer:
        if method == "supervised":
            imitate(trainer, " {}", lambda group: {group.label: 1})
        elif method != "untrained":
            train_fully(trainer)
        test = trainer.eval_dataset.to_list()
        train = trainer.train_dataset.to_list()[: len(test)]
        parts = {"test": test, "train": train} if method in RIVALS else {"test": test}
        found = {name: marks(trainer, rows) for name, rows in parts.items()}
        return found | {"guard": trainer.referee.guard.collapsed_at}


def marks(trainer: Any, rows: list[dict[str, Any]]) -> dict[str, Result]:
    """By temperature, from exact probabilities. The model is held to capitalised words."""
    import torch

    tokenizer, reader, model = trainer.processing_class, trainer.referee.reader, trainer.model
    texts = tokenizer.batch_decode([[token] for token in range(len(tokenizer))])
    keys = {token: key for token, text in enumerate(texts) if (key := reader.trace(text).key)}
    words = {word: n for n, word in enumerate(dict.fromkeys(keys.values()))}
    logits = []
    for start in range(0, len(rows), 32):
        prompts = [row["prompt"] for row in rows[start : start + 32]]
        batch = tokenizer(prompts, padding=True, padding_side="left", return_tensors="pt")
        positions = (batch["attention_mask"].cumsum(dim=1) - 1).clamp(min=0)
        with torch.no_grad():
            last = model.eval()(**batch, position_ids=positions, logits_to_keep=1).logits[:, -1]
        logits.append(last[:, list(keys)].double())
    word_of_token = torch.tensor([words[key] for key in keys.values()])
    labels = np.array([words.get(reader.label_key(row["answer"]), -1) for row in rows])
    found = {}
    for temperature in TEMPERATURES:
        tokens = (torch.cat(logits) / temperature).softmax(dim=1)
        chances = tokens.new_zeros(len(rows), len(words)).index_add(1, word_of_token, tokens)
        found[str(temperature)] = scores(chances.numpy(), labels)
    return found


def scores(chances: np.ndarray, labels: np.ndarray) -> Result:
    """A label of −1 is no capitalised word, and cannot be given."""
    right, top = chances[np.arange(len(labels)), labels] * (labels >= 0), chances.max(axis=1)
    is_right = chances.argmax(axis=1) == labels
    error = np.abs(np.bincount(bins_of(top), is_right - top)).sum() / len(labels)
    brier = 1 - 2 * right + (chances**2).sum(axis=1)
    values = is_right, right, top, error, brier, 1 - (1 - right) ** 64
    return {name: float(np.mean(own)) for name, own in zip(COLUMNS, values, strict=True)}


def at_best_temperature(run: Result, chosen_on: str) -> Result:
    best = min(run[chosen_on], key=lambda temperature: run[chosen_on][temperature]["brier"])
    return run["test"][best] | {"temperature": float(best)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--out", type=Path, default=Path("runs/calibration"))
    options = parser.parse_args()
    jobs = [("untrained", 0), *((method, seed) for method in options.methods for seed in SEEDS)]
    rows: dict[str, list[Result]] = {}
    for (method, _), run in run_all(partial(measure, options.folder), jobs, options.out).items():
        rows.setdefault(method, []).append(run["test"]["1.0"] | {"temperature": 1.0})
        for part in ("train", "test") if method in RIVALS else ():
            name = f"{method}, temperature from {part} facts"
            rows.setdefault(name, []).append(at_best_temperature(run, part))
    print_spreads(rows, (*COLUMNS, "temperature"))


if __name__ == "__main__":
    main()
