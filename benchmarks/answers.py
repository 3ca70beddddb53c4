"""Time grouping against Math-Verify, each from a cold start in a process of its own.

python -m benchmarks.answers ROLLOUTS.jsonl
"""

import json
import sys
import time
from pathlib import Path

from benchmarks.harness import process_pool


def with_alft(groups: list[list[str]]) -> float:
    import alft.answers.maths.structures  # noqa: F401  Imports are outside the clock on both sides.
    from alft.answers import group_answers

    start = time.process_time()
    for completions in groups:
        group_answers(completions)
    return time.process_time() - start


def with_math_verify(groups: list[list[str]]) -> float:
    from math_verify import parse, verify

    start = time.process_time()
    for completions in groups:
        firsts: list[object] = []
        for answer in map(parse, completions):
            if answer and not any(verify(first, answer) for first in firsts):
                firsts.append(answer)
    return time.process_time() - start


if __name__ == "__main__":
    rows = Path(sys.argv[1]).read_text(encoding="utf-8").splitlines()
    groups = [json.loads(row)["completions"] for row in rows]
    seconds = []
    for method in (with_alft, with_math_verify):
        with process_pool(1) as process:
            seconds.append(process.submit(method, groups).result())
    print(f"{sum(map(len, groups))} completions")
    print(
        f"alft {seconds[0]:.2f} s, Math-Verify {seconds[1]:.2f} s: {seconds[1] / seconds[0]:.1f}×"
    )
