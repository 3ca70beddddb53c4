"""A target for each prompt: SmolLM2-135M-Instruct answers as the people in a survey did.

    python -m benchmarks.survey survey_answers.jsonl

The file has a `prompt` and a `distribution` in each row. The first few questions are trained on and
measured, and as many more are only measured. Each lists its answers, in alphabetical order, since
a model cannot be rewarded for an answer that it never gives.
"""

import argparse
import json
import re
import tempfile
from functools import partial
from pathlib import Path

from alft.cli import terminal
from alft.referee.metrics import summarise
from benchmarks.harness import SEEDS, Result, imitate, run_all, spread, train_fully, trainer_for

QUESTIONS = 8
CONFIGS = Path(__file__).with_name("configs")
RATES = {"untrained": 1e-3, "aqp": 3e-4, "supervised": 2e-4}
"""Each method's learning rate."""


def up_to_a_stop(text: str) -> str | None:
    found = re.match(r'([^",.\n]+)[",.\n]', text)
    return found[1] if found else None


def measure(path: Path, method: str, rate: float, seed: int) -> Result:
    rows = [json.loads(line) for line in path.read_text("utf-8").splitlines()][: 2 * QUESTIONS]
    for row in rows:
        options = ", ".join(f'"{answer}"' for answer in sorted(row["distribution"]))
        row["prompt"] += f'\nOptions: {options}.\nOf these options, I choose "'
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "train.json").write_text(json.dumps(rows[:QUESTIONS]), "utf-8")
        settings = ["experiment=survey", f"trainer.learning_rate={rate}"]
        data = [f"data.path={folder}/train.json", "data.train_on_held_out=true", f"seed={seed}"]
        with trainer_for(*settings, *data, config_dir=CONFIGS) as trainer:
            if method == "supervised":
                imitate(trainer, '{}".')
            elif method != "untrained":
                train_fully(trainer)
            trainer.eval_dataset = type(trainer.eval_dataset).from_list(
                [row | {"distribution": json.dumps(row["distribution"])} for row in rows]
            )
            groups = trainer.sample_held_out()
    trained = {row["prompt"] for row in rows[:QUESTIONS]}
    return {
        "trained": summarise([group for group in groups if group.prompt in trained]),
        "unseen": summarise([group for group in groups if group.prompt not in trained]),
        "counts": {group.prompt: dict(group.counts) for group in groups},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--rate", type=float, help="for every method, in place of its own")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    parser.add_argument("--methods", nargs="+", choices=RATES, default=list(RATES))
    parser.add_argument("--out", type=Path, default=Path("runs/survey"))
    options = parser.parse_args()
    jobs = [
        (method, options.rate or RATES[method], seed)
        for method in options.methods
        for seed in options.seeds[: 1 if method == "untrained" else None]
    ]
    found = run_all(partial(measure, options.file), jobs, options.out)
    metrics = ("target_distance", "target_distance_floor", "off_target_rate")
    for part in ("trained", "unseen"):
        terminal.print_table(
            [f"{QUESTIONS} {part} questions", *metrics],
            (
                [
                    name,
                    *(spread([found[j][part][m] for j in jobs if j[0] == name]) for m in metrics),
                ]
                for name in options.methods
            ),
        )


if __name__ == "__main__":
    main()
