"""Forecasts beside the runs that they foretell.

python -m benchmarks.forecast demo                      the demo's grid, on three seeds
python -m benchmarks.forecast problems mawps.jsonl      SmolLM2-360M on 16 word problems
"""

import argparse
import random
import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import mean

import pandas

from alft.cli import terminal
from alft.referee.metrics import summarise
from alft.reporting.comparison import read_runs, variants
from alft.runs.records.forecasts import load_forecasts
from alft.runs.records.held_out import named_sets
from benchmarks.harness import Result, run_all, train_fully, trainer_for

METRICS = ("accuracy", "answer_entropy", "pass_at_16")
CONFIGS = Path(__file__).parent / "configs"
DEMO_GRIDS = (
    ("estimator=aqp,plug_in,majority", "K=2,4,8,16"),
    ("estimator=plug_in", "K=4", "game.kl_weight=0.7"),
)
DEMO_SEEDS = "seed=31,32,33"
PROBLEMS = {"trained": 16, "unseen": 32}
JOBS = [(estimator, size) for size in (4, 16) for estimator in ("aqp", "plug_in")]
SAMPLES_PER_STEP = 48


def alft(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "alft", *map(str, arguments)], check=True)


def demo(out: Path) -> None:
    rows = []
    for number, grid in enumerate(DEMO_GRIDS):
        folder = out / f"demo-{number}"
        shared = "steps=120", *grid, f"output_dir={folder}", "--samples-per-step=128"
        alft("forecast", *shared)
        alft("sweep", DEMO_SEEDS, *shared, "--jobs=2")
        for own in variants(read_runs(folder)[0], load_forecasts(folder)):
            name = ", ".join(grid) if number else own.name
            rows.append((name, own.forecast.after, {m: own.mean(m) for m in METRICS}))
    print_pairs("Forecast, and the mean of the runs", rows)


def problems(source: Path, out: Path, forecast_only: bool) -> None:
    lines = random.Random(0).sample(source.read_text().splitlines(), sum(PROBLEMS.values()))
    out.mkdir(parents=True, exist_ok=True)
    forecasts = {}
    for part, size in PROBLEMS.items():
        (out / f"{part}.jsonl").write_text("".join(f"{lines.pop()}\n" for _ in range(size)))
        grid = "experiment=few_problems", "estimator=aqp,plug_in", "K=4,16", "-n=64"
        places = f"data.held_out_path={out / part}.jsonl", f"output_dir={out / part}"
        alft("forecast", *grid, *places, f"data.path={out / part}.jsonl", f"--config-dir={CONFIGS}")
        for own in load_forecasts(out / part):
            estimator = "plug_in" if own.settings["mode"] == "paper" else "aqp"
            forecasts[part, estimator, own.settings["K"]] = own
    rows = []
    found = {} if forecast_only else run_all(partial(measure, out), JOBS, out)
    for part in PROBLEMS:
        rows.append({"problems": part, "job": "untrained"} | forecasts[part, *JOBS[0]].before)
        pairs = []
        for estimator, size in JOBS:
            name, foretold = f"{estimator} K={size}", forecasts[part, estimator, size].after
            rows.append({"problems": part, "job": name, "from": "forecast"} | foretold)
            if found:
                rows.append({"problems": part, "job": name, "from": "run"})
                rows[-1] |= found[estimator, size][part]
                pairs.append((name, foretold, rows[-1]))
        if pairs:
            print_pairs(f"Forecast, and the run ({part})", pairs)
    table = pandas.DataFrame(rows)[["problems", "job", "from", *METRICS, "majority_accuracy", "kl"]]
    table.round(4).to_csv(out / "forecast_problems.csv", index=False)


def measure(out: Path, estimator: str, size: int) -> Result:
    data = [f"data.{key}={out}/trained.jsonl" for key in ("path", "held_out_path")]
    data += [f"data.held_out_sets.unseen={out}/unseen.jsonl"]
    job = f"estimator={estimator}", f"K={size}", f"prompts_per_step={SAMPLES_PER_STEP // size}"
    shown = "experiment=few_problems", "trainer.disable_tqdm=false", "trainer.on_collapse=ignore"
    with trainer_for(*shown, *data, *job, config_dir=CONFIGS) as trainer:
        train_fully(trainer)
        sets = named_sets(trainer.sample_held_out())
        course = [row for row in trainer.state.log_history if "accuracy" in row]
    ends = {"trained": summarise(sets["test"]), "unseen": summarise(sets["unseen"])}
    return ends | {"course": course}


def print_pairs(title: str, rows: list[tuple[str, Result, Result]]) -> None:
    cells = [[name, *(f"{a[m]:.3f}, {b[m]:.3f}" for m in METRICS)] for name, a, b in rows]
    errors = (mean(abs(a[m] - b[m]) for _, a, b in rows) for m in METRICS)
    terminal.print_table([title, *METRICS], [*cells, ["Mean error", *errors]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("demo", "problems"))
    parser.add_argument("file", type=Path, nargs="?", help="as examples/word_problems.py writes it")
    parser.add_argument("--forecast-only", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("runs/forecast"))
    options = parser.parse_args()
    if options.study == "demo":
        demo(options.out)
    else:
        problems(options.file, options.out, options.forecast_only)


if __name__ == "__main__":
    main()
