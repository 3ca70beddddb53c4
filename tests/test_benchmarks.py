import json
import signal
import sys
from collections import defaultdict
from itertools import product

import pytest
import torch
from transformers import TrainerCallback

from benchmarks import gpu, random_model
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


def gpu_benchmark(folder, *arguments):
    """At its tiny size, where neither wandb nor vLLM can be imported."""
    (folder / "sitecustomize.py").write_text(
        "import sys; sys.modules.update(wandb=None, vllm=None)"
    )
    command = [sys.executable, "-m", "benchmarks.gpu", "--tiny", f"--out={folder}/out.jsonl"]
    return run([*command, *arguments], PYTHONPATH=str(folder), HF_HUB_OFFLINE="1")


@pytest.mark.slow
def test_the_gpu_benchmark_times_real_steps_of_both_trainers(tmp_path):
    ended = gpu_benchmark(tmp_path)
    assert ended.returncode == 0, ended.stderr
    runs = defaultdict(dict)
    for row in map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines()):
        runs[row["recipe"], row["trainer"]] |= row
    assert set(runs) == set(product(gpu.RECIPES, ("alft", "stock")))
    for figures in runs.values():
        assert figures["median length"] == pytest.approx(gpu.TINY.median_completion, rel=0.25)
        assert figures["longest"] > 1.5 * figures["median length"]
        assert figures["share with an advantage"] > 0.5
        assert figures["step (s)"] == pytest.approx(sum(figures[f"{s} (s)"] for s in gpu.STAGES))
    assert ended.stdout.count("times as fast") == 2


def test_the_gpu_benchmark_stops_when_its_time_is_up(tmp_path):
    ended = gpu_benchmark(tmp_path, "--minutes=0")
    assert ended.returncode == 1 and "stopped after" in ended.stdout
    assert "step (s)" not in ended.stdout


def test_the_gpu_benchmarks_model_has_as_many_weights_as_qwens():
    network = random_model.build_model(random_model.QWEN, torch.device("meta"), 100, 500, 0.8)
    assert network.num_parameters() == 1_543_714_304
