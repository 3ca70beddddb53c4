"""Watch the demo's memory over ten times its steps.

python -m benchmarks.memory
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from alft.runs.records.folder import RunFolder

MARKS = (80, 200, 400, 600, 790)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = RunFolder(Path(scratch, "run"))
        command = [sys.executable, "-m", "alft.train", "steps=800", f"output_dir={folder.path}"]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        resident = {}
        for mark in MARKS:
            while len(folder.rows("metrics.jsonl")) < mark:
                if process.poll() is not None:
                    sys.exit(f"The run ended before step {mark}.")
                time.sleep(0.5)
            resident[mark] = process.memory_info().rss / 2**20
        process.wait()
    for mark, size in resident.items():
        print(f"step {mark}: {size:.0f} MiB, {size / resident[MARKS[0]]:.3f} of that at step 80")


if __name__ == "__main__":
    main()
