"""Progress bars, in place of the dictionary that Transformers prints at every step."""

from typing import Any

from tqdm.auto import tqdm
from transformers import TrainerCallback

from alft.terminal import progress_bar

_SHOWN = {"accuracy": "accuracy", "answer_entropy": "entropy", "off_target_rate": "off target"}


class Progress(TrainerCallback):
    def __init__(self) -> None:
        self.training: tqdm[Any] | None = None
        self.evaluation: tqdm[Any] | None = None

    def on_step_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self.training is None:
            self.training = progress_bar("Training", state.max_steps, initial=state.global_step)

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self.training is not None:
            self.training.update()

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, Any], **_: Any) -> None:
        shown = {label: f"{logs[name]:.2f}" for name, label in _SHOWN.items() if name in logs}
        if self.training is not None and shown:
            self.training.set_postfix(shown, refresh=False)

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self.training is not None:
            self.training.close()

    def on_prediction_step(
        self, args: Any, state: Any, control: Any, eval_dataloader: Any, **_: Any
    ) -> None:
        if self.evaluation is None:
            self.evaluation = progress_bar(
                "Evaluating", len(eval_dataloader), initial=1, leave=False
            )
        else:
            self.evaluation.update()

    def on_evaluate(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self.evaluation is not None:
            self.evaluation.close()
        self.evaluation = None
