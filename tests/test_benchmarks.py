import signal
import sys

import pytest
from transformers import TrainerCallback

from benchmarks.categories import rescored
from benchmarks.harness import train_fully
from tests.launching import run
from tests.trainers.test_durable import build


def test_a_run_that_a_signal_stopped_gives_no_result(tmp_path):
    class Signal(TrainerCallback):
        def on_step_begin(self, *_, **__):
            signal.raise_signal(signal.SIGTERM)

    train_fully(build(tmp_path / "whole", max_steps=2))
    with pytest.raises(SystemExit, match="Stopped at step 1"):
        train_fully(build(tmp_path / "stopped", parts={"callbacks": [Signal()]}, max_steps=2))


def test_the_workers_end_with_a_benchmark_that_is_killed():
    benchmark = """
import os, signal, time
from benchmarks.harness import process_pool
pool = process_pool(1)
pool.submit(os.getpid).result()
pool.submit(time.sleep, 60)
os.kill(os.getpid(), signal.SIGKILL)
"""
    # The worker shares the pipes, so the call returns only when it has ended too.
    ended = run([sys.executable, "-c", benchmark], timeout=60)
    assert ended.returncode == -signal.SIGKILL


def test_an_unlisted_spelling_adds_to_the_share_but_is_no_new_answer():
    pets = {"+dog": 2, "-dogs": 1, "-gecko": 1, "-geckos": 1, "-pet": 1, "-chair": 2}
    answers = {"pet": pets, "lizard": {"+skink": 4, "-dogs": 4}}
    result = {"answers": answers, "accuracy": 6 / 16, "distinct_right_answers": 1.0}
    assert rescored(result, {"pet": [["dog", "dogs"], ["gecko", "geckos"]]}) == pytest.approx(
        {
            "Wrong answers that are valid": 3 / 10,
            "Share valid": 9 / 16,
            "Different valid": 1.5,
            "Repeats the category": 1 / 16,
        }
    )
