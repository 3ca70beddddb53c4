"""Many right answers: `experiment=categories` beside its rivals.

    python -m benchmarks.categories FOLDER tune      learning rates, on training categories
    python -m benchmarks.categories FOLDER test      three seeds, at K=16 and K=4

Every method has the same model, adapter and number of samples. Results are kept as they come, in
runs/benchmarks/categories, and a second start goes on from them.
"""

import argparse
from collections import Counter
from collections.abc import Iterable
from functools import partial
from itertools import product
from pathlib import Path
from statistics import mean
from typing import Any

import yaml

from alft.cli import terminal
from alft.reporting import plotting
from benchmarks.harness import (
    SEEDS,
    TUNING_SEED,
    Result,
    imitate,
    print_spreads,
    run_all,
    spread,
    train_fully,
    trainer_for,
)

RESULTS = Path("runs/benchmarks/categories")
_PUBLISHED = "game.among=all mode=paper game.name=examples.published_rewards."
METHODS = {
    "aqp": "",
    "plug-in": "estimator=kl_log mode=paper",
    "gold": "game.among=all estimator=gold game.no_answer_reward=0",
    "GAPO": f"{_PUBLISHED}GAPO",
    "DARLING": f"{_PUBLISHED}DARLING trainer.scale_rewards=none",
    "supervised": "",
}
_QUOTED = [
    "data.worked_examples=[]",
    "data.reply_start='One kind of {category} is \"'",
    'answers.pattern=\'"([^"]+)"\'',
    "trainer.stop_strings=['\"']",
]
UNTRAINED = {"untrained": [], "poor prompt": _QUOTED}
RATES = (2e-4, 5e-4, 1.25e-3)
BEYOND = {RATES[0]: 8e-5, RATES[-1]: 3e-3}
TEMPERATURES = (0.3, 0.5, 0.7, 0.85, 1.0, 1.15)
SAMPLES_A_STEP = 64
UNLISTED = Path(__file__).parent / "results" / "categories_unlisted.yaml"
LABELLED = (("untrained", 16, 0.7), ("aqp", 16, 1.25e-3))
"""The rows whose answers were read for that file. It would be unfair to any other row."""
SHOWN = ("accuracy", "distinct_right_answers", "distinct_answers", "no_answer_rate")


def measure(folder: Path, split: str, method: str, size: int, value: float, seed: int) -> Result:
    """`value` is a learning rate, or for an untrained model a temperature."""
    from alft.referee.metrics import summarise

    data = [f"data.path={folder}"]
    if split == "tune":
        data = [f"data.path={folder / 'train.jsonl'}", "data.held_out_fraction=0.25"]
    sizes = [f"K={size}", f"prompts_per_step={SAMPLES_A_STEP // size}", f"seed={seed}"]
    if method in UNTRAINED:
        own = [f"trainer.temperature={value}", *UNTRAINED[method]]
    else:
        own = [f"trainer.learning_rate={value}", *METHODS[method].split()]
    with trainer_for("experiment=categories", *data, *sizes, *own) as trainer:
        if method == "supervised":
            imitate(trainer, " {}.", lambda group: {texts[0]: 1 for texts in group.accepted})
        elif method in METHODS:
            train_fully(trainer)
        groups = trainer.sample_held_out()
    metrics = summarise(groups)
    answers = {
        group.row["category"]: Counter(
            f"{'+-'[not group.is_right(t)]}{t.key}" for t in group.traces
        )
        for group in groups
    }
    return {name: metrics[name] for name in SHOWN} | {"answers": answers}


def tuned(folder: Path, methods: list[str]) -> dict[str, float]:
    """Each method's rate with the most different right answers. One more rate is tried beyond a
    best one that is at an end of the grid.
    """

    def tried(cells: Iterable[tuple[str, float]]) -> dict[tuple[Any, ...], Result]:
        jobs = [("tune", name, 16, rate, TUNING_SEED) for name, rate in cells]
        return run_all(partial(measure, folder), jobs, RESULTS)

    def best(found: dict[tuple[Any, ...], Result]) -> dict[str, float]:
        ranked = sorted(found, key=lambda job: found[job]["distinct_right_answers"])
        return {job[1]: job[3] for job in ranked}

    found = tried(product(methods, RATES))
    found |= tried((name, BEYOND[rate]) for name, rate in best(found).items() if rate in BEYOND)
    show({job[1:4]: [found[job]] for job in sorted(found)})
    return best(found)


def show(rows: dict[Any, list[Result]]) -> None:
    terminal.print_table(
        ["Method", "K", "Rate", "Share right", "Different right", "Different", "No answer"],
        (
            [*row, *(spread([r[name] for r in runs]) for name in SHOWN)]
            for row, runs in rows.items()
        ),
    )


def rescored(result: Result, unlisted: dict[str, list[list[str]]]) -> dict[str, float]:
    """A run's figures if the valid answers that the lists lack count as right too."""
    totals: Counter[str] = Counter()
    for category, counts in result["answers"].items():
        valid = {f"-{text}": texts[0] for texts in unlisted.get(category, []) for text in texts}
        found = valid.keys() & counts.keys()
        totals.update(
            samples=sum(counts.values()),
            valid=sum(counts[answer] for answer in found),
            new=len({f"+{valid[answer]}" for answer in found} - counts.keys()),
            echoes=counts.get(f"-{category}", 0),
        )
    gain, new = totals["valid"] / totals["samples"], totals["new"] / len(result["answers"])
    return {
        "Wrong answers that are valid": gain / (1 - result["accuracy"]),
        "Share valid": result["accuracy"] + gain,
        "Different valid": result["distinct_right_answers"] + new,
        "Repeats the category": totals["echoes"] / totals["samples"],
    }


def show_rescored(rows: dict[Any, list[Result]]) -> None:
    unlisted = yaml.safe_load(UNLISTED.read_bytes())
    scores = {row[0]: [rescored(r, unlisted) for r in rows[row]] for row in LABELLED if row in rows}
    print_spreads(scores, list(scores["untrained"][0]))


def draw(rows: dict[Any, list[Result]], path: Path) -> None:
    figure, (panels,) = plotting.panels(1, 2, (4.2, 4.0), sharex=True, sharey=True)

    def points(runs: list[Result]) -> list[list[float]]:
        return [[run[name] for run in runs] for name in ("distinct_right_answers", "accuracy")]

    curve = [[*map(mean, points(rows["untrained", 16, value]))] for value in TEMPERATURES]
    for size, axes in zip((4, 16), panels, strict=True):
        axes.plot(*zip(*curve, strict=True), "k+-", lw=1, label="untrained, by temperature")
        for value, point in zip(TEMPERATURES, curve, strict=True):
            axes.annotate(f"{value}", point, (-17, -13), textcoords="offset points", ha="center")
        for (method, own_size, _), runs in rows.items():
            if method in METHODS and (own_size == size or method == "supervised"):
                number = list(METHODS).index(method)
                style = {"color": plotting.colour(number), "markersize": 5, "label": method}
                axes.plot(*points(runs), "osD^vX"[number], **style)
        axes.set(title=f"K = {size}", xlabel="Different right answers in 32")
    panels[0].set(ylabel="Share right", xlim=(1, None), ylim=(0, None))
    plotting.shared_legend(figure, columns=4)
    plotting.save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with train.jsonl and test.jsonl")
    parser.add_argument("task", choices=("tune", "test"))
    parser.add_argument("--only", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--plot", type=Path, metavar="FILE")
    options = parser.parse_args()
    rates = tuned(options.folder, options.only)
    if options.task == "test":
        cells = list(product(UNTRAINED, [16], TEMPERATURES))
        cells += [
            (m, k, rates[m]) for k in (16, 4) for m in options.only if k == 16 or m != "supervised"
        ]
        jobs = [("test", *cell, seed) for cell in cells for seed in SEEDS]
        found = run_all(partial(measure, options.folder), jobs, RESULTS)
        show(rows := {cell: [found["test", *cell, seed] for seed in SEEDS] for cell in cells})
        show_rescored(rows)
        if options.plot:
            draw(rows, options.plot)


if __name__ == "__main__":
    main()
