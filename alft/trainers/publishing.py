"""What goes with a model when it leaves its run: sampling settings, a card, and an upload."""

import json
import re
import shutil
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from huggingface_hub import ModelCardData
from transformers import GenerationConfig
from transformers import trainer as plain_trainer

from alft.answers.finding.extraction import RUN_ON
from alft.errors import TrainingFailed, warn
from alft.trainers.weights import base_model

_USAGE = """from transformers import AutoModelForCausalLM, AutoTokenizer, GenerationConfig

model = AutoModelForCausalLM.from_pretrained(path)
tokenizer = AutoTokenizer.from_pretrained(path)
sampling = GenerationConfig.from_pretrained(path)
output = model.generate(**inputs, generation_config=sampling{})"""


def save_sampling(
    folder: Path, args: Any, tokenizer: Any, temperature: float, length: int, end_tokens: list[int]
) -> None:
    """Every setting is spelt out, since `generate` takes any other from the base model."""
    settings = {
        "do_sample": True,
        "max_new_tokens": length,
        "temperature": temperature,
        **{name: getattr(args, name) for name in ("top_p", "top_k", "repetition_penalty")},
        "min_p": args.min_p or 0.0,
        "typical_p": 1.0,
        "no_repeat_ngram_size": 0,
        "eos_token_id": list(end_tokens),
        "bos_token_id": tokenizer.bos_token_id,
        "pad_token_id": tokenizer.pad_token_id,
    }
    own = {} if args.use_vllm else args.generation_kwargs or {}
    GenerationConfig(**settings | own).to_json_file(folder / "generation_config.json")


def save_card(
    folder: Path,
    args: Any,
    model: Any,
    steps: int,
    temperature: float,
    objective: str,
    details: str,
) -> None:
    """Write the model card. `objective` is a sentence, and `details` is further Markdown."""
    base = str(base_model(model).config.name_or_path)
    is_on_hub = bool(base) and not Path(base).exists()
    is_adapter = hasattr(model, "peft_config")
    head = ModelCardData(
        base_model=base if is_on_hub else None,
        library_name="peft" if is_adapter else "transformers",
        pipeline_tag="text-generation",
        tags=["alft", "trl", "grpo"],
    )
    name = as_code(base) if is_on_hub else "a local model"
    # Words in a stop string are the user's, and may be the opening of their template.
    strings = [
        s if s == RUN_ON or not re.search(r"\w", s) else "…" for s in args.stop_strings or ()
    ]
    stops = f", stop_strings={strings!r}, tokenizer=tokenizer" * bool(strings)
    parts = [
        f"---\n{head.to_yaml()}\n---",
        f"# A fine-tuning of {name}",
        f"It was trained by alft for {steps} steps, on the final answers of "
        f"{args.num_generations} completions for each prompt. {objective}",
        details,
        "## Sampling",
        "Training shaped the distribution of its answers at the settings that are saved in "
        f"`generation_config.json`, with a temperature of {temperature:g}.",
        as_block(_USAGE.format(stops), "python"),
    ]
    (folder / "README.md").write_text("\n\n".join(filter(None, parts)) + "\n", "utf-8")


def _forget_local_base(path: Path) -> None:
    """A folder on this machine means nothing to those who download the adapter."""
    config = json.loads(path.read_bytes()) if path.exists() else {}
    base = config.get("base_model_name_or_path")
    if base and Path(base).exists():
        path.write_text(json.dumps(config | {"base_model_name_or_path": None}, indent=2))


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

    Args:
        save: Saves the model into a folder.
        repository: From a token and whether it is private, to the Hub's id. It creates what is new.
    """

    def __init__(
        self, args: Any, save: Callable[[str], None], repository: Callable[[Any, Any], str]
    ) -> None:
        self.args, self.save, self.repository = args, save, repository
        self.repo_id = ""
        self._running: list[Future[Any]] = []

    def push(self, message: str | None, blocking: bool, private: Any = None, **options: Any) -> Any:
        args = self.args
        folder = Path(args.output_dir, ".upload")
        self.wait()
        self.save(str(folder))
        if args.process_index != 0:
            return None
        (folder / plain_trainer.TRAINING_ARGS_NAME).unlink(missing_ok=True)
        _forget_local_base(folder / "adapter_config.json")
        self.repo_id = self.repository(options.get("token"), private)
        upload = self._start(folder, message, **options)
        if not blocking:
            return upload
        error, self._running = upload.exception(), []
        shutil.rmtree(folder)
        if error:
            raise TrainingFailed(
                f"The upload to {self.repo_id} failed, and all that is saved in "
                f"{args.output_dir} is intact. The cause: {error}"
            ) from error
        return upload.result()

    def push_checkpoint(self, checkpoint: Path) -> None:
        """In the background. The checkpoint itself goes only where `hub_strategy` asks for it."""
        strategy, message = self.args.hub_strategy, f"Training, at {checkpoint.name}"
        if strategy != "end":
            self.push(message, blocking=False)
        places = {"checkpoint": "last-checkpoint", "all_checkpoints": checkpoint.name}
        if self.args.process_index == 0 and strategy in places:
            self._start(checkpoint, message, path_in_repo=places[strategy])

    def wait(self) -> None:
        while self._running:
            if error := self._running.pop().exception():
                warn(f"An upload to {self.repo_id} failed: {error}")
        if self.args.process_index == 0:
            shutil.rmtree(Path(self.args.output_dir, ".upload"), ignore_errors=True)

    def _start(self, folder: Path, message: str | None, **given: Any) -> "Future[Any]":
        args = self.args
        options = {"token": args.hub_token, "revision": args.hub_revision}
        options |= {name: value for name, value in given.items() if value is not None}
        upload: Future[Any] = plain_trainer.hf_api().upload_folder(
            repo_id=self.repo_id,
            folder_path=folder,
            commit_message=message,
            run_as_future=True,
            **options,
        )
        self._running.append(upload)
        return upload
