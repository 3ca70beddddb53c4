"""What goes with a model when it leaves its run: sampling settings, a card, and an upload."""

import re
import shutil
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from huggingface_hub import ModelCardData
from transformers import GenerationConfig
from transformers import trainer as plain_trainer

from alft.errors import TrainingFailed, warn

_USAGE = """from transformers import AutoModelForCausalLM, AutoTokenizer, GenerationConfig

model = AutoModelForCausalLM.from_pretrained(path)
tokenizer = AutoTokenizer.from_pretrained(path)
sampling = GenerationConfig.from_pretrained(path)
output = model.generate(**inputs, generation_config=sampling{})"""


def save_sampling(trainer: Any, folder: Path) -> None:
    """Every setting is spelt out, since `generate` takes any other from the base model."""
    args, tokenizer = trainer.args, trainer._tokenizer
    settings = {
        "do_sample": True,
        "max_new_tokens": trainer.max_completion_length,
        "temperature": trainer.temperature,
        **{name: getattr(args, name) for name in ("top_p", "top_k", "repetition_penalty")},
        "min_p": args.min_p or 0.0,
        "typical_p": 1.0,
        "no_repeat_ngram_size": 0,
        "eos_token_id": list(trainer.eos_token_ids),
        "bos_token_id": tokenizer.bos_token_id,
        "pad_token_id": tokenizer.pad_token_id,
    }
    own = {} if args.use_vllm else args.generation_kwargs or {}
    GenerationConfig(**settings | own).to_json_file(folder / "generation_config.json")


def save_card(trainer: Any, folder: Path) -> None:
    args, base = trainer.args, str(trainer.language_model.config.name_or_path)
    is_on_hub = bool(base) and not Path(base).exists()
    is_adapter = hasattr(trainer.accelerator.unwrap_model(trainer.model), "peft_config")
    head = ModelCardData(
        base_model=base if is_on_hub else None,
        library_name="peft" if is_adapter else "transformers",
        pipeline_tag="text-generation",
        tags=["alft", "trl", "grpo"],
    )
    name = as_code(base if is_on_hub else Path(base).name or "a model")
    stops = f", stop_strings={args.stop_strings!r}, tokenizer=tokenizer" * bool(args.stop_strings)
    parts = [
        f"---\n{head.to_yaml()}\n---",
        f"# A fine-tuning of {name}",
        f"It was trained by alft for {trainer.state.global_step} steps, on the final answers of "
        f"{args.num_generations} completions for each prompt. {trainer.referee.describe()}",
        trainer.card_details,
        "## Sampling",
        "Training shaped the distribution of its answers at the settings that are saved in "
        f"`generation_config.json`, with a temperature of {trainer.temperature:g}.",
        as_block(_USAGE.format(stops), "python"),
    ]
    (folder / "README.md").write_text("\n\n".join(filter(None, parts)) + "\n", "utf-8")


def as_code(text: str) -> str:
    """In Markdown, so that a user's text stays text."""
    return f"{(ticks := _longer_ticks(text, 1))} {' '.join(text.split())} {ticks}"


def as_block(text: str, language: str) -> str:
    return f"{(ticks := _longer_ticks(text, 3))}{language}\n{text}\n{ticks}"


def _longer_ticks(text: str, least: int) -> str:
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", text))])


class Uploader:
    """Transformers would upload the whole run folder, with its prompts and samples. This saves the
    model afresh into a folder of its own, and uploads only that. Every process calls it.
    """

    def __init__(self, trainer: Any) -> None:
        self.trainer = trainer
        self._running: list[Future[Any]] = []

    def push(self, message: str | None, blocking: bool, private: Any = None, **options: Any) -> Any:
        trainer, args = self.trainer, self.trainer.args
        folder = Path(args.output_dir, ".upload")
        self.wait()
        trainer.save_model(str(folder), _internal_call=True)
        if not trainer.is_world_process_zero():
            return None
        (folder / plain_trainer.TRAINING_ARGS_NAME).unlink(missing_ok=True)
        if trainer.hub_model_id is None:
            trainer.init_hf_repo(options.get("token"), private)
        upload = self._start(folder, message, **options)
        if not blocking:
            return upload
        error, self._running = upload.exception(), []
        shutil.rmtree(folder)
        if error:
            raise TrainingFailed(
                f"The upload to {trainer.hub_model_id} failed, and all that is saved in "
                f"{args.output_dir} is whole. The cause: {error}"
            ) from error
        return upload.result()

    def push_checkpoint(self, checkpoint: Path) -> None:
        """In the background. The checkpoint itself goes only where `hub_strategy` asks for it."""
        strategy, message = self.trainer.args.hub_strategy, f"Training, at {checkpoint.name}"
        if strategy != "end":
            self.push(message, blocking=False)
        places = {"checkpoint": "last-checkpoint", "all_checkpoints": checkpoint.name}
        if self.trainer.is_world_process_zero() and strategy in places:
            self._start(checkpoint, message, path_in_repo=places[strategy])

    def wait(self) -> None:
        while self._running:
            if error := self._running.pop().exception():
                warn(f"An upload to {self.trainer.hub_model_id} failed: {error}")
        if self.trainer.is_world_process_zero():
            shutil.rmtree(Path(self.trainer.args.output_dir, ".upload"), ignore_errors=True)

    def _start(self, folder: Path, message: str | None, **given: Any) -> "Future[Any]":
        args = self.trainer.args
        options = {"token": args.hub_token, "revision": args.hub_revision}
        options |= {name: value for name, value in given.items() if value is not None}
        upload: Future[Any] = plain_trainer.hf_api().upload_folder(
            repo_id=self.trainer.hub_model_id,
            folder_path=folder,
            commit_message=message,
            run_as_future=True,
            **options,
        )
        self._running.append(upload)
        return upload
