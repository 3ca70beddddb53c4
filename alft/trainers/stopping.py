"""End a run early: on a signal, a collapse, or a step that is not finite."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from accelerate import Accelerator
from transformers import TrainerCallback

from alft.errors import TrainingFailed, notice, warn
from alft.referee.referee import Referee


class StopOnSignal(TrainerCallback):
    def __init__(self, accelerator: Accelerator) -> None:
        self.accelerator = accelerator
        self.seen = 0
        self.obeyed = 0
        """The signal that ended training early, after a checkpoint was saved; 0 if none did."""

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        # A signal may reach only some processes, and all must stop at the same step.
        seen = self.accelerator.gather(torch.tensor([self.seen], device=args.device))
        if seen.any() and not self.obeyed and state.global_step < state.max_steps:
            self.obeyed = int(seen.max())
            control.should_save = control.should_training_stop = True

    @contextmanager
    def listening(self) -> Iterator[None]:
        def stop_after_this_step(number: int, _frame: object) -> None:
            # Launchers pass a Ctrl-C on to processes that the terminal has already sent it to.
            if self.seen and number == signal.SIGINT and self.accelerator.num_processes == 1:
                raise KeyboardInterrupt
            if not self.seen:
                notice(f"{signal.Signals(number).name}: saving and stopping after this step.")
            self.seen = number

        self.obeyed = self.seen = 0
        numbers = _stopping_signals()
        before = {number: signal.signal(number, stop_after_this_step) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


class StopOnCollapse(TrainerCallback):
    def __init__(self, referee: Referee, evaluates: bool) -> None:
        self.referee, self.evaluates = referee, evaluates

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        guard = self.referee.guard
        if guard.collapsed_at == state.global_step and args.on_collapse != "ignore":
            warn(guard.report())
        if guard.collapsed_at and args.on_collapse == "stop" and not control.should_training_stop:
            control.should_training_stop = control.should_save = True
            control.should_evaluate = self.evaluates


def require_finite(name: str, value: float, step: int) -> None:
    if not math.isfinite(value):
        raise TrainingFailed(
            f"The {name} is {value} at step {step}. Training stopped before that update, so every "
            "checkpoint is sound. Check any reward functions of your own, the learning rate and "
            "the precision."
        )


def _stopping_signals() -> list[signal.Signals]:
    if threading.current_thread() is not threading.main_thread():
        return []
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        numbers.append(signal.SIGHUP)  # A closed terminal, but not under nohup.
    if hasattr(signal, "SIGUSR1") and not callable(signal.getsignal(signal.SIGUSR1)):
        numbers.append(signal.SIGUSR1)  # A scheduler's warning, which a launcher can ignore.
    return numbers
