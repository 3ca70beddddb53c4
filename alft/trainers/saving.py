"""Save a trainer so that it can be killed at any moment, and resumed to the same weights."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

from accelerate import Accelerator
from transformers import TrainerCallback, TrainerState

from alft import storage
from alft.errors import InputError, TrainingFailed, notice
from alft.processes import on_main
from alft.referee.referee import Referee
from alft.referee.rounds import digest
from alft.trainers import checkpoints
from alft.trainers.config import GameGRPOConfig
from alft.trainers.loading import load_missed_weights
from alft.trainers.overriding import overridden
from alft.trainers.publishing import Uploader
from alft.trainers.weights import is_sharded

STATE, TEMPLATE = "trainer_state.json", "template.json"
FORMAT_VERSION = 1


class Saved(Protocol):
    """A part of the trainer with a file of its own in a checkpoint. Every process calls these."""

    def save(self, checkpoint: Path) -> None: ...
    def load(self, checkpoint: Path) -> None: ...


class CheckpointWriter(TrainerCallback):
    """Transformers writes into a draft. It gains the referee's state, and then its name."""

    def __init__(
        self,
        args: GameGRPOConfig,
        accelerator: Accelerator,
        referee: Referee,
        parts: Sequence[Saved],
        hub: Uploader,
        template: Callable[[], dict[str, Any]],
    ) -> None:
        self.args, self.accelerator, self.is_main = args, accelerator, accelerator.is_main_process
        self.referee, self.parts, self.hub, self.template = referee, parts, hub, template

    def find(self, asked: str | Path | bool) -> Path:
        """The checkpoint to resume from. One process reads it, so that all act on one verdict."""
        return on_main(lambda: self._checked(asked))

    @contextmanager
    def checkpoint(self, run: Path, state: TrainerState) -> Iterator[Path]:
        """Gives the draft of this step's checkpoint, for Transformers to write into."""
        args, checkpoint = self.args, run / f"checkpoint-{state.global_step}"
        with self.draft_of(checkpoint) as draft:
            yield draft
            if state.best_global_step == state.global_step:
                state.best_model_checkpoint = str(checkpoint)  # It was set to the draft.
            if self.is_main:
                state.save_to_json(str(draft / STATE))
                self.referee.save(draft, state.global_step)
                storage.write_json(draft / TEMPLATE, self._checksums(), FORMAT_VERSION)
            for part in self.parts:
                part.save(draft)
            self.accelerator.wait_for_everyone()
            if self.is_main and not args.save_only_model:
                checkpoints.require_every_process(draft, self.accelerator.num_processes)
        if self.is_main:
            steps = state.best_global_step, self.referee.guard.healthy_checkpoint
            protected = [run / f"checkpoint-{step}" for step in steps]
            self.hub.wait()  # An older checkpoint may still be on its way up.
            checkpoints.rotate(run, args.save_total_limit, protected)
        if args.push_to_hub:
            self.hub.push_checkpoint(checkpoint)

    def require_same_template(self, checkpoint: Path) -> None:
        """Refuse a checkpoint whose chats were rendered in another way."""
        if not (path := checkpoint / TEMPLATE).exists():  # Early releases did not write it.
            return
        saved = storage.read_json(path, FORMAT_VERSION)
        if changed := [name for name, own in self._checksums().items() if saved[name] != own]:
            raise InputError(
                f"Cannot resume from {checkpoint}: the {changed[0]} has changed, so the model "
                "would get other prompts. The checkpoint has the tokenizer that it was trained "
                "with."
            )

    def load(self, checkpoint: Path, model: Any) -> int:
        """Load all of a checkpoint that Transformers will not. Returns its step."""
        for part in self.parts:
            part.load(checkpoint)
        self.referee.load(checkpoint)
        if not is_sharded(self.accelerator):
            load_missed_weights(model, checkpoint)
        return int(TrainerState.load_from_json(checkpoint / STATE).global_step)

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        # Transformers would keep the checkpoint's intervals for saving, logging and evaluating.
        state.compute_steps(args, state.max_steps)
        if self.is_main and args.save_strategy != "no":
            # Later checkpoints belong to another history, and would outrank this one's.
            for found in checkpoints.in_order(Path(args.output_dir)):
                if checkpoints.step_of(found) > state.global_step:
                    notice(f"{found} is now {checkpoints.set_aside(found, 'earlier-run').name}.")

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self.hub.wait()

    @contextmanager
    def draft_of(self, folder: Path) -> Iterator[Path]:
        staging = folder.with_name(checkpoints.STAGING)
        if self.is_main:
            shutil.rmtree(staging, ignore_errors=True)
        self.accelerator.wait_for_everyone()
        try:
            yield staging / folder.name
            self.accelerator.wait_for_everyone()
            if self.is_main:
                checkpoints.publish(staging / folder.name, folder)
        except Exception as error:  # safetensors and torch each have their own for a full disk.
            raise TrainingFailed(
                f"Could not save {folder}: {error}. Earlier checkpoints are complete; resume there."
            ) from error
        finally:
            if self.is_main:
                shutil.rmtree(staging, ignore_errors=True)
        self.accelerator.wait_for_everyone()

    def _checksums(self) -> dict[str, str]:
        """Of what turns a chat into text. The text itself could hold today's date."""
        return {name: digest(part) for name, part in self.template().items()}

    def _checked(self, asked: str | Path | bool) -> Path:
        if asked is True:
            found = checkpoints.last_complete(Path(self.args.output_dir))
            if found is None:
                raise InputError(f"There is no complete checkpoint in {self.args.output_dir}.")
        else:
            found = Path(str(asked))
            if fault := checkpoints.damage(found):
                raise InputError(f"Cannot resume from {found}: {fault}.")
        checkpoints.require_resumable(found)
        self.require_same_template(found)
        return found


@contextmanager
def without_tokens(args: Any) -> Iterator[None]:
    """The arguments are pickled beside the weights, which people then share."""
    public = {k: v for k, v in (args.model_init_kwargs or {}).items() if k != "token"}
    with overridden(args, **args.by_name, hub_token=None, model_init_kwargs=public or None):
        yield
