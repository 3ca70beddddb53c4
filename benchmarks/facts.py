"""Coherence on facts: each change beside its rivals, by the last checkpoint's greedy accuracy.

python -m benchmarks.facts FOLDER methods       the table and the curves, into runs/facts
python -m benchmarks.facts FOLDER estimators    the recipe with each estimator, at two K
python -m benchmarks.facts FOLDER larger        the recipe on a model of 360M parameters
"""

import argparse
from collections.abc import Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from statistics import mean

import numpy as np

from alft.cli import terminal
from alft.reporting import plotting
from benchmarks import facts_runs
from benchmarks.harness import SEEDS, Result, run_all, spread

ONE_WORDING = ["trainer.paraphrases=false"]
OWN_VOTES = ["trainer.voters=own"]
NO_PENALTY = ["trainer.commonness_weight=0", "trainer.commonness_decay=0"]
PLAIN = [*ONE_WORDING, *OWN_VOTES, *NO_PENALTY]
LARGER = ["model.name=HuggingFaceTB/SmolLM2-360M-Instruct"]
METHODS = {
    "format only": [*PLAIN, "game.reward_scale=0", "game.no_answer_reward=-1"],
    "majority": [*PLAIN, "estimator=majority"],
    "own votes": PLAIN,
    "paraphrases alone": [*OWN_VOTES, *NO_PENALTY],
    "voters alone": [*ONE_WORDING, *NO_PENALTY],
    "commonness alone": [*ONE_WORDING, *OWN_VOTES],
    "recipe": [],
    "gold": [*OWN_VOTES, *NO_PENALTY, "estimator=gold"],
}
ESTIMATORS = {
    f"{name} at K={size}": [f"estimator={name}", f"K={size}", f"micro_batch={6 * size}"]
    for size in (4, 32)
    for name in ("kl_log", "aqp", "euclidean")
}
CHANGES = METHODS | ESTIMATORS | {"untrained": [], "untrained 360M": LARGER, "360M": LARGER}
Runs = dict[str, list[Result]]


def measure(data: Sequence[str], name: str, seed: int) -> Result:
    settings = [*data, *CHANGES[name], f"seed={seed}"]
    if name.startswith("untrained"):
        return facts_runs.untrained(settings)
    return facts_runs.train(settings, draw_curve=name in METHODS)


def over_seeds(options: argparse.Namespace, names: Sequence[str], untrained: str) -> Runs:
    """The untrained model's rows come first."""
    jobs = {
        name: [("recipe", seed) for seed in options.recipe_seeds]
        if name in ("recipe", "aqp at K=32")
        else [(name, seed) for seed in options.seeds]
        for name in names
    }
    data = facts_runs.settings_for(options.folder, options.tuning)
    found = run_all(partial(measure, data), [*chain(*jobs.values()), (untrained, 0)], options.out)
    starts = {name: [found[untrained, 0][name]] for name in ("as it is", "start", "pooled vote")}
    return starts | {name: [found[job] for job in own] for name, own in jobs.items()}


def gain(runs: list[Result], start: Result) -> str:
    """In points, with a 95% interval from resampling the seeds and the facts, in pairs."""
    gains = 100 * (np.array([run["marks"] for run in runs]) - start["marks"])
    chance = np.random.default_rng(0)
    facts, seeds = (chance.integers(n, size=(1000, n)) for n in reversed(gains.shape))
    means = gains[seeds[:, :, None], facts[:, None]].mean(axis=(1, 2))
    return "{:+.1f} [{:+.1f}, {:+.1f}]".format(gains.mean(), *np.quantile(means, [0.025, 0.975]))


def first_marks(run: Result) -> float:
    return mean(run["marks"][: facts_runs.CURVE_FACTS])


def print_results(found: Runs) -> None:
    (untrained,), (start,), (vote,) = (found[n] for n in ("as it is", "start", "pooled vote"))

    def fall(run: Result) -> str:
        below = (step for step, mark in run["curve"].items() if mark < first_marks(untrained))
        return next(below, "-")

    terminal.print_table(
        ["Method", "Accuracy", "Over the start", "Over the vote", "Answers", "Guard/fall"],
        (
            [
                name,
                spread([mean(run["marks"]) for run in runs]),
                gain(runs, start),
                gain(runs, vote),
                round(mean(run["different_answers"] for run in runs)),
                " ".join(f"{run['guard'] or '-'}/{fall(run)}" for run in runs if "curve" in run),
            ]
            for name, runs in found.items()
        ),
    )


def draw_curves(found: Runs, path: Path) -> None:
    figure, ((accuracy, variety),) = plotting.panels(1, 2, (4.6, 3.3))
    for number, name in enumerate(METHODS):
        runs, colour = found[name], plotting.colour(number)
        steps = [0, *map(int, runs[0]["curve"])]
        marks = [[first_marks(found["as it is"][0]), *run["curve"].values()] for run in runs]
        full = 11  # The step at which the guard's window has filled.
        counts = [run["variety"][full - 1 :] for run in runs]
        for axes, x, y in ((accuracy, steps, marks), (variety, range(full, steps[-1] + 1), counts)):
            width = 2.5 if name == "recipe" else 1.2
            axes.plot(x, np.mean(y, axis=0), color=colour, linewidth=width, label=name)
            axes.fill_between(
                x, np.min(y, axis=0), np.max(y, axis=0), color=colour, alpha=0.12, lw=0
            )
    for name, style in (("start", "--"), ("pooled vote", ":")):
        accuracy.axhline(first_marks(found[name][0]), color="black", ls=style, lw=1, label=name)
    accuracy.set(xlabel="step", title=f"Greedy accuracy on {facts_runs.CURVE_FACTS} test facts")
    variety.set(xlabel="step", title="Different answers to the last 64 prompts", ylim=(0, 64))
    plotting.shared_legend(figure)
    plotting.save(figure, path)
    print(f"Drew {path}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="with train.jsonl and test.jsonl")
    parser.add_argument("task", choices=("methods", "estimators", "larger"))
    parser.add_argument("--only", nargs="+", choices=CHANGES, metavar="ROW")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS, help="of the other rows")
    parser.add_argument("--recipe-seeds", type=int, nargs="+", default=SEEDS)
    parser.add_argument("--tuning", action="store_true", help="leave the test file unread")
    parser.add_argument("--out", type=Path, help="default: runs/facts, or runs/facts-tuning")
    options = parser.parse_args()
    options.out = options.out or Path("runs/facts-tuning" if options.tuning else "runs/facts")
    names = {"methods": METHODS, "estimators": ESTIMATORS, "larger": ["360M"]}[options.task]
    untrained = "untrained 360M" if options.task == "larger" else "untrained"
    found = over_seeds(options, options.only or list(names), untrained)
    print_results(found)
    if options.task == "methods" and not options.only:
        draw_curves(found, options.out / "facts.png")


if __name__ == "__main__":
    main()
