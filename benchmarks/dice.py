"""distilgpt2 learns the sum of two dice, and is measured by its exact probabilities.

python -m benchmarks.dice picture    alft beside the plug-in, into runs/dice/dice.png
python -m benchmarks.dice table      every method and K, on three seeds
python -m benchmarks.dice rates      choose each method's learning rate, on another seed
"""

import argparse
from pathlib import Path

import numpy as np

from alft.cli import terminal
from alft.reporting import plotting
from benchmarks.harness import (
    SEEDS,
    TUNING_SEED,
    Result,
    imitate,
    run_all,
    spread,
    train_fully,
    trainer_for,
)

SUMS = range(2, 13)
TARGET = np.array([6 - abs(total - 7) for total in SUMS]) / 36
SIZES, SAMPLES = (4, 8, 16, 32), 256
METHODS = {
    "aqp": [],
    "euclidean": ["estimator=euclidean"],
    "kl_log": ["estimator=kl_log"],
    "plug-in": ["estimator=kl_log", "mode=paper"],
    "supervised": [],
}
TRIED = (3e-4, 1e-3, 3e-3, 1e-2)
RATES = {
    "aqp": {8: 1e-3},
    "euclidean": {8: 3e-3},
    "kl_log": {8: 3e-4},
    "plug-in": {4: 3e-4, 8: 1e-3, 16: 3e-3, 32: 3e-3},
    "supervised": {8: 3e-4},
}
"""What `rates` chose, by method and K. A K that was not tuned takes the nearest that was."""


def measure(method: str, size: int, rate: float, seed: int) -> Result:
    import torch

    batch = [f"K={size}", f"prompts_per_step={SAMPLES // size}", "eval.prompts=0"]
    settings = [*METHODS[method], *batch, f"trainer.learning_rate={rate}", f"seed={seed}"]
    with trainer_for("experiment=dice", *settings) as trainer:
        tokenizer, reader = trainer.processing_class, trainer.referee.reader
        prompt = tokenizer(trainer.train_dataset[0]["prompt"], return_tensors="pt")
        texts = tokenizer.batch_decode([[token] for token in range(len(tokenizer))])
        keys = np.array([reader.trace(text).key for text in texts])

        @torch.no_grad()
        def chances() -> list[float]:
            every = trainer.model(**prompt).logits[0, -1].double().softmax(dim=0).numpy()
            return [every[keys == str(total)].sum() for total in SUMS]

        before = chances()
        imitate(trainer, " {}") if method == "supervised" else train_fully(trainer)
        return {"before": before, "after": chances()}


def distance(chances: list[float]) -> float:
    """Total variation. Whatever is not a sum counts against the model."""
    return float(np.abs(chances - TARGET).sum() + 1 - sum(chances)) / 2


def best_rate(method: str, size: int) -> float:
    return RATES[method][min(RATES[method], key=lambda tuned: abs(tuned - size))]


def rates(folder: Path) -> None:
    cells = [(m, k) for m in METHODS for k in (SIZES if m == "plug-in" else [8])]
    found = run_all(measure, [(*c, rate, TUNING_SEED) for c in cells for rate in TRIED], folder)
    terminal.print_table(
        ["Method", "K", *map(str, TRIED)],
        ([*c, *(distance(found[*c, r, TUNING_SEED]["after"]) for r in TRIED)] for c in cells),
    )


def over_seeds(cells: list[tuple[str, int]], folder: Path) -> dict[tuple[str, int], list[Result]]:
    jobs = [(*cell, best_rate(*cell), seed) for cell in cells for seed in SEEDS]
    found = run_all(measure, jobs, folder)
    return {cell: [found[job] for job in jobs if job[:2] == cell] for cell in cells}


def table(folder: Path) -> None:
    sizes = {"kl_log": (4, 16), "supervised": (16,)}
    found = over_seeds([(m, k) for m in METHODS for k in sizes.get(m, SIZES)], folder)
    print(f"Untrained: {distance(found['aqp', 4][0]['before']):.3f}")
    terminal.print_table(
        ["Method", "K", "Rate", "Distance", "2 and 12"],
        (
            [
                *cell,
                best_rate(*cell),
                spread([distance(run["after"]) for run in runs]),
                spread([(run["after"][0] + run["after"][-1]) / 2 for run in runs]),
            ]
            for cell, runs in found.items()
        ),
    )


def picture(folder: Path, size: int = 16) -> None:
    found = over_seeds([("plug-in", size), ("aqp", size)], folder)
    figure, ((axes,),) = plotting.panels(1, 1, (7.5, 2.9))
    axes.bar(SUMS, TARGET, 0.9, color="#DDDDE5", label="target")
    for shift, name, colour, runs in zip(
        (-0.18, 0.18), ("plug-in log under GRPO", "alft"), (1, 0), found.values(), strict=True
    ):
        chances = np.array([run["after"] for run in runs])
        label = f"{name}: {np.mean([distance(run['after']) for run in runs]):.3f} away"
        places = np.array(SUMS) + shift
        axes.bar(places, chances.mean(axis=0), 0.34, color=plotting.colour(colour), label=label)
        axes.vlines(places, chances.min(axis=0), chances.max(axis=0), color="black", linewidth=1)
    axes.set(xticks=SUMS, xlabel="“I rolled two dice, and the sum was …”", ylabel="probability")
    axes.set_title(f"distilgpt2 after training with K={size}: mean and range of three seeds")
    axes.grid(axis="x", visible=False)
    axes.set_axisbelow(True)
    plotting.shared_legend(figure)
    plotting.save(figure, folder / "dice.png")
    print(f"Drew {folder / 'dice.png'}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tasks = {task.__name__: task for task in (picture, table, rates)}
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--out", type=Path, default=Path("runs/dice"), help="default: %(default)s")
    options = parser.parse_args()
    tasks[options.task](options.out)


if __name__ == "__main__":
    main()
