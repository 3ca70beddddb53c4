"""Fold a run's adapter into its base model."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import ModelCard
from safetensors import SafetensorError
from torch import Tensor
from transformers import AutoTokenizer

from alft.errors import InputError, TrainingFailed, warn
from alft.runs import assembly, models
from alft.runs.config.compose import validate
from alft.runs.evaluation import model_and_adapter
from alft.runs.records.folder import RunFolder
from alft.trainers import checkpoints
from alft.trainers.loading import load_model

MOST_ERROR = 2e-3
"""In nats, at any token of the vocabulary. Rounding in float32 gives about a tenth of it."""
PROBE_TOKENS = 128


def merge(run: RunFolder, weights: Path, out: Path) -> tuple[float, float]:
    """Gives how far the saved model is from the adapted one, and how far that is from its base.

    It is written in float32, since 16 bits would round much of a small update away.
    """
    assembly.hide_library_progress()
    stored, record = run.anchored_settings(), run.read_config()[1]
    base, adapter = model_and_adapter(validate(stored).model, weights)
    if record["model"] not in (base.name, models.fingerprint(base)):
        raise InputError(f"{base.name} has changed since {run.path} was trained on it.")
    if base.load_in_4bit:
        warn(
            "The adapter was trained on 4-bit weights, and is merged into the original ones. So "
            "the result is near the trained model, and not the same. Measure it with `alft eval`."
        )
    options = models.load_options(base) | {"dtype": "float32"}
    with models.loading(base):
        model = load_model(models.source(base), adapter, **options).eval()
        tokenizer = AutoTokenizer.from_pretrained(weights, trust_remote_code=base.trust_remote_code)
    texts = (f"{row['prompt']}{row['completions'][0]}" for row in run.rows("samples.jsonl"))
    room = min(PROBE_TOKENS, models.context_length(base) or PROBE_TOKENS)
    probe = torch.tensor([tokenizer("".join(texts) or "0")["input_ids"][-room:]])
    adapted = _log_probs(model, probe)
    with model.disable_adapter():
        effect = float((adapted - _log_probs(model, probe)).abs().max())

    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".merging-", dir=out.parent) as scratch:
        draft = Path(scratch, out.name)
        try:
            _merged(model).save_pretrained(draft)
        except SafetensorError as fault:  # Such as a full disk.
            raise TrainingFailed(f"Could not write {out}: {fault}.") from fault
        del model
        tokenizer.save_pretrained(draft)
        _copy_card_and_sampling(weights, draft)
        saved = load_model(str(draft), None, **options | {"revision": None}).eval()
        if not (error := float((adapted - _log_probs(saved, probe)).abs().max())) <= MOST_ERROR:
            raise TrainingFailed(
                f"The merged model's log-probabilities are up to {error:.2g} from the adapter's, "
                f"so it was not written. Load {weights} with PEFT instead."
            )
        checkpoints.publish(draft, out)
    return error, effect


def _merged(model: Any) -> Any:
    network = model.get_base_model()
    head, embedding = network.get_output_embeddings(), network.get_input_embeddings()
    is_adapted = hasattr(head, "base_layer") or hasattr(embedding, "base_layer")
    if is_adapted and head.weight is embedding.weight:  # Each would get the other's update too.
        getattr(head, "base_layer", head).weight = torch.nn.Parameter(head.weight.clone())
        network.config.tie_word_embeddings = False
    return model.merge_and_unload(safe_merge=True)


def _copy_card_and_sampling(weights: Path, draft: Path) -> None:
    if (weights / "generation_config.json").exists():
        shutil.copy(weights / "generation_config.json", draft)
    if (weights / "README.md").exists():
        card = ModelCard.load(weights / "README.md")
        card.data.library_name = "transformers"
        card.save(draft / "README.md")


@torch.no_grad()
def _log_probs(model: Any, tokens: Tensor) -> Tensor:
    return torch.log_softmax(model(input_ids=tokens).logits, dim=-1)
