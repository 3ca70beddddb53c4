"""The collapse guard's delay and false alarms, over 20 runs on the demo's task.

python -m benchmarks.collapse

A model counts as ruined once its greedy accuracy on held-out prompts is under half of its start's.
The guard's thresholds were chosen on seeds 100 and 101.
"""

from pathlib import Path
from statistics import median
from typing import Any

from alft.cli import terminal
from benchmarks.harness import Result, run_all, train_fully, trainer_for

WEAK = "model.warmup_steps=300 trainer.learning_rate=5e-4"
SETTINGS = {
    "default": "",
    "K=4": "K=4 prompts_per_step=32",
    "majority": "estimator=majority",
    "no KL": "game.kl_weight=0",
    "weak": f"{WEAK} K=8",
    "weak, no KL": f"{WEAK} game.kl_weight=0",
    "weak, no KL, K=8": f"{WEAK} game.kl_weight=0 K=8",
    "weak, majority": f"{WEAK} estimator=majority",
    "weak, slow, no KL": "model.warmup_steps=300 trainer.learning_rate=2e-4 game.kl_weight=0",
    "fast, no KL": "trainer.learning_rate=3e-3 game.kl_weight=0 K=8",
}


def measure(name: str, seed: int) -> Result:
    from transformers import TrainerCallback

    from alft.referee.collapse import CollapseGuard

    accuracies, drifts, by_agreement = [], [], CollapseGuard()
    with trainer_for(
        *SETTINGS[name].split(), f"seed={seed}", "eval.prompts=64", "model.slip=0"
    ) as trainer:
        rows, reader = trainer.eval_dataset, trainer.referee.reader

        class Watch(TrainerCallback):
            def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
                tokens = trainer.greedy_completions(list(rows["prompt"]))
                texts = trainer.processing_class.batch_decode(tokens, skip_special_tokens=True)
                pairs = zip(texts, rows["answer"], strict=True)
                right = sum(reader.trace(text).key == label for text, label in pairs)
                accuracies.append(right / len(rows))
                drifts.append(trainer.referee.guard.drift)
                by_agreement.observe(trainer.groups, state.global_step)

            on_train_begin = on_step_end

        trainer.add_callback(Watch())
        train_fully(trainer)
    fired = {"guard": trainer.referee.guard.collapsed_at, "agreement": by_agreement.collapsed_at}
    return {"accuracies": accuracies, "drifts": drifts, **fired}


def ruined_at(run: Result) -> int | None:
    start, *later = run["accuracies"]
    return next((step for step, own in enumerate(later, 1) if own < start / 2), None)


def main() -> None:
    from alft.referee.collapse import HEALTHY_DRIFT

    jobs = [(name, seed) for name in SETTINGS for seed in (0, 1)]
    runs = run_all(measure, jobs, Path("runs/benchmarks/collapse"))
    terminal.print_table(
        ["Run", "Start", "End", "Ruined at", "Guard", "Without drift"],
        (
            [f"{name}, seed {seed}", *run["accuracies"][:: len(run["accuracies"]) - 1]]
            + [str(step or "") for step in (ruined_at(run), run["guard"], run["agreement"])]
            for (name, seed), run in runs.items()
        ),
    )
    collapsed = [run for run in runs.values() if run["accuracies"][-1] < run["accuracies"][0] / 2]
    healthy = [run for run in runs.values() if run not in collapsed]
    for sign in ("guard", "agreement"):
        delays = [run[sign] - ruined_at(run) for run in collapsed if run[sign]]
        print(
            f"{sign}: found {len(delays)} of {len(collapsed)}, with a median delay of "
            f"{median(delays):g} steps and at most {max(delays)}; "
            f"{sum(bool(run[sign]) for run in healthy)} false alarms in {len(healthy)}"
        )
    kept = [
        run["accuracies"][step] / run["accuracies"][0]
        for run in runs.values()
        for step in range(4, run["guard"] or len(run["drifts"]), 4)
        if run["drifts"][step] is not None and run["drifts"][step] <= HEALTHY_DRIFT
    ]
    print(f"At a healthy drift, a model has at least {min(kept):.2f} of its start's accuracy.")


if __name__ == "__main__":
    main()
