import signal

import pytest
from transformers import TrainerCallback

from benchmarks.harness import train_fully
from tests.trainers.test_durable import build


def test_a_run_that_a_signal_stopped_gives_no_result(tmp_path):
    class Signal(TrainerCallback):
        def on_step_begin(self, *_, **__):
            signal.raise_signal(signal.SIGTERM)

    train_fully(build(tmp_path / "whole", max_steps=2))
    with pytest.raises(SystemExit, match="Stopped at step 1"):
        train_fully(build(tmp_path / "stopped", parts={"callbacks": [Signal()]}, max_steps=2))
