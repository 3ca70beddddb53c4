"""How the time and memory of reading a file grow with it, up to ten times GSM8K.

python -m benchmarks.data GSM8K_TRAIN.jsonl
"""

import csv
import json
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import pyarrow.parquet

from alft.cli import terminal
from alft.configs.data_settings import DataSettings
from alft.data.sources import load_splits


def write(path: Path, rows: list[dict[str, str]]) -> None:
    if path.suffix == ".parquet":
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), path)
        return
    with path.open("w", encoding="utf-8", newline="") as file:
        if path.suffix == ".csv":
            csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
        else:
            file.writelines(json.dumps(row) + "\n" for row in rows)


def cost(path: Path) -> tuple[float, float]:
    """Seconds, and the peak of Python's own memory in MiB."""
    settings = DataSettings(name="file", path=str(path), held_out_fraction=0)
    start = time.perf_counter()
    load_splits(settings)
    seconds = time.perf_counter() - start
    tracemalloc.start()
    load_splits(settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 2**20


def main() -> None:
    once = [json.loads(line) for line in Path(sys.argv[1]).read_text("utf-8").split("\n") if line]
    tenfold = [row | {"question": f"{n}. {row['question']}"} for n in range(10) for row in once]
    table = []
    with tempfile.TemporaryDirectory() as folder:
        for suffix in (".jsonl", ".csv", ".parquet"):
            costs = []
            for rows in (once, tenfold):
                write(path := Path(folder, f"data{suffix}"), rows)
                costs.append(cost(path))
            (small_time, small_peak), (seconds, peak) = costs
            table.append([suffix, seconds, seconds / small_time, peak, peak / small_peak])
    terminal.print_table(
        [f"{len(tenfold)} rows", "Seconds", "Against 1×", "MiB", "Against 1×"], table
    )


if __name__ == "__main__":
    main()
