"""Save a trainer so that it can be killed at any moment, and resumed to the same weights."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

from transformers import TrainerCallback
from trl import GRPOTrainer

from alft import storage
from alft.errors import InputError, TrainingFailed, notice
from alft.overriding import overridden
from alft.referee.referee import Referee
from alft.referee.rounds import digest
from alft.trainers.broadcasting import shared_outcome
from alft.trainers.setup.adapters import whole_adapters
from alft.trainers.storing import checkpoints
from alft.trainers.storing.publishing import Uploader

TEMPLATE = "template.json"
FORMAT_VERSION = 1


class Saved(Protocol):
    """A part of the trainer with a file of its own in a checkpoint. Every process calls these."""

    def save(self, checkpoint: Path) -> None: ...
    def load(self, checkpoint: Path) -> None: ...


class CheckpointWriter(TrainerCallback):
    """Transformers writes into a draft. It gains the referee's state, and then its name."""

    def __init__(self, trainer: GRPOTrainer, referee: Referee, parts: Sequence[Saved]) -> None:
        self.trainer, self.referee, self.parts = trainer, referee, parts
        self.is_main = trainer.accelerator.is_main_process
        self.hub = Uploader(trainer)

    def find(self, asked: str | Path | bool) -> Path:
        """The checkpoint to resume from. One process reads it, so that all act on one verdict."""
        return shared_outcome(lambda: self._checked(asked), self.is_main)

    def write(self, run: Path, save: Callable[[], None]) -> None:
        trainer, state, args = self.trainer, self.trainer.state, self.trainer.args
        checkpoint = run / f"checkpoint-{state.global_step}"
        with self.draft_of(checkpoint) as draft:
            card, staging = (lambda **_: None), str(draft.parent)
            with (
                overridden(trainer, _get_output_dir=lambda trial: staging, create_model_card=card),
                overridden(args, push_to_hub=False),
            ):
                save()
            if state.best_global_step == state.global_step:
                state.best_model_checkpoint = str(checkpoint)  # It was set to the draft.
            if self.is_main:
                state.save_to_json(str(draft / "trainer_state.json"))
                self.referee.save(draft, state.global_step)
                storage.write_json(draft / TEMPLATE, self._template(), FORMAT_VERSION)
            for part in self.parts:
                part.save(draft)
            trainer.accelerator.wait_for_everyone()
            if self.is_main and not args.save_only_model:
                checkpoints.require_every_process(draft, trainer.accelerator.num_processes)
        if self.is_main:
            steps = state.best_global_step, self.referee.guard.healthy_checkpoint
            protected = [run / f"checkpoint-{step}" for step in steps]
            self.hub.wait()  # An older checkpoint may still be on its way up.
            checkpoints.rotate(run, args.save_total_limit, protected)
        if args.push_to_hub:
            self.hub.push_checkpoint(checkpoint)

    def require_same_template(self, checkpoint: Path) -> None:
        if not (path := checkpoint / TEMPLATE).exists():  # The first two releases did not write it.
            return
        saved = storage.read_json(path, FORMAT_VERSION)
        if changed := [name for name, own in self._template().items() if saved[name] != own]:
            raise InputError(
                f"Cannot resume from {checkpoint}: the {changed[0]} has changed, so the model "
                "would get other prompts. The checkpoint has the tokenizer that it was trained "
                "with."
            )

    def load_state(self, checkpoint: Path) -> None:
        """All of a checkpoint that is not Transformers' own."""
        for part in self.parts:
            part.load(checkpoint)
        self.referee.load(checkpoint)

    def load_weights(self, checkpoint: str, load: Callable[[], None]) -> None:
        """Some architectures, such as Pythia and Mixtral, are saved under other names than their
        modules have. Transformers would pass over those weights, and train on from the start's.
        """
        results: list[Any] = []
        with overridden(self.trainer, _issue_warnings_after_load=results.append), whole_adapters():
            load()
        if any(result.unexpected_keys for result in results):
            network = self.trainer.language_model
            saved = type(network).from_pretrained(checkpoint, dtype=network.dtype)
            network.load_state_dict(saved.state_dict())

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
        self.trainer.accelerator.wait_for_everyone()
        try:
            yield staging / folder.name
            self.trainer.accelerator.wait_for_everyone()
            if self.is_main:
                checkpoints.publish(staging / folder.name, folder)
        except Exception as error:  # safetensors and torch each have their own for a full disk.
            raise TrainingFailed(
                f"Could not save {folder}: {error}. Earlier checkpoints are whole; resume there."
            ) from error
        finally:
            if self.is_main:
                shutil.rmtree(staging, ignore_errors=True)
        self.trainer.accelerator.wait_for_everyone()

    def _checked(self, asked: str | Path | bool) -> Path:
        if asked is True:
            found = checkpoints.last_whole(Path(self.trainer.args.output_dir))
            if found is None:
                raise InputError(f"There is no whole checkpoint in {self.trainer.args.output_dir}.")
        else:
            found = Path(str(asked))
            if fault := checkpoints.damage(found):
                raise InputError(f"Cannot resume from {found}: {fault}.")
        checkpoints.require_resumable(found)
        self.require_same_template(found)
        return found

    def _template(self) -> dict[str, str]:
        """Checksums of what turns a chat into text. Its rendering could hold today's date."""
        trainer = self.trainer
        parts = {
            "chat template": trainer.chat_template or trainer._tokenizer.chat_template,
            "chat_template_kwargs": repr(sorted(trainer.chat_template_kwargs.items())),
        }
        return {name: digest(part) for name, part in parts.items()}


@contextmanager
def without_tokens(args: Any) -> Iterator[None]:
    """The arguments are pickled beside the weights, which people then share."""
    public = {k: v for k, v in (args.model_init_kwargs or {}).items() if k != "token"}
    with overridden(args, **args.by_name, hub_token=None, model_init_kwargs=public or None):
        yield
