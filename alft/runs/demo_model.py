"""The demo's starting model: a tiny Llama that has imitated noisy sums. Made once, then cached."""

import random
import shutil
import string
import tempfile
from pathlib import Path

import torch
from filelock import FileLock
from tokenizers import Tokenizer, decoders, models
from tqdm.auto import trange
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from alft import storage
from alft.data import sums
from alft.errors import notice
from alft.trainers import checkpoints

VERSION = 1
"""Raise this whenever the same number of steps would give another model."""
CONTEXT = 2048
_END, _UNKNOWN = "<end>", "<unknown>"
_BATCH = 64
_LEARNING_RATE = 3e-3


def demo_tokenizer() -> PreTrainedTokenizerFast:
    """A token for each ASCII character, and one for the mark before the answer."""
    merges = [("#", "#"), ("##", "##"), (" ", "####")]
    tokens = [_END, _UNKNOWN, *string.printable, *map("".join, merges)]
    vocabulary = {token: number for number, token in enumerate(tokens)}
    backend = Tokenizer(models.BPE(vocabulary, merges, unk_token=_UNKNOWN))
    backend.decoder = decoders.Fuse()
    return PreTrainedTokenizerFast(
        tokenizer_object=backend,
        eos_token=_END,
        pad_token=_END,
        unk_token=_UNKNOWN,
        padding_side="left",
        model_input_names=["input_ids", "attention_mask"],
    )


def demo_model(steps: int, slip: float = 0.0) -> Path:
    """The model's folder. Of several processes that ask at once, one makes it."""
    cache = storage.cache_folder().resolve() / f"demo-v{VERSION}"
    folder = cache / (f"warmup-{steps}" + f"-slip-{slip}" * bool(slip))
    if _is_complete(folder):
        return folder
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with FileLock(cache / f"{folder.name}.lock"):
            if not _is_complete(folder):
                _make(folder, steps, slip)
    except OSError as error:
        folder = Path(tempfile.mkdtemp(prefix="alft-"), folder.name)
        notice(f"Cannot write to {cache} ({error.strerror}), so the model goes to {folder}.")
        _make(folder, steps, slip)
    return folder


def _is_complete(folder: Path) -> bool:
    return checkpoints.damage(folder) is None and any(folder.glob("*.safetensors"))


def _make(folder: Path, steps: int, slip: float) -> None:
    tokenizer, threads = demo_tokenizer(), torch.get_num_threads()
    torch.set_num_threads(1)  # So that the weights do not depend on the number of cores.
    try:
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            model = _warm_up(tokenizer, steps, slip)
    finally:
        torch.set_num_threads(threads)
    draft = folder.with_name(f".{folder.name}")
    shutil.rmtree(draft, ignore_errors=True)
    # Transformers would write only on the first of all processes, but each node may have a cache.
    model.should_save_on_this_rank = lambda _: True
    model.save_pretrained(draft)
    tokenizer.save_pretrained(draft)
    checkpoints.publish(draft, folder)


def _warm_up(tokenizer: PreTrainedTokenizerFast, steps: int, slip: float) -> LlamaForCausalLM:
    config = LlamaConfig(
        vocab_size=len(tokenizer),
        hidden_size=64,
        intermediate_size=128,
        num_hidden_layers=2,
        num_attention_heads=4,
        max_position_embeddings=CONTEXT,
        bos_token_id=None,
        eos_token_id=tokenizer.eos_token_id,
    )
    model, chance = LlamaForCausalLM(config), random.Random(0)
    optimiser = torch.optim.AdamW(model.parameters(), _LEARNING_RATE, fused=True)
    problems, _ = sums.problems()
    question_length = len(sums.question(problems[0]))
    title = "Warming up the demo's model, once"
    for step in trange(steps, desc=title, leave=False, mininterval=1):
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * min(1, 2 * (1 - step / steps))
        texts = [
            sums.question(terms) + sums.noisy_solution(terms, chance, slip) + _END
            for terms in chance.choices(problems, k=_BATCH)
        ]
        batch = tokenizer(texts, padding=True, padding_side="right", return_tensors="pt")
        labels = batch["input_ids"].masked_fill(batch["attention_mask"] == 0, -100)
        labels[:, :question_length] = -100
        model(batch["input_ids"], labels=labels, use_cache=False).loss.backward()
        optimiser.step()
        optimiser.zero_grad()
    return model
