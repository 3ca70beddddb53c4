"""Kill a run 20 times at random moments, and compare its end with that of an undisturbed run.

python -m benchmarks.kills
"""

import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from alft.runs.records.folder import LOGS, RunFolder
from alft.trainers import checkpoints

# Small steps and a save after each, so that many kills fall inside a save. An epoch is 10 steps.
SETTINGS = [
    "steps=200",
    "K=4",
    "prompts_per_step=2",
    "data.max_prompts=20",
    "trainer.save_steps=1",
    "eval.prompts=8",
]


class Ending(NamedTuple):
    code: int
    steps: int
    during_a_save: bool


def start(settings: list[str], folder: Path) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "alft.train", *settings, f"output_dir={folder}", "resume=true"]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def interrupt(settings: list[str], folder: Path, signals: list[str], seed: int) -> list[Ending]:
    """Start the run once for each signal, and send it a random time after it has made progress."""

    def steps() -> int:
        return len(RunFolder(folder).rows("metrics.jsonl"))

    chance, endings = random.Random(seed), []
    for name in signals:
        done, process = steps(), start(settings, folder)
        while steps() <= done and process.poll() is None:
            time.sleep(0.01)
        time.sleep(chance.uniform(0, 0.3))
        process.send_signal(signal.Signals[name])
        endings.append(Ending(process.wait(), steps(), (folder / checkpoints.STAGING).exists()))
    return endings


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        whole, killed = Path(scratch, "whole"), Path(scratch, "killed")
        endings = interrupt(SETTINGS, killed, ["SIGKILL"] * 20, seed=0)
        for folder in (whole, killed):
            if start(SETTINGS, folder).wait():
                sys.exit(f"The run in {folder} failed.")
        names = ("final/model.safetensors", *LOGS)
        different = [n for n in names if (whole / n).read_bytes() != (killed / n).read_bytes()]
    kills = [ending for ending in endings if ending.code == -signal.SIGKILL]
    print(f"{len(kills)} kills, after steps {[ending.steps for ending in kills]}")
    print(f"{sum(ending.during_a_save for ending in kills)} left a save unfinished")
    print(f"Files that differ from the undisturbed run's: {different or 'none'}")
    sys.exit(bool(different) or len(kills) < 20)


if __name__ == "__main__":
    main()
